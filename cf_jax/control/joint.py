"""`joint`: a search over pilots, clusters, receivers and powers, within the cap of each AP."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.estimation import estimator
from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.balance import Estimate, matched_estimate, scaled_like, towards
from cf_jax.control.clusters import capped, log_share
from cf_jax.control.method import Decision, Method
from cf_jax.control.objectives import marginal_values, objective_value
from cf_jax.control.pilots import harm, refined_pilots
from cf_jax.control.power import matched, powered
from cf_jax.control.problem import without_derivative
from cf_jax.link.allocation import Allocation, at_full_power
from cf_jax.link.links import Links, sinr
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


@jax.jit
def joint(key: PRNGKeyArray, system: System, network: Network, method: Method) -> Decision:
    """Search on the deterministic equivalent, then match receivers and powers on channel draws."""
    cause = (
        "joint is a search, and has no derivative. Take its allocation for a fixed network, and "
        "differentiate assign_power on that"
    )
    system, network, method = without_derivative((system, network, method), cause)
    search_key, draw_key = jax.random.split(key)
    best = _search(search_key, system, network, method)
    if method.rule != "solver":
        chosen = at_full_power(system, best.serves, best.pilot)
        return powered(draw_key, system, network, chosen, method)
    first = Allocation(best.serves, best.pilot, best.estimate.uplink_mw, best.downlink_mw)
    return matched(draw_key, system, network, first, method, RECEIVER_ROUNDS)


@full_precision
def _search(key: PRNGKeyArray, system: System, network: Network, method: Method) -> _Candidate:
    """Hill climbing from share-ranked clusters and refined pilots. Trials draw new pilots and new
    clusters in turn, both tilted towards the UEs that hold the others back."""
    gain, matrices = gain_over_noise(system, network), second_moment(system, network)
    losses, cap = harm(matrices), system.pilot_symbols
    improved = towards(method.objective, method.weights)

    def judged(serves: Array, pilot: Array, near: Estimate | None, rounds: int) -> _Candidate:
        estimates = estimator(system, matrices, pilot)
        estimate = matched_estimate(system, estimates, serves, rounds, near, improved)
        links = estimate.state.links
        powers = _powers(method, links, estimate.uplink_mw)
        return _Candidate(serves, pilot, estimate, powers[1], _value(system, method, links, powers))

    def trial(index: Array, best: _Candidate) -> _Candidate:
        tilt_key, pilot_key, link_key = jax.random.split(jax.random.fold_in(key, index), 3)
        tilt = jax.random.uniform(tilt_key, (3,), jnp.float32) * (index >= _SETTLING)
        noise = 0.4 * tilt[2]
        uplink_mw, burden = best.estimate.uplink_mw, _burden(method, best)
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


def _powers(method: Method, links: Links, near_mw: Array) -> tuple[Array, Array]:
    """Nearly the best powers on both links, at K^2 a step."""
    improved = towards(method.objective, method.weights)
    uplink_mw = improved(links.uplink, near_mw, 40)
    if method.objective == "max_min":
        return uplink_mw, improved(links.downlink, near_mw, 40)
    # By duality, SINRs that suit the uplink suit the downlink.
    return uplink_mw, scaled_like(links.downlink, sinr(links.uplink, uplink_mw), near_mw, 40)


def _value(system: System, method: Method, links: Links, powers: tuple[Array, Array]) -> Array:
    """The sum of the log objective over the links that carry data, for the UEs that are served."""
    total = jnp.float32(0)
    symbols = system.uplink_symbols, system.downlink_symbols
    for link, power_mw, count in zip(links, powers, symbols, strict=True):
        weights = (link.signal > 0) * (jnp.float32(1) if method.weights is None else method.weights)
        value = objective_value(method.objective, jnp.log1p(sinr(link, power_mw)), weights)
        total += jnp.where(count > 0, jnp.log(value), 0)
    return total


def _burden(method: Method, best: _Candidate) -> Array:
    """How much the objective gains from each UE's own SINR."""
    uplink, uplink_mw = best.estimate.state.links.uplink, best.estimate.uplink_mw
    if method.objective == "max_min":
        # The product of the UE's two Perron weights.
        return uplink_mw * best.downlink_mw * uplink.signal
    return marginal_values(method.objective, sinr(uplink, uplink_mw), method.weights)
