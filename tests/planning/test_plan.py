import dataclasses
import itertools

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.channel.network import only_aps
from cf_jax.planning import subsets
from cf_jax.planning.admission import prelogs
from cf_jax.planning.receivers import optimise
from tests.planning.cases import MR, NUM_APS, NUM_UES, assert_holds, fresh_mbps, network_of
from tests.support import KEY

MBPS = 6
SETS = np.array(list(itertools.product([False, True], repeat=NUM_APS)))[1:]


@pytest.fixture(scope="module")
def least_mw():
    """The least downlink power on every set of APs; infinite where the demands cannot be met."""
    whole = subsets.Problem(KEY, MR, jax.device_get(network_of(0)), np.arange(NUM_APS))
    nats = np.full((2, NUM_UES), MBPS / 20) / prelogs(MR)

    def on_set(on):
        design = optimise(*subsets.with_aps(whole, on, NUM_APS, None), nats, 3, least=True)
        return design.allocation.downlink_mw.sum() if design.factor.min() > 1 else np.inf

    return np.array(list(map(on_set, SETS)))


def test_the_fewest_aps_are_those_of_an_exhaustive_search(least_mw):
    found = cf.plan(KEY, MR, network := network_of(0), MBPS, MBPS)
    assert 1 < found.on.sum() == SETS[least_mw < np.inf].sum(1).min() < NUM_APS
    assert found.met.all() and found.allocation.serves.shape == (NUM_UES, NUM_APS)
    assert_holds(MR, network, found)
    energy = cf.energy_efficiency(MR, found.allocation, found.result)
    np.testing.assert_allclose(found.consumed_w, energy.consumed_w)


@pytest.mark.parametrize("seed", range(3))
def test_so_is_the_least_cost_with_an_ap_fixed_on(least_mw, seed):
    cost = np.random.default_rng(seed).integers(0, 20, NUM_APS)
    found = cf.plan(KEY, MR, network_of(0), MBPS, MBPS, cost=cost, fixed_on=[seed])
    assert found.on[seed] and found.met.all()
    assert cost @ found.on == (SETS[(least_mw < np.inf) & SETS[:, seed]] @ cost).min()


def test_the_least_power_takes_more_aps_where_they_are_cheap_to_run(least_mw):
    fields = {"antenna_w": 0, "fronthaul_fixed_w": 2e-4, "fronthaul_w_per_gbps": 0}
    model = cf.PowerModel(**fields)
    found = cf.plan(KEY, MR, network_of(0), MBPS, MBPS, minimise="power", model=model)
    watts = 2e-4 * SETS.sum(1) + least_mw / 1000 * MR.downlink_prelog / 0.4
    assert found.consumed_w.sum() == pytest.approx(watts.min(), rel=0.02)
    assert found.on.sum() > SETS[least_mw < np.inf].sum(1).min()


def test_a_share_of_many_setups_needs_fewer_aps_than_all_of_them():
    networks = [network_of(seed) for seed in range(4)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *networks)
    every, half = cf.plan(KEY, MR, networks, 4, 4), cf.plan(KEY, MR, stack, 4, 4, share=0.5)
    assert every.met.all() and 2 <= half.met.all(1).sum() < 4
    assert half.on.sum() < every.on.sum()
    for plan, (index, network) in itertools.product((every, half), enumerate(networks)):
        allocation = jax.tree.map(lambda x, index=index: x[index], plan.allocation)
        assert (fresh_mbps(MR, network, allocation)[:, plan.met[index]] >= 4).all()
        assert not allocation.serves[:, ~plan.on].any()


