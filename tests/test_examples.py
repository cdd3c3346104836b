"""The examples in the docs and the notebooks run as written."""

import json
import re

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return BLOCK.findall(text)
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize(
    "path",
    [path for path in (*PAGES, *sorted((ROOT / "notebooks").glob("*.ipynb"))) if code_of(path)],
    ids=lambda path: path.name,
)
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CF_JAX_SMALL", "1")
    plt.switch_backend("agg")
    names = {}
    for code in code_of(path):
        exec(compile(code, path.name, "exec"), names)
    plt.close("all")
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
