"""Loops for a CPU and batches for an accelerator, chosen by the platform being lowered for.

A CPU is quickest on pieces that fit its cache, one after another. An accelerator wants as much at
once as its memory holds.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

T = TypeVar("T")


@custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, or its maximum over a `vmap`. A `switch` on it runs one branch, not all."""
    return value


@batch_max.def_vmap
def _(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(0)), False


@dataclass(frozen=True)
class Device:
    """How many numbers a piece of work may hold at once. With none, it goes item by item."""

    entries: int

    def width(self, count: int, entries_each: int) -> int:
        """How many of `count` items to take at once. It divides `count`."""
        most = max(self.entries // entries_each, 1)
        return max(n for n in range(1, min(count, most) + 1) if count % n == 0)

    def map(self, function: Callable[[Any], T], items: Any, entries_each: int) -> T:
        """`function` of each item, stacked."""
        count = len(jax.tree.leaves(items)[0])
        if count == 1:
            only = function(jax.tree.map(lambda x: x[0], items))
            return jax.tree.map(lambda x: x[None], only)
        most = self.entries // entries_each
        if most >= count:
            return jax.vmap(function)(items)
        return lax.map(function, items, batch_size=most if most > 1 else None)

    def map_reusing(
        self, function: Callable[[Any, Any], tuple[Any, T]], scratch: Any, items: Any, entries: int
    ) -> T:
        """`map`, for a function that takes and returns a `scratch` whose content does not matter.
        Item by item, it is then cleared only once."""
        if self.entries < 2 * entries:
            return lax.scan(function, scratch, items)[1]
        return self.map(lambda item: function(scratch, item)[1], items, entries)


# For one network. `compare` and `train` take 32 or more at once.
CPU, ACCELERATOR = Device(0), Device(2**22)


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """`on_cpu(*args)` in a program for a CPU, and `elsewhere(*args)` in any other."""
    return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)


def on_device(function: Callable[..., T], *args: Any) -> T:
    """`function(device, *args)`. Under `vmap` a CPU also takes the networks one by one."""
    on_cpu = functools.partial(function, CPU)
    # `custom_vmap` has no reverse mode, so derivatives go through the plain function.
    in_turn = differentiated_as(on_cpu, sequential_vmap(on_cpu))
    return by_platform(in_turn, functools.partial(function, ACCELERATOR), *args)


def one_at_a_time(function: Callable[[Any], T], batch: Any) -> T:
    """Map a function that calls LAPACK: singly on a CPU, where a batch could deadlock."""
    traced_once = jax.jit(function)
    return by_platform(functools.partial(lax.map, traced_once), jax.vmap(traced_once), batch)


def block_by_block(function: Callable[[Array], T], count: int, most: int) -> T:
    """`function(arange(count))`, at most `most` indices at a time. Each result has a row for each
    index."""
    blocks = math.ceil(count / most)
    if blocks == 1:
        return function(jnp.arange(count))
    # Repeating the last index gives every block one shape, and so one compilation.
    index = jnp.pad(jnp.arange(count), (0, -count % blocks), "edge").reshape(blocks, -1)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], lax.map(function, index))


def in_cached_blocks(function: Callable[[Array], T], count: int, most: int) -> T:
    """`block_by_block` on a CPU, and all at once elsewhere."""
    if count <= most:
        return function(jnp.arange(count))
    return by_platform(
        lambda: block_by_block(function, count, most), lambda: function(jnp.arange(count))
    )


def largest(values: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`, for a result that will be sliced: XLA:CPU would then sort each whole row."""
    best, index = lax.top_k(values, count)
    # One barrier around both aborts XLA on several devices.
    return lax.optimization_barrier(best), lax.optimization_barrier(index)


def differentiated_as(plain: Callable[..., T], quick: Callable[..., T]) -> Callable[..., T]:
    """`quick`, with the derivative of `plain`, which gives the same values."""

    def derivative(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
        # Only what varies is differentiated, so a gradient in the powers skips the simulation.
        varied = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

        def of_varied(values: dict[int, Array]) -> T:
            return plain(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (varied,))

    function = jax.custom_jvp(lambda *args: quick(*args))
    function.defjvp(derivative, symbolic_zeros=True)
    return function
