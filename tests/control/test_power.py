"""`assign_power`, the rules, and what a loaded policy promises."""

import dataclasses

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.control import pilots, rules
from cf_jax.control.method import Decision, check_decision
from cf_jax.phy.budgets import budgets_of
from tests.support import KEY, SMALL, SYSTEM

DRAWS = 64


@pytest.fixture(scope="module")
def network():
    return cf.random_network(KEY, SMALL, 6, 4)


@pytest.fixture(scope="module")
def allocation(network):
    return cf.load_policy("textbook-dcc", SMALL, draws=DRAWS)(KEY, network)


def test_assign_power_solves_for_the_allocations_own_receivers(network, allocation):
    weights = np.array([1, 2, 1, 3, 1, 1])
    given = dataclasses.replace(allocation, design_mw=allocation.uplink_mw)
    new = cf.assign_power(KEY, SMALL, network, given, draws=DRAWS, weights=weights)
    for name in "serves", "pilot", "design_mw":
        np.testing.assert_array_equal(getattr(new, name), getattr(given, name))
    result = cf.evaluate(KEY, SMALL, network, new, DRAWS)
    for se in result.uplink_se, result.downlink_se:
        np.testing.assert_allclose(se / weights, se[0], rtol=1e-3)


@pytest.mark.parametrize("exponent", [-0.5, 0.5])
def test_scalable_rules_follow_the_textbooks_formulas(exponent):
    rng = np.random.default_rng(0)
    gain, serves = 10 ** rng.uniform(-4, 2, (7, 6)), rng.random((7, 6)) < 0.3
    serves[np.arange(7), rng.integers(5, size=7)] = True
    # One UE has no AP, and one AP no UE.
    serves[6] = serves[:, 5] = False
    share = serves * rng.random((7, 6))
    share[:6] /= share[:6].sum(1, keepdims=True)
    weight, largest = (gain * serves).sum(1)[:6] ** exponent, share.max(1)[:6]
    expected = np.zeros(7), np.zeros(7), np.zeros((7, 6))
    for ue, aps in enumerate(map(np.flatnonzero, serves[:6])):
        expected[0][ue] = 100 * weight[ue] / weight[serves[:6, aps].any(1)].max()
        busiest = max((weight * largest**0.5)[serves[:6, ap]].sum() for ap in aps)
        expected[1][ue] = 200 * weight[ue] / largest[ue] ** 0.5 / busiest
        for ap in aps:
            parts = gain[serves[:, ap], ap] ** exponent
            expected[2][ue, ap] = 200 * gain[ue, ap] ** exponent / parts.sum()

    budgets = budgets_of(SYSTEM, cf.Network(None, None, gain))

    @jax.jit
    def ours(gain, serves, link, exponent):
        return (
            rules.scalable_uplink(budgets, gain, serves, exponent),
            rules.scalable_centralised_downlink(link, gain, serves, exponent),
            rules.scalable_distributed_downlink(budgets, gain, serves, exponent),
        )

    got = ours(gain, serves, cf.Link(None, None, share.T / 200), exponent)
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4)
    assert (np.asarray(got[1]) @ share).max() <= 200 * (1 + 1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"power": "best"}, "power must be one of"),
        ({"objective": "sum"}, "objective must be one of"),
        ({"weights": np.ones(5)}, r"weights must be \[6\]"),
        ({"draws": 0}, "draws must be"),
        ({"exponent": 1}, "only with fractional or scalable"),
        ({"power": "scalable", "exponent": np.nan}, "exponent must be one number"),
        ({"power": "scalable", "exponent": "1"}, "exponent must be one number"),
    ],
)
def test_assign_power_refuses(network, allocation, arguments, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.assign_power(KEY, SMALL, network, allocation, **arguments)


def test_what_cannot_follow_an_objective_or_weights_says_so():
    with pytest.warns(UserWarning, match="equal power is a fixed rule.*objective sum_se"):
        cf.load_policy("dcc", SYSTEM, "equal", objective="sum_se")
    with pytest.warns(cf.RangeWarning, match="without reading weights"):
        cf.load_policy("edge", SYSTEM, weights=np.ones(20))
    with pytest.warns(cf.RangeWarning, match="trained for the objective max_min"):
        cf.load_policy("edge", SYSTEM, objective="sum_se")
    with pytest.raises(cf.InputError, match="your own module, not dcc"):
        cf.load_policy("dcc", SYSTEM, model=object())
    cf.load_policy("edge", SYSTEM, "solver", weights=np.ones(20))


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
@pytest.mark.parametrize("name", ["dcc", "edge"])
def test_a_sweep_traces_a_policy_once(name, network):
    traces = []

    @jax.jit
    def run(policy):
        traces.append(policy)
        return policy(KEY, network)

    for value in 1, 2:
        system = dataclasses.replace(SMALL, noise_dbm=-90 - value, ap_max_mw=100 * value)
        policy = cf.load_policy(name, system, "solver", DRAWS, weights=np.full(6, value))
        run.trace(policy)
        assert isinstance(hash(policy), int)
    assert len(traces) == 1


def test_a_policy_says_whether_its_solver_converged(network, allocation):
    policy = cf.load_policy("textbook-dcc", SMALL, draws=DRAWS)
    assert policy.decide(KEY, network).converged
    unchecked = jax.tree.map(lambda leaf: leaf * np.nan if leaf is SMALL.pilot_mw else leaf, policy)
    assert not unchecked.decide(KEY, network).converged
    with pytest.warns(RuntimeWarning, match="did not converge"):
        check_decision(SMALL, Decision(allocation, np.False_))


def test_a_policys_derivative_matches_finite_differences(network):
    policy = cf.load_policy("textbook-dcc", SMALL, draws=DRAWS)
    direction = np.random.default_rng(0).standard_normal((6, 4)).astype(np.float32)

    def total(step):
        moved = dataclasses.replace(network, gain_db=network.gain_db + step * direction)
        allocation = policy(KEY, moved)
        return jax.numpy.log(allocation.uplink_mw * allocation.downlink_mw).sum()

    expected = float(total(0.02) - total(-0.02)) / 0.04
    assert abs(expected) > 0.1
    assert float(jax.jit(jax.grad(total))(0.0)) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("name", "objective"), [("joint", "max_min"), ("dcc", "sum_se")])
