"""What power control maximises.

To add an objective that is smooth and rises with each SE, write its value here, and list it in
`_OBJECTIVES` and in `names.OBJECTIVES`. The solvers differentiate the value themselves.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cf_jax.control.ascent import Value, ascend, log_value
from cf_jax.control.max_min import Solution, max_min_power
from cf_jax.control.problem import checked_problem, checked_weights, without_derivative
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.sinr import Link


def _least(se: Array, weights: Array) -> Array:
    """`min_k SE_k / w_k`."""
    return jnp.where(weights != 0, se / jnp.where(weights != 0, weights, 1), jnp.inf).min(-1)


def _sum(se: Array, weights: Array) -> Array:
    """`sum_k w_k SE_k`."""
    return (weights * se).sum(-1)


def _geometric_mean(se: Array, weights: Array) -> Array:
    """`exp(sum_k w_k log SE_k / sum_k w_k)`."""
    mean = (weights * jnp.log(jnp.where(se != 0, se, 1))).sum(-1) / weights.sum(-1)
    return jnp.where(((se == 0) & (weights != 0)).any(-1), 0, jnp.exp(mean))


class Objective(NamedTuple):
    """A value in b/s/Hz, and whether its log is concave in the log SINRs."""

    value: Value
    concave: bool


_OBJECTIVES = {
    "max_min": Objective(_least, concave=True),
    "sum_se": Objective(_sum, concave=False),
    "proportional_fair": Objective(_geometric_mean, concave=True),
}


def objective_named(name: str) -> Objective:
    """The objective of this name, or an error that lists the names."""
    if not isinstance(name, str) or name not in _OBJECTIVES:
        raise InputError(f"objective must be one of {', '.join(_OBJECTIVES)}; got {name!r}")
    return _OBJECTIVES[name]


def objective_value(
    objective: str, se: Float[Array, "*batch ue"], weights: Float[Array, " ue"] | None = None
) -> Float[Array, "*batch"]:
    """The least SE over weight, the weighted sum, or the weighted geometric mean.

    >>> float(objective_value("proportional_fair", np.array([1.0, 4.0])).round(3))
    2.0
    """
    se = jnp.asarray(se)
    weights = checked_weights(weights, se.shape[-1], jnp.result_type(jnp.float32, se))
    spread = jnp.ones_like(se) if weights is None else jnp.broadcast_to(weights, se.shape)
    return objective_named(objective).value(se, spread)


def marginal_values(
    objective: str, sinr: Float[Array, " ue"], weights: Float[Array, " ue"] | None
) -> Float[Array, " ue"]:
    """The derivative of a smooth objective's log by each log SINR; 0 where the SINR is."""
    heard = sinr > 1e-30
    weights = jnp.where(heard, 1 if weights is None else weights, 0).astype(sinr.dtype)
    slope = jax.grad(partial(log_value, objective_named(objective).value, weights))
    return jnp.where(weights != 0, slope(jnp.log(jnp.where(heard, sinr, 1))), 0)


def best_power(objective: str, link: Link, weights: Any = None) -> Solution:
    """The powers that maximise `objective` on one link."""
    if objective == "max_min":
        return max_min_power(*link, weights)
    value, concave = objective_named(objective)
    link, weights = checked_problem(*link, weights)
    if not is_traced(link):
        free = np.flatnonzero((np.asarray(link.signal) > 0) & ~np.asarray(link.limits).any(0))
        if free.size:
            raise InputError(f"no limit bounds the power of UE {free[0]} (counting from 0)")
    cause = (
        f"the {objective} solver has no derivative, though that of max_min has. To hold its powers "
        "fixed, put jax.lax.stop_gradient on what the solver or the policy is given"
    )
    return ascend(value, concave, *without_derivative((link, weights), cause))


def sum_se_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    weights: Float[Array, " ue"] | None = None,
) -> Solution:
    """Maximise the weighted sum of SE, on the problem that `max_min_power` takes.

    The problem is not convex: this is the best of five local optima. It may all but silence a UE.
    """
    return best_power("sum_se", Link(signal, coupling, limits), weights)


def proportional_fair_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    weights: Float[Array, " ue"] | None = None,
) -> Solution:
    """Maximise the weighted sum of log SE, on the problem that `max_min_power` takes.

    The problem is convex in the log powers, so the optimum is global. A UE with no signal gets no
    power, and the rest are solved without it.
    """
    return best_power("proportional_fair", Link(signal, coupling, limits), weights)
