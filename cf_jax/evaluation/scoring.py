"""Scoring an allocation."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax._kernels.by_links import check_load
from cf_jax._kernels.draws import checked_pilot
from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.evaluation.statistics import Statistics, links_of, simulate
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, check_count, too_large_to_solve
from cf_jax.numerics.moments import unit_power_factors
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.sinr import Links, bits, load, sinr, weighted_rows
from cf_jax.system import System

# Two replicates, the fewest that give a standard error.
LEAST_DRAWS = 32


def evaluate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SCORE_DRAWS,
) -> Result:
    """Each UE's spectral efficiency and its standard error, from `draws` channel draws.

    Downlink powers are scaled down by one factor until every AP is within its budget, and never
    up. A UE that no AP serves gets SE 0. Use a key that the policy did not see.
    """
    check_count("draws", draws, MAX_DRAWS)
    allocation = _scorable(system, network, allocation)
    result = _evaluate(key, system, network, allocation, max(int(draws), LEAST_DRAWS))
    refuse_nan(system, "combiner", result)
    return result


def link_statistics(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SCORE_DRAWS,
) -> Links:
    """Both directions' power control problems, from the draws that `evaluate` takes for this key.

    In distributed operation they hold for the allocation's split, and for LSFD weights that are
    made for its uplink powers.
    """
    check_count("draws", draws, MAX_DRAWS)
    links = links_of(key, system, network, _scorable(system, network, allocation), int(draws))
    refuse_nan(system, "combiner", links)
    return links


def _scorable(system: System, network: Network, allocation: Allocation) -> Allocation:
    allocation = checked(system, network, allocation)
    if too_large_to_solve(system.operation, *network.gain_db.shape):
        check_load(system, allocation.serves)
    return allocation


@partial(jax.jit, static_argnames="draws")
def _evaluate(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Result:
    return with_errors(
        system, allocation, *simulate(key, system, network, allocation, draws, both_se)
    )


def with_errors(
    system: System,
    allocation: Allocation,
    statistics: Statistics,
    replicates: Float[Array, "replicate 2 ue"] | None,
) -> Result:
    """The result of `statistics`, with standard errors from each replicate's `both_se`."""
    errors = jnp.zeros((2, len(allocation.pilot)), jnp.float32)
    if replicates is not None:
        variance = replicates.var(0, ddof=1) / len(replicates)
        errors = variance * unit_power_factors(variance)
    result = _result(system, statistics, allocation)
    return dataclasses.replace(result, uplink_se_error=errors[0], downlink_se_error=errors[1])


def both_se(system: System, statistics: Statistics, allocation: Allocation) -> Float[Array, "2 ue"]:
    """Uplink and downlink SE."""
    result = _result(system, statistics, allocation)
    return jnp.stack([result.uplink_se, result.downlink_se])


def _result(system: System, statistics: Statistics, allocation: Allocation) -> Result:
    result = result_of(system, statistics.links, allocation.uplink_mw, allocation.downlink_mw)
    if statistics.uplink_bits is None:
        return result
    return dataclasses.replace(result, uplink_se=system.uplink_prelog * statistics.uplink_bits)


def result_of(
    system: System, links: Links, uplink_mw: Float[Array, " ue"], downlink_mw: Float[Array, " ue"]
) -> Result:
    """What these powers achieve on `links`, by the use-and-then-forget bound."""
    downlink_mw = jnp.where(links.downlink.limits.any(0), downlink_mw, 0)
    downlink_mw = downlink_mw / jnp.maximum(load(links.downlink, downlink_mw), 1)
    return Result(
        uplink_se=system.uplink_prelog * bits(sinr(links.uplink, uplink_mw)),
        downlink_se=system.downlink_prelog * bits(sinr(links.downlink, downlink_mw)),
        downlink_mw=downlink_mw,
        ap_power_mw=system.ap_max_mw * weighted_rows(links.downlink.limits, downlink_mw),
    )


def checked(system: System, network: Network, allocation: Allocation) -> Allocation:
    """The allocation in the simulator's types. Under `jit` only its shapes can be checked."""
    check_network(system, network)
    if not isinstance(allocation, Allocation):
        raise InputError(f"expected an Allocation; got {type(allocation).__name__}")
    links = network.gain_db.shape
    ues, aps = links[:1], links[1:]

    def optional(name: str, shape: tuple[int, ...]) -> Array | None:
        value = getattr(allocation, name)
        return None if value is None else check_array(name, value, shape, "float32")

    top_mw, design_mw = system.uplink_max_mw, optional("design_mw", ues)
    full_mw: Any = np.ones(ues, np.float32) * top_mw
    new = Allocation(
        check_array("serves", allocation.serves, links, "bool", 1),
        checked_pilot(system, network, allocation.pilot),
        check_array("uplink_mw", allocation.uplink_mw, ues, "float32", top_mw * (1 + 1e-5)),
        check_array("downlink_mw", allocation.downlink_mw, ues, "float32"),
        # Spelled out, so that `None` does not compile the simulator a second time.
        full_mw if design_mw is None else design_mw,
        optional("downlink_share", links),
        optional("downlink_design_mw", ues),
        optional("downlink_design_noise", aps),
    )
    _check_share(system, new.serves, new.downlink_share)
    return new


def _check_share(system: System, serves: Array, share: Array | None) -> None:
    if share is not None and system.operation == "centralised":
        raise InputError(
            "downlink_share is for distributed operation: a centralised precoder sets each AP's "
            "share itself"
        )
    if share is None or is_traced(serves, share):
        return
    if (stray := (share > 0) & ~serves).any():
        ue, ap = np.argwhere(stray)[0]
        raise InputError(f"downlink_share[{ue}, {ap}] is above 0, outside the UE's cluster")
    if (off := (abs(share.sum(1) - 1) > 1e-3) & serves.any(1)).any():
        ue = int(off.argmax())
        raise InputError(
            f"each row of downlink_share must sum to 1; row {ue} has {share[ue].sum():g}"
        )
