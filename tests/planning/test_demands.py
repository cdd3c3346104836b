import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import cf_jax as cf
from cf_jax.planning.powers import link_nats, powers
from tests.planning.cases import MR, NUM_APS, NUM_UES, assert_holds, fresh_mbps, network_of
from tests.support import KEY

UP, DOWN = [2, 4, 0, 3], [5, 2, 4, 0]


@pytest.mark.parametrize("seed", range(5))
def test_the_balanced_powers_are_those_of_the_public_solvers(seed):
    rng = np.random.default_rng(seed)
    signal, nats = 10 ** rng.uniform(-2, 2, 3), rng.uniform(0.1, 1, 3)
    link = cf.Link(signal, rng.uniform(0, 0.1, (3, 3)) * signal[None], np.eye(3) / 100)
    power_mw, factor = powers(link, nats, least=False)
    reached = link_nats(link, power_mw) / nats
    # Equal factors with a limit met are the optimum.
    np.testing.assert_allclose(reached, factor, rtol=3e-4)
    assert power_mw.max() == pytest.approx(100) and power_mw.max() <= 100
    nats *= factor / 2
    expected = cf.least_power(*link, np.expm1(nats)).power_mw
    np.testing.assert_allclose(powers(link, nats, least=True)[0], expected, rtol=1e-3)


def test_each_ue_gets_its_demand_and_no_more():
    network = network_of(0)
    found = cf.meet_demands(KEY, MR, network, UP, DOWN)
    assert found.met.all() and found.factor > 1
    assert_holds(MR, network, found)
    np.testing.assert_allclose(fresh_mbps(MR, network, found.allocation), [UP, DOWN], rtol=5e-3)
    np.testing.assert_allclose([found.uplink_mbps, found.downlink_mbps], [UP, DOWN], rtol=5e-3)


def test_the_split_needs_as_little_power_as_a_general_solver_finds():
    """MR in uncorrelated fading with a pilot for each UE has a closed form: a cone program."""
    system = dataclasses.replace(MR, pilots="ideal", fading="uncorrelated", ap_max_mw=1.4)
    network, mbps = network_of(0), 8
    gain = 10 ** ((np.asarray(network.gain_db, float) - system.noise_dbm) / 10)
    known = system.antennas * gain**2 / (gain + 1 / (system.pilot_symbols * system.pilot_mw))
    target = 2 ** (mbps / 20 / system.downlink_prelog) - 1

    def slack(root):
        root = root.reshape(gain.shape)
        load = (root**2).sum(0)
        short = (root * known**0.5).sum(1) - np.sqrt(target * (gain @ load + 1))
        return np.append(short, system.ap_max_mw - load)

    constraints = {"type": "ineq", "fun": slack}
    best = minimize(lambda x: x @ x, np.ones(gain.size), method="SLSQP", constraints=constraints)
    assert best.success and slack(best.x)[NUM_UES:].min() < 1e-6, "a budget should bind"
    found = cf.meet_demands(KEY, system, network, downlink_mbps=mbps)
    assert found.met.all()
    assert best.fun <= found.result.ap_power_mw.sum() <= 1.02 * best.fun


def test_in_centralised_operation_the_receivers_save_power_and_demands_hold():
    system = cf.System(antennas=2, pilot_symbols=3)
    network = network_of(0)
    found = cf.meet_demands(KEY, system, network, 20, 20)
    assert found.met.all()
    assert_holds(system, network, found)
    assert fresh_mbps(system, network, found.allocation).max() < 1.1 * 20
    # The same powers fall short with receivers that are designed for full power.
    full_mw, ones = np.full(NUM_UES, 1e4, np.float32), np.ones(NUM_APS, np.float32)
    fields = {"design_mw": full_mw, "downlink_design_mw": full_mw, "downlink_design_noise": ones}
    plain = dataclasses.replace(found.allocation, **fields)
    assert (fresh_mbps(system, network, plain).min(1) < 20).all()


def test_the_factor_is_the_limit_and_the_fewest_ues_are_dropped():
    network, asked = network_of(0), np.array([4, 4, 60, 4])
    with pytest.warns(cf.RangeWarning, match=r"0\.\d+ times each can.* given to UE 'c'$"):
        found = cf.meet_demands(KEY, MR, network, asked, ue=list("abcd"))
    assert found.met.tolist() == [True, True, False, True] and found.factor < 1
    assert_holds(MR, network, found)
    assert cf.meet_demands(KEY, MR, network, 0.98 * found.factor * asked).met.all()
    with pytest.warns(cf.RangeWarning):
        assert not cf.meet_demands(KEY, MR, network, 1.03 * found.factor * asked).met.all()


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
def test_no_larger_set_of_ues_could_be_admitted():
    network, mbps = network_of(1), 14
    count = cf.meet_demands(KEY, MR, network, mbps).met.sum()
    assert 0 < count < NUM_UES
    for ues in itertools.combinations(range(NUM_UES), count + 1):
        assert cf.meet_demands(KEY, MR, network, mbps * np.isin(range(NUM_UES), ues)).factor < 1


def test_given_clusters_pilots_and_unequal_limits_are_kept():
    limits = {"ap_max_mw": [0.5, 200, 1, 200, 200, 2], "ue_max_mw": [100, 100, 3, 100]}
    network = network_of(0, **limits)
    gain_db, pilot = np.asarray(network.gain_db), np.array([0, 1, 2, 0])
    serves = gain_db >= np.sort(gain_db)[:, [-3]]
    given = cf.Allocation(serves, pilot, *np.zeros((2, NUM_UES)))
    found = cf.meet_demands(KEY, MR, network, 2, 4, given)
    assert (found.allocation.serves == serves).all() and (found.allocation.pilot == pilot).all()
    assert found.met.all()
    assert_holds(MR, network, found)
    assert (found.result.ap_power_mw <= np.array(limits["ap_max_mw"]) * (1 + 1e-5)).all()


@pytest.mark.parametrize(
    ("demands", "message"),
    [
        (([1, -2, 1, 1], 0), "uplink demand of UE 1 is negative"),
        ((0, [1, 1, np.nan, None]), "downlink demand of UE 2, UE 3 is missing"),
        (([np.inf, 1, 1, 1], 0), "UE 0 is infinite"),
        (([1, 1], 0), "one for each of 4 UEs"),
        (("fast", 0), "must hold real numbers"),
        ((0, 0), "no UE has a demand"),
    ],
)
def test_a_bad_demand_is_refused_with_its_ue(demands, message):
    for function in cf.meet_demands, cf.plan:
        with pytest.raises(cf.InputError, match=message):
            function(KEY, MR, network_of(0), *demands)


def test_what_cannot_be_planned_is_refused_with_the_cause():
    silent = dataclasses.replace(MR, uplink_symbols=0)
    with pytest.raises(cf.InputError, match="UE 1 cannot be met, since uplink_symbols is 0"):
        cf.meet_demands(KEY, silent, network_of(0), [0, 1, 0, 0])
    with pytest.raises(cf.InputError, match="jit and vmap cannot trace it"):
        jax.jit(lambda network: cf.plan(KEY, MR, network, 1))(network_of(0))
