"""Which APs serve which UEs."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


def top(score: Float[Array, "row column"], count: int) -> Bool[Array, "row column"]:
    """The `count` highest scores of each row. Ties go to the lower index."""
    chosen = lax.top_k(score, min(count, score.shape[1]))[1]
    return jnp.zeros(score.shape, bool).at[jnp.arange(len(score))[:, None], chosen].set(True)


def strongest_aps(gain: Float[Array, "ue ap"], count: int) -> Bool[Array, "ue ap"]:
    """Each UE's `count` strongest APs, among those that hear it."""
    return top(gain, count) & (gain > 0)


def strongest_on_each_pilot(
    gain: Float[Array, "ue ap"], pilot: Int[Array, " ue"], num_pilots: int
) -> Bool[Array, "ue ap"]:
    """The textbook's clusters: each AP serves the strongest UE on each pilot, and each UE keeps
    its best AP."""
    ue = jnp.broadcast_to(jnp.arange(len(gain))[:, None], gain.shape)
    strongest = gain == jax.ops.segment_max(gain, pilot, num_pilots)[pilot]
    first = jax.ops.segment_min(jnp.where(strongest, ue, len(gain)), pilot, num_pilots)[pilot]
    return ((ue == first) | top(gain, 1)) & (gain > 0)


def log_share(gain: Float[Array, "ue ap"]) -> Float[Array, "ue ap"]:
    """The log of each link's share of its UE's total gain, with a floor for missing links."""
    return jnp.log(jnp.maximum(gain / jnp.maximum(gain.sum(1, keepdims=True), 1e-30), 1e-30))


def limit_load(
    score: Float[Array, "ue ap"], linked: Bool[Array, "ue ap"], cap: int
) -> Bool[Array, "ue ap"]:
    """Each AP's `cap` best UEs by `score`, except that first every UE is given one AP.

    No UE goes without an AP unless the links make that unavoidable.
    """
    # The result is a mask, so no derivative is lost, and the loops below need none.
    score = lax.stop_gradient(score)
    score = jnp.where(linked, jnp.nan_to_num(score, neginf=-1e30, posinf=1e30), -jnp.inf)
    is_master = _master_aps(score, linked, cap)[:, None] == jnp.arange(score.shape[1])[None]
    return top(jnp.where(is_master, jnp.inf, score).T, cap).T & linked


def _master_aps(score: Array, linked: Array, cap: int) -> Int[Array, " ue"]:
    """A largest matching of UEs to APs, at most `cap` to an AP; -1 for a UE that is left out."""
    best = top(score, 1) & linked
    best = best & top(jnp.where(best, score, -jnp.inf).T, cap).T
    master = jnp.where(best.any(1), best.argmax(1), -1).astype(jnp.int32)

    # Only the UEs that found their best AP full are left, and each one's chain may move the others.
    def place_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        master, waiting = state
        ue = jnp.argmax(jnp.where(waiting, score.max(1), -jnp.inf)).astype(jnp.int32)
        return _augment(score, master, ue, cap), waiting.at[ue].set(False)

    state = master, (master < 0) & linked.any(1)
    return lax.while_loop(lambda state: state[1].any(), place_next, state)[0]


def _augment(score: Array, master: Array, ue: Array, cap: int) -> Array:
    """Place `ue`, moving other UEs along the shortest chain that ends at an AP with room."""
    num_aps = score.shape[1]
    # Under `vmap` a finished network runs on with a UE that is placed, whose chain would loop.
    master = master.at[ue].set(-1)
    has_capacity = (
        jnp.zeros(num_aps, jnp.int32).at[master].add((master >= 0).astype(jnp.int32)) < cap
    )

    # `mover[l]` is the UE that would move to AP l, and `worth[l]` its score there.
    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mover, utility, _ = state
        reached = utility > -jnp.inf
        offers = jnp.where((reached[master] & (master >= 0))[:, None], score, -jnp.inf)
        fresh = ~reached & (offers.max(0) > -jnp.inf)
        mover = jnp.where(fresh, offers.argmax(0).astype(jnp.int32), mover)
        return mover, jnp.where(fresh, offers.max(0), utility), fresh.any()

    def searching(state: tuple[Array, Array, Array]) -> Array:
        return state[2] & ~(has_capacity & (state[1] > -jnp.inf)).any()

    start = jnp.full(num_aps, ue), score[ue], jnp.bool_(True)
    mover, utility, _ = lax.while_loop(searching, widen, start)
    utility = jnp.where(has_capacity, utility, -jnp.inf)

    def move(state: tuple[Array, Array]) -> tuple[Array, Array]:
        master, ap = state
        return master.at[mover[ap]].set(ap), master[mover[ap]]

    end = jnp.where(utility.max() > -jnp.inf, utility.argmax(), -1).astype(jnp.int32)
    return lax.while_loop(lambda state: state[1] >= 0, move, (master, end))[0]
