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
    contract,
    identity_like,
    loaded,
    materialised,
    matmul,
    solve,
    whitener,
)

TILE = 8
# Up to here one tile is quickest, and past there LAPACK is.
_ONE_TILE, _MOST_IN_TILES = 12, 64

Tile = Complex[Array, "row column *batch"]


def tile_scratch(room: int, size: int, batch: tuple[int, ...]) -> Array:
    """Space for the factor of a matrix of `room` by `room` tiles."""
    return jnp.zeros((room * (room + 1) // 2, size, size, *batch), jnp.complex64)


def solve_tiles(
    tile: Callable[[Array, Array], Tile],
    rhs: Complex[Array, "tile row *batch"],
    count: Array,
    scratch: Array,
) -> tuple[Array, Complex[Array, "tile row *batch"]]:
    """The scratch and the solution, for the leading `count` by `count` tiles of a matrix.

    `tile(i, j)` gives those of a positive definite matrix, for `i <= j`, with the diagonal
    `loaded`. A row of zeros is left out, and rows past `count` are returned as they are.
    """

    def place(i: Array, j: Array) -> Array:
        return j * (j + 1) // 2 + i

    def put(array: Array, value: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    # `done` holds the upper factor's tiles, and on the diagonal each tile's whitener.
    def add_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, values = state

        def reduced(done: Array, j: Array) -> Array:
            def subtract(m: Array, rest: Array) -> Array:
                above = at(done, place(m, i)).conj()
                return rest - contract(above[:, :, None], at(done, place(m, j))[:, None])

            return lax.fori_loop(0, i, subtract, tile(i, j))

        white = materialised(whitener(reduced(done, i)))
        own = matmul(white, at(values, i)[:, None])

        def add_tile(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            done, values = state
            new = matmul(white, reduced(done, j))
            rest = at(values, j) - contract(new.conj(), own)
            return put(done, new, place(i, j)), put(values, rest, j)

        state = put(done, white, place(i, i)), put(values, own[:, 0], i)
        return lax.fori_loop(i + 1, count, add_tile, state)

    done, values = lax.fori_loop(0, count, add_row, (scratch, rhs))

    def substitute(step: Array, values: Array) -> Array:
        i = count - 1 - step

        def subtract(j: Array, rest: Array) -> Array:
            return rest - matmul(at(done, place(i, j)), at(values, j)[:, None])

        rest = lax.fori_loop(i + 1, count, subtract, at(values, i)[:, None])
        return put(values, matmul(adjoint(at(done, place(i, i))), rest)[:, 0], i)

    return done, lax.fori_loop(0, count, substitute, values)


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
    padded = jnp.pad(loaded(matrix), (spare, spare, (0, 0))).reshape(count, size, count, size, -1)
    values = jnp.pad(rhs, (spare, (0, 0))).reshape(count, size, -1)
    scratch = tile_scratch(count, size, rhs.shape[1:])
    _, solution = solve_tiles(
        lambda i, j: at(at(padded, i), j, 1), values, jnp.int32(count), scratch
    )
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
