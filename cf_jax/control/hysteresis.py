"""Clusters and pilots that stay as they are unless a change is worth its cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cf_jax.numerics.tracing import full_precision

# Sharing a pilot counts as at least this much contamination, so a newcomer prefers a free one.
_LEAST_CONFLICT = 1e-5


class InUse(NamedTuple):
    """The step before: its links, its pilots, and which UEs were there."""

    serves: Bool[Array, "ue ap"]
    pilot: Int[Array, " ue"]
    present: Bool[Array, " ue"]


def nothing_in_use(num_ues: int, num_aps: int) -> InUse:
    """The step before the first."""
    none = np.zeros((num_ues, num_aps), bool)
    return InUse(*jax.device_put((none, np.zeros(num_ues, np.int32), none[:, 0])))


@full_precision
def hysteresis_pilots(
    contamination: Float[Array, "ue other"],
    here: Array,
    before: InUse,
    penalty: Array,
    num_pilots: int,
) -> Int[Array, " ue"]:
    """The pilots in use, after each move of one UE or swap of two that lowers the total
    `contamination` by more than `penalty` for each UE that it changes. A newcomer moves freely."""
    contamination, penalty = lax.stop_gradient((contamination, penalty))
    ues, pilots = jnp.arange(len(contamination)), jnp.arange(num_pilots)
    pairs = here[:, None] & here[None] & (ues[:, None] != ues[None])
    conflict = jnp.where(pairs, contamination + contamination.T + _LEAST_CONFLICT, 0)
    stays = here & before.present
    penalties = penalty * (stays[:, None] & (before.pilot[:, None] != pilots[None]))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pilot, _, count = state
        cost = conflict @ jax.nn.one_hot(pilot, num_pilots, dtype=conflict.dtype) + penalties
        move = cost[ues, pilot][:, None] - cost
        swap = move[:, pilot] + move[:, pilot].T + 2 * conflict
        swap = jnp.where(pairs & (pilot[:, None] != pilot[None]), swap, 0)
        savings = jnp.concatenate([move, swap], axis=1)
        ue, column = jnp.divmod(savings.argmax(), savings.shape[1])
        # A move is a swap with oneself that goes to the pilot of its column.
        other = jnp.where(column < num_pilots, ue, column - num_pilots)
        new = jnp.where(column < num_pilots, column, pilot[other]).astype(jnp.int32)
        helps = savings.max() > _LEAST_CONFLICT / 2
        return (
            jnp.where(helps, pilot.at[other].set(pilot[ue]).at[ue].set(new), pilot),
            helps,
            count + 1,
        )

    spread = (ues % num_pilots).astype(jnp.int32)
    start = jnp.where(before.present | ~here, before.pilot, spread), jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(
        lambda state: state[1] & (state[2] < 2 * len(contamination)), improve, start
    )[0]
