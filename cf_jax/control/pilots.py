"""Pilot assignment."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from cf_jax.radio.linalg import squared_modulus

_SWEEPS = 4
_NEAREST_APS = 8


def greedy_pilots(gain: Float[Array, "ue ap"], num_pilots: int) -> Int[Array, " ue"]:
    """The textbook's rule, in row order: the first UEs take a pilot each, and each later UE takes
    the one with the least total gain so far at its own best AP."""

    def assign(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        index, gains = row
        quietest = jnp.argmin(total[:, jnp.argmax(gains)])
        pilot = jnp.where(index < num_pilots, index, quietest).astype(jnp.int32)
        return total.at[pilot].add(gains), pilot

    silence = jnp.zeros((num_pilots, gain.shape[1]), gain.dtype)
    return lax.scan(assign, silence, (jnp.arange(len(gain)), gain))[1]


def harm(correlation: Complex[Array, "n n ue ap"]) -> Float[Array, "ue other"]:
    """How much each UE would lose by sharing its pilot with each other UE.

    It is the square of the other's part of what the UE's nearest APs would receive on that pilot.
    The other counts only as far as it arrives from the same direction, since MMSE estimation tells
    directions apart.
    """
    size = len(correlation)
    gain = correlation[0, 0].real
    # A Toeplitz matrix holds each lag this often, so these rows' products are tr(R R'), normalised.
    repeats = np.array([size, *range(2 * size - 2, 0, -2)], np.float32)[:, None, None]
    row = correlation[0] / jnp.maximum(gain, 1e-30)[None] * np.sqrt(repeats)
    row = row * lax.rsqrt(jnp.maximum(squared_modulus(row).sum(0, keepdims=True), 1e-9))
    # Flatter than the shares of gain, because weak APs still help to null interference.
    weight = gain**0.7
    weight = weight / jnp.maximum(weight.sum(1, keepdims=True), 1e-30)

    def harm_to(ue: Array) -> Array:
        share, aps = lax.top_k(weight[ue], min(_NEAREST_APS, gain.shape[1]))
        alike = jnp.maximum((row[:, :, aps] * row[:, ue, aps][:, None].conj()).real.sum(0), 0)
        felt = gain[:, aps] * alike
        return (felt / jnp.maximum(felt + gain[ue, aps][None], 1e-30) * share[None]).sum(1)

    overlap = lax.map(harm_to, jnp.arange(len(gain)), batch_size=64)
    return jnp.where(jnp.eye(len(gain), dtype=bool), 0, overlap**2)


def refined_pilots(
    harm: Float[Array, "ue other"], gain: Float[Array, "ue ap"], num_pilots: int
) -> Int[Array, " ue"]:
    """Pilots with a low total `harm`. Weakest first, each UE takes the pilot that suits it best;
    then each in turn moves, or swaps with another UE, if that lowers the total."""
    num_ues, order = len(gain), jnp.argsort(gain.sum(1))
    if num_ues <= num_pilots:
        return jnp.argsort(order).astype(jnp.int32)
    # A UE prefers an empty pilot even to one whose UEs it cannot hear.
    conflict = harm + harm.T + 1e-9 * (1 - jnp.eye(num_ues, dtype=harm.dtype))

    def join(cost: Array, ue: Array) -> tuple[Array, Array]:
        pilot = jnp.argmin(cost[:, ue]).astype(jnp.int32)
        return cost.at[pilot].add(conflict[ue]), pilot

    cost, joined = lax.scan(join, jnp.zeros((num_pilots, num_ues), conflict.dtype), order)

    def improve(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pilot, cost = state
        ue = order[step % num_ues]
        old = pilot[ue]
        move = cost[:, ue] - cost[old, ue]
        paid = cost[pilot, jnp.arange(num_ues)]
        swap = jnp.where(pilot == old, 0, move[pilot] + cost[old] - paid - 2 * conflict[ue])
        other = jnp.argmin(swap)
        # The margin keeps rounding from choosing between equals, which would depend on row order.
        margin = 1e-4 * cost[old, ue] + 1e-8 * conflict[ue].max()
        swapped = swap[other] < move.min() - margin
        moved = jnp.where(move.min() < -margin, jnp.argmin(move), old)
        new = jnp.where(swapped, pilot[other], moved).astype(jnp.int32)
        change = conflict[ue] - swapped * conflict[other]
        change = jnp.where(new == old, 0, change)
        pilot = pilot.at[other].set(jnp.where(swapped, old, pilot[other])).at[ue].set(new)
        return pilot, cost.at[old].add(-change).at[new].add(change)

    state = joined[jnp.argsort(order)], cost
    return lax.fori_loop(0, _SWEEPS * num_ues, improve, state)[0]
