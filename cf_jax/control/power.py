"""Powers for given clusters, pilots and receivers: by the solver, or by a simple rule."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.network import Network, check_network, gain_over_noise
from cf_jax.control import rules
from cf_jax.control.distributed import downlink_powers, uplink_powers
from cf_jax.control.method import (
    Decision,
    Method,
    check_decision,
    checked_method,
    warn_if_rule_ignores,
)
from cf_jax.control.objectives import best_power
from cf_jax.control.problem import checked_weights
from cf_jax.control.reports import closed_loop
from cf_jax.evaluation.scoring import checked as checked_allocation
from cf_jax.evaluation.statistics import downlink_share, links_of, local_statistics
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Links
from cf_jax.system import System


def solved(
    links: Links, objective: str = "max_min", weights: Float[Array, " ue"] | None = None
) -> tuple[Float[Array, " ue"], Float[Array, " ue"]]:
    """The best uplink and downlink powers."""
    uplink, downlink = (best_power(objective, link, weights).power_mw for link in links)
    return uplink, downlink


def assign_power(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    power: str = "solver",
    draws: int = SOLVER_DRAWS,
    objective: str = "max_min",
    weights: Float[Array, " ue"] | None = None,
    exponent: float | None = None,
    rounds: int | None = None,
    report_error_db: float | None = None,
) -> Allocation:
    """`allocation` with new powers, for its own clusters, pilots and receivers.

    Args:
        power: `solver`, one of the rules `equal`, `fractional` and `scalable`, or `feedback`,
            which corrects the allocation's own powers from simulated reports of the SINRs.
        draws: How many channel draws the statistics may use.
        objective: What the solver maximises: `max_min`, `sum_se` or `proportional_fair`.
        weights: Each UE's weight in the objective.
        exponent: For `fractional` and `scalable`, the power to which gains are raised on both
            links, in place of the rule's own.
        rounds: For `feedback`, how many times the UEs report; `None` is 4.
        report_error_db: For `feedback`, a report's standard deviation; `None` is 0.5.
    """
    method = checked_method(power, draws, objective, weights, exponent, rounds, report_error_db)
    check_network(system, network)
    checked_weights(method.weights, len(network.gain_db))
    warn_if_rule_ignores(method)
    decision = _assign(
        key, system, network, checked_allocation(system, network, allocation), method
    )
    check_decision(system, decision)
    # The checks spell out what the user left as `None`.
    new = decision.allocation
    kept = {"design_mw": None} if allocation.design_mw is None else {}
    return dataclasses.replace(new, **kept)


def powered(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    """`assign_power` without its checks."""
    choose = {"solver": _by_solver, "feedback": closed_loop}.get(method.rule, _by_rule)
    new, converged = choose(key, system, network, allocation, method)
    # Rounding must not lift a power past its limit. The correction is no part of the derivative.
    excess_mw = jax.lax.stop_gradient(jnp.maximum(new.uplink_mw - system.uplink_max_mw, 0))
    return Decision(dataclasses.replace(new, uplink_mw=new.uplink_mw - excess_mw), converged)


_assign = jax.jit(powered)


def _by_solver(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    if system.operation == "distributed":
        return _distributed(key, system, network, allocation, method)
    links = links_of(key, system, network, allocation, method.draws)
    up, down = (best_power(method.objective, link, method.weights) for link in links)
    new = dataclasses.replace(allocation, uplink_mw=up.power_mw, downlink_mw=down.power_mw)
    return Decision(new, _where_data(system, up.converged, down.converged))


def _distributed(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    local = local_statistics(key, system, network, allocation, method.draws)
    goal = method.objective, method.weights
    uplink_mw, up = uplink_powers(system, local, *goal)
    downlink_mw, share, down = downlink_powers(system, network, allocation.serves, local, *goal)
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
    share = allocation.downlink_share
    if method.rule != "scalable":
        weight = rules.fractional(gain, serves, *exponent or (rules.EXPONENTS[method.rule],))
        limits = _downlink_limits(key, system, network, allocation, method.draws)
        uplink_mw, downlink_mw = rules.by_weight(system, limits, weight)
    else:
        uplink_mw = rules.scalable_uplink(system, gain, serves, *exponent)
        if system.operation == "distributed":
            link_mw = rules.scalable_distributed_downlink(system, gain, serves, *exponent)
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
    return (share * (gain_over_noise(system, network) > 0)).T / system.ap_max_mw


def match_combiners(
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
        return powered(key, system, network, designed, method)

    # A loop's state keeps its structure, so the fields that the solver fills in start filled.
    share = first.downlink_share
    if system.operation == "distributed":
        share = rules.total_and_share(first.serves.astype(jnp.float32), first.serves)[1]
    start = dataclasses.replace(first, design_mw=first.uplink_mw, downlink_share=share)
    return jax.lax.fori_loop(0, rounds, redesign, Decision(start, jnp.bool_(True)))
