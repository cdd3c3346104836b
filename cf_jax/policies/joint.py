"""`joint`: a search over pilots, clusters, receivers and powers, within each AP's load limit."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.asymptotic.slots import Slots, with_clusters
from cf_jax.channel.fading import fading, second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.association import dual_ascent, initial_duals, rounded_scores, ue_utility
from cf_jax.control.balance import (
    Estimate,
    both_powers,
    first_estimate,
    layout_of,
    match_estimate,
    towards,
)
from cf_jax.control.clusters import limit_load
from cf_jax.control.known_channels import for_known_channels
from cf_jax.control.method import Decision, Method
from cf_jax.control.pilots import contamination, refined_pilots
from cf_jax.control.power import choose_powers, redesign_combiners
from cf_jax.control.precoders import (
    design_precoders,
    has_own_precoders,
    refine_precoders,
    with_design,
)
from cf_jax.control.problem import without_derivative
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation, at_full_power
from cf_jax.phy.sinr import Links, sinr
from cf_jax.policies.policy import Policy
from cf_jax.system import System

# The first trial chooses clusters, and so does every `_REASSOCIATE`th after it.
_TRIALS, _REASSOCIATE = 33, 16
# The first trials keep the starting point, to let its estimate settle.
_SETTLING = 2
_TRIAL_ROUNDS, _DUAL_ROUNDS, _PRECODER_ROUNDS, _RECEIVER_ROUNDS = 6, 12, 10, 2
# Each AP's load is a sum over many UEs, so few realisations tell it well enough.
_SIMULATED_ROUNDS, _ROUND_DRAWS = 4, 16


# Clusters, pilots, their layout, and an estimate to start from.
_Move = tuple[Array, Array, Slots, Estimate]


class _Candidate(NamedTuple):
    serves: Array
    pilot: Array
    layout: Slots
    estimate: Estimate
    downlink_mw: Array
    value: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Joint(Policy):
    """The best allocation that we can find within the load limit."""

    @property
    def keeps_load_limit(self) -> bool:
        return True

    @property
    def ignores_absent_ues(self) -> bool:
        return True

    @property
    def solves_powers(self) -> bool:
        return True

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        return None, joint(key, self.system, network, self.method)

    def check_system(self) -> None:
        """No warning: the search follows the objective, whatever then sets the powers."""


@jax.jit
def joint(key: PRNGKeyArray, system: System, network: Network, method: Method) -> Decision:
    """Search on the deterministic equivalent, then solve for the powers on channel draws."""
    cause = (
        "joint is a search, and has no derivative. Take its allocation for a fixed network, and "
        "differentiate assign_power on that"
    )
    system, network, method = without_derivative((system, network, method), cause)
    search_key, draw_key, design_key = jax.random.split(key, 3)
    best = _search(search_key, system, network, method)
    if method.rule != "solver":
        chosen = at_full_power(system, network, best.serves, best.pilot)
        return choose_powers(draw_key, system, network, chosen, method)
    uplink_mw = best.estimate.uplink_mw
    first = Allocation(best.serves, best.pilot, uplink_mw, best.downlink_mw, uplink_mw)
    if not has_own_precoders(system, method.objective):
        return redesign_combiners(draw_key, system, network, first, method, _RECEIVER_ROUNDS)
    improved = towards(method.objective)
    own = design_precoders(system, best.layout, best.estimate, _PRECODER_ROUNDS, improved)
    given = with_design(first, own), _SIMULATED_ROUNDS, _ROUND_DRAWS, improved
    first = refine_precoders(design_key, system, network, *given)
    first = for_known_channels(system, network, first, method.objective)
    # Combiners and precoders are simulated apart, so they share the draws, less a sixteenth that
    # pays for the rounds.
    each = dataclasses.replace(method, draws=math.ceil(method.draws * 15 / 32))
    return choose_powers(draw_key, system, network, first, each)


@full_precision
def _search(key: PRNGKeyArray, system: System, network: Network, method: Method) -> _Candidate:
    """Hill climbing from refined pilots and dual-based association. Most trials draw new pilots,
    with more weight on the UEs that hold the others back."""
    gain, channels = gain_over_noise(system, network), fading(system, network)
    pairwise, cap = contamination(second_moment(system, network)), system.pilot_symbols
    objective = method.objective

    def assess(
        serves: Array, pilot: Array, layout: Slots, near: Estimate, rounds: int
    ) -> _Candidate:
        estimate = match_estimate(system, layout, near, rounds, towards(objective))
        links = estimate.state.links
        powers = both_powers(objective, links, estimate.uplink_mw, 40)
        value = _value(system, method, links, powers)
        return _Candidate(serves, pilot, layout, estimate, powers[1], value)

    def new_pilots(key: PRNGKeyArray, best: _Candidate) -> _Move:
        size_key, noise_key = jax.random.split(key)
        exponent, spread = jax.random.uniform(size_key, (2,), jnp.float32)
        utility = jnp.maximum(ue_utility(objective, best.estimate, best.downlink_mw), 1e-4)
        perturbation = jnp.exp(0.4 * spread * _normal_matrix(noise_key, len(gain)))
        pilot = refined_pilots(pairwise * utility[:, None] ** exponent * perturbation, gain, cap)
        return (
            best.serves,
            pilot,
            layout_of(system, network, pilot, best.serves, channels),
            best.estimate,
        )

    def new_clusters(_: PRNGKeyArray, best: _Candidate) -> _Move:
        duals = dual_ascent(
            system, initial_duals(system, best.layout, gain), _DUAL_ROUNDS, objective
        )
        serves = limit_load(rounded_scores(system, duals, duals.odds, gain), gain > 0, cap)
        return serves, best.pilot, with_clusters(system, best.layout, serves), duals.estimate

    def unchanged(_: PRNGKeyArray, best: _Candidate) -> _Move:
        return best.serves, best.pilot, best.layout, best.estimate

    def trial(index: Array, best: _Candidate) -> _Candidate:
        kind = jnp.where(index % _REASSOCIATE == 0, 0, jnp.where(index < _SETTLING, 1, 2))
        moves = new_clusters, unchanged, new_pilots
        serves, pilot, layout, start = lax.switch(kind, moves, jax.random.fold_in(key, index), best)
        new = assess(serves, pilot, layout, start, _TRIAL_ROUNDS)
        better = (new.value > best.value) | (index < _SETTLING)
        return jax.tree.map(partial(jnp.where, better), new, best)

    # With a slot for every UE at every AP, there is nothing to choose.
    pilot, linked = refined_pilots(pairwise, gain, cap), gain > 0
    layout = layout_of(system, network, pilot, linked, channels)
    near = first_estimate(layout, linked.any(1))
    if len(gain) <= cap:
        return assess(linked, pilot, layout, near, 2 * _TRIAL_ROUNDS)
    first = _Candidate(linked, pilot, layout, near, near.uplink_mw, jnp.float32(0))
    return lax.fori_loop(0, _TRIALS, trial, first)


def _normal_matrix(key: PRNGKeyArray, size: int) -> Array:
    """A row at a time, so that absent UEs after the last one change no other UE's numbers."""
    return jax.vmap(lambda row: jax.random.normal(row, (size,), jnp.float32))(
        jax.random.split(key, size)
    )


def _value(system: System, method: Method, links: Links, powers: tuple[Array, Array]) -> Array:
    """The sum of the log objective over the links that carry data, for the UEs that are served."""
    total = jnp.float32(0)
    symbols = system.uplink_symbols, system.downlink_symbols
    for link, power_mw, count in zip(links, powers, symbols, strict=True):
        value = method.objective.among(link.signal > 0).value(jnp.log1p(sinr(link, power_mw)))
        total += jnp.where(count > 0, jnp.log(value), 0)
    return total