def test_an_impossible_demand_is_named_and_the_rest_are_planned_for():
    network = network_of(0)
    with pytest.warns(cf.RangeWarning, match="with every AP on.* given to UE 2$"):
        found = cf.plan(KEY, MR, network, [3, 3, 500, 3], curve=True)
    assert found.met.tolist() == [True, True, False, True] and found.factor < 0.1
    assert found.on.sum() == cf.plan(KEY, MR, network, [3, 3, 0, 3]).on.sum()
    assert found.curve.share_met[-1] == 0.75
    assert_holds(MR, network, found)
    with pytest.warns(cf.RangeWarning, match="UE 0, UE 1, UE 2, UE 3$"):
        nothing = cf.plan(KEY, MR, network, 500, curve=True)
    assert not nothing.on.any() and not nothing.met.any()


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
def test_each_point_of_the_curve_can_be_reached():
    network = network_of(0)
    found = cf.plan(KEY, MR, network, MBPS, MBPS, curve=True)
    curve = found.curve
    assert curve.num_aps.tolist() == list(range(1, found.on.sum() + 1))
    assert curve.share_met[-1] == 1 and 0 < curve.share_met[0] <= curve.share_met[-2] < 1
    for on, share in zip(curve.on, curve.share_met, strict=True):
        masked = dataclasses.replace(network, gain_db=np.where(on, network.gain_db, -np.inf))
        assert cf.meet_demands(KEY, MR, masked, MBPS, MBPS).met.mean() >= share


def test_among_many_candidates_only_a_few_are_simulated(monkeypatch):
    monkeypatch.setattr(subsets, "_LEAST_WIDTH", NUM_APS)
    few, far_m = network_of(0), np.random.default_rng(0).uniform(900, 1000, (30, 2))
    network = cf.make_network(MR, np.vstack([far_m[:9], few.ap_xy_m, far_m[9:]]), few.ue_xy_m)
    found = cf.plan(KEY, MR, network, 3, 3)
    assert found.met.all() and found.on.sum() == cf.plan(KEY, MR, few, 3, 3).on.sum()
    near, given = np.arange(9, 9 + NUM_APS), found.allocation
    assert given.serves.shape == (NUM_UES, 36) and found.on[near].sum() == found.on.sum()
    names = "serves", "downlink_share", "downlink_design_noise"
    given = dataclasses.replace(given, **{x: getattr(given, x)[..., near] for x in names})
    assert (fresh_mbps(MR, only_aps(network, near), given) >= 3).all()


def test_a_load_limit_is_kept():
    found = cf.plan(KEY, MR, network := network_of(0), 1, 1, ues_per_ap=1)
    assert found.met.all() and found.allocation.serves.sum(0).max() == 1 and found.on.sum() == 4
    assert_holds(MR, network, found)


def test_a_plan_holds_under_ageing_distortion_and_a_non_coherent_downlink():
    system = dataclasses.replace(MR, doppler=3e-4, ue_quality=0.95, transmission="non_coherent")
    found = cf.plan(KEY, system, network := network_of(0), 1, 1)
    assert found.met.all()
    assert_holds(system, network, found)
    # They leave too little for the powers of a plan that ignores them.
    assert fresh_mbps(system, network, cf.plan(KEY, MR, network, 1, 1).allocation).min() < 1


def test_a_site_gives_the_gains():
    site = cf.random_site(KEY, cf.System(area_m=100), num_aps=NUM_APS)
    truth = site.network(np.random.default_rng(0).uniform(0, 100, (NUM_UES, 2)))
    positions = cf.make_network(MR, truth.ap_xy_m, truth.ue_xy_m)
    found = cf.plan(KEY, MR, positions, MBPS, MBPS, site=site)
    np.testing.assert_allclose(fresh_mbps(MR, truth, found.allocation), MBPS, rtol=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimise": "money"}, "one of aps, cost, power"),
        ({"minimise": "cost"}, "needs each AP's cost"),
        ({"minimise": "aps", "cost": 1}, "no effect"),
        ({"cost": [1, 1, -1, 1, 1, 1]}, "cost of AP 2"),
        ({"fixed_on": [6]}, "indices from 0 to 5"),
        ({"fixed_on": [1, 0, 0, 1, 0, 0]}, "true or false"),
        ({"share": 0.9}, "only one"),
        ({"share": 90}, "at most 1"),
        ({"draws": 10}, "256 or more"),
        ({"site": "hall.npz"}, "must be a Site"),
        ({"minimise": "power", "model": cf.PowerModel(accounting="all_ues")}, "no AP is ever off"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.plan(KEY, MR, network_of(0), 1, **options)


def test_setups_must_share_their_aps():
    other = network_of(1)
    moved = dataclasses.replace(other, ap_xy_m=other.ap_xy_m[::-1])
    with pytest.raises(cf.InputError, match="APs of setup 1 are not where"):
        cf.plan(KEY, MR, [network_of(0), moved], 1)
