"""The reference has every public name, and each function says how to call it."""

import dataclasses
import inspect
import re
from collections import Counter

import griffe
import pytest
from mkdocs.exceptions import PluginError

import cf_jax as cf
from cf_jax.cli.main import main
from docs import hooks

PAGES = {page.stem: hooks.names_on(page) for page in (hooks.DOCS / "reference").glob("*.md")}
FUNCTIONS = [
    name
    for name in hooks.public_names()
    if name not in PAGES["appendix"]
    and callable(hooks.resolve(name))
    and not inspect.isclass(hooks.resolve(name))
]


def test_every_public_name_is_on_one_page():
    public = hooks.public_names()
    assert {"cf.evaluate", "cf.combiners.mr", "cf.limits.MAX_UES", "cf.plots.sweep"} <= set(public)
    listed = Counter(name for names in PAGES.values() for name in names)
    assert listed == Counter(public), "give each name one line `::: cf.NAME` in docs/reference"


def missing_from_docstring(function, documented_in=None):
    text = re.sub(r"(?m)^Example:$", "Examples:", inspect.getdoc(documented_in or function) or "")
    parsed = griffe.Docstring(text).parse("google", warnings=False)
    sections = {section.kind.value: section.value for section in parsed}
    signature = inspect.signature(function)
    described = {x.name.lstrip("*") for x in sections.get("parameters", ()) if x.description}
    missing = [f"Args: {name}" for name in signature.parameters if name not in described]
    if signature.return_annotation not in (None, "None") and "returns" not in sections:
        missing.append("Returns")
    if not any(">>>" in text for _, text in sections.get("examples", ())):
        missing.append("Example")
    return missing


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_its_result_and_an_example(name):
    module = name.rpartition(".")[0]
    shared = hooks.resolve(module) if module in hooks.VARIANTS else None
    assert missing_from_docstring(hooks.resolve(name), shared) == []


def test_what_a_docstring_lacks_is_found():
    def half(a, b, **more):
        """Halve.

        Args:
            a: A number.
        """

    assert missing_from_docstring(half) == ["Args: b", "Args: more", "Returns", "Example"]


def test_every_field_and_flag_is_listed(capsys):
    fields = [spec.name for spec in dataclasses.fields(cf.System)]
    assert re.findall(r"(?m)^\| `(\w+)`", hooks.system_table()) == fields
    of_system = {f"--{no}{name.replace('_', '-')}" for name in fields for no in ("", "no-")}
    sections = hooks.command_tables().split("## cf-jax ")[1:]
    assert len(sections) >= 5
    for section in sections:
        with pytest.raises(SystemExit):
            main([section.split()[0], "--help"])
        flags = set(re.findall(r"\[(--[\w-]+)", capsys.readouterr().out)) - of_system
        assert flags and flags <= set(re.findall(r"(?m)(?:^\| `|, )(--[\w-]+)", section))


def test_an_equation_becomes_mathml_or_stops_the_build():
    page = r'<span class="arithmatex">\(a&lt;\frac{b}{c}\)</span>'
    assert re.search("<math .*<mfrac>.*</math></span>", hooks.on_page_content(page))
    with pytest.raises(PluginError, match="frak"):
        hooks.on_page_content(page.replace("frac", "frakk"))
