"""Pilot assignment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from cf_jax.numerics.batching import by_platform
from cf_jax.numerics.linalg import contract, squared_modulus
from cf_jax.phy.sinr import weighted_rows

# Smaller savings, as a share of the worst conflict, are near rounding error.
_LEAST_SAVING = 1e-5
_NEAREST_APS = 8
_BLOCK_ENTRIES = 2**25


def greedy_pilots(gain: Float[Array, "ue ap"], num_pilots: int) -> Int[Array, " ue"]:
    """The textbook's rule, in row order: the first UEs take a pilot each, and each later UE takes
    the one with the least total gain so far at its own best AP."""

    def by_rounds(gain: Array) -> Array:
        return _by_rounds(gain[:, gain.argmax(1)].T, num_pilots)

    def in_turn(gain: Array) -> Array:
        silence = jnp.zeros((num_pilots, gain.shape[1]), gain.dtype)
        return lax.scan(assign, silence, (jnp.arange(len(gain)), gain))[1]

    def assign(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        index, gains = row
        quietest = jnp.argmin(total[:, jnp.argmax(gains)])
        pilot = jnp.where(index < num_pilots, index, quietest).astype(jnp.int32)
        return total.at[pilot].add(gains), pilot

    return by_platform(in_turn, by_rounds, lax.stop_gradient(gain))


def _by_rounds(cost: Float[Array, "ue other"], num_pilots: int) -> Int[Array, " ue"]:
    """Each UE's pilot of least `cost` with the UEs before it; the first UEs take one each.

    All UEs choose at once, until none changes. That ends at the pilots of choosing in turn, after
    as many rounds as the longest chain of choices that sway each other.
    """
    ue = jnp.arange(len(cost), dtype=jnp.int32)
    earlier = jnp.tril(cost, -1)

    def choose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pilot, _, count = state
        total = weighted_rows(earlier, jax.nn.one_hot(pilot, num_pilots, dtype=cost.dtype))
        new = jnp.where(ue < num_pilots, ue, total.argmin(1).astype(jnp.int32))
        return new, (new != pilot).any(), count + 1

    start = ue % num_pilots, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < len(cost)), choose, start)[0]


def contamination(correlation: Complex[Array, "n n ue ap"]) -> Float[Array, "ue other"]:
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

    def suffered_by(ue: Array) -> Array:
        share, aps = lax.top_k(weight[ue], min(_NEAREST_APS, gain.shape[1]))
        alike = jnp.maximum(contract(row[:, :, aps], row[:, ue, aps][:, None].conj()).real, 0)
        received = gain[:, aps] * alike
        return weighted_rows(received / jnp.maximum(received + gain[ue, aps][None], 1e-30), share)

    def in_blocks(ues: int) -> Array:
        return lax.map(suffered_by, jnp.arange(len(gain)), batch_size=ues)

    # A CPU's blocks fit its cache, and an accelerator's its memory.
    most = max(_BLOCK_ENTRIES // (size * len(gain) * _NEAREST_APS), 64)
    overlap = by_platform(lambda: in_blocks(64), lambda: in_blocks(most))
    return jnp.where(jnp.eye(len(gain), dtype=bool), 0, overlap**2)


class _Search(NamedTuple):
    pilot: Int[Array, " ue"]
    cost: Float[Array, "pilot ue"]  # each UE's conflict with the UEs on each pilot
    saving: Array
    change: Array
    changes: Array


def refined_pilots(
    contamination: Float[Array, "ue other"], gain: Float[Array, "ue ap"], num_pilots: int
) -> Int[Array, " ue"]:
    """Pilots with a low total `contamination`. Weakest first, each UE takes the pilot that suits it
    best; then the best move of one UE, or swap of two, is made until none helps."""
    # Pilots are whole numbers, so no derivative is lost, and the loops below need none.
    contamination, gain = lax.stop_gradient((contamination, gain))
    # Absent UEs come last, so that they change no other UE's pilot.
    num_ues, order = len(gain), jnp.argsort(jnp.where(gain.any(1), gain.sum(1), jnp.inf))
    if num_ues <= num_pilots:
        return jnp.argsort(order).astype(jnp.int32)
    # A UE prefers an empty pilot even to one whose UEs it cannot hear.
    conflict = (
        contamination + contamination.T + 1e-9 * (1 - jnp.eye(num_ues, dtype=contamination.dtype))
    )

    # From here on UEs go by their rank, so that not even rounding depends on row order.
    conflict = conflict[order][:, order]

    def join(cost: Array, ue: Array) -> tuple[Array, Array]:
        pilot = jnp.argmin(cost[:, ue]).astype(jnp.int32)
        return cost + (jnp.arange(num_pilots) == pilot)[:, None] * conflict[ue][None], pilot

    def in_turn() -> tuple[Array, Array]:
        nothing = jnp.zeros((num_pilots, num_ues), conflict.dtype)
        return lax.scan(join, nothing, jnp.arange(num_ues))

    def by_rounds() -> tuple[Array, Array]:
        pilot = _by_rounds(conflict, num_pilots)
        members = jax.nn.one_hot(pilot, num_pilots, dtype=conflict.dtype, axis=0)
        return weighted_rows(members, conflict), pilot

    cost, joined = by_platform(in_turn, by_rounds)

    def best_change(pilot: Array, cost: Array) -> tuple[Array, Array]:
        """The best move or swap, as its saving and (UE, row). Rows are pilots, then partners."""
        saving = cost[pilot, jnp.arange(num_ues)][None] - cost
        swap = saving[pilot] + saving[pilot].T + 2 * conflict
        savings = jnp.concatenate([saving, jnp.where(pilot[:, None] == pilot[None], 0, swap)])
        ue = jnp.argmax(savings.max(0))
        return savings[:, ue].max(), jnp.stack([ue, jnp.argmax(savings[:, ue])])

    def improve(state: _Search) -> _Search:
        ue, row = state.change
        # A move is a swap with oneself that goes to the pilot of its row.
        other = jnp.where(row < num_pilots, ue, row - num_pilots)
        old = state.pilot[ue]
        new = jnp.where(row < num_pilots, row, state.pilot[other])
        pilot = state.pilot.at[other].set(old).at[ue].set(new.astype(jnp.int32))
        shift = conflict[ue] - (row >= num_pilots) * conflict[other]
        direction = (jnp.arange(num_pilots) == new) * 1.0 - (jnp.arange(num_pilots) == old)
        cost = state.cost + jnp.outer(direction, shift).astype(conflict.dtype)
        return _Search(pilot, cost, *best_change(pilot, cost), state.changes + 1)

    def worthwhile(state: _Search) -> Array:
        return (state.saving > _LEAST_SAVING * conflict.max()) & (state.changes < 2 * num_ues)

    # Each change depends on the one before, so on any device they are made in turn.
    first = _Search(joined, cost, *best_change(joined, cost), jnp.int32(0))
    pilot = lax.while_loop(worthwhile, improve, first).pilot
    # Two swaps can give the same groups under other numbers, so number them by their weakest UE.
    weakest = jnp.full(num_pilots, num_ues).at[pilot].min(jnp.arange(num_ues))
    return jnp.argsort(jnp.argsort(weakest)).astype(jnp.int32)[pilot][jnp.argsort(order)]
