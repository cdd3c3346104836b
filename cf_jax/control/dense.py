"""The solvers' one real K x K system at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.numerics.batching import by_platform
from cf_jax.phy.sinr import weighted_rows


def solve_general(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """`matrix^-1 rhs`, with derivatives in both modes at full precision."""
    return lax.custom_linear_solve(
        lambda x: weighted_rows(matrix, x),
        rhs,
        lambda _, b: _unbatched_on_cpu(jnp.linalg.solve, matrix, b),
        lambda _, b: _unbatched_on_cpu(jnp.linalg.solve, matrix.T, b),
    )


def solve_positive(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """`matrix^-1 rhs` for a symmetric matrix, or NaN if it is not positive definite."""
    return _unbatched_on_cpu(_by_cholesky, matrix, rhs)


def _by_cholesky(matrix: Array, rhs: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), rhs)


def _unbatched_on_cpu(solve: Callable[[Array, Array], Array], matrix: Array, rhs: Array) -> Array:
    """Under `vmap` a CPU takes the systems in turn, since a LAPACK batch can deadlock there."""
    in_turn = jax.custom_batching.sequential_vmap(solve)
    return by_platform(in_turn, solve, matrix, rhs)
