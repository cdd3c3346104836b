import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np

import cf_jax as cf
from cf_jax._kernels.csi import csi_statistics
from cf_jax.asymptotic import slots
from cf_jax.asymptotic.equivalent import refine
from cf_jax.channel.fading import fading
from cf_jax.channel.network import gain_over_noise
from cf_jax.control.association import dual_ascent, initial_duals, rounded_scores
from cf_jax.control.balance import balance, first_estimate, layout_of, match_estimate
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.objectives import MAX_MIN
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.precoders import design_precoders
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.sinr import sinr
from tests.support import KEY, SMALL


def estimate(network):
    gain, cap = gain_over_noise(SMALL, network), SMALL.pilot_symbols
    estimates = csi_statistics(SMALL, fading(SMALL, network), greedy_pilots(gain, cap))
    # One AP keeps an empty place.
    serves = limit_load(log_share(gain), gain > 0, cap).at[:4, -1].set(False)
    layout = slots.slots_of(SMALL, budgets_of(SMALL, network), estimates, serves)
    return match_estimate(SMALL, layout, first_estimate(layout, serves.any(1)), 2)


def test_blocks_of_aps_give_what_all_at_once_give(monkeypatch):
    network = cf.random_network(KEY, SMALL, 6, 9)
    at_once = jax.jit(lambda network: estimate(network))(network)
    # Blocks of four APs, so that the last of three overlaps the second.
    monkeypatch.setattr(slots, "_BLOCK_LINKS", 4 * 6)
    in_blocks = jax.jit(lambda network: estimate(network))(network)
    chex.assert_trees_all_close(in_blocks, at_once, rtol=1e-3, atol=1e-6)


def test_a_pure_line_of_sight_gives_the_sinr_of_a_matched_filter():
    system = dataclasses.replace(SMALL, fading="rician")
    plain = cf.make_network(SMALL, [[0, 0], [90, 0], [0, 90]], [[30, 40]])
    network = dataclasses.replace(plain, rician_factor=np.full((1, 3), 1e6, np.float32))

    @jax.jit
    def estimated(network):
        serves, power_mw = jnp.ones((1, 3), bool), jnp.full(1, 100.0)
        layout = layout_of(system, network, jnp.zeros(1, int), serves)
        state = refine(system, layout, first_estimate(layout, serves[:, 0]).state, power_mw)
        return sinr(state.links.uplink, power_mw)

    expected = 100 * system.antennas * gain_over_noise(system, network).sum()
    np.testing.assert_allclose(estimated(network), expected, rtol=0.02)


def test_prices_improve_the_clusters_and_their_own_design_the_precoders():
    def worst(link, near_mw):
        return sinr(link, balance(link, near_mw, 60)).min()

    @jax.jit
    def worst_sinrs(network):
        gain, cap = gain_over_noise(SMALL, network), SMALL.pilot_symbols
        layout = layout_of(SMALL, network, greedy_pilots(gain, cap), gain > 0)
        prices = dual_ascent(SMALL, initial_duals(SMALL, layout, gain), 12, MAX_MIN)

        def with_clusters(score):
            seated = slots.with_clusters(SMALL, layout, limit_load(score, gain > 0, cap))
            matched = match_estimate(SMALL, seated, prices.estimate, 10)
            own = design_precoders(SMALL, seated, matched, 10, balance)
            links = *matched.state.links, own.state.links.downlink
            return jnp.stack([worst(link, matched.uplink_mw) for link in links])

        scores = log_share(gain), rounded_scores(SMALL, prices, prices.odds, gain)
        return jax.lax.map(with_clusters, jnp.stack(scores))

    networks = (cf.random_network(key, SMALL, 6, 9) for key in jax.random.split(KEY, 24))
    ranked, priced = np.log([worst_sinrs(network) for network in networks]).mean(0)
    assert priced[0] > ranked[0] + 0.02
    assert priced[2] > priced[1] + 0.02


def test_receivers_and_powers_settle_at_a_high_snr_and_ignore_an_absent_ue():
    @jax.jit
    def sinrs(network, rounds):
        gain, cap = gain_over_noise(SMALL, network), SMALL.pilot_symbols
        pilot, serves = greedy_pilots(gain, cap), limit_load(log_share(gain), gain > 0, cap)
        layout = layout_of(SMALL, network, pilot, serves)
        first = first_estimate(layout, serves.any(1))
        uplink = match_estimate(SMALL, layout, first, rounds).state.links.uplink
        return sinr(uplink, balance(uplink, first.uplink_mw, 60))

    for key in jax.random.split(KEY, 12):
        network = cf.random_network(key, SMALL, 6, 9)
        gain_db = np.asarray(network.gain_db) + np.float32([[30]] * 5 + [[-np.inf]])
        network = dataclasses.replace(network, gain_db=gain_db)
        early, late, next_one = (np.asarray(sinrs(network, rounds)) for rounds in (7, 30, 31))
        assert late[5] == 0
        np.testing.assert_allclose(next_one, late, rtol=0.01)
        np.testing.assert_allclose(early, late, rtol=0.2)
