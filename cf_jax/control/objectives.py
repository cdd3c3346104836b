"""What power control maximises.

To add an objective that is smooth and rises with each SE, write its value here and list it in
`OBJECTIVES`. The solvers differentiate the value themselves.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cf_jax.channel.network import Network
from cf_jax.control.ascent import Value, ascend, log_value
from cf_jax.control.energy import Costs, Energy, efficient_power
from cf_jax.control.max_min import Solution, max_min_power
from cf_jax.control.problem import checked_problem, checked_weights, without_derivative
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.sinr import Link
from cf_jax.system import System

_STATIC = {"static": True}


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A function of the UEs' SEs and weights, in b/s/Hz, and its solver."""

    name: str = field(metadata=_STATIC)
    function: Value = field(metadata=_STATIC)
    # Whether its log is concave in the log SINRs, so that it has one optimum.
    concave: bool = field(default=False, metadata=_STATIC)
    # Whether its optimum gives every UE the same SE over weight, as that of max-min does.
    equalises: bool = field(default=False, metadata=_STATIC)
    weights: Float[Array, " ue"] | None = None
    # For bits per joule. `function` then only guides searches, and `on` adds one link's `costs`.
    energy: Energy | None = None
    costs: Costs | None = None

    def on(self, system: System, network: Network, serves: Array) -> "list[Objective]":
        """The objective for the uplink's solver and for the downlink's, on these clusters."""
        if self.energy is None:
            return [self, self]
        return [replace(self, costs=each) for each in self.energy.costs(system, network, serves)]

    def check(self, system: System) -> None:
        """Refuse what this radio cannot do."""
        if self.energy is not None:
            self.energy.check(system)

    def among(self, counted: Bool[Array, " ue"]) -> "Objective":
        """The same objective, for the `counted` UEs alone."""
        return replace(
            self, weights=counted * (jnp.float32(1) if self.weights is None else self.weights)
        )

    def value(self, se: Float[Array, "*batch ue"]) -> Float[Array, "*batch"]:
        """What these SEs achieve."""
        weights = 1 if self.weights is None else self.weights
        return self.function(se, jnp.full(se.shape, weights, jnp.result_type(jnp.float32, se)))

    def marginal_utility(self, sinr: Float[Array, " ue"]) -> Float[Array, " ue"]:
        """The derivative of a smooth objective's log by each log SINR; 0 where the SINR is."""
        heard = sinr > 1e-30
        weights = jnp.where(heard, 1 if self.weights is None else self.weights, 0).astype(
            sinr.dtype
        )
        slope = jax.grad(partial(log_value, self.function, weights))
        return jnp.where(weights != 0, slope(jnp.log(jnp.where(heard, sinr, 1))), 0)

    def solve(self, link: Link) -> Solution:
        """The best powers on one link."""
        if self.equalises:
            return max_min_power(*link, self.weights)
        link, weights = checked_problem(*link, self.weights)
        if not is_traced(link):
            free = np.flatnonzero((np.asarray(link.signal) > 0) & ~np.asarray(link.limits).any(0))
            if free.size:
                raise InputError(f"no limit bounds the power of UE {free[0]} (counting from 0)")
        cause = (
            f"the {self.name} solver has no derivative, though that of max_min has. To hold its "
            "powers fixed, put jax.lax.stop_gradient on what the solver or the policy is given"
        )
        if self.energy is not None:
            assert self.costs is not None, "bits per joule need Objective.on"
            return efficient_power(*without_derivative((self.costs, link, weights), cause))
        return ascend(self.function, self.concave, *without_derivative((link, weights), cause))


OBJECTIVES = {
    "max_min": Objective("max_min", _least, concave=True, equalises=True),
    "sum_se": Objective("sum_se", _sum),
    "proportional_fair": Objective("proportional_fair", _geometric_mean, concave=True),
    "energy_efficiency": Objective("energy_efficiency", _sum, energy=Energy()),
}
MAX_MIN = OBJECTIVES["max_min"]


