"""The examples in the docs and the notebooks work. docs/development.md says how each is checked."""

import argparse
import importlib.metadata
import importlib.util
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.io import savemat

from cf_jax import System, load_site
from cf_jax.cli.main import main
from cf_jax.files import read_results
from tests.files.helpers import workbook
from tests.support import ROOT

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(
    r"(?:^|&& |\$ |\w=\S* )((?:cf-jax(?!:)|python3? -m (?:cf_jax|benchmarks))\b[^#|>&\n]*)",
    re.MULTILINE,
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# The tutorial's comparisons run at the size of the other pages', which compile once for all.
SMALL_STUDY = {
    "system": System(antennas=1, combiner="mr"),
    "policies": ["all-aps", "dcc"],
    "sizes": {"num_ues": 2, "num_aps": 3, "networks": 5, "draws": 32, "score_draws": 32},
}


def name_of(path):
    return path.relative_to(ROOT).as_posix().removeprefix("docs/")


def code_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return [code for language, code in BLOCK.findall(text) if language == "python"]
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize(
    "path", [path for path in (*PAGES, *NOTEBOOKS) if code_of(path)], ids=name_of
)
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CF_JAX_SMALL", "1")
    plt.switch_backend("agg")
    names = {}
    for code in code_of(path):
        exec(compile(code, path.name, "exec"), names)
        if path.stem == "tutorial" and "sizes = " in code:
            names |= SMALL_STUDY
    plt.close("all")
    assert not re.search(r"\bnan\b", capsys.readouterr().out)
    if path.stem == "own_ideas":
        (before, unsure), (after, also_unsure) = names["worst"].values()
        assert after - also_unsure > before + unsure
        own, mr = (found.rows[0]["uplink_score"] for found in names["by_combiner"].values())
        assert own != pytest.approx(mr, rel=1e-3)


def test_the_notebooks_first_cell_installs_or_says_what_it_needs(tmp_path, monkeypatch):
    (cell,) = {code_of(path)[0] for path in NOTEBOOKS}
    asked, status = [], SimpleNamespace(returncode=0, stderr="no such place")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", lambda words, **_: asked.append(words[-1]) or status)
    exec(cell, {})
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="Set SOURCE above to its git URL, or upload its wheel"):
        exec(cell, {})
    Path("cf_jax-1-py3-none-any.whl").touch()
    for source in "", "https://example.invalid/x", "git+file:///x":
        exec(cell.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
    assert asked == ["cf_jax-1-py3-none-any.whl", "git+https://example.invalid/x", "git+file:///x"]
    status.returncode = 1
    with pytest.raises(RuntimeError, match="no such place"):
        exec(cell, {})


@pytest.mark.parametrize("present", [{"jax": "0.7.2", "jaxlib": "0.7.2", "flax": "0.11.2"}, {}])
def test_the_notebooks_first_cell_keeps_the_jax_that_is_there(present, monkeypatch):
    asked, done = [], SimpleNamespace(returncode=0)
    monkeypatch.setattr(subprocess, "run", lambda words, **_: asked.extend(words) or done)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(importlib.metadata, "distributions", lambda name: [name in present])
    monkeypatch.setattr(importlib.metadata, "version", present.__getitem__)
    exec(code_of(NOTEBOOKS[0])[0].replace('SOURCE = ""', 'SOURCE = "git+file:///x"'), {})
    pins = [word for word in asked if "==" in word]
    assert pins == (["jax==0.7.2", "jaxlib==0.7.2"] if present else [])


def test_on_colab_a_run_is_kept_on_google_drive(monkeypatch):
    mounted, names = [], {"sys": sys}
    colab = SimpleNamespace(drive=SimpleNamespace(mount=mounted.append))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setitem(sys.modules, "google", SimpleNamespace(colab=colab))
    (cell,) = (x for x in code_of(ROOT / "notebooks" / "own_layout.ipynb") if "drive.mount" in x)
    exec(cell, names)
    assert names["home"].startswith(f"{mounted[0]}/MyDrive/")


def commands_of(page, in_prose=False):
    """The words of each command in the page's shell blocks, or else in its running text."""
    text = page.read_text("utf-8")
    if in_prose:
        spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", BLOCK.sub("", text))]
    else:
        spans = [
            code.replace("\\\n", " ") for kind, code in BLOCK.findall(text) if kind != "python"
        ]
    lines = [line for span in spans for line in COMMAND.findall(span)]
    return [shlex.split(re.sub(r"^python3? -m ", "", line)) for line in lines]


def shrinking_flags(words):
    """Flags that make a command small, or `None` if it is too costly to run. A later flag wins."""
    # The training step of notebooks/own_layout.ipynb, which is compiled by now.
    own_layout = ["--area-m=300", "--antennas=2", "--pilot-symbols=3"]
    if words[:2] == ["cf-jax", "train"] and "--aps" in words and "--coordinator" not in words:
        return [*own_layout, "--num-ues=6", "--steps=4"]
    if words[:2] == ["cf-jax", "site"] and "aps.csv" in words:
        return ["--block-m=60"]
    if words[:2] != ["cf-jax", "allocate"]:
        return None
    draws = ["--draws=32", "--score-draws=32"]
    if {"--gains", "--network"} & set(words) and "--policy" not in words:
        return draws  # As in test_cli.py.
    size = [] if {"--ues", "--gains", "--network"} & set(words) else ["--num-ues=2", "--num-aps=3"]
    radio = own_layout[1:] if {"--gains", "--network"} & set(words) else own_layout
    return [*radio, "--antennas=1", "--combiner=mr", *size, *draws]


def write_example_files():
    sites = [["name", "x", "y"], ["a", 40, 60], ["b", 250, 30], ["c", 150, 160], ["d", 60, 270]]
    workbook("sites.xlsx", Sites=sites)
    Path("aps.csv").write_text("\n".join(",".join(map(str, row)) for row in sites))
    for name in ("ues.csv", "users.csv"):
        Path(name).write_text("name,x,y\nann,50,70\nbo,200,40\n")
    Path("gains.csv").write_text("ue,a,b,c\nann,-90,-100,\nbo,,-95,-99\n")
    random = np.random.default_rng(0)
    gain_db = random.permutation(np.linspace(-130, -60, 240).reshape(60, 4))
    survey = np.hstack([random.uniform(0, 300, (60, 2)), gain_db])
    np.savetxt("survey.csv", survey, "%.1f", ",", header="x,y,a,b,c,d", comments="")
    for name in ("setup.mat", "workspace.mat"):
        savemat(name, {"gainOverNoisedB": [[4.0, -9], [-6, -1], [-20, -5]], "K": 2})


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning", "ignore:no true gains were given")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(map(shrinking_flags, commands_of(page)))],
    ids=name_of,
)
def test_shell_example_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_example_files()
    for words in filter(shrinking_flags, commands_of(page)):
        status = main([*words[1:], *shrinking_flags(words)])
        printed, errors = capsys.readouterr()
        assert status == 0, (words, errors)
        out = Path(words[words.index("--out") + 1]) if "--out" in words else None
        if words[1] == "train":
            assert (out / "weights.npz").is_file()
        elif words[1] == "site":
            assert "the map is off by" in printed and load_site(out).ap_names == tuple("abcd")
        elif "--json" in words:
            assert min(json.loads(printed)["uplink_se"]) > 0
        else:
            assert "b/s/Hz" in printed and not re.search(r"\bnan\b", printed)
            assert out is None or read_results(out).outcomes[0].setup.ue == ("ann", "bo")


