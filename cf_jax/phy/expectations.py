"""Step 5: the expectations in the SINR, of the effective channels g_ki = v_k^H h_i.

In distributed operation each AP is a receiver, with its own g (equations 5.23 and 5.27). In
centralised operation the one receiver is the CPU, and the last axis has length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.numerics.batching import one_at_a_time
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.matrices import inner_products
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
    summed_variances: list[Array] | None = None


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


def by_receiver(system: System, vectors: Array) -> Complex[Array, "receiver antenna draw ue"]:
    """`[draw, ue, ap, n]` values, grouped by the receiver whose antennas they belong to."""
    receivers = vectors.shape[2] if system.operation == "distributed" else 1
    return vectors.reshape(*vectors.shape[:2], receivers, -1).transpose(2, 3, 0, 1)


def mean_products(system: System, left: Array, right: Array) -> Pairs:
    """The mean over draws of `left[k] . right[i]`, summed over each receiver's antennas."""
    pair = by_receiver(system, left), by_receiver(system, right)
    return jnp.einsum("rndk,rndi->kir", *pair) / len(left)


def over_receivers(system: System, values: Float[Array, "*batch ap"]) -> Array:
    """The sum of `values` over each receiver's APs."""
    return values if system.operation == "distributed" else values.sum(-1, keepdims=True)


def of_unit_norm(system: System, combiners: Chunk) -> Chunk:
    """Precoders that are normalised in each realisation."""
    power = over_receivers(system, squared_modulus(combiners).sum(-1))
    return combiners * inverse_root(power)[..., None]


def sample_means(system: System, v: Chunk, h: Chunk, ages: bool) -> Moments:
    """The means over a chunk of combiners and channels."""
    pairs = by_receiver(system, v), by_receiver(system, h)
    g = one_at_a_time(lambda pair: over_draws(inner_products(*pair), None), pairs)
    distortion = outer = None
    if not has_ideal_hardware(system):
        distortion = mean_products(system, squared_modulus(v), squared_modulus(h))
    if ages:
        outer = jnp.einsum("dklm,dkln->klmn", v, v.conj()) / len(v)
    others = OtherMeans(squared_modulus(v).sum(-1).mean(0), distortion, outer)
    return Moments(jnp.moveaxis(g.mean, 0, 2), jnp.moveaxis(g.variance, 0, 2), others)


def instantaneous_bits(v: Chunk, estimate: Chunk, error: Array, p: Array) -> Float[Array, " ue"]:
    """E log2(1 + SINR), with the SINR of a CPU that knows the estimates (equation 5.5):

    p_k |v^H h_k|^2 / (sum_{i != k} p_i |v^H h_i|^2 + v^H (sum_i p_i C_i + I) v).
    """
    received = squared_modulus(jnp.einsum("dkln,diln->dki", v.conj(), estimate)) * p[None, None]
    z = jnp.einsum("i,ilmn->lmn", p + 0j, error) + jnp.eye(v.shape[-1], dtype=v.dtype)[None]
    noise = jnp.einsum("dklm,lmn,dkln->dk", v.conj(), z, v).real
    interference = jnp.where(jnp.eye(len(p), dtype=bool)[None], 0, received).sum(2)
    return jnp.log2(1 + ratio(jnp.diagonal(received, 0, 1, 2), interference + noise)).mean(0)


def summed_variance(v: Chunk, h: Chunk, mean: Array, weights: Complex[Array, "set ue ap"]) -> Array:
    """Var sum_l a_kl^* g_kil for each set of weights, whether or not the APs are independent."""
    summed = jnp.einsum("sdkln,diln->dski", (weights[:, None, ..., None] * v[None]).conj(), h)
    return squared_modulus(summed - jnp.einsum("skl,kil->ski", weights.conj(), mean)[None]).mean(0)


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
        both = others.outer.conj()[None], statistics.second_moment[None]
        traces = mean_products(system, *both)
        distortion = mean_products(system, *(jnp.diagonal(x, 0, 3, 4).real for x in both))
        aged = scale**2 * (a * jnp.maximum(traces.real, 0) + (1 - a) * distortion)
    fresh = LocalMoments(a**0.5 * scale * means.mean, scale**2 * variance, root(power))
    return Expectations(fresh, aged, ratio(others.power, power))
