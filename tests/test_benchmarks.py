import csv
import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import memo, quality, scaling
from benchmarks.paper import command, costs, powers, study
from cf_jax.comparison import MEASURES, Bench, Case, Entry
from cf_jax.models.card import model_folder, read_card
from cf_jax.training.recipes import plan_run

TINY = Case(cf.System(antennas=1, combiner="mr"), 2, 3, draws=20, score_draws=20)


def best_ap(key, network):
    serves = network.gain_db == network.gain_db.max(1, keepdims=True)
    return cf.Allocation(serves, jnp.arange(2), jnp.full(2, 100.0), jnp.full(2, 100.0))


def test_a_view_misleads_the_policy_and_an_edit_adds_a_row():
    def upside_down(key, network):
        return dataclasses.replace(network, gain_db=-200 - network.gain_db)

    def drop_first(key, network, chosen):
        return dataclasses.replace(chosen, serves=chosen.serves.at[0].set(False))

    bench = Bench(TINY)
    rows = bench.run(Entry("best", best_ap, edits={"dropped": drop_first}), 5, print)
    rows |= bench.run(Entry("misled", best_ap, view=upside_down), 5, print)
    means = {name: dict(zip(MEASURES, x.mean(0), strict=True)) for name, x in rows.items()}
    assert rows["best"].shape == (5, len(MEASURES))
    assert means["misled"]["mean_uplink_se"] < means["best"]["mean_uplink_se"] / 2
    assert [means["best"][name] for name in ("links", "unserved_ues")] == [2, 0]
    assert [means["dropped"][x] for x in ("links", "unserved_ues", "worst_uplink_se")] == [1, 1, 0]


def test_a_measurement_is_made_once_for_its_settings(tmp_path):
    calls = []

    def measure():
        calls.append(1)
        return {"dcc + equal": np.array([len(calls)])}

    weights = np.zeros(5000)
    changed = weights.copy()
    changed[2500] = 1
    settings = [(TINY, weights), (TINY, weights), (TINY, changed), (Case(cf.System(), 2), weights)]
    found = [memo.remembered(tmp_path, "a/b", x, measure)["dcc + equal"][0] for x in settings]
    assert found == [1, 1, 2, 3]


def test_scaling_finds_the_exponents_of_a_known_program():
    def build(num_ues, num_aps, batch):
        return jnp.negative, jnp.ones((batch, num_ues, num_ues, num_aps))

    subject = scaling.Subject(build, (2, 2, 2), ((2, 8),) * 3)
    curves = scaling.measure({"cosformer": subject}, 0)
    assert [curve["memory_exponent"] for curve in curves] == pytest.approx([2, 1, 1])
    assert all(ax.lines for ax in scaling.draw(curves).axes)


def test_each_link_takes_its_own_best_exponent():
    table = {
        "edge + best fractional -0.5": np.array([[2, 1, 5, 6, 9, 0]]),
        "edge + best fractional -0.6": np.array([[1, 3, 7, 4, 9, 0]]),
    }
    best = quality.with_best_exponents(table)
    assert {name: x.tolist() for name, x in best.items()} == {
        "edge + best fractional": [[2, 3, 5, 4, 9, 0]]
    }


def test_equal_distributions_do_not_hide_an_error_for_each_ue():
    solved = np.array([[[1.0, 10.0, 0.0]]])
    measured = {"predicted": solved[..., [1, 0, 2]], "solved": solved, "served": solved[0] > 0}
    found = powers.statistics(powers.of_served_ues(measured, 0), np.ones(1))
    assert (found["largest_cdf_gap"], found["median_error_db"]) == (0, 10)


def test_the_full_study_trains_the_published_recipe_at_the_papers_size():
    def size(settings):
        return study.size_of(plan_run("cosformer", "published", cf.System.paper(), 0, **settings))

    assert size(study.FULL.published) == "the paper's full size"
    assert size(study.FULL.short["published"]).startswith("smaller than the paper: 16,000 of")
    assert read_card(model_folder("cosformer")).system == study.SYSTEMS["default"]


def test_architectures_get_equal_budgets_and_show_the_spread_of_seeds(tmp_path, monkeypatch):
    runs = {}

    def train(folder, model, **settings):
        runs[folder] = plan_run(model, **settings)

    def scores(folder, bench, entry, networks):
        return {entry.name: np.full((networks, len(MEASURES)), runs[entry.policy].seed ** 2.0)}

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
    command.main(["--quick", "--only", "costs", "--out", str(tmp_path)])
    with (tmp_path / "costs.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert row["parameters_with_one_output_head"] == row["papers_parameters"]
    # Each of 10 UEs multiplies by nearly every weight, and adds.
    assert 1 < int(row["flops"]) / (2 * 10 * int(row["parameters"])) < 2
    assert float(row["epoch_s"]) == 16_000 / read_card(model_folder("cosformer")).batch_size
