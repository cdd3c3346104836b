"""Link statistics with no channel draw: a deterministic equivalent of cluster MMSE.

For many antennas, the matrix that UE k's combiner inverts behaves at each of its APs like

    T_kl = (Z_l + sum_{i != k} p_i Phi_il / (1 + d_ki))^-1,    d_ki = p_i sum_l tr(Phi_il T_kl),

with Phi the covariance of an estimate (Wagner, Couillet, Debbah and Slock, 2012, for independent
channels). Estimates on one pilot are not independent, so k's pilot mates are projected out as
well. With four antennas this is only close; a model corrects it, and `evaluate` never uses it.

Work is done for each of an AP's tau_p places, so it is linear in the number of links.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.channel.estimation import Estimator
from cf_jax.link.links import Link, Links
from cf_jax.numerics.linalg import adjoint, identity_like, matmul, solve, squared_modulus
from cf_jax.system import System

_BLOCK_LINKS = 2**14


class Places(NamedTuple):
    """The UEs in each AP's places, and each link's matrices, flattened for matrix products."""

    ue: Array  # [ap, place]
    live: Array  # [ap, place]
    mates: Array  # [ue, ue]: other UEs on the same pilot
    mixing: Array  # [ap, ue, 2 n n]
    known: Array  # [ap, ue, 2 n n]: Phi
    error: Array  # [ap, ue, 2 n n]


class Equivalent(NamedTuple):
    """The state of the fixed point. Row k of each matrix belongs to UE k's combiner."""

    strength: Float[Array, "ue ue"]  # d_ki / p_i
    leakage: Float[Array, "ue ue"]  # sum_l tr(Phi_il E[v v^H]), before UE i is nulled
    links: Links
    mate_loss: Float[Array, " ue"]  # the SINR is divided by 1 + this
    variation: Float[Array, " ue"]  # variance of the SINR over draws, relative to its mean squared


def _flat(matrices: Array) -> Array:
    """`[n, n, a, b]` as real `[a, b, 2 n n]`. A dot product of two is `Re tr(A^H B)`."""
    rows = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[2:]), 0, -1)
    return jnp.concatenate([rows.real, rows.imag], axis=-1)


def _square(flat: Array, size: int) -> Array:
    rows = lax.complex(*jnp.split(flat, 2, axis=-1))
    return jnp.moveaxis(rows, -1, 0).reshape(size, size, *flat.shape[:2])


def places(system: System, estimator: Estimator, serves: Bool[Array, "ue ap"]) -> Places:
    """Lay out `serves`, in which no AP has more than tau_p UEs."""
    live, ue = lax.top_k(serves.T.astype(jnp.float32), min(system.pilot_symbols, len(serves)))
    mates = (estimator.pilot[:, None] == estimator.pilot[None]) & ~jnp.eye(len(serves), dtype=bool)
    mixing, error = estimator.mixing.swapaxes(2, 3), estimator.error.swapaxes(2, 3)
    known = matmul(mixing, adjoint(mixing))
    shared = system.pilots == "shared"
    return Places(ue, live, mates & shared, _flat(mixing), _flat(known), _flat(error))


def start(layout: Places) -> Equivalent:
    """A state from which `refine` converges: each UE's strength against plain noise."""
    num_aps, num_ues, entries = layout.known.shape
    size = round((entries / 2) ** 0.5)
    trace = layout.known[..., : size * size : size + 1].sum(-1)
    strength = _total(layout, jnp.broadcast_to(trace[:, None], (*layout.ue.shape, num_ues)))
    each, pairs = jnp.zeros(num_ues, jnp.float32), jnp.zeros_like(strength)
    downlink = Link(each, pairs, jnp.zeros((num_aps, num_ues), jnp.float32))
    return Equivalent(strength / 10, pairs, Links(Link(each, pairs, pairs), downlink), each, each)


def _total(layout: Places, values: Array) -> Array:
    """`[ap, place, ...]` values summed over each UE's cluster."""
    values = (values * layout.live[..., None]).reshape(-1, values.shape[-1])
    return jax.ops.segment_sum(values, layout.ue.ravel(), len(layout.mates))


