"""Centralised operation: the expectations in the SINR (textbook, sections 5.1 and 6.1).

For UE k's combiner v, scaled to unit mean power, and with h an estimate and C its error covariance,

    signal_k = |E v^H h_k|^2,
    coupling_ki = E|v^H h_i|^2 + tr(C_i E[v v^H]) - [i = k] signal_k.

The errors are independent of v, so their part needs no draws. The downlink's precoder is v itself,
so its coupling is the transpose.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from cf_jax._kernels.control_variate import Control, correction, products, squared_norms
from cf_jax._kernels.csi import CsiStatistics
from cf_jax._kernels.draws import Estimates, apply
from cf_jax.numerics.linalg import contract, scaled, squared_modulus
from cf_jax.numerics.moments import Moments, mean_outer, over_draws
from cf_jax.numerics.safe import inverse_root
from cf_jax.phy.budgets import Budgets
from cf_jax.phy.sinr import Link, bits
from cf_jax.system import System


class Means(NamedTuple):
    """The plain means of `Moments`. Its gain is `v_k^H h_k`, as `[ue, kind]`.

    The `kind` axis holds v itself and, if the precoder is normalised in each draw, `v / |v|`.
    """

    cross: Float[Array, "ue kind other"]  # |v_k^H h_i|^2
    outer: Complex[Array, "ue kind n n ap"]  # v_kl v_kl^H
    bits: Float[Array, " ue"] | None  # log2(1 + the instantaneous SINR)
    control: Any  # each draw's gain and |v|^2 at first, and `controlled` makes them `Products`


class Sent(NamedTuple):
    """For the instantaneous bound: the uplink powers, and the error and noise that they leave."""

    power_mw: Float[Array, " ue"]
    noise: Complex[Array, "n n view ap"]


def moments(
    system: System,
    combiners: Complex[Array, "draw ue n ap"],
    gains: Complex[Array, "draw ue other"],
    ues: Int[Array, " ue"],
    sent: Sent | None,
) -> Moments:
    """One chunk's moments for the UEs `ues`, from their combiners and each `v^H h_i`."""
    rate = None if sent is None else _instantaneous(combiners, gains, ues, sent)
    vectors, gains = combiners[:, :, None], gains[:, :, None]
    power = squared_norms(combiners)[:, :, None]
    if system.precoder == "per_draw":
        factor = jnp.concatenate([jnp.ones_like(power), inverse_root(power)], axis=2)
        vectors, gains = scaled(vectors, factor[..., None, None]), scaled(gains, factor[..., None])
        power = power * factor**2
    own = jnp.take_along_axis(gains, ues[None, :, None, None], axis=3, mode="clip")[..., 0]
    cross = contract(gains.conj(), gains).real / len(gains)
    by_draw = jnp.moveaxis(own, 0, 2), jnp.moveaxis(power, 0, 2)
    return over_draws(own, Means(cross, mean_outer(vectors), rate, by_draw))


def with_control_variate(known: Control, estimates: Estimates, chunk: Moments) -> Moments:
    """`chunk` with its products with the control variate."""
    means = products(known, estimates, *chunk.others.control)
    return chunk._replace(others=chunk.others._replace(control=means))


def _instantaneous(combiners: Array, gains: Array, ues: Array, sent: Sent) -> Array:
    """E log2(1 + p_k |v^H h_k|^2 / (sum_{i != k} p_i |v^H h_i|^2 + v^H Z v))."""
    received = squared_modulus(gains) * sent.power_mw[None, None]
    is_own = (ues[:, None] == jnp.arange(gains.shape[2])[None])[None]
    noise = (combiners.conj() * apply(sent.noise, combiners)).sum((2, 3)).real
    rest = jnp.where(is_own, 0, received).sum(2) + noise
    return bits(jnp.where(is_own, received, 0).sum(2) / jnp.where(rest <= 0, 1, rest)).mean(0)


def uplink_link(budgets: Budgets, csi: CsiStatistics, mean: Moments) -> Link:
    """The uplink's problem: each UE has its own limit."""
    signal, coupling, _ = _of_unit_power(csi, mean, 0)
    return Link(signal, coupling, budgets.uplink_limits)


def downlink_link(budgets: Budgets, csi: CsiStatistics, mean: Moments) -> Link:
    """The downlink's problem: each AP carries its share of each precoder."""
    signal, coupling, share = _of_unit_power(csi, mean, mean.mean.shape[1] - 1)
    return Link(signal, coupling.T, budgets.downlink_limits(share))


def _of_unit_power(csi: CsiStatistics, mean: Moments, kind: int) -> tuple[Array, Array, Array]:
    cross, outer = mean.others.cross[:, kind], mean.others.outer[:, kind]
    at_ap = jnp.trace(outer, axis1=1, axis2=2).real
    power = at_ap.sum(1, keepdims=True)
    power = jnp.where(power == 0, 1, power)
    outer, error = (x.reshape(len(power), -1) for x in (outer, jnp.moveaxis(csi.error, 2, 0)))
    unknown = jnp.maximum(outer.real @ error.real.T + outer.imag @ error.imag.T, 0)
    known = jnp.where(jnp.eye(len(power), dtype=bool), mean.variance[:, kind, None], cross)
    signal = squared_modulus(mean.mean[:, kind])
    if mean.others.control is not None:
        norms = jnp.einsum("kwnnl->kw", mean.others.outer).real
        signal = correction(mean.others.control, mean.mean, norms)[:, kind] * signal
    signal /= power[:, 0]
    return signal, (known + unknown) / power, at_ap / power
