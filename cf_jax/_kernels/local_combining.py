"""Distributed operation: each AP's own combiners, and their moments (textbook, section 5.2).

    v_kl = (sum_i p_i (h_il h_il^H + C_il) + I)^-1 h_kl        local MMSE

where h is an estimate. Local partial MMSE sums over the UEs that AP l serves, and MR is v = h.
An AP's UEs take its first slots, and the work stops at the last slot that any AP uses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from cf_jax._kernels.csi import CsiStatistics
from cf_jax._kernels.draws import Estimates
from cf_jax.numerics.batching import Device, batch_max
from cf_jax.numerics.linalg import (
    adjoint,
    apart,
    identity_like,
    loaded,
    materialised,
    matmul,
    scaled,
    squared_modulus,
    whitener,
)
from cf_jax.numerics.moments import Moments, mean_outer, over_draws
from cf_jax.numerics.safe import inverse_root
from cf_jax.phy.design import Design
from cf_jax.phy.expectations import LocalMoments
from cf_jax.system import System

_BLOCK_SLOTS = 4


class Slots(NamedTuple):
    """Who is in each AP's slots, in blocks, and the factor that their combiners carry."""

    ue: Int[Array, "block slot ap"]
    scale: Float[Array, "block slot ap"]  # far from underflow, and zero in an empty slot


def slots_of(csi: CsiStatistics, design: Design, capacity: int | None = None) -> Slots:
    """Lay out the served links, in `capacity` slots at each AP or in one for every UE."""
    received = 1 + design.power_mw @ csi.energy
    scale = design.serves * inverse_root(csi.energy) * jnp.sqrt(received)[None]
    ue = jnp.argsort(~design.serves, axis=0, stable=True)[:capacity].astype(jnp.int32)
    spare = ((0, -len(ue) % _BLOCK_SLOTS), (0, 0))
    laid_out = ue, jnp.take_along_axis(lax.stop_gradient(scale), ue, 0)
    return Slots(*(jnp.pad(x, spare).reshape(-1, _BLOCK_SLOTS, ue.shape[1]) for x in laid_out))


def simulator(
    device: Device, system: System, csi: CsiStatistics, design: Design, capacity: int | None = None
) -> Callable[[Estimates], Moments]:
    """A function from a chunk of estimates to its moments, for each kind of `centralised.Means`.

    The gain is `[block, slot, kind, other, ap]`, and the other mean `v v^H`.
    """
    layout = slots_of(csi, design, capacity)
    counted = design.serves if system.combiner == "local_partial_mmse" else True
    amplitude = jnp.sqrt(design.power_mw)[:, None] * counted
    noise = scaled(csi.error, amplitude[None, None] ** 2).sum(2)
    noise = noise + identity_like(noise) * design.noise[None, None]

    def of_chunk(estimates: Estimates) -> Moments:
        white = None
        if system.combiner != "mr":
            heard = estimates.transpose(1, 2, 0, 3)
            weighted = apart(lambda: scaled(heard, amplitude[:, None, None]))
            gram = matmul(weighted.swapaxes(0, 1), weighted.conj())
            white = materialised(whitener(loaded(materialised(gram) + noise[:, :, None])))

        def of_block(block: Slots) -> Moments:
            own = jnp.take_along_axis(estimates, block.ue[None, :, None], 1, mode="clip")
            vectors = scaled(own, block.scale[None, :, None])
            if white is not None:
                by_draw = white.transpose(2, 0, 1, 3)[:, None]
                vectors = (by_draw * vectors[:, :, None]).sum(3)
                vectors = (by_draw.conj() * vectors[:, :, :, None]).sum(2)
            return _moments(system, vectors, estimates)

        shapes = jax.eval_shape(of_block, jax.tree.map(lambda x: x[0], layout))

        def if_used(block: Slots) -> Moments:
            nothing = lambda _: jax.tree.map(jnp.zeros_like, shapes)  # noqa: E731
            return lax.cond(batch_max(block.scale.any()), of_block, nothing, block)

        # A batch of blocks skips none, but an accelerator gains more from its width.
        return device.map(if_used, layout, 2 * _BLOCK_SLOTS * estimates.size)

    return of_chunk


