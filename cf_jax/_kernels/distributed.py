"""Distributed operation: from each AP's statistics to the SINR (textbook, sections 5.4 and 6.2).

Let g_kil = v_kl^H h_il, for a local combiner of unit mean power. Channels at different APs are
independent, so for any weights a_kl on a UE's APs

    E|sum_l a_kl^* g_kil|^2 = |sum_l a_kl^* E g_kil|^2 + sum_l |a_kl|^2 Var g_kil.

On the uplink the weights are those of large-scale fading decoding (LSFD). On the downlink they are
the roots of the shares of the UE's power.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from cf_jax._kernels.draws import CsiStatistics
from cf_jax._kernels.local_combining import traces
from cf_jax.errors import InputError
from cf_jax.limits import MAX_LOCAL_ENTRIES, too_large_to_solve
from cf_jax.numerics.batching import batch_max
from cf_jax.numerics.linalg import identity_like, scaled, squared_modulus
from cf_jax.numerics.moments import Moments, unit_power_factors
from cf_jax.numerics.tiles import solve_each
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.combiners import neighbours
from cf_jax.phy.sinr import Link
from cf_jax.system import System


class LocalMoments(NamedTuple):
    """The moments of `g_kil`, which are zero where AP l does not serve UE k."""

    mean: Complex[Array, "ue other ap"]
    variance: Float[Array, "ue other ap"]
    norm: Float[Array, "ue ap"]  # the rms norm that the textbook's combiner has; 0 if it has none
    coherent: Bool[Array, "ue other"]  # where the mean can be other than zero


class Local(NamedTuple):
    """The moments of the combiners, and of the precoders."""

    uplink: LocalMoments
    downlink: LocalMoments


def check_pairs(num_ues: int, num_aps: int) -> None:
    """Refuse a network whose `LocalMoments` would not fit."""
    if too_large_to_solve("distributed", num_ues, num_aps):
        raise InputError(
            f"UEs^2 x APs is {num_ues**2 * num_aps:,}, past the limit of {MAX_LOCAL_ENTRIES:,} for "
            "network-wide powers in distributed operation: use edge-local, or textbook-dcc with "
            "the scalable rule"
        )


def coherent_pairs(pilot: Array, mean: Array | None) -> Bool[Array, "ue other"]:
    """Without a line of sight, another pilot's signal has a uniform phase and so no mean."""
    return (pilot[:, None] == pilot[None]) | (mean is not None)


def local_moments(csi: CsiStatistics, drawn: Moments) -> LocalMoments:
    """From the moments of the estimates, with a row for each UE."""
    coherent = coherent_pairs(csi.pilot, csi.mean)
    return LocalMoments(*at_unit_power(csi, drawn, coherent[..., None]), coherent)


def at_unit_power(
    csi: CsiStatistics, drawn: Moments, coherent: Bool[Array, "row other #ap"]
) -> tuple[Array, Array, Array]:
    """Add the estimation errors, and scale to unit power. Gives the mean, variance and norm."""
    outer, scale = drawn.others
    power = jnp.trace(outer, axis1=1, axis2=2).real
    factor = unit_power_factors(power)
    noise = jnp.where(coherent, 0, squared_modulus(drawn.mean))
    variance = drawn.variance + noise + traces(jnp.moveaxis(outer, 0, 2), csi.error)
    return (
        scaled(drawn.mean, factor[:, None] * coherent),
        variance * factor[:, None] ** 2,
        power * factor / jnp.where(scale > 0, scale, 1),
    )


@full_precision
def uplink_link(system: System, local: Local, uplink_mw: Float[Array, " ue"]) -> Link:
    """The uplink's problem, with the weights that `system.lsfd` makes for these powers."""
    weights = lsfd_weights(system, local.uplink, uplink_mw)
    signal, coupling = _weighted(local.uplink, weights)
    return Link(signal, coupling, jnp.eye(len(signal), dtype=jnp.float32) / system.uplink_max_mw)


