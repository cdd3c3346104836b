"""Small tools for tracing and precision that the whole simulator shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from cf_jax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any value is hidden by `jit` or `vmap`, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Multiply matrices in true float32, which TPUs and recent GPUs do only when asked."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def check_array(name: str, value: Any, shape: tuple[int, ...], kind: str, most: Any = None) -> Any:
    """`value` as an array of this shape and kind, from 0 to `most`. Traced values go unchecked."""
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if value.shape != shape:
        raise InputError(f"{name} must have shape {shape} here; got {value.shape}")
    if isinstance(value, np.ndarray):
        most = None if is_traced(most) else most
        whole = kind != "float32"
        bad = ~((value >= 0) & (value <= (np.finfo(np.float32).max if most is None else most)))
        if bad.any() or (whole and (bad := value % 1 != 0).any()):
            numbers = "whole numbers" if whole else "finite numbers"
            top = None if most is None else np.broadcast_to(most, shape)[bad][0]
            bounds = "0 or more" if top is None else f"from 0 to {top:.5g}"
            raise InputError(f"{name} must hold {numbers}, {bounds}; got {value[bad][0]}")
    return value.astype(kind)
