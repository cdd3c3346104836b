"""Many Hermitian systems of any size, solved a square tile at a time.

The loops over tiles have bounds that are data. So one short program serves every size, it compiles
quickly, and its work follows the size that is in use and not the room that is kept for it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from cf_jax.numerics.batching import one_at_a_time
from cf_jax.numerics.linalg import (
    LOADING,
    adjoint,
    at,
    factor,
    identity_like,
    lift,
    loaded,
    matmul,
    solve,
)

TILE = 8
# Up to here one tile is quickest, and past there LAPACK is.
_ONE_TILE, _MOST_IN_TILES = 12, 64

Tile = Complex[Array, "row column batch"]


def solve_tiles(
    tile: Callable[[Array, Array], Tile], rhs: Complex[Array, "tile row batch"], count: Array
) -> Complex[Array, "tile row batch"]:
    """Solve the leading `count` by `count` tiles of a positive definite matrix, by Cholesky.

    `tile(i, j)` gives the matrix's tiles, for `i <= j`. Rows past `count` are returned as they are.
    """
    room, size, batch = rhs.shape
    identity = jnp.broadcast_to(lift(jnp.eye(size, dtype=rhs.dtype), 3), (size, size, batch))

    def place(i: Array, j: Array) -> Array:
        return j * (j + 1) // 2 + i

    def put(array: Array, value: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    # `done` holds the upper factor's tiles, and on the diagonal each tile's whitener.
    def add_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_tile(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, values, white = state

            def subtract(m: Array, rest: Array) -> Array:
                return rest - matmul(adjoint(at(done, place(m, i))), at(done, place(m, j)))

            def on_diagonal(rest: Array) -> Array:
                return factor(rest, identity)[:, size:]

            given = tile(i, j)
            rest = lax.fori_loop(0, i, subtract, jnp.where(i == j, loaded(given), given))
            new = lax.cond(i == j, on_diagonal, lambda rest: matmul(white, rest), rest)
            # Forward substitution: the diagonal finishes row i, and the others pass it on.
            step = matmul(jnp.where(i == j, new, adjoint(new)), at(values, i)[:, None])[:, 0]
            values = put(values, jnp.where(i == j, step, at(values, j) - step), j)
            return put(done, new, place(i, j)), values, jnp.where(i == j, new, white)

        return lax.fori_loop(i, count, add_tile, (*state, identity))[:2]

    empty = jnp.zeros((room * (room + 1) // 2, size, size, batch), rhs.dtype)
    done, values = lax.fori_loop(0, count, add_row, (empty, rhs))

    def substitute(step: Array, values: Array) -> Array:
        i = count - 1 - step

        def subtract(j: Array, rest: Array) -> Array:
            return rest - matmul(at(done, place(i, j)), at(values, j)[:, None])

        rest = lax.fori_loop(i + 1, count, subtract, at(values, i)[:, None])
        return put(values, matmul(adjoint(at(done, place(i, i))), rest)[:, 0], i)

    return lax.fori_loop(0, count, substitute, values)


def solve_each(
    matrix: Complex[Array, "n n *batch"], rhs: Complex[Array, "n *batch"]
) -> Complex[Array, "n *batch"]:
    """`matrix^-1 rhs` for positive definite matrices, in the way that suits their size."""
    size, shape = len(matrix), rhs.shape
    matrix, rhs = matrix.reshape(size, size, -1), rhs.reshape(size, -1)
    if size > _MOST_IN_TILES:
        return solve_in_turn(matrix, rhs[:, None]).reshape(shape)

    def forward(_: object, rhs: Array) -> Array:
        return solve(matrix, rhs[:, None])[:, 0] if size <= _ONE_TILE else _in_tiles(matrix, rhs)

    # The derivative is one more solve, and not a walk back through the loops.
    solution = lax.custom_linear_solve(
        lambda x: matmul(matrix, x[:, None])[:, 0],
        rhs,
        forward,
        lambda _, rhs: forward(_, rhs.conj()).conj(),
    )
    return solution.reshape(shape)


def _in_tiles(matrix: Array, rhs: Array) -> Array:
    count = math.ceil(len(matrix) / TILE)
    size = math.ceil(len(matrix) / count)
    spare = (0, count * size - len(matrix))
    # The spare rows are zero, and so are left out.
    padded = jnp.pad(matrix, (spare, spare, (0, 0))).reshape(count, size, count, size, -1)
    values = jnp.pad(rhs, (spare, (0, 0))).reshape(count, size, -1)
    solution = solve_tiles(lambda i, j: at(at(padded, i), j, 1), values, jnp.int32(count))
    return solution.reshape(count * size, -1)[: len(matrix)]


def solve_in_turn(
    matrix: Complex[Array, "n n batch"], rhs: Complex[Array, "n r batch"]
) -> Complex[Array, "n r batch"]:
    """`matrix^-1 rhs` by the device's own Cholesky: best for large systems, or many columns."""

    def one(pair: tuple[Array, Array]) -> Array:
        # LAPACK has no floor under its pivots, so it needs more loading.
        raised = pair[0] * (1 + 2 * LOADING * identity_like(pair[0]))
        return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(raised), True), pair[1])

    pairs = jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(rhs, -1, 0)
    return jnp.moveaxis(one_at_a_time(one, pairs), 0, -1)
