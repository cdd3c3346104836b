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
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from cf_jax.numerics.linalg import materialised, scaled

_MOST_DRAWS, _MOST_REPLICATES = 16, 32
_CHUNK_ENTRIES = 2**24
# How many orders of the strata there are to choose from.
_SHUFFLES = 2048


class Schedule(NamedTuple):
    """Each replicate has `chunks` of `size` draws, which are simulated a chunk at a time."""

    replicates: int
    chunks: int
    size: int


def schedule(draws: int, entries: int = 1, replicates: int = _MOST_REPLICATES) -> Schedule:
    """Equal replicates with at least `draws` in all. Full chunks fill the vector lanes, and are
    smaller only where draws of so many `entries` would take much memory."""
    size = min(draws, _MOST_DRAWS, max(_CHUNK_ENTRIES // entries, 1))
    chunks = math.ceil(draws / size)
    each = math.ceil(chunks / replicates)
    return Schedule(math.ceil(chunks / each), each, size)


class Orders(NamedTuple):
    """For each number, the order in which its draws visit the strata."""

    level: Float[Array, "draw *number"]  # of the modulus, from 0 to 1
    phasor: Complex[Array, "draw *number"]


@functools.cache
def _shuffles(size: int) -> np.ndarray:
    """From NumPy's frozen generator, so that a key always gives the same draws."""
    return (np.random.RandomState(0).rand(size, _SHUFFLES).argsort(0) / size).astype(np.float32)


def orders(size: int, shape: tuple[int, ...]) -> Orders:
    """Orders for an array of numbers. They repeat only far apart, where numbers do not interact."""
    table = _shuffles(size)
    index = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape[::-1]).T % _SHUFFLES
    phasors = np.exp(2j * np.pi * table[:, ::-1]).astype(np.complex64)
    return Orders(jnp.asarray(table)[:, index], jnp.asarray(phasors)[:, index])


def normal_chunk(
    key: PRNGKeyArray, plan: Schedule, visits: Orders, replicate: Array, chunk: Array
) -> Complex[Array, "draw *number"]:
    """One chunk's draws of independent standard complex normal numbers."""
    shape = 2, *visits.level.shape[1:]
    bits = jax.random.bits(jax.random.fold_in(key, replicate), shape, jnp.uint32)
    shift = (bits >> 9).astype(jnp.float32) / 2**23
    if plan.chunks > 1:
        # A replicate's chunks interleave their strata, each starting from a stratum of its own.
        scrambled = ((bits & 511) + 1) * (chunk.astype(jnp.uint32) + 1) * np.uint32(0x9E3779B1)
        scrambled = (scrambled ^ (scrambled >> 15)) * np.uint32(0x85EBCA6B)
        start = ((scrambled >> 16) % plan.size).astype(jnp.float32)
        shift = shift + (start + chunk / np.float32(plan.chunks)) / plan.size
    uniform = visits.level + shift[:1]
    modulus = jnp.sqrt(-jnp.log(1 - (uniform - jnp.floor(uniform))))
    turn = materialised(jnp.exp(np.complex64(2j * np.pi) * shift[1:]))
    return scaled(visits.phasor * turn, modulus)


def complex_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Plain independent CN(0, 1) numbers, by the Box-Muller transform.

    Random bits are the dearest part, so each number takes only 32: 22 for its modulus and 10 for
    its phase. Drawn flat, they compile in a fifth of the time.
    """
    bits = materialised(jax.random.bits(key, (math.prod(shape),), jnp.uint32))
    modulus = jnp.sqrt(-jnp.log(((bits >> 10).astype(jnp.float32) + 0.5) / 2**22))
    phasors = jnp.asarray(np.exp(2j * np.pi * np.arange(1024) / 1024), jnp.complex64)
    return materialised(scaled(phasors[bits & 1023], modulus)).reshape(shape)
