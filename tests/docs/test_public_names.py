"""The manual lists every public name, and imports point one way."""

import importlib

from tests import reference_page
from tests.support import ROOT


def test_the_reference_page_matches_the_code():
    stored = reference_page.PATH.read_text("utf-8")
    assert stored == reference_page.text(), "run `python -m tests.reference_page`"


def test_imports_point_one_way(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert importlib.import_module("importlinter.cli").lint_imports(no_cache=True) == 0
