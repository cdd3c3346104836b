import chex
import jax

import cf_jax as cf
from cf_jax.channel.estimation import estimator
from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import gain_over_noise
from cf_jax.control.balance import matched_estimate
from cf_jax.control.clusters import capped, log_share
from cf_jax.control.pilots import greedy_pilots
from cf_jax.link import places
from tests.support import KEY, SMALL


def estimate(network):
    gain, cap = gain_over_noise(SMALL, network), SMALL.pilot_symbols
    estimates = estimator(SMALL, second_moment(SMALL, network), greedy_pilots(gain, cap))
    # One AP keeps an empty place.
    serves = capped(log_share(gain), gain > 0, cap).at[:4, -1].set(False)
    return matched_estimate(SMALL, estimates, serves, 2)


def test_blocks_of_aps_give_what_all_at_once_give(monkeypatch):
    network = cf.random_network(KEY, SMALL, 6, 9)
    at_once = jax.jit(lambda network: estimate(network))(network)
    # Blocks of four APs, so that the last of three overlaps the second.
    monkeypatch.setattr(places, "_BLOCK_LINKS", 4 * 6)
    in_blocks = jax.jit(lambda network: estimate(network))(network)
    chex.assert_trees_all_close(in_blocks, at_once, rtol=1e-3, atol=1e-6)
