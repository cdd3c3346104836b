"""The simulator's public parts: channel draws, link statistics and a user's own combiner."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import textbook
from tests.support import KEY, SMALL

RNG = np.random.default_rng(0)
GAIN_DB = RNG.uniform(-112, -88, (6, 4))
SERVES = np.sort(GAIN_DB, axis=1)[:, [-2]] <= GAIN_DB
ALLOCATION = cf.Allocation(SERVES, np.arange(6) % 3, RNG.uniform(20, 100, 6), RNG.uniform(5, 30, 6))
DIRECT = np.exp(2j * np.pi * RNG.random((6, 4, 2)))
ROOT = RNG.standard_normal((6, 4, 2, 4)).view(complex)
ROOT *= 2**0.5 / np.linalg.norm(ROOT, axis=(2, 3), keepdims=True)
DISTRIBUTED = dataclasses.replace(SMALL, operation="distributed")


def rician(factor):
    share = factor / (factor + 1)
    scattered = (1 - share) * ROOT @ ROOT.conj().swapaxes(2, 3)
    own = {"correlation": scattered, "line_of_sight": share**0.5 * DIRECT}
    return cf.make_network(SMALL, gain_db=GAIN_DB, **own)


def monte_carlo(factor, draws=30000):
    """True channels, their MMSE estimates from noisy pilots, and the errors' covariance."""
    rng, share, pilot = np.random.default_rng(1), factor / (factor + 1), ALLOCATION.pilot
    amplitude, energy = 10 ** ((GAIN_DB + 94) / 20)[..., None], 300
    root, mean = (1 - share) ** 0.5 * amplitude[..., None] * ROOT, share**0.5 * amplitude * DIRECT
    white = rng.standard_normal((draws, 9, 4, 4)).view(complex) / 2**0.5
    scattered, covariance = np.einsum("klmn,dkln->dklm", root, white[:, :6]), root @ root.conj().mT
    mates = (pilot[:, None] == pilot).astype(float)
    received = energy**0.5 * np.einsum("ki,diln->dkln", mates, scattered) + white[:, 6 + pilot]
    gain = covariance @ np.linalg.inv(energy * np.tensordot(mates, covariance, 1) + np.eye(2))
    estimate = mean + energy**0.5 * np.einsum("klmn,dkln->dklm", gain, received)
    return mean + scattered, estimate, covariance - energy * gain @ covariance


def mmse(estimate, error, aps, ue, power_mw=100.0, noise=1.0):
    power_mw = np.broadcast_to(power_mw, 6)
    near = estimate[:, :, aps].reshape(len(estimate), 6, -1)
    matrix = (near.mT * power_mw) @ near.conj()
    for place, ap in enumerate(aps):
        block = np.tensordot(power_mw, error[:, ap], 1) + np.broadcast_to(noise, 4)[ap] * np.eye(2)
        matrix[:, 2 * place : 2 * place + 2, 2 * place : 2 * place + 2] += block
    return np.linalg.solve(matrix, near[:, ue, :, None]).reshape(len(near), -1, 2)


def true_se(channel, uplink, downlink, up_mw=ALLOCATION.uplink_mw, down_mw=ALLOCATION.downlink_mw):
    """Use-and-then-forget SE on true channels, for combiners and precoders of unit mean power."""
    se = []
    for vectors, power_mw, prelog in (uplink, up_mw, 0.45), (downlink, down_mw, 0.5):
        gains = np.einsum("dkln,diln->dki", vectors.conj(), channel)
        signal, second = abs(np.diag(gains.mean(0))) ** 2 * power_mw, (abs(gains) ** 2).mean(0)
        total = (second.T if se else second) @ power_mw
        se.append(prelog * np.log2(1 + signal / (total - signal + 1)))
    return se


def unit(vectors, axes):
    power = (abs(vectors) ** 2).sum(axes, keepdims=True).mean(0)
    return vectors / np.sqrt(np.where(power > 0, power, 1))


def centralised(estimate, error, **design):
    vectors = np.zeros_like(estimate)
    for ue, aps in enumerate(map(np.flatnonzero, SERVES)):
        vectors[:, ue, aps] = mmse(estimate, error, aps, ue, **design)
    return unit(vectors, (2, 3))


def assert_se(result, expected):
    np.testing.assert_allclose([result.uplink_se, result.downlink_se], expected, rtol=0.02)


@pytest.mark.parametrize("factor", [0, 1, 20])
def test_rician_fading_equals_a_plain_monte_carlo(factor):
    channel, *known = monte_carlo(factor)
    vectors = centralised(*known)
    result = cf.evaluate(KEY, SMALL, rician(factor), ALLOCATION, 16384)
    assert_se(result, true_se(channel, vectors, vectors))


def test_rician_fading_turns_into_rayleigh():
    faint = rician(1e-7)
    rayleigh = cf.make_network(SMALL, gain_db=GAIN_DB, correlation=faint.correlation)
    results = [cf.evaluate(KEY, SMALL, network, ALLOCATION, 16384) for network in (faint, rayleigh)]
    np.testing.assert_allclose(results[0].uplink_se, results[1].uplink_se, rtol=1e-3)


