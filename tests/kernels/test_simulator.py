import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import textbook
from cf_jax.channel.fading import second_moment
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import shadowed_network
from cf_jax.evaluation.statistics import links_of, simulate
from cf_jax.numerics.tiles import solve_each
from cf_jax.phy.allocation import at_full_power
from cf_jax.phy.sinr import sinr
from tests.support import KEY, SMALL, SYSTEM

jitted = jax.jit(simulate, static_argnums=4)


def assert_matches_numpy(system, network, cluster_sizes, draws=12001):
    rng = np.random.default_rng(1)
    num_ues = len(network.gain_db)
    rank = np.argsort(np.argsort(-np.asarray(network.gain_db), axis=1), axis=1)
    serves = rank < np.resize(cluster_sizes, num_ues)[:, None]
    pilot = textbook.greedy_pilots(network.gain_db, system.pilot_symbols)
    design_mw, power_mw = rng.uniform(5, 100, (2, num_ues)).astype(np.float32)
    ours = links_of(
        KEY,
        system,
        network,
        dataclasses.replace(at_full_power(system, network, serves, pilot), design_mw=design_mw),
        draws,
    )
    matrices = textbook.correlation(system, network, 24)
    theirs = textbook.problems(rng, system, matrices, serves, pilot, design_mw, draws)
    for link, problem in zip(ours, theirs, strict=True):
        found, expected = np.log1p(sinr(link, power_mw)), np.log1p(problem.sinr(power_mw))
        np.testing.assert_allclose(found, expected, rtol=0.05, atol=0.03)
        np.testing.assert_allclose(found.mean(), expected.mean(), rtol=0.015)
        np.testing.assert_allclose(link.limits, problem.limits, atol=0.06 * problem.limits.max())


@pytest.mark.parametrize(
    ("changes", "num_ues", "num_aps", "cluster_sizes"),
    [
        pytest.param({"antennas": 1}, 1, 3, [3], id="one UE"),
        pytest.param({"combiner": "mr", "wrap_around": True}, 7, 5, [1, 3], id="mr"),
        pytest.param({"combiner": "masked_mmse", "antennas": 1}, 7, 5, [2, 4], id="masked"),
        pytest.param({"pilot_symbols": 9, "antennas": 1}, 26, 9, [2, 7, 9], id="many UEs"),
    ],
)
def test_simulator_equals_numpy(changes, num_ues, num_aps, cluster_sizes):
    system = dataclasses.replace(SMALL, ap_layout="random", **changes)
    assert_matches_numpy(system, cf.random_network(KEY, system, num_ues, num_aps), cluster_sizes)


@pytest.mark.parametrize(
    ("changes", "num_aps", "clusters"),
    [
        (
            {"combiner": "partial_mmse", "precoder": "per_draw"},
            34,
            [[2, 5, 3, 4, 18], [9, 33], [34]],
        ),
        ({"antennas": 3, "uplink_bound": "instantaneous"}, 9, [[1, 2, 7], [9]]),
    ],
)
def test_each_way_for_many_ues_equals_the_equations(changes, num_aps, clusters):
    system, rng = dataclasses.replace(SMALL, **changes), np.random.default_rng(0)
    function = getattr(cf.combiners, system.combiner)
    plain = dataclasses.replace(system, combiner=lambda *given: function(*given))
    network = cf.Network(None, None, rng.uniform(-115, -90, (26, num_aps)).astype("f"))
    rank = np.argsort(np.argsort(-network.gain_db, axis=1), axis=1)
    for sizes in clusters:
        serves = rank < np.resize(sizes, 26)[:, None]
        allocation = cf.Allocation(serves, np.arange(26) % 3, *rng.uniform(5, 100, (3, 26)))
        quick, slow = (jitted(KEY, each, network, allocation, 16)[0] for each in (system, plain))
        chex.assert_trees_all_close(quick, slow, rtol=2e-3, atol=1e-7)


@pytest.mark.parametrize(
    ("num_ues", "combiner"), [(8, "cluster_mmse"), (8, "masked_mmse"), (12, "cluster_mmse")]
)
def test_measured_gains_that_span_80_db_with_missing_links(num_ues, combiner):
    rng = np.random.default_rng(0)
    gain_db = rng.uniform(-99, -70, (num_ues, 9))
    gain_db[:, 0] = rng.uniform(-50, -15, num_ues)
    gain_db[:, 1:][rng.random((num_ues, 8)) < 0.2] = -np.inf
    system, aps = cf.System(combiner=combiner), 9 if combiner == "masked_mmse" else 6
    assert_matches_numpy(system, cf.make_network(system, gain_db=gain_db), [aps], draws=3001)


