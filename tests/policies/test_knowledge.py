"""Policies on a site, with feedback, and with APs that have no path."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.control.hedging import hedge_powers
from cf_jax.sites.site import Spread
from tests.comparison.test_compare import DRAWS, TINY, K, L, best_ap, compare
from tests.support import KEY, SMALL


@pytest.fixture(scope="module")
def truth():
    return cf.random_site(KEY, dataclasses.replace(TINY, area_m=100), L)


@pytest.fixture(scope="module")
def wrong(truth):
    """A map that knows the path loss alone, and says that it is 4 dB off."""
    flat = 0 * truth.shadowing_db
    spread = Spread(flat + 4, flat[0, 0] + 4)
    return dataclasses.replace(truth, shadowing_db=flat, spread=spread)


def echo(key, network):
    """Its powers tell the gains that it saw."""
    return dataclasses.replace(best_ap(key, network), downlink_mw=-network.gain_db[:, 0])


def test_a_policy_on_a_site_sees_the_map_and_never_the_gains(truth, wrong):
    network = truth.random_network(KEY, K)
    seen = -cf.load_policy(echo, TINY, site=wrong)(KEY, network).downlink_mw
    np.testing.assert_allclose(seen, wrong.gain_db(network.ue_xy_m)[:, 0], rtol=1e-5)
    assert np.abs(seen - network.gain_db[:, 0]).max() > 0.5
    track = truth.random_track(KEY, K, steps=3)
    along = -cf.follow(KEY, TINY, track, echo, site=wrong).downlink_mw
    np.testing.assert_allclose(along, wrong.gain_db(track.ue_xy_m)[..., 0], rtol=1e-5)


def test_compare_scores_on_the_true_gains_beside_a_reference_that_knows_them(truth, wrong):
    networks = [truth.random_network(jax.random.key(seed), K) for seed in range(5)]
    options = {"networks": networks, "num_ues": None}
    found = compare(["all-aps"], site=wrong, power=["own", "feedback"], keep=True, **options)
    mapped, corrected, reference = found.rows
    assert reference == compare(["all-aps"], **options).rows[0] | {"policy": "all-aps, true gains"}
    assert mapped["relative_uplink"] < 0.95 < corrected["relative_uplink"]
    np.testing.assert_array_equal(found.networks[0].gain_db[2], networks[2].gain_db)


def test_random_networks_differ_from_a_map_by_its_uncertainty_and_positions_by_their_error(wrong):
    found = compare([echo], site=wrong, reference=None, keep=True, networks=60, position_error_m=3)
    networks, mapped_db = found.networks[0], wrong.gain_db(found.networks[0].ue_xy_m)
    assert np.std(networks.gain_db - mapped_db) == pytest.approx(4, rel=0.15)
    assert 0.3 < np.std(found.allocations[0].downlink_mw + mapped_db[..., 0]) < 3


@pytest.mark.parametrize("split", [False, True])
def test_hedging_favours_uncertain_and_cheap_ues_within_the_limits(split):
    network = cf.Network(None, None, np.float32([[-90, -95]] * 3 + [[-np.inf] * 2]))
    serves, power_mw = np.isfinite(network.gain_db), np.float32([100, 100, 10, 0])
    even = cf.Allocation(
        serves, np.arange(4), power_mw, power_mw, None, serves / 2 if split else None
    )
    hedge = jax.jit(lambda error_db: hedge_powers(TINY, network, even, error_db))
    chex.assert_trees_all_close(hedge(np.zeros((4, 2), "f")), even, rtol=1e-5)
    new = hedge(np.float32([[4, 4], [1, 1], [1, 1], [9, 9]]))
    for hedged_mw in new.uplink_mw, new.downlink_mw:
        assert hedged_mw[0] > 1.3 * hedged_mw[1] and hedged_mw[2] > 0.11 * hedged_mw[1]
        assert hedged_mw[3] == 0
    assert new.uplink_mw.max() == pytest.approx(100)
    if split:
        np.testing.assert_allclose(new.downlink_mw @ new.downlink_share, 105, rtol=1e-5)
    else:
        assert (new.downlink_mw >= power_mw).all()


@pytest.mark.parametrize("operation", ["centralised", "distributed"])
def test_feedback_evens_out_any_policys_se(operation):
    system = dataclasses.replace(TINY, operation=operation)
    network = cf.make_network(system, gain_db=[[-120, -130, -135], [-135, -130, -126]])

    def unevenness(rounds):
        options = {"rounds": rounds, "report_error_db": 0}
        chosen = cf.load_policy(best_ap, system, "feedback", DRAWS, **options)(KEY, network)
        result = cf.evaluate(KEY, system, network, chosen, DRAWS)
        return np.array([se.max() / se.min() for se in (result.uplink_se, result.downlink_se)])

    assert unevenness(0).min() > 1.5 and unevenness(12).max() < 1.2


def test_an_ap_with_no_path_serves_only_when_asked():
    gain_db = np.full((6, 4), -np.inf, np.float32)
    gain_db[np.arange(5), [0, 0, 1, 1, 2]] = -90
    gain_db[:5, 2] = -95
    track = cf.Network(None, None, np.stack([gain_db] * 14))
    usual, asked = (cf.follow(KEY, SMALL, track, everyone, serve_no_path=x) for x in (False, True))
    assert (usual.serves == np.isfinite(track.gain_db)).all()
    # An absent UE and an AP that hears nobody stay out.
    assert asked.serves[:, :5, :3].all() and asked.serves.sum() == 14 * 15


def everyone(key, network):
    ones = np.ones(len(network.gain_db), np.float32)
    return cf.Allocation(network.gain_db > -np.inf, np.arange(len(ones)) % 3, ones, ones)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"site": "map.npz"}, "site must be a Site"),
        ({"position_error_m": 1}, "only on a site"),
        ({"hedge": False}, "only on a site"),
        ({"rounds": 2}, "only with the power rule feedback"),
        ({"power": "feedback", "rounds": 1.5}, "whole numbers"),
        ({"power": "feedback", "report_error_db": -1}, "report_error_db must"),
        ({"power": "feedback", "objective": "sum_se"}, "serves max_min"),
        ({"serve_no_path": True}, "needs centralised operation"),
    ],
)
def test_an_option_that_cannot_act_is_refused(options, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.load_policy("dcc", cf.System(operation="distributed"), **options)


def test_compare_checks_every_network_against_the_site(truth):
    near = truth.random_network(KEY, K)
    far = dataclasses.replace(near, ue_xy_m=near.ue_xy_m + 900)
    with pytest.raises(cf.RangeWarning, match="2 of 10 points lie far outside"):
        compare(["all-aps"], site=truth, networks=[near] * 4 + [far], num_ues=None)


def test_a_site_needs_its_own_aps_and_positions(wrong):
    policy = cf.load_policy("dcc", TINY, site=wrong)
    with pytest.raises(cf.InputError, match="needs AP and UE positions"):
        policy(KEY, cf.make_network(TINY, gain_db=[[-90] * L]))
    with pytest.raises(cf.InputError, match="the site has 3"):
        compare(["dcc"], site=wrong, num_aps=4)
    with pytest.raises(cf.InputError, match="only on a site, or on a model of positions"):
        compare(["dcc"], position_error_m=1)
