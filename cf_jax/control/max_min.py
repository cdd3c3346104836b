"""Max-min power control in closed form (Miretti, Cavalcante, Stanczak and Schubert, 2022)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.errors import InputError
from cf_jax.numerics.tracing import full_precision, is_traced

_ROUNDS = 40


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """Powers, the least SINR that they give, and how far from the optimum that can be.

    The optimum lies between the least and the greatest SINR, and `gap` is `1 - least / greatest`.
    """

    power_mw: Float[Array, " ue"]
    sinr: Float[Array, ""]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]


def max_min_power(
    signal: Float[Array, " ue"], coupling: Float[Array, "ue ue"], limits: Float[Array, "limit ue"]
) -> Solution:
    """Maximise the least of `signal * p / (coupling @ p + 1)` subject to `limits @ p <= 1`.

    A UE with no signal gets no power, which makes `sinr` 0; the rest are solved without it, and
    `gap` speaks of them. No gradient passes through the result.

    >>> float(max_min_power([2.0], [[0.01]], [[0.01]]).sinr.round(2))
    100.0
    """
    _check(signal, coupling, limits)
    arrays = [jnp.asarray(x) for x in (signal, coupling, limits)]
    kind = jnp.result_type(jnp.float32, *arrays)
    return _solve(*(lax.stop_gradient(x.astype(kind)) for x in arrays))


def _check(signal: Any, coupling: Any, limits: Any) -> None:
    shapes = np.shape(signal), np.shape(coupling), np.shape(limits)
    ues = shapes[0]
    if len(ues) != 1 or shapes[1] != ues * 2 or shapes[2][1:] != ues or 0 in shapes[2]:
        raise InputError(f"expected signal [K], coupling [K, K] and limits [M, K]; got {shapes}")
    for name, values in {"signal": signal, "coupling": coupling, "limits": limits}.items():
        if not is_traced(values) and not np.all(np.isfinite(values) & (np.asarray(values) >= 0)):
            raise InputError(f"{name} holds NaN, an infinity or a negative number")
    if not is_traced(limits) and not np.any(limits):
        raise InputError("limits are all zero, so nothing bounds the powers")


@jax.jit
@full_precision
def _solve(signal: Array, coupling: Array, limits: Array) -> Solution:
    """The optimum is the Perron vector of `M + u a^T`, for the row `a` of `limits` that binds.

    Here `u = 1 / signal` and `M = diag(u) coupling`. Each round takes the row that is tightest so
    far, rescales the matrix by the current powers so that its entries are of one size, and squares
    it until its rows' sums settle.
    """
    precision = jnp.finfo(signal.dtype)
    heard = signal != 0
    floor = jnp.where(heard, 1 / jnp.where(heard, signal, 1), 0)
    interference = floor[:, None] * coupling

    def within_limits(power: Array) -> Array:
        used = (limits @ power).max()
        return power / jnp.where(used > 0, used, 1)

    def need(power: Array) -> Array:
        return interference @ power + floor

    def gap(power: Array) -> Array:
        ratio = power / jnp.where(heard, need(power), 1)
        spread = 1 - jnp.where(heard, ratio, jnp.inf).min() / ratio.max()
        return jnp.where(heard.any(), spread, 0)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, count = state
        tightest = limits[jnp.argmax(limits @ power)]
        matrix = interference + jnp.outer(floor, tightest)
        matrix = matrix * power[None] / jnp.where(heard, power, 1)[:, None]
        power = within_limits(power * _perron_vector(matrix))
        # One plain step revives the powers that a reducible matrix let fall to zero.
        return within_limits(need(power)), count + 1

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (gap(state[0]) > 40 * precision.eps) & (state[1] < _ROUNDS)

    start = within_limits(need(within_limits(floor)))
    power = lax.while_loop(unfinished, improve, (start, jnp.int32(0)))[0]
    least = (signal * power / (coupling @ power + 1)).min()
    spread = gap(power)
    return Solution(power, least, spread, (spread <= 800 * precision.eps) & jnp.isfinite(least))


def _perron_vector(matrix: Array) -> Array:
    precision = jnp.finfo(matrix.dtype)

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, count = state
        after = before @ before
        after = after / after.sum(1).max()
        return after, jnp.abs(after.sum(1) - before.sum(1)).max(), count + 1

    def moving(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 4 * precision.eps) & (state[2] < precision.nmant + 4)

    # The shift stops two UEs on one pilot from swapping roles for ever.
    shifted = (matrix / matrix.sum(1).max() + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    start = shifted, jnp.ones((), matrix.dtype), jnp.int32(0)
    return lax.while_loop(moving, square, start)[0].sum(1)
