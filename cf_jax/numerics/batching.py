"""How the simulator behaves under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

T = TypeVar("T")


@custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, or its maximum over a `vmap`. A `switch` on it runs one branch, not all."""
    return value


@batch_max.def_vmap
def _(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(0)), False


def in_turn_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap` on a CPU, take the networks one by one.

    One network's draws fit in the cache, where a whole batch's do not, and memory stays flat.
    An accelerator wants the whole batch at once, and gets it.
    """
    if jax.default_backend() != "cpu":
        return function
    mapped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    # `custom_vmap` has no reverse mode, so derivatives go through the plain function.
    mapped.defjvp(functools.partial(jax.jvp, function))
    return mapped
