"""Powers for any smooth objective, by a primal-dual interior-point method from several starts.

It maximises `f + barrier * (sum(log p) + sum(log(1 - limits @ p)))`, with `f` the log of the
objective, while `barrier` falls. Steps are relative, `p * (1 + step)`, so that powers many decades
apart are alike to float32.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cf_jax.control.dense import solve_positive
from cf_jax.control.max_min import Solution
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.sinr import Link, at_limit, sinr

# An objective's value, from each UE's SE and weight.
Value = Callable[[Array, Array], Array]

_STEPS = 120
_TOLERANCE = 1e-4
_LENGTHS = 2.0 ** np.array([2, 1, 0, -1, -2, -4, -6, -9])


class _State(NamedTuple):
    power: Float[Array, " ue"]
    multiplier: Float[Array, " limit"]
    barrier: Float[Array, ""]
    gap: Float[Array, ""]
    taken: Array


def log_value(value: Value, weights: Array, log_sinr: Array) -> Array:
    """The log of the objective. A UE of weight 0 plays no part."""
    return jnp.log(value(jax.nn.softplus(log_sinr), weights))


def log_sinr(link: Link, weights: Array, power_mw: Array) -> Array:
    """Each UE's log SINR, and 0 for a UE of weight 0."""
    return jnp.log(jnp.where(weights != 0, sinr(link, power_mw), 1))


@partial(jax.jit, static_argnums=(0, 1))
@full_precision
def ascend(value: Value, concave: bool, link: Link, weights: Array | None) -> Solution:
    """The best of the local optima from several starts, or from one if the objective is `concave`
    in the log SINRs, which leaves only one."""
    weights = jnp.ones_like(link.signal) if weights is None else weights / weights.max()
    weights = jnp.where(link.signal != 0, weights, 0)
    starts = starts_of(link, weights)
    powers, gaps = jax.vmap(partial(_climb, value, link, weights))(starts[: 1 if concave else None])
    values = jax.vmap(lambda power: log_value(value, weights, log_sinr(link, weights, power)))
    best = jnp.argmax(jnp.nan_to_num(values(powers), nan=-jnp.inf))
    power, gap = (jnp.where(weights.any(), x[best], 0) for x in (powers, gaps))
    least = sinr(link, power).min()
    return Solution(power, least, gap, (gap <= 10 * _TOLERANCE) & jnp.isfinite(least))


def starts_of(link: Link, weights: Array) -> Float[Array, "start ue"]:
    """Equal shares of a limit; UEs favoured by their SE alone; only the best; a mix; and each
    UE heard at the level of the noise."""
    most = 1 / jnp.maximum(link.limits.max(0), 1e-30)
    snr = link.signal * most
    utility = weights * jnp.log1p(snr / (jnp.diagonal(link.coupling) * most + 1))
    rank = jnp.argsort(jnp.argsort(-utility)).astype(most.dtype)
    count = jnp.count_nonzero(weights).astype(most.dtype)
    # Multiples of the golden ratio spread evenly, and need no key.
    mixed = 1 - 0.618034 * rank % 1
    tilts = [0 * rank, 14 * rank / count, 14 * jnp.sign(rank), 12 * mixed, jnp.log1p(snr)]
    return jnp.where(weights != 0, most, 0)[None] * jnp.exp(-jnp.stack(tilts))


def _climb(value: Value, link: Link, weights: Array, start: Array) -> tuple[Array, Array]:
    served = weights != 0
    terms = served.sum().astype(start.dtype) + len(link.limits)
    objective = partial(log_value, value, weights)

    def merit(barrier: Array, power: Array) -> Array:
        log_barrier = (
            jnp.log(jnp.where(served, power, 1)).sum() + jnp.log1p(-link.limits @ power).sum()
        )
        total = objective(log_sinr(link, weights, power)) + barrier * log_barrier
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def improve(state: _State) -> _State:
        power, multiplier, barrier, _, taken = state
        steps, slope = _newton_steps(objective, link, weights, state)
        use, slack = link.limits * power[None], 1 - link.limits @ power
        # Stop short of a power of zero, and of a limit.
        reach = jnp.maximum((-steps).max(1), (steps @ use.T / slack[None]).max(1))
        lengths = _LENGTHS.astype(power.dtype)[None]
        lengths = jnp.minimum(lengths, 0.98 * jnp.minimum(lengths, 1) / reach.clip(1e-9)[:, None])
        moves = (lengths[..., None] * steps[:, None]).reshape(-1, len(power))
        merits = jax.vmap(partial(merit, barrier))(power[None] * (1 + moves))
        move = jnp.where(merits.max() > -jnp.inf, moves[jnp.argmax(merits)], 0)
        multiplier = (barrier + multiplier * (use @ move)) / slack
        power = power * (1 + move)
        central = barrier / (1 - link.limits @ power)
        multiplier = jnp.clip(multiplier, central / 10, central * 10)
        left = jnp.abs(steps[0] @ slope)
        lower = jnp.maximum(barrier / 5, _TOLERANCE / 2 / terms)
        subtract_multiplier = left < 0.1 * barrier * terms
        return _State(
            power,
            multiplier,
            jnp.where(subtract_multiplier, lower, barrier),
            barrier * terms + left,
            taken + 1,
        )

    def unfinished(state: _State) -> Array:
        return (state.gap > 0.55 * _TOLERANCE) & (state.taken < _STEPS)

    power, barrier = 0.8 * at_limit(link, start), 0.02 / terms
    multiplier = barrier / (1 - link.limits @ power)
    first = _State(power, multiplier, barrier, jnp.ones_like(barrier), jnp.int32(0))
    last = lax.while_loop(unfinished, improve, first)
    # More power for all lifts every SINR.
    return at_limit(link, last.power), last.gap


def _newton_steps(
    objective: Callable[[Array], Array], link: Link, weights: Array, state: _State
) -> tuple[Float[Array, "2 ue"], Float[Array, " ue"]]:
    """Two steps, and the merit's slope. The first leaves out the objective's upward curvature, so
    it always climbs. The second keeps it, and is NaN away from a maximum."""
    power, multiplier, barrier = state[:3]
    served, level = weights != 0, log_sinr(link, weights, power)
    utility, bend = jax.grad(objective)(level), -jax.hessian(objective)(level)
    # Each UE's part in each UE's interference, and so the derivative of log SINR by log power.
    part = link.coupling * power[None] / (link.coupling @ power + 1)[:, None]
    jacobian = jnp.diag(served.astype(power.dtype)) - part
    use, slack = link.limits * power[None], 1 - link.limits @ power
    slope = utility @ jacobian + barrier * served - (barrier / slack) @ use
    diagonal = (utility @ part + multiplier @ use + barrier) * (1 + 1e-5) + ~served
    base = jnp.diag(diagonal) - part.T @ (utility[:, None] * part)
    base += use.T @ ((multiplier / slack)[:, None] * use)
    bends = jnp.stack([jnp.diag(jnp.diagonal(bend).clip(0)), bend])
    steps = jax.vmap(lambda bend: solve_positive(base + jacobian.T @ bend @ jacobian, slope))(bends)
    return steps, slope