class Parsed(BaseException):
    """Stops a command before it does anything."""


@pytest.mark.parametrize(
    ("command", "in_prose"),
    sorted(
        {
            (shlex.join(words), in_prose)
            for page in PAGES
            for in_prose in (False, True)
            for words in commands_of(page, in_prose)
        }
    ),
)
@pytest.mark.filterwarnings("ignore:.* found in sys.modules:RuntimeWarning")
def test_command_is_understood(command, in_prose, monkeypatch, capsys):
    program, *arguments = shlex.split(command)
    is_ours = program in ("cf-jax", "cf_jax")
    parse_args = argparse.ArgumentParser.parse_args

    def run(argv):
        monkeypatch.setattr(sys, "argv", [program, *argv])
        runpy.run_module(program.replace("-", "_"), run_name="__main__")

    def parse_and_stop(*args, **keywords):
        parse_args(*args, **keywords)
        raise Parsed

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    # Prose may only mention a command or a flag, as in `cf-jax allocate --out`.
    if in_prose and len(arguments) <= 1 + is_ours:
        with pytest.raises(SystemExit, match=r"^0$"):
            run([*arguments[:is_ours], "--help"])
        assert set(arguments) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))
    else:
        with pytest.raises(Parsed):
            run(arguments)


def test_commands_are_found_wherever_a_page_has_them(tmp_path):
    page = tmp_path / "page.md"
    block = "```sh\npip install . && cf-jax allocate  # note\ncf-jax train \\\n  --seed 1\n```\n"
    page.write_text(block + "cf-jax is timed by `python -m benchmarks.new\n--quick`.\n")
    assert commands_of(page) == [["cf-jax", "allocate"], ["cf-jax", "train", "--seed", "1"]]
    assert commands_of(page, in_prose=True) == [["benchmarks.new", "--quick"]]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
