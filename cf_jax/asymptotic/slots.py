"""The sums that the deterministic equivalent needs, as matrix products over each AP's slots.

An AP has tau_p slots for UEs, so the work is linear in the number of links. Matrices at the slots
are `[n, n, ap, slot]`, and are flattened into real vectors for the products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax._kernels.csi import CsiStatistics
from cf_jax.numerics.linalg import adjoint, matmul
from cf_jax.phy.budgets import Budgets
from cf_jax.system import System

_BLOCK_LINKS = 2**14


class Slots(NamedTuple):
    """The UEs in each AP's slots, and each link's matrices, flattened for matrix products."""

    ue: Array  # [ap, slot]
    live: (
        Array  # [ap, slot]: 1 if the link is served, or the share of the AP's antennas that it has
    )
    copilots: Array  # [ue, ue]: other UEs on the same pilot
    estimate_root: Array  # [ap, ue, 2 n n]
    known: Array  # [ap, ue, 2 n n]: Phi
    error: Array  # [ap, ue, 2 n n]
    budgets: Budgets
    direct: Array | None = None  # [ap, ue, 2 n n]: the part of Phi that is a line of sight


def flat(matrices: Array) -> Array:
    """`[n, n, a, b]` as real `[a, b, 2 n n]`. A dot product of two is `Re tr(A^H B)`."""
    rows = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[2:]), 0, -1)
    return jnp.concatenate([rows.real, rows.imag], axis=-1)


def square(vectors: Array, size: int) -> Array:
    """The inverse of `flat`."""
    rows = lax.complex(*jnp.split(vectors, 2, axis=-1))
    return jnp.moveaxis(rows, -1, 0).reshape(size, size, *vectors.shape[:2])


def traces(vectors: Array) -> Array:
    """The trace of each flat Hermitian matrix."""
    size = round((vectors.shape[-1] / 2) ** 0.5)
    return vectors[..., : size * size : size + 1].sum(-1)


def slots_of(
    system: System, budgets: Budgets, csi: CsiStatistics, serves: Bool[Array, "ue ap"]
) -> Slots:
    """Lay out `serves`, in which no AP has more than tau_p UEs."""
    copilots = (csi.pilot[:, None] == csi.pilot[None]) & ~jnp.eye(len(serves), dtype=bool)
    estimate_root, error = csi.estimate_root.swapaxes(2, 3), csi.error.swapaxes(2, 3)
    known, direct = flat(matmul(estimate_root, adjoint(estimate_root))), None
    if csi.mean is not None:
        direct = flat((csi.mean[:, None] * csi.mean[None].conj()).swapaxes(2, 3))
        known += direct
    matrices = flat(estimate_root), known, flat(error)
    return Slots(*_assign_slots(system, serves), copilots, *matrices, budgets, direct)


def with_clusters(system: System, layout: Slots, serves: Bool[Array, "ue ap"]) -> Slots:
    """The same links, with other clusters."""
    ue, live = _assign_slots(system, serves)
    return layout._replace(ue=ue, live=live)


def _assign_slots(system: System, serves: Array) -> tuple[Array, Array]:
    live, ue = lax.top_k(serves.T.astype(jnp.float32), min(system.pilot_symbols, len(serves)))
    return ue, live


def at_slots(layout: Slots, values: Array) -> Array:
    """`[ap, ue, ...]` values of the UEs in the slots."""
    return values[jnp.arange(len(values))[:, None], layout.ue]


def total(layout: Slots, values: Array) -> Array:
    """`[ap, slot, ...]` values summed over each UE's cluster."""
    values = (values * layout.live[..., None]).reshape(-1, values.shape[-1])
    return jax.ops.segment_sum(values, layout.ue.ravel(), len(layout.copilots))


def trace_sum(layout: Slots, in_slots: Array, matrices: Array) -> Float[Array, "ue ue"]:
    """`sum_l Re tr(A_kl^H B_il)` over UE k's APs, for `A` at the slots and `B` at the links."""
    num_aps, num_ues, _ = matrices.shape
    size = max(_BLOCK_LINKS // num_ues, 1)
    if num_aps <= size:
        return total(layout, jnp.einsum("lsf,lif->lsi", in_slots, matrices))

    # A block of APs at a time stays in the cache, so a link costs no more in a large network.
    def add_block(block: Array, sums: Array) -> Array:
        first = jnp.minimum(block * size, num_aps - size)
        ue, live, left, right = (
            lax.dynamic_slice_in_dim(x, first, size)
            for x in (layout.ue, layout.live, in_slots, matrices)
        )
        # The last block overlaps the one before it.
        live *= (first + jnp.arange(size) >= block * size)[:, None]
        return sums.at[ue].add(jnp.einsum("lsf,lif->lsi", left * live[..., None], right))

    nothing = jnp.zeros((num_ues, num_ues), matrices.dtype)
    return lax.fori_loop(0, -(-num_aps // size), add_block, nothing)


def weighted_sum(layout: Slots, weights: Float[Array, "ue other"], matrices: Array) -> Array:
    """`sum_i w_ki B_il` at the slots, flat, for `B` at the links."""
    return jnp.einsum("lsi,lif->lsf", weights[layout.ue], matrices)


def times_j(matrices: Array) -> Array:
    """Flat matrices times the imaginary unit."""
    real, imag = jnp.split(matrices, 2, axis=-1)
    return jnp.concatenate([-imag, real], axis=-1)


def by_link(layout: Slots, values: Float[Array, "ap slot"]) -> Float[Array, "ap ue"]:
    """Values at the slots, with zero for a link that is not served."""
    nothing = jnp.zeros((len(values), len(layout.copilots)), jnp.float32)
    return nothing.at[jnp.arange(len(values))[:, None], layout.ue].add(values * layout.live)
