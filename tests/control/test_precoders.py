"""Precoders for each AP's budget, against an optimum from NumPy."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import cf_jax as cf
from benchmarks.precoders import best_sinr, known_network, shares_of_optimum
from cf_jax.control.balance import balance
from cf_jax.control.known_channels import are_known
from cf_jax.control.objectives import MAX_MIN
from cf_jax.control.precoders import refine_precoders
from cf_jax.policies.loading import weights_folder
from tests.support import KEY, SMALL

SINGLE = cf.System(antennas=1, ap_layout="random")


def test_the_optimum_for_one_ue_has_every_ap_at_full_power():
    h, budget_mw = np.array([[1, 2j, -0.1]]), np.array([1, 9, 4.0])
    lower, upper = best_sinr(h, budget_mw)
    assert lower <= (1 + 6 + 0.2) ** 2 * (1 + 1e-9)
    np.testing.assert_allclose([lower, upper], (1 + 6 + 0.2) ** 2, rtol=1e-3)


def test_joint_and_edge_reach_the_optimum_of_known_channels():
    for seed, area_m in enumerate((100, 250, 500, 1000)):
        system = dataclasses.replace(SINGLE, area_m=area_m)
        case = known_network(seed, system, 9, 32, spread=4)
        shares = np.array(shares_of_optimum(system, ["joint", "edge"], *case))
        assert ((shares > 0.99) & (shares < 1.001)).all(), (area_m, shares)


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
def test_only_the_shipped_edge_on_known_channels_leaves_its_models_output():
    known = known_network(0, SINGLE, 9, 32)[0]
    shipped, own = (cf.load_policy(x, SINGLE) for x in ("edge", weights_folder("edge")))
    assert not np.allclose(shipped(KEY, known).downlink_mw, own(KEY, known).downlink_mw, rtol=0.05)
    fading = dataclasses.replace(known, line_of_sight=0.9 * known.line_of_sight)
    chex.assert_trees_all_equal(shipped(KEY, fading), own(KEY, fading))
    traced = jax.jit(lambda network: are_known(SINGLE, network, MAX_MIN))
    assert traced(known) and not traced(fading)


@pytest.mark.parametrize("change", [{"los_phase": "random"}, {"adc_bits": 2}, {"doppler": 1e-3}])
def test_a_line_of_sight_is_not_enough_to_know_a_channel(change):
    network = known_network(0, SINGLE, 9, 32)[0]
    assert not are_known(dataclasses.replace(SINGLE, **change), network, MAX_MIN)


def test_rounds_on_the_signal_chain_gain_on_fresh_draws():
    system = dataclasses.replace(SMALL, ue_quality=0.99, ap_quality=0.99, doppler=2e-4)
    budget_mw, full_mw = np.float32([2, 20, 5, 40]), np.full(6, 100, np.float32)
    first = cf.Allocation(np.ones((6, 4), bool), np.arange(6) % 3, full_mw, full_mw, full_mw)
    first = dataclasses.replace(first, downlink_design_mw=full_mw)

    @jax.jit
    def worst_sinr(network, rounds):
        chosen = refine_precoders(KEY, system, network, first, rounds, 16, balance)
        link = cf.link_statistics(jax.random.key(1), system, network, chosen, 256).downlink
        return cf.max_min_power(*link).sinr

    for key in jax.random.split(KEY, 3):
        network = dataclasses.replace(cf.random_network(key, SMALL, 6, 4), ap_max_mw=budget_mw)
        before, after, settled = (worst_sinr(network, rounds) for rounds in (0, 4, 20))
        assert after > 1.05 * before
        assert after > 0.95 * settled
