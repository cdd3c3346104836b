"""Past the solvers' limit, distributed operation is scored from each AP's places."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.main import main
from cf_jax.evaluation import statistics
from cf_jax.evaluation.scoring import both_se, checked, with_errors
from cf_jax.limits import too_large_to_solve
from tests.support import KEY, SMALL

RADIO = dataclasses.replace(SMALL, operation="distributed", ap_layout="random")
# Quick to simulate, and just past the limit.
PLAIN, SIZE = dataclasses.replace(RADIO, antennas=1, area_m=2000), (400, 420)


def scored(system, network, allocation):
    def score(allocation):
        found = statistics.simulate(KEY, system, network, allocation, 2000, both_se)
        return with_errors(system, network, allocation, *found, 2000)

    return jax.jit(score)(checked(system, network, allocation))


@pytest.mark.parametrize(
    "changes",
    [
        {"precoder": "per_draw"},
        {"fading": "rician", "lsfd": "near_optimal", "combiner": "local_partial_mmse"},
        {"combiner": "mr", "lsfd": "none", "pilots": "ideal"},
    ],
    ids=lambda changes: " ".join(changes.values()),
)
def test_served_links_give_the_se_that_pairs_give(changes, monkeypatch):
    # More UEs than the weights null, and APs for two blocks, of which the last is short.
    system, rng = dataclasses.replace(RADIO, **changes), np.random.default_rng(0)
    network = cf.random_network(KEY, system, 20, 19)
    serves = np.argsort(np.argsort(-np.asarray(network.gain_db), 0), 0) < 3 + np.arange(19) % 6
    serves[0] = False
    powers = rng.uniform(10, 100, (4, 20))
    own = {"downlink_design_mw": powers[3]} if "fading" in changes else {}
    allocation = cf.Allocation(serves, np.arange(20) % 3, *powers[:3], **own)
    expected = scored(system, network, allocation)
    monkeypatch.setattr(statistics.kernels, "too_large_to_solve", lambda *_: True)
    found = scored(system, network, allocation)
    for name in "uplink_se", "downlink_se":
        error = np.hypot(*(getattr(each, f"{name}_error") for each in (found, expected)))
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert ours[0] == 0 and error.max() < 0.03
        assert (abs(ours - theirs) <= 4.5 * error + 1e-5).all()
    np.testing.assert_allclose(found.ap_power_mw, expected.ap_power_mw, rtol=1e-4)


@pytest.fixture(scope="module")
def network():
    assert too_large_to_solve("distributed", *SIZE)
    apart = np.subtract.outer(np.arange(SIZE[0]), np.arange(SIZE[1]))
    return cf.Network(None, None, np.float32(-80 - 36 * np.log10(1 + abs(apart))))


def test_the_command_scores_it_without_the_solver(network, tmp_path, capsys):
    np.save(tmp_path / "gains.npy", network.gain_db)
    radio = "--operation=distributed --antennas=1 --pilot-symbols=3 --score-draws=32"
    command = f"allocate --policy=textbook-dcc --power=scalable {radio}".split()
    command += ["--gains", str(tmp_path / "gains.npy")]
    assert main([*command, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["solver_uplink_score"] is None
    assert record["uplink_score"] == pytest.approx(min(record["uplink_se"]))
    assert min(record["uplink_se"]) > 0 and min(record["downlink_se"]) > 0
    assert main(command) == 0
    assert "too large for the solver" in capsys.readouterr().out


@pytest.mark.parametrize("policy", ["textbook-dcc", "edge", "joint"])
def test_network_wide_powers_are_refused(policy, network):
    with pytest.raises(cf.InputError, match=r"past the limit .* use edge-local"):
        cf.load_policy(policy, PLAIN)(KEY, network)


def test_an_ap_with_too_many_ues_is_refused_and_never_scored_short(network):
    serves = np.eye(*SIZE, dtype=bool)
    serves[:9, 2] = True
    allocation = cf.Allocation(serves, np.arange(SIZE[0]) % 3, *np.ones((2, SIZE[0])))
    with pytest.raises(cf.InputError, match=r"allows an AP 8 UEs; AP 2 .* serves 9"):
        cf.evaluate(KEY, PLAIN, network, allocation)
    hidden = jax.jit(lambda allocation: cf.evaluate(KEY, PLAIN, network, allocation, 32))
    assert np.isnan(hidden(allocation).uplink_se).all()


def test_a_simple_rule_meets_the_budget_however_many_ues_an_ap_serves(network):
    chosen = cf.load_policy("all-aps", PLAIN, "equal")(KEY, network)
    root = np.float64(10) ** (network.gain_db / 20)
    sent_mw = np.asarray(chosen.downlink_mw) @ (root / root.sum(1, keepdims=True))
    assert sent_mw.max() == pytest.approx(PLAIN.ap_max_mw, rel=1e-3)