@pytest.mark.parametrize("combiner", ["cluster_mmse", "mr"])
def test_distributed_rician_fading_equals_a_plain_monte_carlo(combiner):
    channel, estimate, error = monte_carlo(2)
    local = estimate * SERVES[..., None]
    for ue, ap in np.argwhere(SERVES) if combiner != "mr" else ():
        local[:, ue, ap] = mmse(estimate, error, [ap], ue)[:, 0]
    local = unit(local, 3)
    gains = np.einsum("dkln,diln->dkil", local.conj(), channel)
    second = np.einsum("dkil,dkij,i->klj", gains, gains.conj(), ALLOCATION.uplink_mw) / len(gains)
    weights = np.linalg.solve(second + np.eye(4), np.einsum("kkl->kl", gains.mean(0))[..., None])
    root = 10 ** (GAIN_DB / 20) * SERVES
    precoders = local * np.sqrt(root / root.sum(1, keepdims=True))[..., None]
    system = dataclasses.replace(DISTRIBUTED, combiner=combiner)
    result = cf.evaluate(KEY, system, rician(2), ALLOCATION, 16384)
    assert_se(result, true_se(channel, unit(local * weights, (2, 3)), precoders))
    assert bool(result.uplink_se_error.any()) == (combiner != "mr")


def test_precoders_may_have_a_design_of_their_own():
    channel, *known = monte_carlo(1)
    design = {"power_mw": np.array([1, 5, 80, 0.3, 20, 2]), "noise": np.array([30, 1, 0.1, 5])}
    own = {"downlink_design_mw": design["power_mw"], "downlink_design_noise": design["noise"]}
    result = cf.evaluate(KEY, SMALL, rician(1), dataclasses.replace(ALLOCATION, **own), 16384)
    assert_se(result, true_se(channel, centralised(*known), centralised(*known, **design)))


def test_drawn_channels_have_the_joint_distribution_of_the_monte_carlo():
    ours = jax.device_get(cf.draw_channels(KEY, SMALL, rician(1), ALLOCATION.pilot, 30000))
    channel, estimate, error = monte_carlo(1)
    np.testing.assert_allclose(ours.error_covariance, error, rtol=1e-3, atol=1e-6)
    scale = np.sqrt((abs(channel - estimate) ** 2).mean(0)), 10 ** ((GAIN_DB + 94) / 20)[..., None]

    def second_moments(channel, estimate):
        both = np.stack([(channel - estimate) / scale[0], estimate / scale[1]], 1).reshape(
            30000, -1
        )
        return both.T @ both.conj() / 30000

    found = second_moments(ours.channel, ours.estimate)
    np.testing.assert_allclose(found, second_moments(channel, estimate), atol=0.05)


@pytest.mark.parametrize("name", ["local_mmse", "local_partial_mmse", "local_rzf"])
def test_a_local_combiner_is_its_equation(name):
    _, estimate, error = monte_carlo(1, 1)
    function, power_mw = getattr(cf.combiners, name), ALLOCATION.uplink_mw
    assert dataclasses.replace(DISTRIBUTED, combiner=function).combiner == name
    ours = jax.jit(function)(estimate[0], error, SERVES, power_mw)
    for ue, ap in np.ndindex(SERVES.shape):
        counted = power_mw * (SERVES[:, ap] if "partial" in name else 1)
        expected = mmse(estimate, error * (name != "local_rzf"), [ap], ue, counted)[0, 0]
        np.testing.assert_allclose(ours[ue, ap], SERVES[ue, ap] * expected, rtol=2e-3)


@pytest.mark.parametrize("name", cf.combiners.CENTRALISED)
def test_a_built_in_combiner_is_a_function_like_a_users(name):
    _, estimate, error = monte_carlo(1, 1)
    function, power_mw = getattr(cf.combiners, name), ALLOCATION.uplink_mw
    system = cf.System(combiner=function, antennas=2)
    assert system.combiner == name
    ours = jax.jit(function)(estimate[0], error, SERVES, power_mw)
    for ue, aps in enumerate(SERVES):
        solved_on = aps | (name == "masked_mmse")
        counted = SERVES[:, aps].any(1) if name.startswith("partial") else 1
        near = estimate[:, :, solved_on].reshape(1, 6, -1).mT
        expected = np.zeros((4, 2), complex)
        found = textbook.combiner(system, near, error[:, solved_on], power_mw * counted, [ue])
        expected[solved_on] = found.reshape(-1, 2)
        expected *= aps[:, None]
        np.testing.assert_allclose(ours[ue], expected, atol=1e-3 * abs(expected).max())


def rescaled(estimate, error_covariance, serves, design_mw):
    vectors = 7j * cf.combiners.cluster_mmse(estimate, error_covariance, serves, design_mw)
    return jnp.where(serves[:, :, None] & (design_mw.min() > 1), vectors, jnp.nan)


