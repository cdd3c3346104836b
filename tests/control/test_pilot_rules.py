"""`cf.pilots` and `cf.clusters`, against plain NumPy and the simulator."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize

import cf_jax as cf
from tests.support import KEY

# MR has a closed form, so nothing here needs a channel realisation.
SYSTEM = cf.System.published("ngo-2017", pilot_symbols=3, antennas=2)
UES, APS = 8, 5


def network_of(seed):
    gain_db = np.random.default_rng(seed).uniform(-125, -90, (UES, APS))
    return cf.make_network(SYSTEM, gain_db=gain_db)


def over_noise(network):
    return 10 ** ((np.asarray(network.gain_db, float) - SYSTEM.noise_dbm) / 10)


def with_absent(network, ues):
    return replace(network, gain_db=network.gain_db.at[np.array(ues)].set(-np.inf))


def test_random_pilots_are_uniform_and_independent_or_even():
    keys, network = jax.random.split(KEY, 3000), network_of(0)
    alone = np.asarray(jax.vmap(lambda key: cf.pilots.random(key, SYSTEM, network))(keys))
    assert np.bincount(alone.ravel()) / alone.size == pytest.approx([1 / 3] * 3, abs=0.01)
    assert (alone[:, 0] == alone[:, 1]).mean() == pytest.approx(1 / 3, abs=0.03)
    network = with_absent(network, [2, 5])
    even = np.asarray(jax.vmap(lambda key: cf.pilots.random(key, SYSTEM, network, True))(keys))
    assert (np.sort(np.delete(even, [2, 5], 1)) == [0, 0, 1, 1, 2, 2]).all()
    assert (even[:, 0] == even[:, 1]).mean() == pytest.approx(1 / 5, abs=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_ngos_rule_moves_the_ue_that_the_simulator_finds_worst(seed):
    key, network, full = jax.random.key(seed), network_of(seed), np.full(UES, 100.0)
    pilot, total = np.array(cf.pilots.random(key, SYSTEM, network)), over_noise(network).sum(1)
    for rounds in range(5):
        assert cf.pilots.ngo_greedy(key, SYSTEM, network, rounds).tolist() == pilot.tolist()
        chosen = cf.Allocation(np.ones((UES, APS), bool), pilot, full, full)
        worst = np.argmin(cf.evaluate(key, SYSTEM, network, chosen).uplink_se)
        pilot[worst] = np.bincount(pilot, total * (np.arange(UES) != worst), 3).argmin()


def test_an_absent_ue_is_not_ngos_worst():
    network = with_absent(network_of(0), [0])
    start, end = (cf.pilots.ngo_greedy(KEY, SYSTEM, network, rounds) for rounds in (0, 4))
    assert start[0] == end[0] and (start != end).any()


@pytest.mark.parametrize("seed", range(4))
def test_pilot_powers_minimise_the_largest_error_on_each_pilot(seed):
    network, pilot = network_of(seed), np.array([0, 0, 0, 0, 0, 1, 1, 2])
    snr = 3 * over_noise(network)
    strongest = np.argsort(-snr)[:, :3]

    def errors(mw):
        error = 1 - mw[:, None] * snr / (1 + (pilot[:, None] == pilot) @ (mw[:, None] * snr))
        return np.take_along_axis(error, strongest, 1).mean(1)

    ours = np.asarray(cf.pilots.min_max_error_power(SYSTEM, network, pilot), float)
    assert ours.min() >= 0.999 and [ours[pilot == x].max() for x in range(3)] == [100] * 3
    for on in pilot == 0, pilot == 1:
        best = optimize.minimize(
            lambda x: x[-1],
            np.append(np.full(UES, 1.5), 1),
            bounds=[(0, 2)] * UES + [(0, 1)],
            constraints={"type": "ineq", "fun": lambda x, on=on: x[-1] - errors(10 ** x[:-1])[on]},
        )
        assert errors(ours)[on].max() == pytest.approx(best.fun, rel=2e-3)


def test_a_ue_that_shares_no_pilot_keeps_full_power():
    network, pilot = with_absent(network_of(0), [1]), np.array([0, 0, 1, 1, 1, 1, 1, 1])
    assert cf.pilots.min_max_error_power(SYSTEM, network, pilot)[:2].tolist() == [100, 100]
    ideal = replace(SYSTEM, pilots="ideal")
    assert (cf.pilots.min_max_error_power(ideal, network, pilot) == 100).all()


def test_every_rule_gives_the_same_under_jit_and_vmap():
    def rules(key, system, network):
        pilot = cf.pilots.ngo_greedy(key, system, network)
        return (
            pilot,
            cf.pilots.greedy(system, network),
            cf.pilots.least_contamination(system, network),
            cf.pilots.min_max_error_power(system, network, pilot),
            cf.clusters.all_aps(system, network),
            cf.clusters.strongest_aps(system, network, 2),
            cf.clusters.strongest_on_each_pilot(system, network, pilot),
            cf.clusters.limit_load(system, network, -network.gain_db),
        )

    networks = [network_of(0), network_of(1)]
    stack = jax.tree.map(lambda *each: np.stack(each), *networks)
    together = jax.jit(jax.vmap(rules, (None, None, 0)))(KEY, SYSTEM, stack)
    for index, network in enumerate(networks):
        for found, alone in zip(together, rules(KEY, SYSTEM, network), strict=True):
            np.testing.assert_allclose(found[index], alone, rtol=1e-4)
    limited = np.asarray(together[-1])
    assert limited.any(2).all() and (limited.sum(1) == 3).all()


@pytest.mark.parametrize(
    ("rule", "more", "cause"),
    [
        (cf.pilots.min_max_error_power, [[3] * UES], "pilot must hold whole numbers, from 0 to 2"),
        (cf.pilots.min_max_error_power, [[0] * UES, 0], "aps must be a whole number, 1 or more"),
        (cf.clusters.strongest_aps, [2.5], "count must be a whole number"),
        (cf.clusters.strongest_on_each_pilot, [[0, 1]], r"pilot must have shape \(8,\)"),
        (cf.clusters.limit_load, [np.ones((APS, UES))], r"score must be .* shape \(8, 5\)"),
        (cf.clusters.limit_load, [np.full((UES, APS), np.nan)], "score holds NaN"),
    ],
)
def test_bad_input_is_named(rule, more, cause):
    with pytest.raises(cf.InputError, match=cause):
        rule(SYSTEM, network_of(0), *more)
    with pytest.raises(cf.InputError, match="expected a network"):
        rule(SYSTEM, np.ones((UES, APS)), *more)


def test_a_classical_policy_takes_the_rules_by_name():
    network, rules = network_of(0), {"pilot_rule": "random_even", "pilot_power": "min_max_error"}
    policy = cf.load_policy("textbook-dcc", SYSTEM, "equal", **rules)
    chosen, other = policy(KEY, network), policy(jax.random.key(1), network)
    assert sorted(np.bincount(chosen.pilot)) == [2, 3, 3] and (chosen.pilot != other.pilot).any()
    assert (
        chosen.serves == cf.clusters.strongest_on_each_pilot(SYSTEM, network, chosen.pilot)
    ).all()
    expected = cf.pilots.min_max_error_power(SYSTEM, network, chosen.pilot)
    np.testing.assert_allclose(chosen.pilot_mw, expected, rtol=1e-4)


def test_a_comparison_scores_each_schemes_pilots():
    equal = cf.load_policy("textbook-dcc", SYSTEM, "equal")
    schemes = {"full": equal, "controlled": cf.Scheme(equal, pilot_power="min_max_error")}
    networks = [network_of(seed) for seed in range(4)]
    found = cf.compare(
        KEY, SYSTEM, schemes, networks=networks, reference=None, score_draws=256, keep=True
    )
    assert found.allocations[0].pilot_mw is None and found.allocations[1].pilot_mw.min() < 50
    full, controlled = (row["worst_downlink_se"] for row in found.rows)
    assert controlled > 1.05 * full


@pytest.mark.parametrize(
    ("name", "fields", "rules", "cause"),
    [
        ("joint", {}, {"pilot_rule": "random"}, "joint chooses its own pilots"),
        ("edge", {}, {"pilot_power": "min_max_error"}, "pilot_power is for all-aps, dcc"),
        ("dcc", {}, {"pilot_rule": "ngo"}, "pilot_rule must be one of greedy, random, "),
        ("dcc", {"pilots": "ideal"}, {"pilot_rule": "random"}, "only with shared pilots"),
    ],
)
def test_a_rule_that_would_be_ignored_is_refused(name, fields, rules, cause):
    system = cf.System(**fields)
    with pytest.raises(cf.InputError, match=cause):
        cf.load_policy(name, system, **rules)
    with pytest.raises(cf.InputError, match=cause):
        cf.compare(KEY, system, {"x": cf.Scheme(name, **rules)}, 4, networks=2)
