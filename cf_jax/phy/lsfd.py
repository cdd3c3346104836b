"""Large-scale fading decoding (LSFD): the weights with which the CPU sums the APs' estimates of a
UE's signal (textbook, section 5.4)."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from cf_jax.numerics.batching import batch_max
from cf_jax.numerics.linalg import identity_like, scaled, squared_modulus
from cf_jax.numerics.safe import inverse_root
from cf_jax.numerics.tiles import solve_each
from cf_jax.phy.combiners import neighbours
from cf_jax.phy.expectations import LocalMoments
from cf_jax.system import System

T = TypeVar("T")


def lsfd_weights(
    system: System, moments: LocalMoments, uplink_mw: Float[Array, " ue"]
) -> Complex[Array, "ue ap"]:
    """Optimal (equation 5.30), near-optimal (5.41) or no weights. They have unit norm, so that
    the noise is 1."""
    if system.lsfd == "none":
        weights = moments.norm + 0j
    else:
        counted = neighbours(moments.norm > 0) if system.lsfd == "near_optimal" else 1
        weights = _best_weights(system, moments, uplink_mw[None] * counted)
    largest = lax.stop_gradient(jnp.abs(weights).max(1, keepdims=True))
    weights = scaled(weights, 1 / jnp.where(largest > 0, largest, 1))
    return scaled(weights, inverse_root(squared_modulus(weights).sum(1, keepdims=True)))


def _best_weights(system: System, moments: LocalMoments, power_mw: Array) -> Array:
    """a_k = (diag(1 + sum_i p_i Var g_ki) + sum_{i != k} p_i E g_ki E g_ki^H)^-1 E g_kk.

    The second sum has a term for each co-pilot UE, so Woodbury's identity leaves a system of
    that size and not one of the cluster's.
    """
    num_ues = len(moments.mean)
    power_mw, own = jnp.broadcast_to(power_mw, (num_ues,) * 2), jnp.arange(num_ues)
    level = lax.rsqrt(1 + jnp.einsum("kil,ki->kl", moments.variance, power_mw))
    wanted = scaled(moments.mean[own, own], level)
    copilots = (own[:, None] != own[None]) & (
        True if moments.coherent is None else moments.coherent
    )

    def among(capacity: int) -> Array:
        live, others = lax.top_k(copilots.astype(jnp.float32), capacity)
        their_mw = live * jnp.take_along_axis(power_mw, others, 1)
        factor = (their_mw * inverse_root(their_mw))[..., None] * level[:, None]
        columns = scaled(moments.mean[own[:, None], others], factor)
        gram = jnp.einsum("kil,kjl->ijk", columns.conj(), columns)
        overlap = jnp.einsum("kil,kl->ik", columns.conj(), wanted)
        taken = solve_each(gram + identity_like(gram), overlap)
        return scaled(wanted - jnp.einsum("kil,ik->kl", columns, taken), level)

    return with_copilots(system, moments, among)


def with_copilots(system: System, moments: LocalMoments, function: Callable[[int], T]) -> T:
    """`function` of a bound on how many UEs one UE meets coherently. It sets a shape, so it is
    twice the mean number on a pilot where that holds, and all UEs where not."""
    num_ues = len(moments.mean)
    usual = 2 * math.ceil(num_ues / system.pilot_symbols)
    if moments.coherent is None or num_ues <= max(usual, 12):
        return function(num_ues)
    crowded = batch_max(moments.coherent.sum(1).max() - 1 > usual)
    return lax.cond(crowded, lambda: function(num_ues), lambda: function(usual))
