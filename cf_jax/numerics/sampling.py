"""Stratified complex normal draws, in independent replicates.

Within a replicate, the modulus and the phase of every number each take one value from each of
their equally likely strata, in an order of their own (a Latin hypercube). A uniform shift of each
makes every single draw exactly normal, so means stay unbiased. Their spread over the replicates
gives the error bar.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, PRNGKeyArray

_MOST_DRAWS, _MOST_REPLICATES = 16, 32
# How many orders of the strata there are to choose from.
_ORDERS = 2039


class Schedule(NamedTuple):
    """Each replicate has `chunks` of `size` draws, which are simulated a chunk at a time."""

    replicates: int
    chunks: int
    size: int


def schedule(draws: int) -> Schedule:
    """Equal replicates with at least `draws` in all."""
    chunks = math.ceil(draws / _MOST_DRAWS)
    replicates = min(max(chunks, 2), _MOST_REPLICATES)
    each = math.ceil(chunks / replicates)
    return Schedule(replicates, each, math.ceil(draws / (replicates * each)))


@functools.cache
def _orders(size: int) -> np.ndarray:
    """Shuffled strata, from NumPy's frozen generator so that a key always gives the same draws."""
    ranks = np.random.RandomState(0).rand(size, _ORDERS).argsort(0)
    return (ranks / size).astype(np.float32)


def normal_chunk(
    key: PRNGKeyArray, plan: Schedule, replicate: Array, chunk: Array, count: int
) -> Complex[Array, "draw count"]:
    """One chunk's draws of `count` independent standard complex normal numbers."""
    bits = jax.random.bits(jax.random.fold_in(key, replicate), (2, count), jnp.uint32)
    # A replicate's chunks interleave their strata.
    shift = (bits >> 8).astype(jnp.float32) / 2**24 + chunk / np.float32(plan.chunks * plan.size)
    first = (bits[:, 0] % _ORDERS + chunk.astype(jnp.uint32) * 617) % _ORDERS

    def ordered(table: np.ndarray, start: Array) -> Array:
        repeated = jnp.tile(table, (1, count // _ORDERS + 2))
        return lax.dynamic_slice_in_dim(repeated, start, count, axis=1)

    orders = _orders(plan.size)
    uniform = ordered(orders, first[0]) + shift[:1]
    modulus = jnp.sqrt(-jnp.log(1 - (uniform - jnp.floor(uniform))))
    turns = np.exp(2j * np.pi * np.roll(orders, 1, 0)[:, ::-1]).astype(np.complex64)
    angle = np.float32(2 * np.pi) * shift[1:]
    phasor = ordered(turns, first[1]) * lax.complex(jnp.cos(angle), jnp.sin(angle))
    return lax.complex(phasor.real * modulus, phasor.imag * modulus)
