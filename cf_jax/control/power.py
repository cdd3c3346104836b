"""Powers for given clusters, pilots and receivers: by the solver, or by a simple rule."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.network import Network, check_network, gain_over_noise
from cf_jax.control import rules
from cf_jax.control.distributed import downlink_powers, uplink_powers
from cf_jax.control.energy import Energy
from cf_jax.control.method import (
    Decision,
    Method,
    check_decision,
    checked_method,
    warn_if_rule_ignores,
)
from cf_jax.control.objectives import Objective
from cf_jax.control.problem import checked_weights
from cf_jax.control.reports import closed_loop
from cf_jax.evaluation.scoring import checked as checked_allocation
from cf_jax.evaluation.statistics import links_near, links_of, local_statistics, needs_refining
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.distributed import downlink_share
from cf_jax.phy.sinr import Links
from cf_jax.system import System

# Links that depend on the powers are made anew this often.
_REFINEMENTS = 5


def best_powers(
    links: Links, objective: Objective
) -> tuple[Float[Array, " ue"], Float[Array, " ue"]]:
    """The best uplink and downlink powers."""
    return objective.solve(links.uplink).power_mw, objective.solve(links.downlink).power_mw


def assign_power(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    power: str = "solver",
    draws: int = SOLVER_DRAWS,
    objective: str | Energy = "max_min",
    weights: Float[Array, " ue"] | None = None,
    exponent: float | None = None,
    rounds: int | None = None,
    report_error_db: float | None = None,
) -> Allocation:
    """`allocation` with new powers, for its own clusters, pilots and receivers.

    Args:
        key: A JAX random key.
        system: The radio's parameters.
        network: One network.
        allocation: Its clusters, pilots, combiners and precoders stay.
        power: `solver`, one of the rules `equal`, `fractional` and `scalable`, or `feedback`,
            which corrects the allocation's own powers from simulated reports of the SINRs.
        draws: How many channel draws the statistics may use.
        objective: What the solver maximises: `max_min`, `sum_se`, `proportional_fair`,
            `energy_efficiency`, or an `energy_objective` with demands.
        weights: Each UE's weight in the objective.
        exponent: For `fractional` and `scalable`, the power to which gains are raised on both
            links, in place of the rule's own.
        rounds: For `feedback`, how many times the UEs report; `None` is 4.
        report_error_db: For `feedback`, a report's standard deviation; `None` is 0.5.

    Returns:
        The new `Allocation`.

    Example:
        >>> import cf_jax as cf
        >>> system = System(operation="distributed")
        >>> network = cf.make_network(system, gain_db=[[-90.0], [-100.0]])
        >>> given = Allocation(jnp.ones((2, 1), bool), jnp.arange(2), jnp.ones(2), jnp.ones(2))
        >>> assign_power(jax.random.key(0), system, network, given, "equal").downlink_mw.round()
        Array([100., 100.], dtype=float32)
    """
    method = checked_method(power, draws, objective, weights, exponent, rounds, report_error_db)
    check_network(system, network)
    checked_weights(method.objective.weights, len(network.gain_db))
    method.objective.check(system)
    warn_if_rule_ignores(method)
    decision = _assign(
        key, system, network, checked_allocation(system, network, allocation), method
    )
    check_decision(system, decision)
    # The checks spell out what the user left as `None`.
    new = decision.allocation
    kept = {"design_mw": None} if allocation.design_mw is None else {}
    return dataclasses.replace(new, **kept)


def choose_powers(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    """`assign_power` without its checks."""
    choose = {"solver": _by_solver, "feedback": closed_loop}.get(method.rule, _by_rule)
    new, converged = choose(key, system, network, allocation, method)
    uplink_mw = budgets_of(system, network).within_limits(new.uplink_mw)
    return Decision(dataclasses.replace(new, uplink_mw=uplink_mw), converged)


_assign = jax.jit(choose_powers)


def _by_solver(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    last = Decision(allocation, jnp.bool_(True))
    goals = method.objective.on(system, network, allocation.serves)
    if system.operation == "distributed":
        last = _distributed(key, system, network, allocation, method.draws, goals)
    if needs_refining(system, network):
        links_at = links_near(key, system, network, last.allocation, method.draws)

        def refine(_: Array, now: Decision) -> Decision:
            return _solve(system, links_at(now.allocation), now.allocation, goals)

        new, converged = jax.lax.fori_loop(0, _REFINEMENTS, refine, last)
        return Decision(new, converged & last.converged)
    if system.operation == "distributed":
        return last
    links = links_of(key, system, network, allocation, method.draws)
    return _solve(system, links, allocation, goals)


def _solve(
    system: System, links: Links, allocation: Allocation, goals: list[Objective]
) -> Decision:
    up, down = map(Objective.solve, goals, links)
    new = dataclasses.replace(allocation, uplink_mw=up.power_mw, downlink_mw=down.power_mw)
    return Decision(new, _where_data(system, up.converged, down.converged))


def _distributed(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    goals: list[Objective],
) -> Decision:
    local = local_statistics(key, system, network, allocation, draws)
    uplink_mw, up = uplink_powers(system, local, goals[0])
    downlink_mw, share, down = downlink_powers(system, allocation.serves, local, goals[1])
    new = dataclasses.replace(
        allocation, uplink_mw=uplink_mw, downlink_mw=downlink_mw, downlink_share=share
    )
    return Decision(new, _where_data(system, up, down))


def _where_data(system: System, uplink: Array, downlink: Array) -> Array:
    """Whether something holds on each link that carries data."""
    return (uplink | (system.uplink_symbols == 0)) & (downlink | (system.downlink_symbols == 0))


def _by_rule(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    gain, serves = gain_over_noise(system, network), allocation.serves
    exponent = () if method.exponent is None else (method.exponent,)
    share, budgets = allocation.downlink_share, budgets_of(system, network)
    if method.rule != "scalable":
        weight = rules.fractional(gain, serves, *exponent or (rules.EXPONENTS[method.rule],))
        limits = _downlink_limits(key, system, network, allocation, method.draws)
        uplink_mw, downlink_mw = rules.by_weight(budgets, limits, weight)
    else:
        uplink_mw = rules.scalable_uplink(budgets, gain, serves, *exponent)
        if system.operation == "distributed":
            link_mw = rules.scalable_distributed_downlink(budgets, gain, serves, *exponent)
            downlink_mw, share = rules.total_and_share(link_mw, serves)
        else:
            link = links_of(key, system, network, allocation, method.draws).downlink
            downlink_mw = rules.scalable_centralised_downlink(link, gain, serves, *exponent)
    new = dataclasses.replace(
        allocation, uplink_mw=uplink_mw, downlink_mw=downlink_mw, downlink_share=share
    )
    return Decision(new, jnp.bool_(True))


def _downlink_limits(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Float[Array, "ap ue"]:
    """Only a centralised precoder needs a simulation to tell each AP's share."""
    share = downlink_share(system, network, allocation)
    if share is None:
        return links_of(key, system, network, allocation, draws).downlink.limits
    return budgets_of(system, network).downlink_limits(
        share * (gain_over_noise(system, network) > 0)
    )


def redesign_combiners(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    first: Allocation,
    method: Method,
    rounds: int,
) -> Decision:
    """Design the receivers for the uplink powers and solve again, `rounds` times from `first`."""

    def redesign(_: Array, last: Decision) -> Decision:
        designed = dataclasses.replace(last.allocation, design_mw=last.allocation.uplink_mw)
        return choose_powers(key, system, network, designed, method)

    # A loop's state keeps its structure, so the fields that the solver fills in start filled.
    share = first.downlink_share
    if system.operation == "distributed":
        share = rules.total_and_share(first.serves.astype(jnp.float32), first.serves)[1]
    start = dataclasses.replace(first, design_mw=first.uplink_mw, downlink_share=share)
    return jax.lax.fori_loop(0, rounds, redesign, Decision(start, jnp.bool_(True)))
