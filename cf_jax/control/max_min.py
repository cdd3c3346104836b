"""Max-min power control in closed form (Miretti, Cavalcante, Stanczak and Schubert, 2022)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.control.dense import solve_general
from cf_jax.control.problem import checked_problem
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.sinr import Link, sinr, weighted_rows

_ROUNDS = 40


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """Powers, the least SINR that they give, and how far from the optimum that can be.

    Under max-min the optimum lies between the least and the greatest SINR (with weights, SE over
    weight), and `gap` is `1 - least / greatest`. Under another objective `gap` estimates the share
    of its value that further steps could add.
    """

    power_mw: Float[Array, " ue"]
    sinr: Float[Array, ""]
    gap: Float[Array, ""]
    converged: Bool[Array, ""]


def max_min_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    weights: Float[Array, " ue"] | None = None,
) -> Solution:
    """Maximise the least of `signal * p / (coupling @ p + 1)` subject to `limits @ p <= 1`.

    With `weights`, maximise the least SE over weight. A UE with no signal or no weight gets no
    power, which makes `sinr` 0; the rest are solved without it, and `gap` speaks of them.
    `power_mw` and `sinr` have their true derivatives with respect to all four arguments.

    Args:
        signal: `[ue]`, as in a `Link`.
        coupling: `[ue, ue]`, likewise.
        limits: `[limit, ue]`, one row for each power constraint.
        weights: `[ue]`; 1 each by default.

    Returns:
        A `Solution`.

    Example:
        >>> float(max_min_power([2.0], [[0.01]], [[0.01]]).sinr.round(2))
        100.0
    """
    return _solve(*checked_problem(signal, coupling, limits, weights))


@jax.jit
def _solve(link: Link, weights: Array | None) -> Solution:
    power, gap = _optimum(link, weights)
    least = sinr(link, power).min()
    return Solution(
        power, least, gap, (gap <= 800 * jnp.finfo(gap.dtype).eps) & jnp.isfinite(least)
    )


@jax.custom_jvp
@full_precision
def _optimum(link: Link, weights: Array | None) -> tuple[Array, Array]:
    """The powers, and their gap."""
    return _equal_sinr(*link) if weights is None else _proportional_se(link, weights)


@_optimum.defjvp
def _optimum_jvp(
    primals: tuple[Link, Array | None], tangents: tuple[Link, Array | None]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """By the implicit function theorem. At the optimum the tightest limit is met, and each UE's
    log SE over weight is one common level: K + 1 equations in the log powers and that level."""
    link, weights = primals
    power, gap = _optimum(link, weights)
    served = power > 0
    tightest = jnp.argmax(weighted_rows(link.limits, power))

    def equations(unknown: Array, link: Link, weights: Array | None) -> Array:
        moved = power * jnp.exp(unknown[:-1])
        level = jnp.log(jnp.log1p(jnp.where(served, sinr(link, moved), 1)))
        if weights is not None:
            level = level - jnp.log(jnp.where(served, weights, 1))
        # With nobody served no limit is met, and the level stays where it is.
        used = jnp.where(served.any(), (link.limits[tightest] * moved).sum(), unknown[-1])
        return jnp.append(jnp.where(served, level - unknown[-1], unknown[:-1]), used)

    here = jnp.zeros(len(power) + 1, power.dtype)
    push = jax.jvp(lambda *given: equations(here, *given), primals, tangents)[1]
    step = solve_general(jax.jacfwd(equations)(here, link, weights), -push)
    return (power, gap), (power * step[:-1], jnp.zeros_like(gap))


def _proportional_se(link: Link, weights: Array) -> tuple[Array, Array]:
    """Find the level t at which the SINRs `exp(t w) - 1` can just be met.

    The log of the factor by which they are out of reach is convex in log t, so secant steps from
    above never overshoot.
    """
    precision = jnp.finfo(weights.dtype)
    served = (link.signal != 0) & (weights != 0)
    weights = jnp.where(served, weights, 1)

    def attempt(log_level: Array) -> tuple[Array, Array, Array]:
        nats = jnp.where(served, jnp.exp(log_level) * weights, 1)
        scaled = link._replace(signal=jnp.where(served, link.signal / jnp.expm1(nats), 0))
        power = _equal_sinr(*scaled)[0]
        steepest = jnp.where(served, -nats / jnp.expm1(-nats), 1).max()
        return power, -jnp.log(sinr(scaled, power).max()), steepest

    def gap(power: Array) -> Array:
        level = jnp.log1p(sinr(link, power)) / weights
        return jnp.where(served.any(), 1 - jnp.where(served, level, jnp.inf).min() / level.max(), 0)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, log_level, last_step, last_excess, count = state
        power, excess, steepest = attempt(log_level)
        slope = jnp.where(last_step == 0, steepest, (last_excess - excess) / last_step)
        step = excess / jnp.clip(slope, 1, steepest)
        return power, log_level - step, step, excess, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[4] == 0) | ((gap(state[0]) > 80 * precision.eps) & (state[4] < _ROUNDS))

    # No UE does better than it would alone.
    alone = link.signal / jnp.maximum(jnp.diagonal(link.coupling) + link.limits.max(0), 1e-30)
    highest = jnp.log(jnp.where(served, jnp.log1p(alone) / weights, jnp.inf).min())
    zero = jnp.zeros_like(highest)
    start = jnp.zeros_like(weights), highest, zero, zero, jnp.int32(0)
    power = lax.while_loop(unfinished, improve, start)[0]
    return power, gap(power)


def _equal_sinr(signal: Array, coupling: Array, limits: Array) -> tuple[Array, Array]:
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
    return power, gap(power)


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
