"""Pilot assignment."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from cf_jax.radio.numerics import full_precision

_SWEEPS = 6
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


def conflicts(correlation: Complex[Array, "n n ue ap"], h=(1., 1., 2., 0., 0., 1.)) -> Float[Array, "ue ue"]:
    """How much each two UEs would lose by sharing a pilot."""
    size = len(correlation)
    gain = correlation[0, 0].real
    row = correlation[0] / jnp.where(gain > 0, gain, 1)[None]
    lags = jnp.concatenate([jnp.array([size]), 2 * jnp.arange(size - 1, 0, -1)])[:, None, None]
    row = row * jnp.sqrt(lags / (lags * jnp.abs(row) ** 2).sum(0, keepdims=True).clip(1e-9))
    total = gain.sum(1, keepdims=True).clip(1e-30)
    weight = (gain / total) ** h[0]
    weight = weight / weight.sum(1, keepdims=True).clip(1e-30)

    def harm_to(ue: Array) -> Array:
        share, aps = lax.top_k(weight[ue], min(_NEAREST_APS, gain.shape[1]))
        alike = (row[:, :, aps] * row[:, ue, aps][:, None].conj()).real.sum(0).clip(1e-6)
        ratio = gain[:, aps] / gain[ue, aps][None].clip(1e-30) * (total[ue] / total) ** h[3]
        ratio = ratio * alike ** h[1] * h[5]
        return ((1 - 1 / (1 + ratio)) * alike ** h[6] * share[None]).sum(1)

    harm = lax.map(harm_to, jnp.arange(len(gain)), batch_size=64) ** h[2] * total ** -h[4]
    return jnp.where(jnp.eye(len(gain), dtype=bool), 0, harm + harm.T)


@full_precision
def refined_pilots(
    conflict: Float[Array, "ue ue"], order: Int[Array, " ue"], num_pilots: int, sweeps=_SWEEPS, swaps=True
) -> Int[Array, " ue"]:
    """Pilots with a low total conflict. In `order`, each UE takes the pilot that suits it best;
    then each in turn moves, or swaps with another UE, if that lowers the total."""
    num_ues = len(order)
    if num_ues <= num_pilots:
        return jnp.argsort(order).astype(jnp.int32)
    # A UE prefers an empty pilot even to one whose UEs it cannot hear.
    conflict = conflict + 1e-6 * conflict.max() * (1 - jnp.eye(num_ues, dtype=conflict.dtype))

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
        swapped = (swap[other] < move.min() - margin) & swaps
        moved = jnp.where(move.min() < -margin, jnp.argmin(move), old)
        new = jnp.where(swapped, pilot[other], moved).astype(jnp.int32)
        change = conflict[ue] - swapped * conflict[other]
        change = jnp.where(new == old, 0, change)
        pilot = pilot.at[other].set(jnp.where(swapped, old, pilot[other])).at[ue].set(new)
        return pilot, cost.at[old].add(-change).at[new].add(change)

    state = joined[jnp.argsort(order)], cost
    return lax.fori_loop(0, sweeps * num_ues, improve, state)[0]