def test_correlation_of_a_long_array_equals_quadrature():
    system = cf.System(antennas=12, azimuth_spread_deg=5, elevation_spread_deg=3, wrap_around=True)
    network = cf.random_network(KEY, system, 3, 4)
    ours = np.moveaxis(jax.jit(second_moment)(system, network), (0, 1), (2, 3))
    theirs = textbook.correlation(system, network, 40)
    np.testing.assert_allclose(ours / theirs[..., :1, :1], theirs / theirs[..., :1, :1], atol=1e-4)


@pytest.mark.parametrize("size", [11, 27, 70])
def test_solve_and_its_derivative_in_each_way(size):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((3, size, 4 * size)).view(complex)
    matrix, rhs = root @ root.conj().swapaxes(1, 2), root[..., 0]

    def energy(shift):
        raised = np.moveaxis(matrix, 0, 2) + shift * np.eye(size)[..., None]
        solution = solve_each(raised, jnp.asarray(rhs.T))
        return (rhs.T.conj() * solution).real.sum(), solution

    slope, ours = jax.jit(jax.grad(energy, has_aux=True))(0.0)
    expected = np.linalg.solve(matrix, rhs[..., None])[..., 0]
    np.testing.assert_allclose(ours.T, expected, atol=1e-5)
    np.testing.assert_allclose(slope, -(abs(expected) ** 2).sum(), rtol=1e-4)


def test_shadowing_has_its_spread_and_correlation():
    ap_xy_m = jnp.zeros((20000, 2))
    ue_xy_m = jnp.array([[50.0, 0], [50, 0], [59, 0], [400, 0]])
    network = jax.jit(shadowed_network, static_argnums=1)(KEY, SYSTEM, ap_xy_m, ue_xy_m)
    shadowing = np.asarray(network.gain_db - path_gain_db(SYSTEM, ap_xy_m, ue_xy_m))
    np.testing.assert_allclose(shadowing.std(1), 4, rtol=0.02)
    np.testing.assert_allclose(np.corrcoef(shadowing)[0], [1, 1, 0.5, 0], atol=0.02)


def test_positions_alone_give_path_gains():
    network = cf.make_network(SYSTEM, [[0, 0]], [[0, 0], [490, 0]])
    wrapped = cf.make_network(cf.System(wrap_around=True), [[0, 0]], [[490, 0]])
    np.testing.assert_allclose(network.gain_db[0, 0], -30.5 - 36.7, rtol=1e-6)
    np.testing.assert_allclose(wrapped.gain_db[0, 0], -30.5 - 36.7 * np.log10(200**0.5), rtol=1e-6)


NETWORK = cf.make_network(SMALL, gain_db=[[-90, -100], [-105, -85], [-95, -95]])
ALLOCATION = cf.Allocation(
    np.array([[1, 1], [0, 1], [0, 0]], bool), np.arange(3), np.full(3, 50.0), np.ones(3)
)


def scored(**changes):
    return cf.evaluate(KEY, SMALL, NETWORK, dataclasses.replace(ALLOCATION, **changes), 64)


def test_downlink_is_scaled_down_and_never_up():
    np.testing.assert_array_equal(scored().downlink_mw, [1, 1, 0])
    result = scored(downlink_mw=np.array([4000.0, 1000, 1000]))
    np.testing.assert_allclose(result.ap_power_mw.max(), 200, rtol=1e-5)
    np.testing.assert_allclose(result.downlink_mw[0], 4 * result.downlink_mw[1], rtol=1e-5)
    np.testing.assert_allclose(result.ap_power_mw.sum(), result.downlink_mw.sum(), rtol=1e-5)


def test_an_unserved_or_silent_ue_gets_zero_and_no_nan():
    result = scored(uplink_mw=np.array([0.0, 50, 50]), design_mw=np.array([0.0, 50, 0]))
    chex.assert_tree_all_finite(result)
    np.testing.assert_array_equal(result.uplink_se > 0, [False, True, False])
    np.testing.assert_array_equal(result.downlink_se > 0, [True, True, False])