def test_a_policy_with_no_derivative_refuses_one(name, objective, network):
    policy = cf.load_policy(name, SMALL, draws=16, objective=objective)

    def total(gain_db):
        return policy(KEY, dataclasses.replace(network, gain_db=gain_db)).uplink_mw.sum()

    with pytest.raises(cf.InputError, match="has no derivative"):
        jax.eval_shape(jax.grad(total), network.gain_db)


def test_check_policy_refuses_as_the_policy_would(network, allocation):
    cf.check_policy("joint", SMALL, network, allocation)
    crowded = cf.make_network(SMALL, gain_db=np.full((13, 4), -90.0))
    cf.check_policy("dcc", SMALL, crowded)
    with pytest.raises(cf.InputError, match="at most 12 UEs"):
        cf.check_policy("joint", SMALL, crowded)
    without_one = dataclasses.replace(allocation, serves=allocation.serves.at[2].set(False))
    with pytest.raises(cf.InputError, match="such as UE 2"):
        cf.check_policy("joint", SMALL, network, without_one)


def test_hopeless_ues_are_named_and_can_be_left_out(network):
    gain_db = np.array(network.gain_db)
    gain_db[4] = -160
    faint = cf.make_network(SMALL, network.ap_xy_m, network.ue_xy_m, gain_db)
    assert cf.hopeless_ues(SMALL, faint).tolist() == [4]
    with pytest.warns(cf.RangeWarning, match="barely hear UE 4 .*without_ues"):
        allocation = cf.load_policy("textbook-dcc", SMALL, draws=DRAWS)(KEY, faint)
    assert cf.evaluate(KEY, SMALL, faint, allocation, DRAWS).uplink_se.max() < 0.01
    with pytest.warns(cf.RangeWarning, match="barely hear UE 4"):
        cf.check_policy("joint", SMALL, faint)
    cf.check_policy("joint", SMALL, faint, objective="sum_se")
    cf.check_policy("joint", SMALL, faint, weights=np.arange(6) != 4)
    cf.check_policy("joint", SMALL, cf.without_ues(faint, [4]))
    # Where all are as faint, nobody holds the others back.
    assert not cf.hopeless_ues(SMALL, cf.make_network(SMALL, gain_db=gain_db[[4, 4]])).size


def test_ordinary_networks_have_no_hopeless_ue():
    for changes in {}, {"area_m": 1000}:
        system = dataclasses.replace(SYSTEM, **changes)
        for seed in range(100):
            network = cf.random_network(jax.random.key(seed), system, 20)
            assert not cf.hopeless_ues(system, network).size


def test_choosing_pilots_by_rounds_is_choosing_in_turn():
    gain = 10 ** np.random.default_rng(0).uniform(-3, 3, (50, 30, 9))

    def both(gain):
        return pilots.greedy_pilots(gain, 4), pilots._by_rounds(gain[:, gain.argmax(1)].T, 4)

    np.testing.assert_array_equal(*jax.jit(jax.vmap(both))(gain))


def test_a_combiner_that_returns_nan_is_named(network):
    def spoilt(estimate, error_covariance, serves, design_mw):
        return estimate * np.nan

    system = dataclasses.replace(SMALL, combiner=spoilt)
    with pytest.raises(cf.InputError, match="the combiner spoilt returned NaN"):
        cf.load_policy("dcc", system, draws=8)(KEY, network)
