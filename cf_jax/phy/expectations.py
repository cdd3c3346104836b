"""Step 5: the expectations in the SINR, of the effective channels g_ki = v_k^H h_i.

In distributed operation each AP is a receiver, with its own g (equations 5.23 and 5.27). In
centralised operation the one receiver is the CPU, and the last axis has length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.moments import Moments, over_draws
from cf_jax.numerics.safe import inverse_root, ratio, root
from cf_jax.phy.channels import ChannelStatistics
from cf_jax.phy.combining import Chunk
from cf_jax.system import System, has_ideal_hardware

Pairs = Float[Array, "ue other receiver"]


class LocalMoments(NamedTuple):
    """The moments of g, for combiners of unit mean power. They are zero off a UE's cluster."""

    mean: Complex[Array, "ue other receiver"]
    variance: Pairs
    norm: Float[Array, "ue receiver"]  # the rms norm that the textbook's combiner has
    coherent: Bool[Array, "ue other"] | None = None  # where the mean can be other than zero


class OtherMeans(NamedTuple):
    """What is averaged beside g. An entry is `None` where the `System` has no use for it."""

    power: Float[Array, "ue ap"]  # |v_kl|^2
    distortion: Pairs | None  # sum_n |v_kn|^2 |h_in|^2
    outer: Complex[Array, "ue ap n n"] | None  # v_kl v_kl^H
    bits: Float[Array, " ue"] | None = None
    between_aps: Float[Array, "set ue other"] | None = None


class Expectations(NamedTuple):
    """The moments of g with the APs' distortion, for the channel that was estimated, and for one
    that has aged until it is independent of the estimate."""

    fresh: LocalMoments
    aged_variance: Pairs | None
    share: Float[Array, "ue ap"]  # of the combiner's power, which is also the precoder's

    def at(self, correlation: Float[Array, " ue"]) -> LocalMoments:
        """For h[n] = r h[0] + sqrt(1 - r^2) CN(0, E h h^H), with `correlation` each UE's r^2."""
        if self.aged_variance is None:
            return self.fresh
        kept = correlation[None, :, None]
        variance = kept * self.fresh.variance + (1 - kept) * self.aged_variance
        return self.fresh._replace(mean=root(kept) * self.fresh.mean, variance=variance)


def at_receivers(system: System, left: Array, right: Array) -> Array:
    """The sum of `left[k] * right[i]` over each receiver's antennas: `[..., k, i, receiver]`."""
    if system.operation == "distributed":
        return jnp.einsum("...kln,...iln->...kil", left, right)
    return jnp.einsum("...kln,...iln->...ki", left, right)[..., None]


def over_receivers(system: System, values: Float[Array, "*batch ap"]) -> Array:
    """The sum of `values` over each receiver's APs."""
    return values if system.operation == "distributed" else values.sum(-1, keepdims=True)


def of_unit_norm(system: System, combiners: Chunk) -> Chunk:
    """Precoders that are normalised in each realisation."""
    power = over_receivers(system, squared_modulus(combiners).sum(-1))
    return combiners * inverse_root(power)[..., None]


def sample_means(system: System, v: Chunk, h: Chunk, g: Array, ages: bool) -> Moments:
    """The means over a chunk of combiners, channels and effective channels."""
    distortion = outer = None
    if not has_ideal_hardware(system):
        distortion = at_receivers(system, squared_modulus(v), squared_modulus(h)).mean(0)
    if ages:
        outer = jnp.einsum("dklm,dkln->klmn", v, v.conj()) / len(v)
    return over_draws(g, OtherMeans(squared_modulus(v).sum(-1).mean(0), distortion, outer))


def instantaneous_bits(v: Chunk, estimate: Chunk, error: Array, p: Array) -> Float[Array, " ue"]:
    """E log2(1 + SINR), with the SINR of a CPU that knows the estimates (equation 5.5):

    p_k |v^H h_k|^2 / (sum_{i != k} p_i |v^H h_i|^2 + v^H (sum_i p_i C_i + I) v).
    """
    received = squared_modulus(jnp.einsum("dkln,diln->dki", v.conj(), estimate)) * p[None, None]
    z = jnp.einsum("i,ilmn->lmn", p + 0j, error) + jnp.eye(v.shape[-1], dtype=v.dtype)[None]
    noise = jnp.einsum("dklm,lmn,dkln->dk", v.conj(), z, v).real
    interference = jnp.where(jnp.eye(len(p), dtype=bool)[None], 0, received).sum(2)
    return jnp.log2(1 + ratio(jnp.diagonal(received, 0, 1, 2), interference + noise)).mean(0)


def between_aps(g: Array, mean: Array, weights: Complex[Array, "set ue ap"]) -> Array:
    """The part of Var sum_l a_kl^* g_kil that comes from the covariance between APs."""
    off = g - mean[None]
    whole = squared_modulus(jnp.einsum("skl,dkil->dski", weights.conj(), off)).mean(0)
    return whole - jnp.einsum(
        "skl,kil->ski", squared_modulus(weights), squared_modulus(off).mean(0)
    )


def expectations(
    system: System, statistics: ChannelStatistics, means: Moments, a: float
) -> Expectations:
    """For combiners of unit mean power, at APs of quality `a`. Those keep that share of g, and add
    (1 - a) E sum_n |v_n|^2 |h_n|^2 to its variance."""
    others: OtherMeans = means.others
    power = over_receivers(system, others.power)
    scale = inverse_root(power)[:, None]
    variance, aged = a * means.variance, None
    if others.distortion is not None:
        variance += (1 - a) * others.distortion
    if others.outer is not None:
        # E|v^H h|^2 = tr(E[v v^H] E[h h^H]) for independent v and h.
        both = others.outer, statistics.second_moment
        traces = at_receivers(
            system, *(x.reshape(*x.shape[:2], -1) for x in (both[0].conj(), both[1]))
        )
        distortion = at_receivers(system, *(jnp.diagonal(x, 0, 2, 3).real for x in both))
        aged = scale**2 * (a * jnp.maximum(traces.real, 0) + (1 - a) * distortion)
    fresh = LocalMoments(a**0.5 * scale * means.mean, scale**2 * variance, root(power))
    return Expectations(fresh, aged, ratio(others.power, power))
