"""Means over channel draws, and how those of several chunks of draws combine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from cf_jax.numerics.linalg import contract, scaled, squared_modulus


class Moments(NamedTuple):
    """The mean and variance of a gain `v^H h`, and any `others`, which are plain means.

    At a high SNR the variance is far below the squared mean, so it is never found by subtraction.
    """

    mean: Complex[Array, "..."]
    variance: Float[Array, "..."]
    others: Any


def over_draws(gain: Complex[Array, "draw ..."], others: Any) -> Moments:
    """The moments of `gain` over its first axis."""
    mean = scaled(gain.sum(0), jnp.float32(1 / len(gain)))
    off = gain - mean[None]
    return Moments(mean, contract(off.conj(), off).real / len(gain), others)


def mean_outer(vectors: Complex[Array, "draw ... n ap"]) -> Complex[Array, "... n n ap"]:
    """The mean of `v v^H` at each AP."""
    total = contract(vectors[..., None, :], vectors[..., None, :, :].conj())
    return scaled(total, jnp.float32(1 / len(vectors)))


def pooled(each: Moments) -> Moments:
    """One from equal chunks that are stacked along the first axis."""
    if len(each.mean) == 1:
        return jax.tree.map(lambda x: x[0], each)
    whole = over_draws(each.mean, jax.tree.map(lambda x: x.mean(0), each.others))
    return whole._replace(variance=whole.variance + each.variance.mean(0))


def merged(total: Moments, new: Moments, count: Array) -> Moments:
    """`total` of `count` chunks, with one more (Chan's update)."""
    share = 1 / (count.astype(jnp.float32) + 1)
    both = jax.tree.map(lambda old, fresh: (1 - share) * old + share * fresh, total, new)
    apart = share * (1 - share) * squared_modulus(new.mean - total.mean)
    # As a step from the old mean, so that a gain that never varies gathers no rounding error.
    mean = total.mean + scaled(new.mean - total.mean, share)
    return Moments(mean, both.variance + apart, both.others)