def test_a_users_combiner_gives_what_the_quick_way_gives_and_its_nan_is_named():
    system = dataclasses.replace(SMALL, combiner=rescaled)
    links = cf.link_statistics(KEY, system, rician(1), ALLOCATION, 16384)
    result = cf.evaluate(KEY, SMALL, rician(1), ALLOCATION, 16384)
    up, power_mw = textbook.Problem(*jax.device_get(links.uplink)), ALLOCATION.uplink_mw
    np.testing.assert_allclose(0.45 * np.log2(1 + up.sinr(power_mw)), result.uplink_se, rtol=1e-3)
    assert cf.max_min_power(*links.downlink).converged
    faint = dataclasses.replace(ALLOCATION, design_mw=np.full(6, 0.5))
    with pytest.raises(cf.InputError, match="the combiner rescaled returned NaN"):
        cf.link_statistics(KEY, system, rician(1), faint, 16384)


def one_antenna(estimate, *_):
    return estimate[..., 0]


def in_numpy(estimate, *_):
    return np.asarray(estimate)


@pytest.mark.parametrize(
    ("combiner", "cause"),
    [
        (one_antenna, r"one_antenna must return .* got \(6, 4\)"),
        (in_numpy, "in_numpy .* jax.numpy"),
    ],
)
def test_a_combiner_that_cannot_work_is_named(combiner, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.evaluate(KEY, dataclasses.replace(SMALL, combiner=combiner), rician(1), ALLOCATION)


@pytest.mark.parametrize(
    ("share", "cause"), [(np.ones((6, 4)) / 4, "outside the UE's cluster"), (SERVES, "sum to 1")]
)
def test_a_split_that_cannot_be_sent_is_refused(share, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.evaluate(
            KEY, DISTRIBUTED, rician(1), dataclasses.replace(ALLOCATION, downlink_share=share)
        )


def test_lsfd_on_a_sparse_network_equals_numpy():
    """Sparse, so that near-optimal weights differ, and with one crowded pilot."""
    rng, found = np.random.default_rng(2), {}
    gain_db = rng.uniform(-105, -95, (16, 24))
    serves = (np.arange(24) - np.arange(16)[:, None] * 3 // 2) % 24 < 3
    system = cf.System(antennas=1, operation="distributed", combiner="local_mmse")
    network, power_mw = cf.make_network(system, gain_db=gain_db), np.full(16, 50.0)
    for lsfd, pilots in ("optimal", 10), ("optimal", 2), ("near_optimal", 2):
        system, pilot = dataclasses.replace(system, lsfd=lsfd), np.arange(16) % pilots
        allocation = cf.Allocation(serves, pilot, power_mw, power_mw, None, serves / 3)
        links = cf.link_statistics(KEY, system, network, allocation, 16384)
        local = textbook.local_moments(
            rng, system, textbook.correlation(system, network), serves, pilot, 16384
        )
        theirs = textbook.distributed_problems(system, local, serves, power_mw, serves / 3)
        for ours, expected in zip(jax.device_get(links), theirs, strict=True):
            sinr = textbook.Problem(*ours).sinr(power_mw)
            np.testing.assert_allclose(sinr, expected.sinr(power_mw), rtol=0.06)
        found[lsfd] = textbook.Problem(*jax.device_get(links.uplink)).sinr(power_mw)
    assert (found["optimal"] > found["near_optimal"]).all()
    assert (found["optimal"] / found["near_optimal"]).mean() > 1.02


@pytest.mark.parametrize(("system", "num_ues"), [(DISTRIBUTED, 6), (cf.System(antennas=1), 25)])
def test_the_gradient_of_evaluate_equals_finite_differences(system, num_ues):
    rng = np.random.default_rng(3)
    gain_db, direction = rng.uniform(-110, -90, (num_ues, 4)), rng.standard_normal((num_ues, 4))
    serves, power_mw = gain_db > np.sort(gain_db)[:, :1], np.full(num_ues, 20.0)
    gain_db[0, gain_db[0].argmin()] = -np.inf
    allocation = cf.Allocation(
        serves, np.arange(num_ues) % system.pilot_symbols, power_mw, power_mw
    )

    def total(gain_db):
        result = cf.evaluate(KEY, system, cf.Network(None, None, gain_db), allocation, 32)
        return result.uplink_se.sum() + result.downlink_se.sum()

    both = jax.jit(jax.value_and_grad(total))
    gradient = both(gain_db)[1]
    chex.assert_tree_all_finite(gradient)
    difference = (both(gain_db + 0.05 * direction)[0] - both(gain_db - 0.05 * direction)[0]) / 0.1
    np.testing.assert_allclose((gradient * direction).sum(), difference, rtol=0.01)


def test_the_gradient_of_drawn_channels_equals_finite_differences():
    def energy(shift_db):
        network = cf.Network(None, None, GAIN_DB + shift_db)
        return abs(cf.draw_channels(KEY, SMALL, network, ALLOCATION.pilot, 4).estimate).sum()

    both = jax.jit(jax.value_and_grad(energy))
    np.testing.assert_allclose(both(0.0)[1], (both(0.05)[0] - both(-0.05)[0]) / 0.1, rtol=1e-3)
