"""Masters, pilots and clusters, from a fixed number of messages between neighbours.

A UE measures its best APs and asks them in turn to be its master. Each AP then tracks a fixed
number of UEs, and from here on it exchanges messages only with their masters. Arrays over UEs are
held by the masters, so indexing one by `tracked` is a message from masters to APs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cf_jax.errors import InputError
from cf_jax.numerics.batching import largest
from cf_jax.system import System

# The APs that a UE measures, how many of them it may ask, and how many judge its pilot.
MEASURED, REQUESTS, _PILOT_APS = 8, 6, 4
# The UEs that an AP may track, and the APs that may track a UE.
TRACKED, TRACKERS = 32, 64
PILOT_ROUNDS, COPILOTS = 3, 4


class Access(NamedTuple):
    """Whom each AP tracks and serves, and what each UE's master has settled."""

    tracked: Int[Array, "ap other"]
    heard: Bool[Array, "ap other"]  # false in a spare slot, and where the master did not answer
    slot: Int[Array, "ap slot"]  # the slots of the UEs that it serves
    live: Bool[Array, "ap slot"]  # false in an empty slot
    master: Int[Array, " ue"]  # or, for a UE that found no room, its best AP
    admitted: Bool[Array, " ue"]
    pilot: Int[Array, " ue"]
    copilot: Int[Array, "ue copilot"]  # the nearest UEs on its pilot; -1 where there are fewer

    @property
    def served(self) -> Int[Array, "ap slot"]:
        """The UE in each slot."""
        return jnp.take_along_axis(self.tracked, self.slot, 1)

    def at(self, aps: Int[Array, " some"]) -> "Access":
        """The rows of these APs, and all that the masters hold."""
        of_aps = "tracked", "heard", "slot", "live"
        return self._replace(**{name: getattr(self, name)[aps] for name in of_aps})


def check_operation(system: System) -> None:
    """Refuse a system in which no AP has a combiner or a power of its own."""
    if system.operation != "distributed":
        raise InputError(
            "edge-local is for distributed operation: a centralised precoder needs every AP's "
            "estimates in one slot, and leaves an AP no power of its own to choose. Set "
            "operation to distributed (--operation distributed), or use edge"
        )


def access(gain: Float[Array, "ue ap"], num_pilots: int) -> Access:
    """Every choice but the powers. No AP serves more than `num_pilots` UEs."""
    # These are whole numbers, so no derivative is lost.
    gain = lax.stop_gradient(gain)
    num_ues, num_aps = gain.shape
    best, best_aps = largest(gain, min(MEASURED, num_aps))
    total = jnp.maximum(best.sum(1), 1e-30)
    master, admitted = _masters(best / total[:, None], best_aps, num_aps, num_pilots)

    # What matters to an AP is the power that arrives, and weak UEs send more.
    ap = jnp.arange(num_aps)[:, None]
    own = admitted[None] & (master[None] == ap)
    received = jnp.where(own, jnp.inf, gain.T * lax.rsqrt(total)[None])
    received, tracked = lax.top_k(received, min(max(TRACKED, 2 * num_pilots), num_ues))
    reported = jnp.zeros_like(gain).at[tracked, ap].set(gain[tracked, ap])
    heard = (received == jnp.inf) | ((received > 0) & _answered(reported, tracked))

    others = tracked[master]
    counted = heard[master] & (others != jnp.arange(num_ues)[:, None])
    conflict = (
        _conflicts(reported, best[:, :_PILOT_APS], best_aps[:, :_PILOT_APS], others) * counted
    )
    pilot = _pilots(conflict, others, total, num_pilots)
    nearness, nearest = lax.top_k(
        conflict * (pilot[others] == pilot[:, None]), min(COPILOTS, num_ues)
    )
    copilot = jnp.where(nearness > 0, jnp.take_along_axis(others, nearest, 1), -1)

    share = gain[tracked, ap] / total[tracked] * (admitted[tracked] & heard)
    score, slot = lax.top_k(
        jnp.where(received == jnp.inf, jnp.inf, share), min(num_pilots, num_ues)
    )
    return Access(tracked, heard, slot, score > 0, master, admitted, pilot, copilot)


