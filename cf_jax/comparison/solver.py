"""One allocation beside the solver's powers, with the simulator compiled as seldom as may be."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.comparison.batches import taken
from cf_jax.control.energy import Energy
from cf_jax.control.objectives import objective_of
from cf_jax.control.power import assign_power
from cf_jax.control.problem import checked_weights
from cf_jax.evaluation.scoring import (
    LEAST_DRAWS,
    both_se,
    checked,
    evaluate,
    result_of,
    with_errors,
)
from cf_jax.evaluation.statistics import simulate
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, SOLVER_DRAWS, check_count
from cf_jax.parts import refuse_nan
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.distributed import downlink_share
from cf_jax.system import System


def beside_solver(
    solve_key: PRNGKeyArray,
    score_key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SOLVER_DRAWS,
    score_draws: int = SCORE_DRAWS,
    objective: str | Energy = "max_min",
    weights: Any = None,
    method: str = "auto",
) -> tuple[Result, Result]:
    """What `evaluate` makes of one allocation, and of `assign_power`'s solver on its clusters.

    It compiles faster than those three calls.

    Args:
        solve_key: For the solver's channel realisations.
        score_key: For those of both scores.
        system: The radio's parameters.
        network: One network.
        allocation: The one to score, whose clusters and pilots the solver keeps.
        draws: How many realisations the solver may use.
        score_draws: How many the scores take.
        objective: What the solver maximises.
        weights: Each UE's weight in it.
        method: How the scores are simulated, as for `evaluate`.

    Returns:
        The allocation's result, and the solver's, which may have no standard errors.

    Example:
        ```python
        ours, solvers = cf.beside_solver(solve_key, score_key, system, network, allocation)
        ```
    """
    check_count("draws", draws, MAX_DRAWS)
    check_count("score_draws", score_draws, MAX_DRAWS)
    objective_of(objective)
    given = system, network, checked(system, network, allocation), int(draws), int(score_draws)
    weights = checked_weights(weights, len(network.gain_db))
    results = _beside_solver(jnp.stack([solve_key, score_key]), *given, objective, weights, method)
    refuse_nan(system, "combiner", results)
    return results


@partial(jax.jit, static_argnames=("draws", "score_draws", "objective", "method"))
def _beside_solver(
    keys: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    score_draws: int,
    objective: str | Energy,
    weights: Any,
    method: str,
) -> tuple[Result, Result]:
    powers_change_statistics = (
        system.operation != "centralised"
        or system.uplink_bound != "use_and_forget"
        or ages(system, network)
    )
    if draws == score_draws >= LEAST_DRAWS and method == "auto" and not powers_change_statistics:
        return _in_one_loop(keys, system, network, allocation, draws, objective, weights)
    share = downlink_share(system, network, allocation)
    own = dataclasses.replace(allocation, downlink_share=share)
    best = assign_power(keys[0], system, network, own, "solver", draws, objective, weights)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), own, best)
    results = jax.lax.map(
        lambda x: evaluate(keys[1], system, network, x, score_draws, method), both
    )
    return taken(results, 0), taken(results, 1)


def _in_one_loop(
    keys: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    objective: str | Energy,
    weights: Any,
) -> tuple[Result, Result]:
    both = jax.lax.map(lambda key: simulate(key, system, network, allocation, draws, both_se), keys)
    (solving, _), (scoring, replicates) = taken(both, 0), taken(both, 1)
    goals = objective_of(objective, weights).on(system, network, allocation.serves)
    powers = (goal.solve(link).power_mw for goal, link in zip(goals, solving.links, strict=True))
    best = result_of(system, network, scoring.links, *powers)
    return with_errors(system, network, allocation, scoring, replicates, draws), best
