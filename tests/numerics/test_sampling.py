"""Stratified draws are unbiased and independent between keys, and their error bars are honest."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import cf_jax as cf
from cf_jax._kernels.control_variate import control
from cf_jax._kernels.csi import CsiStatistics
from cf_jax.numerics.sampling import complex_normal, normal_chunk, orders, schedule
from cf_jax.phy.design import Design
from tests.support import KEY, SMALL


@pytest.mark.parametrize("draws", [1, 7, 16, 17, 100, 500, 1000, 4000, 10**7])
def test_a_schedule_rounds_the_draws_up_by_little(draws):
    assert draws <= np.prod(schedule(draws)) < 1.07 * draws + 16


def test_each_draw_is_normal_and_a_replicate_fills_every_stratum():
    plan = schedule(1000)

    def replicate(key):
        each = jax.vmap(lambda chunk: normal_chunk(key, plan, orders(plan.size, (3,)), 5, chunk))
        return each(np.arange(plan.chunks)).reshape(-1, 3)

    values = np.asarray(jax.jit(jax.vmap(replicate))(jax.random.split(KEY, 50000)))
    for draw in values[:, 0], values[:, -1]:
        parts = np.concatenate([draw.real, draw.imag], axis=1) * 2**0.5
        assert stats.kstest(parts.ravel(), "norm").pvalue > 1e-3
        np.testing.assert_allclose(np.corrcoef(np.c_[parts, parts**2].T), np.eye(12), atol=0.06)
    levels = np.sort(np.exp(-(abs(values) ** 2)), axis=1)
    np.testing.assert_allclose(np.diff(levels, axis=1), 1 / values.shape[1], atol=1e-5)


@functools.cache
def repeated(operation, draws):
    """SE and its standard error, `[key, link, ue]`."""
    system = dataclasses.replace(SMALL, operation=operation)
    network = cf.random_network(KEY, SMALL, 6, 4)
    serves = np.asarray(network.gain_db) > np.sort(network.gain_db)[:, :1]
    allocation = cf.Allocation(serves, np.arange(6) % 3, np.full(6, 60.0), np.full(6, 500.0))
    keys = jax.random.split(jax.random.key(draws), 240)
    results = [cf.evaluate(key, system, network, allocation, draws) for key in keys]
    se = np.array([[each.uplink_se, each.downlink_se] for each in results])
    return se, np.array([[each.uplink_se_error, each.downlink_se_error] for each in results])


def test_few_draws_give_on_average_what_many_give():
    few, many = (repeated("centralised", draws)[0].mean(0) for draws in (100, 520))
    np.testing.assert_allclose((few / many).mean(1), 1, atol=0.003)


@pytest.mark.parametrize("direct", [0, 1])
def test_the_control_variates_mean_is_exact(direct):
    """From a UE far below the noise to one far above it."""
    rng = np.random.default_rng(0)
    amplitude = np.logspace(-3, 2, 6)[:, None]
    estimate_root = (rng.standard_normal((2, 2, 6, 8)).view(complex) * amplitude).astype("F")
    mean = direct * estimate_root[:, 0] * 1j
    csi = CsiStatistics(estimate_root, mean, np.zeros_like(estimate_root), np.arange(6))
    known = control(csi, Design(np.ones((6, 4), bool), np.ones(6, "f"), np.ones(4, "f")))
    white = rng.standard_normal((200000, 2, 6, 8)).view(complex) / 2**0.5
    estimates = mean + np.einsum("mnkl,dnkl->dmkl", estimate_root, white)
    x = 1 / (1 + (abs(np.einsum("mnkl,dnkl->dmkl", known.weight, estimates)) ** 2).sum((1, 3)))
    assert (abs(x.mean(0) - known.mean) < 4 * x.std(0) / len(x) ** 0.5).all()
    assert (x.std(0) > 0.05 * x.mean(0)).all()


@pytest.mark.parametrize(
    ("operation", "draws"), [("centralised", 100), ("centralised", 520), ("distributed", 200)]
)
def test_intervals_cover_the_truth_as_often_as_they_claim(operation, draws):
    se, error = repeated(operation, draws)
    off = se - se.mean(0)
    covered = abs(off) <= stats.t.ppf(0.975, schedule(draws).replicates - 1) * error
    np.testing.assert_allclose(covered.mean((0, 2)), 0.95, atol=0.025)
    np.testing.assert_allclose(np.sqrt((error**2).mean(0)), se.std(0), rtol=0.2)
    # Keys share nothing.
    assert (
        abs(np.corrcoef((off / se.std(0))[1:].ravel(), (off / se.std(0))[:-1].ravel())[0, 1]) < 0.1
    )


def test_plain_draws_are_circular_normal():
    drawn = np.asarray(jax.jit(complex_normal, static_argnums=1)(KEY, (200000,)))
    for part in drawn.real, drawn.imag, (drawn[1:] + drawn[:-1]).real / 2**0.5:
        assert stats.kstest(part[::2] * 2**0.5, "norm").pvalue > 0.01
    assert stats.kstest(abs(drawn) ** 2, "expon").pvalue > 0.01


@pytest.mark.parametrize("operation", ["centralised", "distributed"])
def test_intervals_hold_the_exact_se_where_rare_deep_fades_decide_it(operation):
    system, one = cf.System(antennas=1, operation=operation), np.ones(1)
    allocation = cf.Allocation(np.ones((1, 1), bool), np.zeros(1, int), 100 * one, 200 * one)
    for gain_db in -100, -80, -70, -60:
        gain = 10 ** ((gain_db + 94) / 10)
        error = gain / (1 + 1000 * gain)
        x = (100 * error + 1) / (100 * (gain - error))
        exact = -0.45 * np.log2(x * np.exp(x) * special.exp1(x))
        network = cf.make_network(system, gain_db=[[gain_db]])
        results = [
            cf.evaluate(key, system, network, allocation) for key in jax.random.split(KEY, 60)
        ]
        se, error = np.array([[each.uplink_se, each.uplink_se_error] for each in results]).T[0]
        assert (abs(se - exact) < 2.04 * error).mean() >= 0.9
        assert error.mean() < (0.01 if gain_db == -100 else 0.05) * exact