def _masters(share: Array, best_aps: Array, num_aps: int, cap: int) -> tuple[Array, Array]:
    """Each waiting UE asks its best AP that is not full. An AP admits as many as it has room for,
    those first that depend on it most."""
    ue = jnp.arange(len(share), dtype=jnp.int32)

    def request(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        master, admitted, free = state
        offers = share * (free[best_aps] > 0)
        asking = ~admitted & (offers.max(1) > 0)
        asked = jnp.where(asking, best_aps[ue, offers.argmax(1)], num_aps)
        need = offers.max(1) / jnp.maximum(offers.sum(1), 1e-30)
        # One sort makes every AP's queue.
        queue, _, order = lax.sort((asked, -need, ue), num_keys=2)
        ahead = ue - lax.cummax(jnp.where(queue != jnp.roll(queue, 1), ue, 0))
        taken = asking & (jnp.zeros_like(ue).at[order].set(ahead) < free[asked % num_aps])
        free = free.at[asked % num_aps].add(-taken.astype(jnp.int32))
        return jnp.where(taken, asked, master), admitted | taken, free

    first = best_aps[:, 0], jnp.zeros(len(ue), bool), jnp.full(num_aps, cap, jnp.int32)
    return lax.fori_loop(0, REQUESTS, request, first)[:2]


def _answered(reported: Float[Array, "ue ap"], tracked: Array) -> Bool[Array, "ap other"]:
    """Of the APs that ask to track its UE, a master answers those that hear it best. Otherwise
    hundreds would follow one faint UE."""
    ap = jnp.arange(len(tracked))[:, None]
    least, last = (x[:, -1][tracked] for x in largest(reported, min(TRACKERS, len(ap))))
    own = reported[tracked, ap]
    return (own > least) | ((own == least) & (ap <= last))


def _conflicts(reported: Array, best: Array, best_aps: Array, others: Array) -> Array:
    """What two UEs would lose on one pilot: for each, the square of the other's part in what its
    best APs receive. `reported` holds the gains that APs track."""
    weight = best**0.7
    weight /= jnp.maximum(weight.sum(1, keepdims=True), 1e-30)

    def contamination(to: Array, by: Array) -> Array:
        theirs = reported[by[..., None], best_aps[to]]
        return (weight[to] * theirs / jnp.maximum(theirs + best[to], 1e-30)).sum(2) ** 2

    ue = jnp.broadcast_to(jnp.arange(len(others))[:, None], others.shape)
    # A pilot that no neighbour uses is better than any other.
    return contamination(ue, others) + contamination(others, ue) + 1e-9


def _pilots(conflict: Array, others: Array, total: Array, num_pilots: int) -> Int[Array, " ue"]:
    """A UE starts from its rank in gain among its neighbours. In each round its master announces
    the best move, and makes it unless a neighbour's move saves more and would undo that."""
    ue, pilots = jnp.arange(len(others))[:, None], jnp.arange(num_pilots)[None]

    def outranked(values: Array) -> Array:
        theirs, ours = values[others], values[:, None]
        return (theirs > ours) | ((theirs == ours) & (others < ue))

    def move(_: Array, pilot: Array) -> Array:
        cost = (conflict[..., None] * jax.nn.one_hot(pilot[others], num_pilots)).sum(1)
        # Among free pilots take the next one up, so that neighbours do not all choose the same.
        wish = (cost + 1e-14 * ((pilots - pilot[:, None]) % num_pilots)).argmin(1)
        saving = cost[ue[:, 0], pilot] - cost[ue[:, 0], wish]
        alike = (wish[others] == wish[:, None]) | (pilot[others] == pilot[:, None])
        undone = (conflict * (alike & outranked(saving))).sum(1)
        return jnp.where(saving > 1.5 * undone, wish, pilot).astype(jnp.int32)

    first = (outranked(total) & (conflict > 0)).sum(1, dtype=jnp.int32) % num_pilots
    return lax.fori_loop(0, PILOT_ROUNDS, move, first)
