"""`joint`: a search over pilots, clusters, receivers and powers, within the cap of each AP."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.estimation import estimator
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.channel.scattering import correlation
from cf_jax.control.balance import Estimate, balanced, matched_estimate
from cf_jax.control.clusters import capped, log_share
from cf_jax.control.pilots import harm, refined_pilots
from cf_jax.control.power import with_matched_receivers, with_power
from cf_jax.link.allocation import Allocation
from cf_jax.link.links import sinr
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System

_TRIALS = 96
_TRIAL_ROUNDS = 8
# The first trials keep the starting point, to let its estimate settle.
_SETTLING = 3
RECEIVER_ROUNDS = 3


class _Candidate(NamedTuple):
    serves: Array
    pilot: Array
    estimate: Estimate
    downlink_mw: Array
    value: Array


@partial(jax.jit, static_argnums=(1, 2))
def joint(system: System, rule: str, draws: int, key: PRNGKeyArray, network: Network) -> Allocation:
    """Search on the deterministic equivalent, then match receivers and powers on channel draws."""
    search_key, draw_key = jax.random.split(key)
    best = _search(search_key, system, network)
    if rule != "solver":
        return with_power(draw_key, system, network, best.serves, best.pilot, None, rule, draws)
    first = Allocation(best.serves, best.pilot, best.estimate.uplink_mw, best.downlink_mw)
    return with_matched_receivers(draw_key, system, network, first, draws, RECEIVER_ROUNDS)


@full_precision
def _search(key: PRNGKeyArray, system: System, network: Network) -> _Candidate:
    """Hill climbing from share-ranked clusters and refined pilots. Trials draw new pilots and new
    clusters in turn, both tilted towards the UEs that hold the others back."""
    gain, matrices = gain_over_noise(system, network), correlation(system, network)
    losses, cap = harm(matrices), system.pilot_symbols

    def judged(serves: Array, pilot: Array, near: Estimate | None, rounds: int) -> _Candidate:
        estimate = matched_estimate(
            system, estimator(system, matrices, pilot), serves, rounds, near
        )
        links = estimate.state.links
        powers = [balanced(link, estimate.uplink_mw, 40) for link in links]
        worst = [
            jnp.where(serves.any(1), sinr(link, power), jnp.inf).min()
            for link, power in zip(links, powers, strict=True)
        ]
        return _Candidate(serves, pilot, estimate, powers[1], jnp.log(worst[0] * worst[1]))

    def trial(index: Array, best: _Candidate) -> _Candidate:
        tilt_key, pilot_key, link_key = jax.random.split(jax.random.fold_in(key, index), 3)
        tilt = jax.random.uniform(tilt_key, (3,), jnp.float32) * (index >= _SETTLING)
        noise = 0.4 * tilt[2]
        # How much the common SINR gains from a UE's own: its two Perron weights' product.
        uplink_mw = best.estimate.uplink_mw
        burden = uplink_mw * best.downlink_mw * best.estimate.state.links.uplink.signal
        burden = jnp.log(jnp.maximum(burden / jnp.maximum(burden.max(), 1e-30), 1e-4))[:, None]

        def new_pilots() -> tuple[Array, Array]:
            shake = noise * jax.random.normal(pilot_key, losses.shape, jnp.float32)
            weighted = losses * jnp.exp(tilt[0] * burden + shake)
            return best.serves, refined_pilots(weighted, gain, cap)

        def new_clusters() -> tuple[Array, Array]:
            crowding = (1 + uplink_mw @ gain)[None] ** tilt[1]
            shake = noise / 2 * jax.random.normal(link_key, gain.shape, jnp.float32)
            score = log_share(gain / crowding) + tilt[0] * burden + shake
            return capped(score, gain > 0, cap), best.pilot

        serves, pilot = lax.cond(index % 3 == 2, new_clusters, new_pilots)
        new = judged(serves, pilot, best.estimate, _TRIAL_ROUNDS)
        better = (new.value > best.value) | (index < _SETTLING)
        return jax.tree.map(partial(jnp.where, better), new, best)

    serves = capped(log_share(gain), gain > 0, cap)
    first = judged(serves, refined_pilots(losses, gain, cap), None, 0 if len(gain) > cap else 16)
    if len(gain) <= cap:
        return first
    return lax.fori_loop(0, _TRIALS, trial, first._replace(downlink_mw=first.estimate.uplink_mw))
