"""Linear algebra on many small complex matrices, with the batch on the last axes.

With the batch last, XLA turns each step into wide vector code on any device. It also keeps us
clear of batched LAPACK calls, which can deadlock XLA:CPU when two run side by side.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex

T = TypeVar("T")

# XLA:CPU vectorises a sum of products only while the sum is short.
_TERMS = 16
# Past this size LAPACK is as quick, and compiles at once.
_LARGEST_IN_BATCH = 32
# Raises each diagonal just past its rounding error, so that the matrix stays positive definite.
_LOADING = 1e-6


def lift(array: Array, ndim: int) -> Array:
    """`array` with unit axes appended, to broadcast against a batch."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def identity_like(matrix: Array) -> Array:
    """The identity, shaped to broadcast against `matrix`."""
    return lift(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.ndim)


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return matrix.swapaxes(0, 1).conj()


def squared_modulus(values: Array) -> Array:
    """`|z|^2`, without the square root that `abs` takes."""
    return values.real**2 + values.imag**2


def contract(left: Array, right: Array) -> Array:
    """The sum over the first axis of `left * right`."""
    parts = [
        (left[start : start + _TERMS] * right[start : start + _TERMS]).sum(0)
        for start in range(0, len(left), _TERMS)
    ]
    return sum(parts[1:], parts[0])


def matmul(
    left: Complex[Array, "m n *batch"], right: Complex[Array, "n p *batch"]
) -> Complex[Array, "m p *batch"]:
    """The product of each pair of matrices."""
    if len(right) > 2 * _TERMS:
        return jnp.einsum("mn...,np...->mp...", left, right)
    return contract(left.swapaxes(0, 1)[:, :, None], right[:, None])


def solve(
    matrix: Complex[Array, "n n *batch"],
    rhs: Complex[Array, "n r *batch"],
    keep: Bool[Array, " n"] | None = None,
) -> Complex[Array, "n r *batch"]:
    """`matrix^-1 rhs`, for Hermitian positive definite matrices.

    With `keep`, only those rows and columns take part, and the solution's other rows are zero.
    """
    if len(matrix) > _LARGEST_IN_BATCH:
        if keep is not None:
            both = lift(keep[:, None] & keep[None], matrix.ndim)
            matrix, rhs = jnp.where(both, matrix, identity_like(matrix)), rhs * lift(keep, rhs.ndim)
        return _solve_in_turn(matrix, rhs)
    blocks: list[Array] = []
    for panel in reversed(_factor(matrix, rhs, keep)):
        blocks.insert(0, _substitute(panel, blocks, rhs.shape[1]))
    return jnp.concatenate(blocks)


def whiten(
    matrix: Complex[Array, "n n *batch"], rhs: Complex[Array, "n r *batch"]
) -> Complex[Array, "n r *batch"]:
    """`C^-1 rhs`, where `C` is the lower Cholesky factor of `matrix`."""
    return jnp.concatenate([panel[:, -rhs.shape[1] :] for panel in _factor(matrix, rhs, None)])


def _scaled(values: Array, scale: Array) -> Array:
    return lax.complex(values.real * scale, values.imag * scale)


def _factor(matrix: Array, rhs: Array, keep: Array | None) -> list[Array]:
    """The rows of `[C^H | C^-1 rhs]` in panels, each from its own diagonal block on."""
    size = len(matrix)
    # A row whose pivot is not positive is left out, so a negative diagonal drops it.
    diagonal = 1 + _LOADING if keep is None else jnp.where(keep, 1 + _LOADING, -1)[None]
    loading = lift(jnp.where(np.eye(size, dtype=bool), diagonal, 1).astype(jnp.float32), rhs.ndim)
    panels: list[Array] = []
    # Each panel is one compiled loop: wider ones compile sooner, narrower ones do less work.
    width = 4 if 24 < size <= _LARGEST_IN_BATCH else 8
    for start in range(0, size, width):
        here = slice(start, start + width)
        rows = jnp.concatenate(
            [_scaled(matrix[here, start:], loading[here, start:]), rhs[here]], axis=1
        )
        panels.append(_factor_panel(rows, panels))
    return panels


def _factor_panel(rows: Array, earlier: list[Array]) -> Array:
    width, length = rows.shape[:2]
    known = jnp.zeros_like(rows)
    for panel in earlier:
        above = panel[:, -length:]
        known = known + contract(above[:, :width, None].conj(), above[:, None])

    # The next column rides in the loop's state: sliced inside the sum, it would stop vectorising.
    # XLA:CPU keeps a body this short on one thread, and so in one core's cache.
    def add_row(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, column = state
        row = _at(rows, j) - _at(known, j) - contract(column[:, None].conj(), done)
        pivot = _at(row, j).real
        scale = lax.rsqrt(jnp.where(pivot <= 0, jnp.inf, pivot))
        done = lax.dynamic_update_index_in_dim(done, _scaled(row, scale[None]), j, 0)
        return done, _at(done, j + 1, axis=1)

    empty = jnp.zeros_like(rows)
    return _repeat(width, add_row, (empty, empty[:, 0]))[0]


def _substitute(panel: Array, later: list[Array], columns: int) -> Array:
    """Back substitution through one panel, given the solution's `later` blocks of rows."""
    width = len(panel)
    known = panel[:, -columns:]
    for count, block in enumerate(later, start=1):
        known = known - matmul(panel[:, count * width :][:, : len(block)], block)

    def add_row(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, weights = state
        j = width - 1 - step
        pivot = _at(weights, j).real
        scale = 1 / jnp.where(pivot == 0, jnp.inf, pivot)
        row = _scaled(_at(known, j) - contract(weights[:, None], done), scale[None])
        return lax.dynamic_update_index_in_dim(done, row, j, 0), _at(panel, j - 1)[:width]

    return _repeat(width, add_row, (jnp.zeros_like(known), panel[-1, :width]))[0]


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)


def _repeat(count: int, body: Callable[[Array, T], T], state: T) -> T:
    """A loop whose counter is unsigned, which spares each slice a test for a negative index."""
    return lax.fori_loop(np.uint32(0), np.uint32(count), body, state)


def _solve_in_turn(matrix: Array, rhs: Array) -> Array:
    def one(pair: tuple[Array, Array]) -> Array:
        # LAPACK has no floor under its pivots, so it needs more loading.
        loaded = pair[0] * (1 + 2 * _LOADING * identity_like(pair[0]))
        factor = lax.linalg.cholesky(loaded, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), pair[1])

    pairs = tuple(jnp.moveaxis(x.reshape(*x.shape[:2], -1), -1, 0) for x in (matrix, rhs))
    return jnp.moveaxis(one_at_a_time(one, pairs), 0, -1).reshape(rhs.shape)


def one_at_a_time(function: Callable[[Any], Array], batch: Any) -> Array:
    """Map a function that calls LAPACK: singly on a CPU, where a batch could deadlock."""
    return lax.map(function, batch) if jax.default_backend() == "cpu" else jax.vmap(function)(batch)
