import json
import shlex

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.arguments import build_parser, system_from
from cf_jax.cli.main import main
from cf_jax.models.config import model_folder, read_card
from cf_jax.names import SHIPPED
from cf_jax.training import loop
from tests.support import KEY, SYSTEM, output_of, start

QUICK = ["--draws=32", "--score-draws=32"]
RELEASED_MEASURES = "worst_{}_se", "mean_{}_se", "relative_{}", "links", "unserved_ues"
# As in test_compare.py.
TINY = ["--antennas=1", "--combiner=mr", *QUICK]
RANDOM = ["--num-aps=3", "--num-ues=2", "--networks=5"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def test_help_imports_no_jax():
    code = """
import contextlib, sys
from cf_jax.cli.main import main
for command in ("allocate", "follow", "train", "evaluate", "export"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {"jax", "numpy"} & set(sys.modules)
"""
    shown = " ".join(output_of(start("-c", code)).split())
    assert "--noise-dbm" in shown
    assert "shadowing (default 4 for log_distance; 8 for three_slope; 7.82 for umi" in shown


def test_importing_changes_no_jax_setting():
    code = """
import jax
before = dict(jax.config.values)
from cf_jax import *
print([name for name in before if jax.config.values[name] != before[name]])
"""
    assert output_of(start("-c", code)).strip() == "[]"


def test_positions_to_a_table_and_a_second_run_without_flax(tmp_path, capsys):
    network = cf.random_network(KEY, SYSTEM, 5)
    for kind, points in ("ap", network.ap_xy_m), ("ue", network.ue_xy_m):
        rows = [f"[b]{kind}{i},{x},{y}" for i, (x, y) in enumerate(np.asarray(points))]
        write(f"{kind}s.csv", "\n".join(["name,x,y", *rows]))
    files = [f"--{kind}={tmp_path / kind}.csv" for kind in ("aps", "ues")]
    command = ["allocate", *files, "--policy=cosformer", *QUICK]
    assert main(command) == 0
    table = capsys.readouterr().out
    assert "[b]ue4" in table
    assert "[b]ap15" in table
    code = "import sys; from cf_jax.cli.main import main; main(sys.argv[1:])"
    code += "; assert 'flax' not in sys.modules"
    record = json.loads(output_of(start("-c", code, *command, "--json")))
    assert f"{min(record['uplink_se']):.3f}" in table.splitlines()[-2]
    assert f"{record['solver_worst_downlink_se']:.3f}" in table.splitlines()[-1]
    assert f"{record['uplink_se'][4]:.3f} +-{record['uplink_se_error'][4]:.3f}" in table
    assert f"{record['bits_per_joule'] / 1e6:.3g} Mbit/J" in table
    assert record["fronthaul_load"]["uplink"] == 16 * 4 * 100


@pytest.mark.filterwarnings("default::cf_jax.RangeWarning")
def test_gains_default_to_edge_with_json_and_a_folder(capsys):
    gains = write("gains.csv", "ue,north,south,deaf\nann,-90,-100,\nbo,,-95,\n")
    assert main(["allocate", "--gains", gains, "--json", "--out=out", *QUICK]) == 0
    streams = capsys.readouterr()
    record = json.loads(streams.out)
    assert (record["policy"], record["ue"]) == ("edge", ["ann", "bo"])
    assert record["serves"] == [[1, 1, 0], [0, 1, 0]]
    assert max(record["ap_power_mw"]) == pytest.approx(200)
    assert "warning" not in streams.err
    saved = cf.files.read_results("out").outcomes[0]
    np.testing.assert_allclose(saved.result.uplink_se, record["uplink_se"], rtol=1e-6)


def test_evaluate_prints_policies_by_k(capsys):
    assert main(["evaluate", "--policy=all-aps", "--power", "solver", "equal", *RANDOM, *TINY]) == 0
    lines = capsys.readouterr().out.splitlines()
    own, solver, equal = (line.split() for line in lines[3:6])
    assert own[1:] == solver[3:]
    assert float(own[4]) == pytest.approx(20 * float(own[2]), abs=0.07)
    assert own[5:7] == ["1.000", "+-0.000"]
    assert float(equal[7]) < 0.9
    assert max(map(len, lines)) <= 100


def test_evaluate_keeps_its_released_json(capsys):
    assert main(["evaluate", "--policy=all-aps", "--json", *RANDOM, *TINY]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    names = [name.format(x) for x in ("uplink", "downlink") for name in RELEASED_MEASURES]
    assert {*names, *(f"{x}_ci" for x in names), "num_ues", "num_aps", "networks"} < set(row)


def test_evaluate_without_a_reference_shows_the_weighted_score(capsys):
    options = ["--no-reference", "--weights", "1", "2"]
    assert main(["evaluate", "--policy=all-aps", *options, *RANDOM, *TINY]) == 0
    table = capsys.readouterr().out
    assert "  Score  " in table and "Relative" not in table


@pytest.mark.filterwarnings("default::cf_jax.RangeWarning")
def test_a_hopeless_ue_is_named_and_can_be_left_out(capsys):
    gains = write("gains.csv", "ue,a,b,c\nann,-90,-100,\ncellar,-170,,\nbo,,-95,-99\n")
    command = ["allocate", "--gains", gains, "--policy=dcc", "--json", *TINY]
    assert main(command) == 0
    printed, errors = capsys.readouterr()
    assert "'cellar'" in errors and "--drop-hopeless" in errors and errors.count("warning") == 1
    assert json.loads(printed)["uplink_score"] < 0.01
    assert main([*command, "--drop-hopeless", "--out=out"]) == 0
    printed, errors = capsys.readouterr()
    record = json.loads(printed)
    assert (record["ue"], record["left_out_ues"]) == (["ann", "bo"], ["cellar"])
    assert record["uplink_score"] > 0.1 and "'cellar': left out" in errors
    assert cf.files.read_results("out").settings["left_out_ues"] == ["cellar"]


def test_other_numbers_reuse_the_program_and_reach_it(capsys, monkeypatch):
    gains = write("gains.csv", "ue,a,b,c\nann,-90,-100,\nbo,,-95,-99\n")

    def allocate(*flags):
        assert main(["allocate", "--gains", gains, "--policy=dcc", "--json", *TINY, *flags]) == 0
        return json.loads(capsys.readouterr().out)

    usual = allocate()
    monkeypatch.setattr(cf, "load_policy", None)
    louder = allocate("--noise-dbm=-80", "--downlink-symbols=0")
    assert louder["uplink_score"] < usual["uplink_score"]
    assert (louder["downlink_score"], louder["bits_per_joule"]) == (0, None)


@pytest.mark.filterwarnings("ignore:equal power is a fixed rule")
def test_the_objectives_value_stands_beside_the_solvers(capsys):
    gains = write("gains.csv", "ue,a,b,c\nann,-90,-100,\nbo,-91,-95,-99\n")
    options = ["--policy=dcc", "--power=equal", "--objective=sum_se", "--weights", "1", "5"]
    assert main(["allocate", "--gains", gains, *options, "--json", *TINY]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["uplink_score"] == pytest.approx(np.dot(record["uplink_se"], [1, 5]), rel=1e-5)
    assert record["solver_uplink_score"] > 1.05 * record["uplink_score"]


def test_export_writes_what_evaluate_scores_and_reads_it_back(capsys):
    assert main(["export", "--policy=all-aps", "--out=set.mat", *RANDOM, *TINY]) == 0
    assert main(["export", "--policy=all-aps", "--out=set.npz", "--network=set.mat", *TINY]) == 0
    assert main(["evaluate", "--policy=all-aps", "--json", *RANDOM, *TINY]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    with np.load("set.npz") as stored:
        assert stored["gain_db"].shape == (5, 2, 3)
        assert stored["uplink_se"].min(1).mean() == pytest.approx(row["worst_uplink_se"], rel=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_flags_win_over_the_toml_file(tmp_path, encoding):
    (tmp_path / "radio.toml").write_text("# 15°\r\nantennas = 2\r\nheight_m = 3\r\n", encoding)
    flags = ["allocate", "--system=radio.toml", "--physics=paper", "--height-m=7", "--wrap-around"]
    expected = cf.System.paper(antennas=2, height_m=7, wrap_around=True)
    assert system_from(build_parser().parse_args(flags)) == expected


@pytest.mark.parametrize(
    ("command", "content", "cause"),
    [
        ("allocate --gains missing.csv", "", "missing.csv"),
        ("allocate --gains file", "", "empty"),
        ("allocate --gains file", "ue,a,b\nu,-90,far\nv,-90,-91\n", "far"),
        ("allocate --gains file", "ue,a,b\nu,-90,-91\nlost,,\n", "lost"),
        ("allocate --gains file --policy cosformer", "-90,-91\n-92,-93\n", "positions"),
        ("allocate --policy nonsense", "", "neither a policy"),
        ("allocate --pilot-symbols 300", "", "coherence_symbols"),
        ("allocate --num-ues 100000", "", "past the limit"),
        ("allocate --seed -1", "", "--seed"),
        ("allocate --system file", "antenas = 2", "did you mean antennas"),
        ("allocate --system file", "antennas = 'two'", "must be a number"),
        ("allocate --gains file --weights 1", "-90,-91\n-92,-93\n", "each of 2 UEs"),
        ("export --out file", "", ".npz or .mat"),
        ("export --out file/set.npz", "", "file"),
        ("export --out set.npz --gains file --networks 3", "-90,-91\n", "leave them out"),
        ("evaluate --policy dcc --networks 1", "", "--networks"),
        ("evaluate --policy dcc --process-id 1", "", "--coordinator"),
        ("train --model edge --recipe published --out run", "", "published recipe"),
        ("train --model cosformer --amend lambda=1 --out run", "", "published recipe"),
        ("train --model cosformer --draws 0 --antennas 2 --out run", "", "antennas=4, not 2"),
        ("train --model edge --recipe any-system --num-aps 4 --out run", "", "draws its own"),
        ("allocate --policy hysteresis", "", "cf-jax follow"),
        ("allocate --policy edge-local", "", "--operation distributed"),
        ("train --model cosformer --steps 0 --out run", "", "steps"),
        ("train --model cosformer --aps file --out run", "x,y\n0,0\n900,0\n", "raise area_m"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(command, content, cause, capsys):
    write("file", content)
    assert main(command.split()) == 2
    streams = capsys.readouterr()
    assert streams.out == ""
    (line,) = (x for x in streams.err.splitlines() if not x.startswith("cf-jax: read "))
    assert cause in line


@pytest.mark.parametrize("name", [*SHIPPED, "edge-local", "edge-temporal"])
def test_a_shipped_models_command_asks_for_its_card(name, monkeypatch):
    config, asked = read_card(model_folder(name)), []
    monkeypatch.setattr(loop, "run_in", lambda folder, run, weights: asked.append(run.config))
    monkeypatch.setattr("cf_jax.training.start._new_weights", lambda *_: {})
    assert main(shlex.split(config.command)[1:]) == 0
    assert asked == [config]
    assert asked[0].command == config.command