def test_vmap_and_grad_agree_with_plain_calls():
    def se(uplink_mw):
        return scored(uplink_mw=uplink_mw).uplink_se[0]

    powers = jnp.array([[50.0, 50, 50], [49, 50, 50], [51, 50, 50]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(se)))(powers)
    np.testing.assert_allclose(values[0], scored().uplink_se[0], rtol=1e-5)
    np.testing.assert_allclose(gradients[0, 0], (values[2] - values[1]) / 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"serves": np.ones((2, 3), bool)}, r"serves must have shape \(3, 2\)"),
        ({"pilot": np.array([0, 1, 3])}, "pilot must hold whole numbers, from 0 to 2"),
        ({"pilot": np.array([0, 1, 1.5])}, "got 1.5"),
        ({"uplink_mw": np.array([1, 101, 1])}, "uplink_mw .* from 0 to 100"),
        ({"downlink_design_noise": np.ones(3)}, r"downlink_design_noise must have shape \(2,\)"),
        ({"downlink_share": np.ones((3, 2)) / 2}, "downlink_share is for distributed"),
        ({"downlink_mw": np.array([1, np.nan, 1])}, "downlink_mw .* got nan"),
    ],
)
def test_a_bad_allocation_is_refused(changes, cause):
    with pytest.raises(cf.InputError, match=cause):
        scored(**changes)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cf.make_network(SYSTEM), "needs positions"),
        (lambda: cf.make_network(SYSTEM, [[0, 0]]), "ue_xy_m is missing"),
        (lambda: cf.make_network(SYSTEM, [[0, np.inf]], [[0, 0]]), r"ap_xy_m\[0, 1\] is inf"),
        (lambda: cf.make_network(SYSTEM, gain_db=[[-90, np.nan]]), "is NaN"),
        (lambda: cf.make_network(SYSTEM, gain_db=[[-90, "far"]]), "real numbers"),
        (lambda: cf.make_network(SYSTEM, gain_db=[[1e-9]]), "not linear"),
        (lambda: cf.make_network(SYSTEM, gain_db=[[-90], [-np.inf]]), "no AP hears UE 1"),
        (lambda: cf.make_network(SYSTEM, [[0, 0]], [[0, 0]], [[-90, -90]]), r"got \(1, 2\)"),
        (lambda: cf.random_network(KEY, SYSTEM, 0), "number of UEs"),
        (lambda: cf.random_network(KEY, SYSTEM, 5, 5000), "APs is 5,000, past the limit"),
        (lambda: cf.random_network(KEY, SYSTEM, 4000, 4000), "antennas.2 is .* past the limit"),
        (
            lambda: cf.System(pilot_symbols=50, uplink_symbols=90, downlink_symbols=100),
            "more than coherence_symbols",
        ),
        (lambda: cf.System(antennas=2.5), "whole number"),
        (lambda: cf.System(noise_dbm=float("nan")), "noise_dbm must be a number"),
        (lambda: cf.System(combiner="local_mmse"), "local_mmse needs the other operation"),
        (lambda: cf.System(operation="distributed", combiner="partial_rzf"), "needs the other"),
        (lambda: cf.System(lsfd="none"), "only with distributed operation"),
        (lambda: cf.System(operation="distributed", uplink_bound="instantaneous"), "centralised"),
        (lambda: cf.System(path_loss="umi", path_loss_exponent=3), "only with path_loss log_dis"),
        (lambda: cf.System(uplink_symbols=0, downlink_symbols=0), "the block has no data"),
        (lambda: cf.System(combiner="zf"), "combiner must be one of"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(cf.InputError, match=cause):
        call()


def test_a_sweep_compiles_nothing_and_a_link_may_carry_no_data(caplog):
    before = scored()
    changes = {"noise_dbm": -90, "pilot_mw": 50, "ap_max_mw": 1, "azimuth_spread_deg": 3}
    system = dataclasses.replace(SMALL, uplink_symbols=197, downlink_symbols=0, **changes)
    with jax.log_compiles():
        after = cf.evaluate(KEY, system, NETWORK, ALLOCATION, 64)
    assert not caplog.records
    assert not np.any(after.downlink_se)
    assert 0.5 < after.uplink_se[0] / system.uplink_prelog / (before.uplink_se[0] / 0.45) < 0.99
    assert len({system, dataclasses.replace(system), SMALL}) == 2


def test_a_number_at_the_models_default_follows_it():
    three_slope = dataclasses.replace(SYSTEM, path_loss="three_slope")
    assert three_slope == cf.System(path_loss=cf.path_loss.three_slope)
    assert (three_slope.shadowing_db, three_slope.carrier_ghz) == (8, 1.9)
    assert dataclasses.replace(cf.System(shadowing_db=5), path_loss="umi").shadowing_db == 5
    assert cf.System(height_m=three_slope.height_m).height_m == 13.35


def test_no_array_has_an_entry_for_each_antenna_of_a_pilot_that_nobody_sends():
    system = cf.System(antennas=3, pilot_symbols=997, coherence_symbols=2000)
    network, ones = cf.make_network(system, gain_db=np.full((2, 5), -90.0)), np.ones(2)
    chosen = cf.Allocation(np.ones((2, 5), bool), np.array([0, 996]), ones, ones)
    program = str(jax.make_jaxpr(lambda key: cf.evaluate(key, system, network, chosen, 32))(KEY))
    assert set(re.findall(r"\[([\d,]*997[\d,]*)\]", program)) <= {"997,5"}
