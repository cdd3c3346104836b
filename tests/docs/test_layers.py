"""Imports point one way."""

import importlib

from tests.support import ROOT


def test_imports_point_one_way(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert importlib.import_module("importlinter.cli").lint_imports(no_cache=True) == 0
