"""The least powers that meet SINR targets, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cf_jax.control.dense import solve_general
from cf_jax.control.max_min import Solution, max_min_power
from cf_jax.control.problem import checked_problem
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import check_array, full_precision, is_traced
from cf_jax.phy.sinr import Link, sinr


def least_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    target_sinr: Float[Array, " ue"] | float,
) -> Solution:
    """The least powers with `signal * p / (coupling @ p + 1) >= target_sinr`, within the limits.

    They solve `(diag(signal / target_sinr) - coupling) p = 1`, and no other powers that meet the
    targets are lower for any UE. They have their true derivatives.

    Args:
        signal: `[K]`, as in a `Link`.
        coupling: `[K, K]`.
        limits: `[M, K]`; the powers keep `limits @ p <= 1`.
        target_sinr: Linear: one number, or `[K]`. A UE whose target is 0 gets no power.

    Returns:
        A `Solution`. If the targets cannot be met, `converged` is false, and the powers give every
        UE that has a signal the greatest common share of its target. `gap` is the share of its
        target that the worst UE lacks.

    Example:
        >>> found = least_power([2.0], [[0.01]], [[0.01]], 40.0)
        >>> round(float(found.power_mw[0]), 2), bool(found.converged)
        (25.0, True)
    """
    link, _ = checked_problem(signal, coupling, limits, None)
    try:
        target = (jnp if is_traced(target_sinr) else np).asarray(target_sinr, link.signal.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"target_sinr must hold real numbers: {error}") from None
    if target.ndim == 0:
        target = target.repeat(len(link.signal))
    check_array("target_sinr", target, link.signal.shape, "float32")
    return _solve(link, target)


@jax.jit
@full_precision
def _solve(link: Link, target: Array) -> Solution:
    wanted = target > 0
    relative = link._replace(signal=wanted * link.signal / jnp.where(wanted, target, 1))
    served = relative.signal > 0
    balanced = max_min_power(*relative).power_mw
    precision = jnp.finfo(target.dtype).eps
    feasible = jnp.where(served, sinr(relative, balanced), jnp.inf).min() >= 1

    # In units of the balanced powers the matrix is diagonally dominant, however far apart they are.
    unit = lax.stop_gradient(balanced)
    row = jnp.where(served & feasible, 1 / jnp.where(served, relative.signal * unit, 1), 0)
    matrix = jnp.eye(len(unit), dtype=unit.dtype) - row[:, None] * link.coupling * unit[None]
    share = solve_general(matrix, row)
    # One step of the fixed point gives the smallest powers their relative accuracy.
    share = row * (link.coupling @ (unit * jnp.maximum(share, 0)) + 1)
    power = jnp.where(feasible, unit * jnp.minimum(share, 1), balanced)
    gap = jnp.maximum(1 - jnp.where(wanted, sinr(relative, power), 1).min(), 0)
    return Solution(power, sinr(link, power).min(), gap, gap <= 800 * precision)
