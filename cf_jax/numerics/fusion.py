"""Keeping XLA:CPU from fusing operations that are faster apart. Other devices get no branch.

XLA:CPU fuses a sum or a gather into its readers, which then redo it, and no longer in vector code.
It drops a plain barrier before it fuses, but it keeps a branch. On a GPU a branch would wait for
the host.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from cf_jax.numerics.batching import by_platform


def materialised(array: Array) -> Array:
    """`array`, computed once and stored."""
    return _stored.bind(jnp.asarray(array), barrier=False)


def apart(compute: Callable[[], Array]) -> Array:
    """`materialised(compute())`, without the copy that that takes."""
    compute = jax.jit(compute)
    return by_platform(partial(_in_a_branch, compute), compute)


def greatest(values: Array, axis: int | None = None) -> Array:
    """`max`, which keeps the axis. JAX finds its derivative by equality, and so gets NaN where XLA
    computes `values` twice and rounds the two differently. Any device may do that."""
    return _stored.bind(jnp.asarray(values), barrier=True).max(axis, keepdims=axis is not None)


def _in_a_branch(compute: Callable[[], Array]) -> Array:
    always, like = lax.optimization_barrier(jnp.bool_(True)), jax.eval_shape(compute)
    return lax.cond(always, compute, lambda: jnp.zeros(like.shape, like.dtype))


# The identity, as a primitive: each platform then lowers it in its own way.
_stored = Primitive("materialised")
_stored.def_impl(lambda array, barrier: array)
_stored.def_abstract_eval(lambda array, barrier: array)
batching.defvectorized(_stored)
ad.deflinear2(_stored, lambda cotangent, _, barrier: [_stored.bind(cotangent, barrier=barrier)])
mlir.register_lowering(
    _stored, mlir.lower_fun(lambda x, barrier: lax.optimization_barrier(x) if barrier else x, False)
)
mlir.register_lowering(
    _stored, mlir.lower_fun(lambda x, barrier: _in_a_branch(lambda: x), False), platform="cpu"
)
