"""One allocation beside the solver's powers, with the simulator compiled as seldom as may be."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.comparison.batches import taken
from cf_jax.control.power import assign_power, solved
from cf_jax.link.allocation import Allocation, Result
from cf_jax.link.evaluation import evaluate, result_of
from cf_jax.link.statistics import Statistics, downlink_share, simulate
from cf_jax.system import System


@partial(jax.jit, static_argnames=("draws", "score_draws", "objective"))
def beside_solver(
    keys: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    score_draws: int,
    objective: str,
    weights: Any,
) -> tuple[Result, Result]:
    """The results of `allocation` and of the solver, which sees only the first of two `keys`."""
    powers_change_statistics = (
        system.operation != "centralised" or system.uplink_bound != "use_and_forget"
    )
    if draws == score_draws and not powers_change_statistics:
        return _in_one_loop(keys, system, network, allocation, draws, objective, weights)
    share = downlink_share(system, network, allocation)
    own = dataclasses.replace(allocation, downlink_share=share)
    best = assign_power(keys[0], system, network, own, "solver", draws, objective, weights)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), own, best)
    results = jax.lax.map(lambda x: evaluate(keys[1], system, network, x, score_draws), both)
    return taken(results, 0), taken(results, 1)


def _in_one_loop(
    keys: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    objective: str,
    weights: Any,
) -> tuple[Result, Result]:
    statistics, replicates = jax.lax.map(
        lambda key: simulate(key, system, network, allocation, draws, _both_se), keys
    )
    solving, scoring = (taken(statistics.links, index) for index in (0, 1))
    errors = jnp.sqrt(replicates[1].var(0, ddof=1) / len(replicates[1]))
    own = result_of(system, scoring, allocation.uplink_mw, allocation.downlink_mw)
    own = dataclasses.replace(own, uplink_se_error=errors[0], downlink_se_error=errors[1])
    return own, result_of(system, scoring, *solved(solving, objective, weights))


def _both_se(system: System, statistics: Statistics, allocation: Allocation) -> Array:
    result = result_of(system, statistics.links, allocation.uplink_mw, allocation.downlink_mw)
    return jnp.stack([result.uplink_se, result.downlink_se])