@full_precision
def downlink_link(system: System, local: Local, share: Float[Array, "ue ap"]) -> Link:
    """The downlink's problem, when AP l spends `share[k, l]` of UE k's power."""
    share = share * (local.downlink.norm > 0)
    signal, coupling = _weighted(local.downlink, share * unit_power_factors(share) + 0j)
    return Link(signal, coupling.T, share.T / system.ap_max_mw)


def root_share(gain: Float[Array, "ue ap"], serves: Bool[Array, "ue ap"]) -> Float[Array, "ue ap"]:
    """Each UE's power split among its APs in proportion to the root of the gain."""
    root = gain * unit_power_factors(gain) * serves
    return root / jnp.maximum(root.sum(1, keepdims=True), 1e-15)


def _weighted(moments: LocalMoments, weights: Complex[Array, "ue ap"]) -> tuple[Array, Array]:
    mean = jnp.einsum("kil,kl->ki", moments.mean, weights.conj())
    return link_terms(mean, jnp.einsum("kil,kl->ki", moments.variance, squared_modulus(weights)))


def link_terms(
    mean: Complex[Array, "ue other"], variance: Float[Array, "ue other"]
) -> tuple[Array, Array]:
    """The signal and the coupling, from the moments of each UE's weighted sum over its APs."""
    coherent = squared_modulus(mean)
    return jnp.diagonal(coherent), variance + jnp.where(jnp.eye(len(mean), dtype=bool), 0, coherent)


def lsfd_weights(
    system: System, moments: LocalMoments, uplink_mw: Float[Array, " ue"]
) -> Complex[Array, "ue ap"]:
    """Weights of unit norm, so that the noise is 1."""
    if system.lsfd == "none":
        weights = moments.norm + 0j
    else:
        counted = neighbours(moments.norm > 0) if system.lsfd == "near_optimal" else 1
        weights = _best_weights(system, moments, uplink_mw[None] * counted)
    largest = lax.stop_gradient(jnp.abs(weights).max(1, keepdims=True))
    weights = scaled(weights, 1 / jnp.where(largest > 0, largest, 1))
    return scaled(weights, unit_power_factors(squared_modulus(weights).sum(1, keepdims=True)))


def _best_weights(system: System, moments: LocalMoments, power_mw: Array) -> Array:
    """a_k = (diag(1 + sum_i p_i Var g_ki) + sum_{i != k} p_i E g_ki E g_ki^H)^-1 E g_kk.

    The second sum has a term for each UE on k's pilot, so Woodbury's identity leaves a system of
    that size and not one of the cluster's.
    """
    num_ues = len(moments.mean)
    power_mw, own = jnp.broadcast_to(power_mw, (num_ues,) * 2), jnp.arange(num_ues)
    level = lax.rsqrt(1 + jnp.einsum("kil,ki->kl", moments.variance, power_mw))
    wanted = scaled(moments.mean[own, own], level)
    copilots = moments.coherent & (own[:, None] != own[None])

    def among(capacity: int) -> Array:
        live, others = lax.top_k(copilots.astype(jnp.float32), capacity)
        their_mw = live * jnp.take_along_axis(power_mw, others, 1)
        factor = (their_mw * unit_power_factors(their_mw))[..., None] * level[:, None]
        columns = scaled(moments.mean[own[:, None], others], factor)
        gram = jnp.einsum("kil,kjl->ijk", columns.conj(), columns)
        overlap = jnp.einsum("kil,kl->ik", columns.conj(), wanted)
        taken = solve_each(gram + identity_like(gram), overlap)
        return scaled(wanted - jnp.einsum("kil,ik->kl", columns, taken), level)

    usual = 2 * math.ceil(num_ues / system.pilot_symbols)
    if num_ues <= max(usual, 12):
        return among(num_ues)
    crowded = batch_max(copilots.sum(1).max() > usual)
    return lax.cond(crowded, lambda: among(num_ues), lambda: among(usual))
