"""The textbook's figures, with a stand-in for the simulator, and one real curve."""

import numpy as np
import pytest

import cf_jax as cf
from benchmarks.book import command
from benchmarks.book.example import DISTRIBUTED, Example


def test_each_figure_is_drawn_and_a_second_run_simulates_nothing(tmp_path, monkeypatch, capsys):
    scored = []

    def setup(self, system, number, num_ues, num_aps, clusters):
        each = np.ones(num_ues)
        return None, cf.Allocation(np.ones((num_ues, num_aps), bool), 0 * each, each, each)

    def evaluate(key, system, network, chosen, draws):
        scored.append(system)
        se = np.arange(len(chosen.pilot)) + len(scored) / 100
        return cf.Result(se * system.uplink_prelog, se * system.downlink_prelog, se, se)

    monkeypatch.setattr(Example, "setup", setup)
    monkeypatch.setattr(cf, "evaluate", evaluate, raising=False)
    monkeypatch.setattr(cf, "assign_power", lambda *given, **_: given[3], raising=False)
    command.main(["--quick", f"--out={tmp_path}"])
    assert {x.name for x in tmp_path.glob("*.png")} == {f"figure-{x}.png" for x in command.FIGURES}
    assert {x.uplink_prelog + x.downlink_prelog for x in scored} == {0.95, 0.975}
    first, count = capsys.readouterr().out, len(scored)
    command.main(["--quick", f"--out={tmp_path}", "--only", "values", "7.1"])
    assert len(scored) == count
    assert capsys.readouterr().out.splitlines()[:13] == first.splitlines()[:13]


def test_the_running_examples_mr_is_within_sampling_error_of_the_outside_value(tmp_path):
    example = Example(tmp_path)
    se = example.se(example.system("uplink", **DISTRIBUTED["MR"]))
    assert (se.mean(), np.quantile(se, 0.1)) == pytest.approx((2.46, 1.69), abs=0.1)
