import csv
import dataclasses
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import measure, memo, quality, scaling, systems, wrappers
from benchmarks.paper import command, costs, powers, report, study
from cf_jax.models import read_card
from cf_jax.training.any_system import SHAPES
from cf_jax.training.recipes import plan_run
from tests.comparison.test_compare import DRAWS, TINY, K, L, best_ap
from tests.support import KEY

CASE = memo.Case(TINY, K, L, DRAWS, DRAWS)


def test_a_view_misleads_the_policy_and_scores_are_remembered(tmp_path, monkeypatch):
    def upside_down(key, network):
        return dataclasses.replace(network, gain_db=-200 - network.gain_db)

    policy = jax.tree_util.Partial(best_ap)
    entry = memo.Entry("best", policy, ("own", "equal"))
    table = memo.scores(tmp_path, CASE, entry, 5)
    misled = memo.Entry("misled", wrappers.seeing(upside_down, policy))
    se = memo.scores(tmp_path, CASE, misled, 5)["misled"]["mean_uplink_se"]
    assert se.mean() < table["best"]["mean_uplink_se"].mean() / 2
    assert table["best + equal"]["links"].tolist() == [K] * 5
    monkeypatch.setattr(cf, "compare", None)
    np.testing.assert_equal(memo.scores(tmp_path, CASE, entry, 5), table)


def test_the_tunable_rule_is_the_librarys_at_its_exponent():
    policy = jax.tree_util.Partial(best_ap)
    ours = memo.compared(
        CASE, memo.Entry("x", wrappers.best_fractional(TINY, policy, False, [-0.5])), 5
    )
    theirs = memo.compared(CASE, memo.Entry("x", policy, ("fractional",)), 5)
    for name, values in theirs.measures[0].items():
        np.testing.assert_allclose(ours.measures[0][name], values, rtol=1e-3)


def test_the_quality_benchmarks_own_policies_give_allocations():
    case = quality.CASES["k10"]
    network = jax.eval_shape(lambda: cf.random_network(KEY, case.system, 10))
    found = quality.entries(case, ["joint", "edge-positions", "edge-gains-alone"])
    policies = {entry.name: entry.policy for entry in found}
    for name in "ceiling", "edge-positions + best fractional", "edge-gains-alone":
        assert jax.eval_shape(policies[name], KEY, network).serves.shape == (10, 16)


def test_a_training_step_is_timed_from_the_log(monkeypatch):
    def train(folder, model, system, steps):
        folder.mkdir()
        for lines in range(2, steps + 3):
            # A clock on which the first step takes 8 s, the last 100 s and the others 1 s.
            now[0] += {3: 8, steps + 2: 100}.get(lines, 1)
            (folder / "draft").write_text("\n" * lines)
            (folder / "draft").replace(folder / "log.csv")
            for _ in range(3):
                read.clear()
                read.wait(10)

    now, read = [0.0], threading.Event()
    monkeypatch.setattr(cf, "train", train)
    monkeypatch.setattr(measure, "time", SimpleNamespace(perf_counter=lambda: read.set() or now[0]))
    assert measure.training_cost("edge", TINY)[:2] == (7, 1)


def test_a_measurement_is_made_once_for_its_settings(tmp_path):
    calls = []

    def measure():
        calls.append(1)
        return {"dcc + equal": np.array([len(calls)])}

    weights = np.zeros(5000)
    changed = weights.copy()
    changed[2500] = 1
    settings = [(CASE, weights), (CASE, weights), (CASE, changed), (memo.Case(TINY, 1), weights)]
    found = [memo.remembered(tmp_path, "a/b", x, measure)["dcc + equal"][0] for x in settings]
    assert found == [1, 1, 2, 3]


def test_scaling_finds_the_exponents_of_a_known_program(tmp_path):
    def build(num_ues, num_aps, batch):
        return jnp.negative, jnp.ones((batch, num_ues, num_ues, num_aps))

    subject = scaling.Subject(build, (2, 2, 2), ((2, 8),) * 3)
    curves = scaling.measure({"cosformer": subject}, 0, tmp_path)
    assert scaling.measure({"cosformer": subject._replace(build=None)}, 0, tmp_path) == curves
    assert scaling.interval((1, 4), [[1, 2], [16]]) == pytest.approx([1.5, 2])
    assert [curve["memory_exponent"] for curve in curves] == pytest.approx([2, 1, 1])
    assert all(ax.lines for ax in scaling.draw(curves).axes)


def test_no_held_out_system_has_a_shape_of_the_training():
    trained = set(SHAPES)
    for system, num_ues, num_aps, _ in systems.SITES.values():
        assert (system.antennas, system.pilot_symbols, num_ues, num_aps) not in trained


def test_equal_distributions_do_not_hide_an_error_for_each_ue():
    solved = np.array([[[1.0, 10.0, 0.0]]])
    measured = {"predicted": solved[..., [1, 0, 2]], "solved": solved, "served": solved[0] > 0}
    found = powers.statistics(powers.of_served_ues(measured, 0), np.ones(1))
    assert (found["largest_cdf_gap"], found["median_error_db"]) == (0, 10)


def test_the_full_study_trains_the_published_recipe_at_the_papers_size():
    def size(settings):
        return study.size_of(plan_run("cosformer", "published", cf.System.paper(), 0, **settings))

    assert size(study.FULL.published) == "the paper's full size"
    assert size(study.FULL.short).startswith("smaller than the paper: 8,000 of")
    assert read_card("cosformer").system == study.SYSTEMS["default"]


def test_architectures_get_equal_budgets_and_show_the_spread_of_seeds(tmp_path, monkeypatch):
    runs = {}

    def train(folder, model, **settings):
        runs[folder] = plan_run(model, **settings)

    def scores(folder, case, entry, networks):
        values = np.full(networks, runs[entry.policy].seed ** 2.0)
        return {entry.name: dict.fromkeys(report.SE_LABELS, values)}

    monkeypatch.setattr(cf, "train", train)
    monkeypatch.setattr(study, "read_card", runs.get)
    monkeypatch.setattr(study, "scores", scores)
    monkeypatch.setattr(command.variants, "policy", lambda folder, system: folder)
    command.main(["--quick", "--only", "architectures", "--out", str(tmp_path)])
    assert len(runs) == 15
    assert len({dataclasses.replace(card.unseeded, model="") for card in runs.values()}) == 1
    with (tmp_path / "architectures.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5 * len(study.QUICK.few_ues)
    spread = [float(rows[0][f"mean_uplink_se{end}"]) for end in ("_least", "", "_most")]
    assert spread == pytest.approx([0, 5 / 3, 4], abs=1e-4)
    assert (tmp_path / "architectures.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_of_costs_counts_a_real_model(tmp_path, monkeypatch):
    monkeypatch.setattr(study.Study, "short_model", lambda *_: study.Model("cosformer", ""))
    monkeypatch.setattr(costs, "ARCHITECTURES", {"cosformer": "ELU-CosFormer"})
    monkeypatch.setattr(costs, "seconds", lambda *_, **__: 1.0)
    monkeypatch.setattr(costs, "training_cost", lambda *_, **__: measure.Cost(9, 1, 0))
    command.main(["--quick", "--only", "costs", "--out", str(tmp_path)])
    with (tmp_path / "costs.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert row["parameters_with_one_output_head"] == row["papers_parameters"]
    # Each of 10 UEs multiplies by nearly every weight, and adds.
    assert 1 < int(row["flops"]) / (2 * 10 * int(row["parameters"])) < 2
    assert float(row["epoch_s"]) == 16_000 / read_card("cosformer").batch_size