def _traced(layout: Places, at_places: Array, matrices: Array) -> Float[Array, "ue ue"]:
    """`sum_l Re tr(A_kl^H B_il)` over UE k's APs, for `A` at the places and `B` at the links."""
    num_aps, num_ues, _ = matrices.shape
    size = max(_BLOCK_LINKS // num_ues, 1)
    if num_aps <= size:
        return _total(layout, jnp.einsum("lsf,lif->lsi", at_places, matrices))

    # A block of APs at a time stays in the cache, so a link costs no more in a large network.
    def add_block(block: Array, total: Array) -> Array:
        first = jnp.minimum(block * size, num_aps - size)
        ue, live, left, right = (
            lax.dynamic_slice_in_dim(x, first, size)
            for x in (layout.ue, layout.live, at_places, matrices)
        )
        # The last block overlaps the one before it.
        live *= (first + jnp.arange(size) >= block * size)[:, None]
        return total.at[ue].add(jnp.einsum("lsf,lif->lsi", left * live[..., None], right))

    nothing = jnp.zeros((num_ues, num_ues), matrices.dtype)
    return lax.fori_loop(0, -(-num_aps // size), add_block, nothing)


def refine(
    system: System, layout: Places, state: Equivalent, power_mw: Float[Array, " ue"]
) -> Equivalent:
    """One step of the fixed point, for receivers designed for uplink powers `power_mw`."""
    size, num_ues = system.antennas, len(power_mw)
    own = jnp.eye(num_ues, dtype=bool)
    power = power_mw[None]

    def mixed(weights: Array, matrices: Array) -> Array:
        return jnp.einsum("lsi,lif->lsf", weights[layout.ue], matrices)

    def traced(at_places: Array, matrices: Array) -> Array:
        return _traced(layout, at_places, matrices)

    def times_j(flat: Array) -> Array:
        real, imag = jnp.split(flat, 2, axis=-1)
        return jnp.concatenate([-imag, real], axis=-1)

    felt = jnp.where(own, 0, power / (1 + power * state.strength))
    noise = jnp.einsum("i,lif->lf", power_mw, layout.error)[:, None]
    matrix = _square(mixed(felt, layout.known) + noise, size)
    identity = jnp.broadcast_to(identity_like(matrix), matrix.shape)
    inverse = solve(matrix + identity, identity)
    strength = jnp.maximum(traced(_flat(inverse), layout.known), 0)
    alone = jnp.maximum(jnp.diagonal(strength), 1e-30)

    # Project out the pilot mates. This is exact for one mate, and for mates that are collinear.
    mixing = jnp.take_along_axis(layout.mixing, layout.ue[..., None], axis=1)
    filtered = _flat(matmul(inverse, _square(mixing, size)))
    overlap = [traced(x, layout.mixing) * layout.mates for x in (filtered, -times_j(filtered))]
    spare = 1 / (1 + power * strength)
    taken = jnp.minimum(
        (overlap[0] ** 2 + overlap[1] ** 2) / alone[:, None] * power * spare, 0.9999
    )
    mate_loss = (taken / (1 - taken)).sum(1)
    gain = alone / (1 + mate_loss)
    real, imag = (x * spare / (1 - taken) / (1 + mate_loss[:, None]) for x in overlap)
    mixing -= mixed(real * power, layout.mixing) + times_j(mixed(imag * power, layout.mixing))

    # E[v v^H] at each place, for a combiner scaled so that its signal is `gain`.
    wanted = _square(mixing * lax.rsqrt(alone)[layout.ue][..., None], size)
    nulls = mixed(jnp.where(own, 0, (power * spare) ** 2 * state.leakage), layout.known)
    outer = matmul(wanted, adjoint(wanted)) + _square(nulls, size)
    outer = matmul(matmul(inverse, outer), inverse)
    at_ap = jnp.maximum(jnp.trace(outer).real, 0) * layout.live
    at_ap = (
        jnp.zeros((len(at_ap), num_ues), jnp.float32)
        .at[jnp.arange(len(at_ap))[:, None], layout.ue]
        .add(at_ap)
    )
    leakage = jnp.maximum(traced(_flat(outer), layout.known), 0)
    unknown = jnp.maximum(traced(_flat(outer), layout.error), 0)

    norm = jnp.maximum(at_ap.sum(0), 1e-30)
    passed = jnp.where(own, 1 / (1 + power_mw * gain)[None], spare**2)
    coherent = squared_modulus(lax.complex(real, imag)) / alone[:, None]
    coupling = (unknown + passed * leakage + coherent) / norm[:, None]
    signal = gain / (1 + mate_loss) / norm
    links = Links(
        Link(signal, coupling, own / jnp.float32(system.uplink_max_mw)),
        Link(signal, coupling.T, at_ap / norm[None] / system.ap_max_mw),
    )
    variation = jnp.diagonal(leakage) / alone * (1 + mate_loss) ** 2
    return Equivalent(strength, leakage, links, mate_loss, variation)