def objective_of(name: str | Energy, weights: Any = None, num_ues: int | None = None) -> Objective:
    """The objective of this name with these weights, or an error that says what is wrong."""
    if isinstance(name, Energy):
        # A search for the sum of SE would starve UEs that have demands.
        function = _geometric_mean if name.demands else _sum
        return replace(objective_of(str(name), weights, num_ues), function=function, energy=name)
    if not isinstance(name, str) or name not in OBJECTIVES:
        raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}; got {name!r}")
    return replace(OBJECTIVES[name], weights=checked_weights(weights, num_ues))


def objective_value(
    objective: str, se: Float[Array, "*batch ue"], weights: Float[Array, " ue"] | None = None
) -> Float[Array, "*batch"]:
    """The value of an objective.

    Args:
        objective: `max_min` is the least SE over weight, `sum_se` the weighted sum, and
            `proportional_fair` the weighted geometric mean.
        se: Each UE's SE, on the last axis.
        weights: `[ue]`; 1 each by default.

    Returns:
        The value in b/s/Hz, for each row of `se`.

    Example:
        >>> float(objective_value("proportional_fair", np.array([1.0, 4.0])).round(3))
        2.0
    """
    if objective_of(objective).energy is not None:
        raise InputError("energy_efficiency is no function of the SEs alone: use objective_scores")
    se = jnp.asarray(se)
    weights = checked_weights(weights, se.shape[-1], jnp.result_type(jnp.float32, se))
    return replace(objective_of(objective), weights=weights).value(se)


def objective_scores(
    objective: str | Energy,
    system: System,
    network: Network,
    allocation: Allocation,
    result: Result,
    weights: Float[Array, " ue"] | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The value of any objective for one allocation, as `compare` scores it.

    Args:
        objective: A name, or an `energy_objective`.
        system: The radio's parameters.
        network: One network.
        allocation: Its clusters say which APs are on.
        result: What `evaluate` made of it.
        weights: `[ue]`; 1 each by default.

    Returns:
        The uplink's value and the downlink's: in Mbit/J for `energy_efficiency`, and else b/s/Hz.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(system := System(), gain_db=[[-90]])
        >>> one = Allocation(np.array([[True]]), *np.zeros((3, 1)))
        >>> result = Result(*np.ones((3, 1)), ap_power_mw=np.array([200.0]))
        >>> scores = objective_scores("energy_efficiency", system, network, one, result)
        >>> [round(float(x), 1) for x in scores]
        [12.3, 10.6]
    """
    goal = objective_of(objective, weights, len(network.gain_db))
    if goal.energy is None:
        return goal.value(result.uplink_se), goal.value(result.downlink_se)
    serves = jnp.asarray(allocation.serves, bool)
    return goal.energy.scores(system, network, serves, result, goal.weights)


def sum_se_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    weights: Float[Array, " ue"] | None = None,
) -> Solution:
    """Maximise the weighted sum of SE, on the problem that `max_min_power` takes.

    The problem is not convex: this is the best of five local optima. It may all but silence a UE.

    Args:
        signal: `[ue]`, as in a `Link`.
        coupling: `[ue, ue]`, likewise.
        limits: `[limit, ue]`, one row for each power constraint.
        weights: `[ue]`; 1 each by default.

    Returns:
        A `Solution`.

    Example:
        >>> round(float(sum_se_power([2.0], [[0.01]], [[0.01]]).power_mw[0]))
        100
    """
    return replace(OBJECTIVES["sum_se"], weights=weights).solve(Link(signal, coupling, limits))


def proportional_fair_power(
    signal: Float[Array, " ue"],
    coupling: Float[Array, "ue ue"],
    limits: Float[Array, "limit ue"],
    weights: Float[Array, " ue"] | None = None,
) -> Solution:
    """Maximise the weighted sum of log SE, on the problem that `max_min_power` takes.

    The problem is convex in the log powers, so the optimum is global. A UE with no signal gets no
    power, and the rest are solved without it.

    Args:
        signal: `[ue]`, as in a `Link`.
        coupling: `[ue, ue]`, likewise.
        limits: `[limit, ue]`, one row for each power constraint.
        weights: `[ue]`; 1 each by default.

    Returns:
        A `Solution`.

    Example:
        >>> round(float(proportional_fair_power([2.0], [[0.01]], [[0.01]]).power_mw[0]))
        100
    """
    return replace(OBJECTIVES["proportional_fair"], weights=weights).solve(
        Link(signal, coupling, limits)
    )