def _moments(
    system: System, vectors: Complex[Array, "draw slot n ap"], estimates: Array
) -> Moments:
    each = vectors[:, :, None]
    if system.precoder == "per_draw":
        unit = inverse_root(squared_modulus(each).sum(3, keepdims=True))
        each = jnp.concatenate([each, scaled(each, unit)], axis=2)
    gains = apart(lambda: (each.conj()[:, :, :, None] * estimates[:, None, None]).sum(4))
    return over_draws(gains, mean_outer(each))


def by_ue(csi: CsiStatistics, design: Design, mean: Moments, kind: int) -> Moments:
    """From slots to UEs: a gain `[ue, other, ap]` and `v v^H` as `[ue, n, n, ap]`, with the
    factor that each link's combiner carries."""
    layout, num_ues = slots_of(csi, design), len(design.serves)
    slot = jnp.argsort(layout.ue.reshape(-1, layout.ue.shape[2])[:num_ues], axis=0)

    def moved(values: Array) -> Array:
        values = values.reshape(-1, *values.shape[2:])
        index = slot.reshape(num_ues, *(1,) * (values.ndim - 2), -1)
        return jnp.take_along_axis(values, index, 0, mode="clip")

    gain, variance, outer = (moved(x[:, :, kind]) for x in mean)
    return Moments(gain, variance, (outer, moved(layout.scale)))


def maximum_ratio(csi: CsiStatistics, design: Design) -> Moments:
    """What `by_ue` gives, for MR, in closed form.

    With m the line of sight and Phi = A A^H the covariance of an estimate,

        E h_k^H h_i = m_k^H m_i + tr(A_k^H A_i) if they share a pilot,
        Var h_k^H h_i = tr(Phi_i E[h_k h_k^H]) + m_i^H Phi_k m_i.
    """
    scale = design.serves * lax.stop_gradient(inverse_root(csi.energy))
    estimate_root = scaled(csi.estimate_root, scale[None, None])
    shared = (csi.pilot[:, None] == csi.pilot[None])[..., None]
    gain = shared * jnp.einsum("mnkl,mnil->kil", estimate_root.conj(), csi.estimate_root)
    own, other = (matmul(x, adjoint(x)) for x in (estimate_root, csi.estimate_root))
    variance, outer = 0, own
    if csi.mean is not None:
        mean = scaled(csi.mean, scale[None])
        gain = gain + jnp.einsum("nkl,nil->kil", mean.conj(), csi.mean)
        variance = traces(own, csi.mean[:, None] * csi.mean[None].conj())
        outer = own + mean[:, None] * mean[None].conj()
    return Moments(gain, variance + traces(outer, other), (jnp.moveaxis(outer, 2, 0), scale))


def traces(
    own: Complex[Array, "n n ue ap"], other: Complex[Array, "n n other ap"]
) -> Float[Array, "ue other ap"]:
    """`tr(own_kl other_il)` for positive semi-definite matrices."""
    # Re + Im keeps the inner product of Hermitian matrices.
    left, right = ((x.real + x.imag).reshape(-1, *x.shape[2:]) for x in (own, other))
    return jnp.maximum(jnp.einsum("fkl,fil->kil", left, right), 0)


def coherent_pairs(pilot: Array, mean: Array | None) -> Bool[Array, "ue other"]:
    """Without a line of sight, another pilot's signal has a uniform phase and so no mean."""
    return (pilot[:, None] == pilot[None]) | (mean is not None)


def local_moments(csi: CsiStatistics, drawn: Moments) -> LocalMoments:
    """From the moments of the estimates, with a row for each UE."""
    coherent = coherent_pairs(csi.pilot, csi.mean)
    return LocalMoments(
        *at_unit_power(csi, drawn, coherent[..., None]), coherent if csi.mean is None else None
    )


def at_unit_power(
    csi: CsiStatistics, drawn: Moments, coherent: Bool[Array, "row other #ap"]
) -> tuple[Array, Array, Array]:
    """Add the estimation errors, and scale to unit power. Gives the mean, variance and norm."""
    outer, scale = drawn.others
    power = jnp.trace(outer, axis1=1, axis2=2).real
    factor = inverse_root(power)
    noise = jnp.where(coherent, 0, squared_modulus(drawn.mean))
    variance = drawn.variance + noise + traces(jnp.moveaxis(outer, 0, 2), csi.error)
    return (
        scaled(drawn.mean, factor[:, None] * coherent),
        variance * factor[:, None] ** 2,
        power * factor / jnp.where(scale > 0, scale, 1),
    )
