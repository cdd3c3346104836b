"""Linear algebra on many small complex matrices, with the batch on the last axes.

With the batch last, XLA turns each step into wide vector code on any device. It also keeps us
clear of batched LAPACK calls, which can deadlock XLA:CPU when two run side by side.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from cf_jax.numerics.fusion import apart as apart
from cf_jax.numerics.fusion import greatest as greatest
from cf_jax.numerics.fusion import materialised as materialised

T = TypeVar("T")

# XLA:CPU vectorises a sum of products only while the sum is short.
_TERMS = 16
# Raises each diagonal just past its rounding error, so that the matrix stays positive definite.
LOADING = 1e-6


def lift(array: Any, ndim: int) -> Array:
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
    return sum(map(materialised, parts[1:]), materialised(parts[0])) if parts[1:] else parts[0]


def matmul(
    left: Complex[Array, "m n *batch"], right: Complex[Array, "n p *batch"]
) -> Complex[Array, "m p *batch"]:
    """The product of each pair of matrices."""
    if len(right) > 3 * _TERMS:
        return jnp.einsum("mn...,np...->mp...", left, right)
    return contract(left.swapaxes(0, 1)[:, :, None], right[:, None])


def packed(left: Array, right: Array, axis: int) -> tuple[Array, Array]:
    """Real factors whose product over `axis`, now twice as long, is Re + Im of `left^H right`.

    That sum holds all of a Hermitian product, for half the work. `unpacked` takes it apart.
    """
    return (
        jnp.concatenate([left.real, left.imag], axis),
        jnp.concatenate([right.real + right.imag, right.imag - right.real], axis),
    )


def unpacked(block: Array, opposite: Array) -> Array:
    """A block of a Hermitian matrix, from it and the block across the diagonal, both packed."""
    mirrored = opposite.swapaxes(0, 1)
    return lax.complex((block + mirrored) / 2, (block - mirrored) / 2)


def scaled(values: Array, scale: Array) -> Array:
    """Complex `values` times a real `scale`, without the work of a complex product."""
    return lax.complex(values.real * scale, values.imag * scale)


def loaded(matrix: Complex[Array, "n n *batch"]) -> Complex[Array, "n n *batch"]:
    """`matrix` with its diagonal raised past rounding error."""
    return scaled(matrix, lift(1 + LOADING * np.eye(len(matrix), dtype=np.float32), matrix.ndim))


def whitener(matrix: Complex[Array, "n n *batch"]) -> Complex[Array, "n n *batch"]:
    """`W = C^-1`, with `C` the lower Cholesky factor, so that `W^H W` is the matrix's inverse.

    A row whose pivot is not positive is left out. The matrix should be `loaded`.
    """
    index = np.arange(len(matrix), dtype=np.uint32)
    columns, lower = lift(index, matrix.ndim - 1), lift(index[:, None] >= index, matrix.ndim)

    # As `factor` with the identity, in half the space: W is below the diagonal, and C^H above it.
    def add_row(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, column = state
        known = jnp.where(lower | (columns >= j)[None], done, 0)
        row = jnp.where(columns >= j, at(matrix, j), 0) - contract(column[:, None].conj(), known)
        pivot = at(row, j).real
        scale = lax.rsqrt(jnp.where(pivot <= 0, jnp.inf, pivot))
        new = scaled(jnp.where(columns == j, 1, row), scale[None])
        done = lax.dynamic_update_index_in_dim(done, new, j, 0)
        return done, at(done, j + 1, axis=1)

    empty = jnp.zeros_like(matrix)
    return jnp.where(lower, _repeat(len(matrix), add_row, (empty, empty[:, 0]))[0], 0)


def solve(
    matrix: Complex[Array, "n n *batch"], rhs: Complex[Array, "n r *batch"]
) -> Complex[Array, "n r *batch"]:
    """`matrix^-1 rhs`, for small Hermitian positive definite matrices. See also `tiles`."""
    size, rows = len(matrix), factor(loaded(matrix), rhs)
    known = rows[:, size:]

    def add_row(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, weights = state
        j = size - 1 - step
        pivot = at(weights, j).real
        scale = 1 / jnp.where(pivot == 0, jnp.inf, pivot)
        row = scaled(at(known, j) - contract(weights[:, None], done), scale[None])
        return lax.dynamic_update_index_in_dim(done, row, j, 0), at(rows, j - 1)[:size]

    return _repeat(size, add_row, (jnp.zeros_like(known), rows[-1, :size]))[0]


def factor(matrix: Array, rhs: Array) -> Array:
    """`[C^H | C^-1 rhs]`, row by row. A row whose pivot is not positive is left out."""
    rows = jnp.concatenate([matrix, rhs], axis=1)

    # The next column rides in the loop's state: sliced inside the sum, it would stop vectorising.
    def add_row(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, column = state
        row = at(rows, j) - contract(column[:, None].conj(), done)
        pivot = at(row, j).real
        scale = lax.rsqrt(jnp.where(pivot <= 0, jnp.inf, pivot))
        done = lax.dynamic_update_index_in_dim(done, scaled(row, scale[None]), j, 0)
        return done, at(done, j + 1, axis=1)

    empty = jnp.zeros_like(rows)
    return _repeat(len(rows), add_row, (empty, empty[:, 0]))[0]


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along `axis`, for an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _repeat(count: int, body: Callable[[Array, T], T], state: T) -> T:
    """A loop whose counter is unsigned, which spares each slice a test for a negative index."""
    return lax.fori_loop(np.uint32(0), np.uint32(count), body, state)
