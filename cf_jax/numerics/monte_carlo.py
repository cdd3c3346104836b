"""Means over channel realisations, a chunk at a time, in memory that does not grow with them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from cf_jax.numerics.batching import Device
from cf_jax.numerics.moments import Moments, merged, pooled
from cf_jax.numerics.sampling import Schedule

Means = tuple[Moments, ...]


def averaged(
    of_chunk: Callable[[Array, Array], Means],
    plan: Schedule,
    of_replicate: Callable[[Means], Any] | None = None,
    device: Device = Device(0),  # noqa: B008
    entries: int = 1,
) -> tuple[Means, Any]:
    """The mean of `of_chunk(replicate, chunk)`, and `of_replicate` of each replicate's own mean.

    A replicate holds so many `entries`, and the `device` takes as many at once as it has room for.
    """
    # A gradient keeps each chunk's result, and not its draws.
    of_chunk = jax.checkpoint(of_chunk)  # pyright: ignore[reportPrivateImportUsage]

    def one(replicate: Array) -> tuple[Means, Any]:
        means, _ = _running_mean(lambda chunk: (of_chunk(replicate, chunk), None), plan.chunks)
        return means, None if of_replicate is None else of_replicate(means)

    width = device.width(plan.replicates, entries)

    def several(index: Array) -> tuple[Means, Any]:
        means, scores = device.map(one, index * width + jnp.arange(width, dtype=jnp.int32), 1)
        return tuple(map(pooled, means)), scores

    means, scores = _running_mean(several, plan.replicates // width)
    return means, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), scores)


def _running_mean(part: Callable[[Array], tuple[Means, Any]], count: int) -> tuple[Means, Any]:
    """The mean of `count` equal parts in flat memory, and their other outputs stacked."""
    if count == 1:
        means, other = part(jnp.int32(0))
        return means, jax.tree.map(lambda x: x[None], other)
    # Through `jit`, so that finding the shapes and the loop trace it only once.
    part = jax.jit(part)

    def add(carry: tuple[Means, Array], _: None) -> tuple[tuple[Means, Array], Any]:
        total, index = carry
        means, other = part(index)
        total = tuple(merged(*pair, index) for pair in zip(total, means, strict=True))
        return (total, index + 1), other

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int32(0))[0])
    (means, _), others = lax.scan(add, (nothing, jnp.int32(0)), length=count)
    return means, others
