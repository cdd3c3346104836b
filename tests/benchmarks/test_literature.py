"""The landmark papers: published values where MR has a closed form, and stand-ins elsewhere."""

import json

import jax
import numpy as np
import pytest

import cf_jax as cf
from benchmarks.literature import command, learned, studies
from cf_jax.evaluation.scoring import checked


def stand_in(key, system, network, chosen, draws):
    checked(system, network, chosen)
    ones = np.ones(len(chosen.pilot))
    return cf.Result(ones * system.uplink_prelog, ones * system.downlink_prelog, ones, ones)


@pytest.fixture
def closed_forms_only(monkeypatch):
    real = cf.evaluate

    def evaluate(key, system, *given):
        plain = system.operation, system.transmission, system.doppler
        return (real if plain == ("distributed", "coherent", 0) else stand_in)(key, system, *given)

    monkeypatch.setattr(cf, "evaluate", evaluate, raising=False)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        # Under correlated shadowing the percentile needs hundreds of networks.
        ("ngo-2017", ["Downlink: cell-free, independent"]),
        ("zheng-2021", ["Uplink: LSFD, doppler 0", "Downlink: coherent, doppler 0"]),
    ],
)
def test_published_values_are_within_sampling_error(name, labels, tmp_path, closed_forms_only):
    study = command.STUDIES[name]
    rows = {x["curve"]: x for x in command.rows_of(study, command.measured(tmp_path, study, 20))}
    assert rows.keys() >= study.published.keys()
    for label in labels:
        (ours, error), (theirs, _) = rows[label][study.measures[0]], rows[label]["published"]
        assert abs(ours - theirs) < 3 * error < theirs / 10


def test_the_other_studies_score_valid_allocations_in_a_direction_with_data(tmp_path, monkeypatch):
    def link_statistics(key, system, network, chosen, draws):
        ones = stand_in(key, system, network, chosen, draws).ap_power_mw
        return cf.Links(*[cf.Link(ones, np.outer(ones, ones), np.diag(ones))] * 2)

    monkeypatch.setattr(cf, "evaluate", stand_in, raising=False)
    monkeypatch.setattr(cf, "link_statistics", link_statistics, raising=False)
    monkeypatch.setattr(cf, "assign_power", lambda *given, **_: given[3], raising=False)
    curves = {"bjornson-2020": 8, "ozdogan-2019": 12, "pilots": 32}
    command.main(["--quick", f"--out={tmp_path}", "--only", *curves])
    for name, count in curves.items():
        rows = json.loads((tmp_path / f"{name}.json").read_text())["rows"]
        assert len(rows) == count and (tmp_path / f"{name}.png").is_file()
        assert all(row[command.STUDIES[name].measures[0]][0] > 0 for row in rows)


def test_a_small_cell_serves_one_ue():
    network = cf.make_network(cf.System(), gain_db=[[-90, -80, -99], [-95, -70, -85]])
    assert studies.one_ap_each(network).tolist() == [[False, True, False], [False, False, True]]


def test_a_longer_run_measures_only_the_new_networks(tmp_path):
    seen = []

    def numbered(key):
        seen.append(int(jax.random.key_data(key)[1]))
        return {"panel: curve": np.full(2, seen[-1])}

    study = command.Study(numbered, 5, ("mean SE",))
    command.measured(tmp_path, study, 5)
    assert command.measured(tmp_path, study, 7)["panel: curve"][:, 0].tolist() == seen
    assert seen == list(range(7))


def test_the_standard_error_is_over_networks_and_not_ues():
    se = np.repeat(np.random.default_rng(1).normal(size=(400, 1)), 30, 1)
    assert command.with_error(np.mean, se, 100) == pytest.approx([se.mean(), 0.1], rel=0.15)


def test_the_models_scores_are_relative_and_each_new_effect_is_warned_of(tmp_path, monkeypatch):
    def scores(folder, case, entry, networks):
        se = np.array([2.0 if entry.name == "all-aps" else 1.0])
        labels = [entry.name + f" + {power}" * (power != "own") for power in entry.power]
        return {label: {"worst_uplink_se": se, "worst_downlink_se": se * se} for label in labels}

    monkeypatch.setattr(learned, "scores", scores)
    monkeypatch.setattr(cf, "load_policy", lambda name, *_, **__: name, raising=False)
    monkeypatch.setattr(learned.wrappers, "untrained", lambda policy: policy)
    network = cf.random_network(jax.random.key(0), cf.System(), 20)
    monkeypatch.setattr(cf, "random_network", lambda *_: network, raising=False)
    command.main([f"--out={tmp_path}", "--only", "learned"])
    rows = json.loads((tmp_path / "learned.json").read_text())["rows"]
    assert all(row["edge"] == [0.5, 0.25] for row in rows)
    assert {row["effect"] for row in rows if row["no warning from"]} == {"None"}


def test_one_network_has_no_standard_error(capsys):
    with pytest.raises(SystemExit):
        command.main(["--networks=1"])
    assert "--networks must be at least 2" in capsys.readouterr().err
