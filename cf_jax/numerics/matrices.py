"""Hermitian positive definite matrices on the last two axes, as NumPy has them.

`jnp.linalg` would do, but two batched LAPACK calls can deadlock XLA:CPU. So many small matrices go
through `linalg`, and large ones through LAPACK one by one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex

from cf_jax.numerics import linalg
from cf_jax.numerics.batching import by_platform, differentiated_as

Matrices = Complex[Array, "*batch n n"]
_SMALL = 16


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return matrix.swapaxes(-1, -2).conj()


def diagonal_matrix(values: Array) -> Array:
    """A matrix with each row of `values` on its diagonal."""
    identity = jnp.eye(values.shape[-1], dtype=values.dtype)
    return values[..., None] * jnp.broadcast_to(identity, (*values.shape, len(identity)))


def identity_like(matrix: Array) -> Array:
    """The identity, in the shape of `matrix`."""
    return diagonal_matrix(jnp.ones(matrix.shape[:-1], matrix.dtype))


def outer(vector: Array) -> Array:
    """`x x^H` for each vector."""
    return vector[..., :, None] * vector[..., None, :].conj()


def times(matrix: Matrices, vector: Complex[Array, "*batch n"]) -> Complex[Array, "*batch n"]:
    """Each matrix times its vector."""
    if vector.shape[-1] > _SMALL:
        return jnp.einsum("...mn,...n->...m", matrix, vector)
    return (matrix * vector[..., None, :]).sum(-1)


def inner_products(left: Array, right: Array) -> Complex[Array, "draw k i"]:
    """`left[:, draw, k]^H right[:, draw, i]`."""
    if len(left) > _SMALL:
        return jnp.einsum("ndk,ndi->dki", left.conj(), right)
    return linalg.materialised((left.conj()[..., None] * right[:, :, None]).sum(0))


def solve(matrix: Matrices, rhs: Complex[Array, "*batch n r"]) -> Complex[Array, "*batch n r"]:
    """`matrix^-1 rhs`."""
    if _are_many_and_small(matrix):
        return _batch_first(linalg.solve(_batch_last(matrix), _batch_last(rhs)))
    matrix = _loaded(matrix)

    def solved(b: Array) -> Array:
        return _singly(_by_cholesky, sequential_vmap(_by_cholesky), matrix, b)

    return lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        rhs,
        lambda _, b: solved(b),
        lambda _, b: solved(b.conj()).conj(),
    )


def inverse(matrix: Matrices) -> Matrices:
    """`matrix^-1`."""
    return solve(matrix, identity_like(matrix))


def square_root(matrix: Matrices) -> Matrices:
    """A Cholesky factor `A`, with `A A^H = matrix`. Rows and columns of the matrix may be zero."""
    if _are_many_and_small(matrix):
        small = linalg.loaded(_batch_last(matrix))
        return adjoint(_batch_first(linalg.factor(small, small[:, :0])))
    empty = jnp.diagonal(matrix, 0, -2, -1).real == 0
    filled = _loaded(matrix) + diagonal_matrix(empty.astype(matrix.dtype))
    in_turn = differentiated_as(jnp.linalg.cholesky, sequential_vmap(jnp.linalg.cholesky))
    return _singly(jnp.linalg.cholesky, in_turn, filled) * ~empty[..., None]


def _are_many_and_small(matrix: Array) -> bool:
    return matrix.ndim > 2 and matrix.shape[-1] <= _SMALL


def _batch_last(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (-2, -1), (0, 1))


def _batch_first(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def _loaded(matrix: Array) -> Array:
    """With the diagonal raised past the rounding error, which grows with the size."""
    loading = linalg.LOADING * max(matrix.shape[-1] / _SMALL, 1)
    return matrix * (1 + loading * identity_like(matrix.real))


def _by_cholesky(matrix: Array, rhs: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), rhs)


def _singly(plain: Callable[..., Array], in_turn: Callable[..., Array], *arrays: Array) -> Array:
    for _ in arrays[0].shape[:-2]:
        plain, in_turn = jax.vmap(plain), jax.vmap(in_turn)
    return by_platform(in_turn, plain, *arrays)
