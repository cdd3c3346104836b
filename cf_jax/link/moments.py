"""Sums over channel draws, from which every expectation in the SINR follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from cf_jax.numerics.linalg import contract, squared_modulus
from cf_jax.system import System


class Moments(NamedTuple):
    """Sums for one UE's combiner `v`, or with a leading axis for each UE's.

    The `kind` axis holds `v` itself and, if the precoder is normalised in each draw, `v / |v|`.
    """

    own: Complex[Array, "*ue kind"]  # v^H h_k
    spread: Float[Array, "*ue kind"]  # |v^H h_k - its mean|^2
    cross: Float[Array, "*ue kind other"]  # |v^H h_i|^2
    outer: Complex[Array, "*ue kind ap n n"]  # v_l v_l^H


def moments(
    system: System,
    combiners: Complex[Array, "ue ap n draw"],
    estimates: Complex[Array, "other ap n draw"],
    ue: Array,
    counted: Float[Array, " draw"],
) -> Moments:
    """The sums for UEs `ue` over the draws that are `counted`; the others' estimates are zero."""
    flat, heard = (x.reshape(len(x), -1, x.shape[-1]) for x in (combiners, estimates))
    if len(flat) > 1 and flat.size * len(heard) <= 2**14 * len(counted):
        gains = contract(flat.swapaxes(0, 1)[:, :, None].conj(), heard.swapaxes(0, 1)[:, None])
    else:
        gains = jnp.einsum("kmd,imd->kid", flat.conj(), heard)
    weights = [jnp.ones((len(flat), len(counted)), jnp.float32)]
    if system.precoder == "per_draw":
        power = squared_modulus(flat).sum(1)
        weights.append(jnp.where(power > 0, 1 / jnp.where(power > 0, power, 1), 0))
    weight = jnp.stack(weights, axis=1)
    own = gains[jnp.arange(len(ue)), ue][:, None] * jnp.sqrt(weight)
    mean = own.sum(-1, keepdims=True) / counted.sum()
    weighted = combiners[:, None] * weight[:, :, None, None]
    return Moments(
        own=own.sum(-1),
        spread=squared_modulus(own - mean) @ counted,
        cross=jnp.einsum("kid,kwd->kwi", squared_modulus(gains), weight),
        outer=jnp.einsum("kwlmd,klnd->kwlmn", weighted, combiners.conj()),
    )


def merged(first: Moments, first_count: Array, second: Moments, second_count: Array) -> Moments:
    """Both sums as one. The spread stays a sum of squares about its mean (Chan's update)."""
    shift = first.own / jnp.maximum(first_count, 1) - second.own / second_count
    weight = first_count * second_count / (first_count + second_count)
    total = Moments(*(a + b for a, b in zip(first, second, strict=True)))
    return total._replace(spread=total.spread + weight * squared_modulus(shift))
