"""The commands, benchmarks and notebooks use public names only, and the manual lists them all."""

import ast
import importlib
from types import ModuleType

import pytest

import cf_jax as cf
from tests import reference_page
from tests.support import ROOT
from tests.test_examples import code_of

USERS = [
    *sorted((ROOT / "cf_jax" / "cli").rglob("*.py")),
    *sorted((ROOT / "benchmarks").rglob("*.py")),
    *sorted((ROOT / "notebooks").glob("*.ipynb")),
]


def dotted_names(code):
    """What `code` imports from cf_jax, and the attributes that it reads from those."""
    tree, bound = ast.parse(code), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name
                root = alias.name.partition(".")[0]
                bound[alias.asname or root] = alias.name if alias.asname else root
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                module = "cf_jax.(relative)" if node.level else node.module
                yield bound.setdefault(alias.asname or alias.name, f"{module}.{alias.name}")
                yield f"{module}.{alias.name}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            root, _, rest = ast.unparse(node).partition(".")
            if root in bound:
                yield f"{bound[root]}.{rest}"


def is_public(dotted):
    thing = cf
    for name in dotted.split(".")[1:]:
        if name.startswith("__") or not name.isidentifier():
            return name != "(relative)"
        if not isinstance(thing, ModuleType):
            return not name.startswith("_")
        if name not in (dir(cf) if thing is cf else reference_page.names_in(thing)):
            return False
        thing = getattr(thing, name)
    return True


def private_names(code, own=()):
    ours = {name for name in dotted_names(code) if name.partition(".")[0] == "cf_jax"}
    return sorted(name for name in ours if not name.startswith(own) and not is_public(name))


@pytest.mark.parametrize("path", USERS, ids=lambda path: str(path.relative_to(ROOT)))
def test_only_public_names_are_used(path):
    code = path.read_text("utf-8") if path.suffix == ".py" else "\n".join(code_of(path))
    assert private_names(code, ("cf_jax.cli",) if "cli" in path.parts else ()) == []


@pytest.mark.parametrize(
    "code",
    [
        "from cf_jax.system import System",
        "import cf_jax.link.links",
        "import cf_jax as cf; cf.files.records.plain(1)",
        "from cf_jax import plots; plots.axes.finish",
        "def f():\n from cf_jax.console import Console",
        "from ..link import links",
    ],
)
def test_a_private_name_is_found(code):
    assert private_names(code)


def test_the_reference_page_matches_the_code():
    stored = reference_page.PATH.read_text("utf-8")
    assert stored == reference_page.text(), "run `python -m tests.reference_page`"


def test_imports_point_one_way(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert importlib.import_module("importlinter.cli").lint_imports(no_cache=True) == 0
