"""`python -m tests.reference_page` writes docs/reference.md from the code."""

import dataclasses
import inspect
import re
from types import ModuleType

import cf_jax as cf
from tests.support import ROOT

PATH = ROOT / "docs" / "reference.md"
_HEAD = """# Reference

Every public name, with the first paragraph of its docstring; `help(cf.NAME)` has the rest. Arrays
are `[ue, ap]`, and a name ends in its unit. `python -m tests.reference_page` writes this page from
the code, and a test keeps the two equal.
"""


def names_in(module):
    """`__all__`, or else the functions and constants that the module itself defines."""
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    return sorted(
        name
        for name, thing in vars(module).items()
        if not name.startswith("_")
        and (inspect.isfunction(thing) or isinstance(thing, int | tuple))
        and getattr(thing, "__module__", module.__name__) == module.__name__
    )


def _shown(value):
    return f"{type(value).__name__}()" if dataclasses.is_dataclass(value) else repr(value)


def _signature(thing):
    """Without annotations, whose text depends on the versions of Python and JAX."""
    is_module = inspect.isclass(thing) and not issubclass(thing, tuple)
    words = []
    for each in inspect.signature(thing.__init__ if is_module else thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        default = "" if each.default is each.empty else f"={_shown(each.default)}"
        words += [] if each.name == "self" else [stars + each.name + default]
    return f"({', '.join(words)})"


def _row(name, thing):
    if not callable(thing):
        return f"| `{name}` | `{thing!r}` |"
    about = re.sub(r"\s+", " ", (inspect.getdoc(thing) or "").split("\n\n")[0])
    if thing is cf.System:
        name += "(*, ...)"
    elif not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        name += _signature(thing)
    return f"| `{name}` | " + about.replace("|", "\\|") + " |"


def _rows(module):
    for name in names_in(module):
        thing = getattr(module, name)
        yield _row(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if member.startswith("_"):
                continue
            if isinstance(value, property):
                yield f"| `{name}.{member}` | {inspect.getdoc(value)} |"
            elif inspect.isroutine(value) and inspect.getdoc(getattr(thing, member)):
                yield _row(f"{name}.{member}", getattr(thing, member))


def _system_rows():
    for spec in dataclasses.fields(cf.System):
        about = spec.metadata
        values = ", ".join(f"`{choice}`" for choice in about.get("choices", ()))
        values = values or "{:g} to {:g}".format(*about["range"])
        swept = "no" if about["shape"] else "yes"
        yield f"| `{spec.name}` | `{spec.default}` | {values} | {swept} | {about['about']} |"


def text():
    """The page as it should be."""
    modules = {"cf": cf} | {
        f"cf.{name}": thing
        for name in dir(cf)
        if isinstance(thing := getattr(cf, name), ModuleType)
    }
    lines = [_HEAD]
    for title, module in modules.items():
        lines += [f"## `{title}`", "", "| Name | What it is |", "|---|---|", *_rows(module), ""]
    lines += [
        "## The fields of `System`",
        "",
        "A traced field can change with no compiling. `combiner` and `path_loss` also take a",
        "function.",
        "",
        "| Field | Default | Values | Traced | Meaning |",
        "|---|---|---|---|---|",
        *_system_rows(),
        "",
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    PATH.write_text(text(), "utf-8")
