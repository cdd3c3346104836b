"""What MkDocs takes from the code, and how it sets equations. In a page, a line

::: cf.evaluate       is that name's docstring
::: cf.plots          is every public name of that module, less those of the appendix
<!-- system -->       is the table of `System`'s fields
<!-- commands -->     is every command, with its flags
"""

import argparse
import dataclasses
import html
import inspect
import pkgutil
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import cf_jax as cf
from cf_jax.cli.arguments import build_parser

DOCS = Path(__file__).parent
# Their functions are variants of one stage, and share the arguments in the module's docstring.
VARIANTS = "cf.combiners", "cf.estimators", "cf.path_loss"
_NAME_LINE = re.compile(r"^::: (cf\.[\w.]+)$", re.MULTILINE)
_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</\2>)', re.DOTALL)


def resolve(name: str) -> Any:
    """The object that a user reaches as `cf.NAME`."""
    return pkgutil.resolve_name(name.replace("cf.", "cf_jax:", 1))


def public_names(name: str = "cf") -> list[str]:
    """The name itself, or all that a module offers: its `__all__`, or else what it defines."""
    module = cf if name == "cf" else resolve(name)
    if not isinstance(module, ModuleType):
        return [name]
    defined = [
        member
        for member, thing in vars(module).items()
        if not member.startswith("_")
        and (inspect.isfunction(thing) or isinstance(thing, int | tuple))
        and getattr(thing, "__module__", module.__name__) == module.__name__
    ]
    members = dir(cf) if module is cf else getattr(module, "__all__", defined)
    return [each for member in members for each in public_names(f"{name}.{member}")]


def _appendix() -> set[str]:
    lines = _NAME_LINE.findall((DOCS / "reference" / "appendix.md").read_text("utf-8"))
    return {name for line in lines for name in public_names(line)}


def _names_of_line(line: str) -> list[str]:
    names, appendix = public_names(line), _appendix()
    return names if appendix.issuperset(names) else [x for x in names if x not in appendix]


def names_on(page: Path) -> list[str]:
    """The public names that a page documents."""
    lines = _NAME_LINE.findall(page.read_text("utf-8"))
    return [name for line in lines for name in _names_of_line(line)]


def _entry(name: str) -> str:
    """The mkdocstrings block for one name, under the name that users type."""
    thing = resolve(name)
    if not callable(thing):
        return f"- `{name} = {thing!r}`\n"
    path = f"{thing.__module__}.{thing.__qualname__}"
    return f"[](){{#{name}}}\n\n::: {path}\n    options: {{heading: {name}, toc_label: {name}}}\n"


def _entries(line: str) -> str:
    entries = list(map(_entry, _names_of_line(line)))
    if line in VARIANTS:
        options = f"{{heading: {line}, toc_label: {line}, members: false}}"
        entries.insert(0, f"::: {resolve(line).__name__}\n    options: {options}\n")
    return "\n".join(entries)


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _text(text: str) -> str:
    """Plain text as a cell of a table."""
    return re.sub(r"([|*\[\]$])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def _code(words: Iterable[Any]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def system_table() -> str:
    """Each field of `System`, with its default and its values."""
    rows = []
    for spec in dataclasses.fields(cf.System):
        about = spec.metadata
        values = _code(about.get("choices", ())) or "{:g} to {:g}".format(*about["range"])
        compiles = "yes" if about["shape"] else "no"
        rows.append(
            [f"`{spec.name}`", _text(about["about"]), f"`{spec.default}`", values, compiles]
        )
    return _table(["Field", "Meaning", "Default", "Values", "Recompiles"], rows)


def _flag_rows(actions: Iterable[argparse.Action]) -> Iterator[list[str]]:
    of_system = {spec.name for spec in dataclasses.fields(cf.System)}
    for action in actions:
        if action.dest not in {"help", *of_system} and action.help != argparse.SUPPRESS:
            value = f" {action.metavar}" if action.metavar else ""
            flag = ", ".join(action.option_strings) + value + " ..." * (action.nargs in ("+", "*"))
            choices = f"One of {_code(action.choices)}" if action.choices else ""
            about = _text((action.help or "").replace("%%", "%"))
            yield [f"`{flag}`", ". ".join(filter(None, [about[:1].upper() + about[1:], choices]))]


def command_tables() -> str:
    """A section for each command, with the flags that are not fields of `System`."""
    (commands,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    parts = []
    for name, parser in commands.choices.items():
        parts += [f"## cf-jax {name}", _text(parser.description or "")]
        for group in parser._action_groups:
            if rows := list(_flag_rows(group._group_actions)):
                title = group.title or ""
                parts += (
                    [] if group is parser._optionals else [f"**{title[0].upper()}{title[1:]}**"]
                )
                parts.append(_table(["Flag", "Meaning"], rows))
    return "\n\n".join(parts)


def mathml(latex: str, display: bool = False) -> str:
    """An equation as MathML, which browsers set with no script and no network."""
    result = convert(latex, display="block" if display else "inline")
    # The converter passes on a command that it does not know as text.
    if unknown := re.search(r"\\[A-Za-z]+", result):
        raise PluginError(f"cannot set {unknown[0]} in the equation {latex}")
    return result


class ExampleSections(griffe.Extension):
    """Shows `Example:` as code, which Griffe does only for `Examples:`."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_files(files: Files, config: Any) -> Files:
    for path in sorted((DOCS.parent / "notebooks").glob("*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = _NAME_LINE.sub(lambda x: _entries(x[1]), markdown)
    for line, table in {
        "<!-- system -->": system_table,
        "<!-- commands -->": command_tables,
    }.items():
        if f"\n{line}\n" in markdown:
            markdown = markdown.replace(line, table())
    # In a checkout the notebooks are beside docs/, and in the site they are inside it.
    return markdown.replace("../notebooks/", "notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    return _EQUATION.sub(lambda x: x[1] + mathml(html.unescape(x[3]), x[2] == "div"), content)
