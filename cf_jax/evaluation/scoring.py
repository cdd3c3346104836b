"""Scoring an allocation."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax._kernels.by_links import check_load
from cf_jax._kernels.simulation import covers
from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.evaluation.deep_fades import unseen_share
from cf_jax.evaluation.statistics import METHODS, links_of, simulate
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, check_count, too_large_to_solve
from cf_jax.numerics.safe import root
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.chain import check_size
from cf_jax.phy.csi import checked_pilot
from cf_jax.phy.sinr import Links, Statistics, bits, radiated, sinr, weighted_rows
from cf_jax.system import System

# Two replicates, the fewest that give a standard error.
LEAST_DRAWS = 32


def evaluate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SCORE_DRAWS,
    method: str = "auto",
) -> Result:
    """Each UE's spectral efficiency (SE), by Monte Carlo simulation.

    Downlink powers are scaled down by one factor until every AP is within its budget, and never
    up. A UE that no AP serves gets SE 0.

    Args:
        key: A JAX random key. Use one that the policy did not see.
        system: The radio.
        network: One network; `jax.vmap` takes a batch.
        allocation: Clusters, pilots and powers.
        draws: How many channel realisations, at least.
        method: `auto` takes the fast kernels where they apply. `direct` is the plain simulation
            of every step of the signal chain.

    Returns:
        A `Result`, with a standard error for each SE.

    Example:
        >>> import cf_jax as cf
        >>> system = System(operation="distributed", combiner="mr")
        >>> network = cf.make_network(system, gain_db=[[-100.0]])
        >>> one = np.ones(1)
        >>> allocation = Allocation(np.ones((1, 1), bool), np.zeros(1, int), 100 * one, 200 * one)
        >>> print(f"{evaluate(jax.random.key(0), system, network, allocation).uplink_se[0]:.2f}")
        1.02
    """
    check_count("draws", draws, MAX_DRAWS)
    allocation = _scorable(system, network, allocation, method)
    result = _evaluate(key, system, network, allocation, max(int(draws), LEAST_DRAWS), method)
    refuse_nan(system, "combiner", result)
    return result


def link_statistics(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SCORE_DRAWS,
    method: str = "auto",
) -> Links:
    """Both directions' power control problems, from the draws that `evaluate` takes for this key.

    In distributed operation they hold for the allocation's split, and for LSFD weights that are
    made for its uplink powers. Under ageing they give the block's mean SE at the allocation's
    powers, and nearly that at others.

    Args:
        key: A JAX random key.
        system: The radio.
        network: One network.
        allocation: Clusters, pilots, and the powers that the combiners are designed for.
        draws: How many channel realisations, at least.
        method: `auto` or `direct`, as in `evaluate`.

    Returns:
        A `Links`, whose `uplink` and `downlink` go to `sinr` or to a solver.

    Example:
        >>> import cf_jax as cf
        >>> system = System(operation="distributed", combiner="mr")
        >>> network = cf.make_network(system, gain_db=[[-100.0]])
        >>> one = np.ones(1)
        >>> allocation = Allocation(np.ones((1, 1), bool), np.zeros(1, int), 100 * one, 200 * one)
        >>> links = link_statistics(jax.random.key(0), system, network, allocation)
        >>> print(f"{sinr(links.uplink, allocation.uplink_mw)[0]:.1f}")
        3.8
    """
    check_count("draws", draws, MAX_DRAWS)
    allocation = _scorable(system, network, allocation, method)
    links = links_of(key, system, network, allocation, int(draws), method)
    refuse_nan(system, "combiner", links)
    return links


def _scorable(system: System, network: Network, allocation: Allocation, method: str) -> Allocation:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    allocation = checked(system, network, allocation)
    if method == "direct" or not covers(system, network, allocation):
        check_size(*network.gain_db.shape)
    elif too_large_to_solve(system.operation, *network.gain_db.shape):
        check_load(system, allocation.serves)
    return allocation


@partial(jax.jit, static_argnames=("draws", "method"))
def _evaluate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    method: str,
) -> Result:
    found = simulate(key, system, network, allocation, draws, both_se, method)
    return with_errors(system, network, allocation, *found, draws)


def with_errors(
    system: System,
    network: Network,
    allocation: Allocation,
    statistics: Statistics,
    replicates: Float[Array, "replicate 2 ue"] | None,
    draws: int,
) -> Result:
    """The result of `statistics`, with standard errors from each replicate's `both_se`."""
    errors = jnp.zeros((2, len(allocation.pilot)), jnp.float32)
    if replicates is not None:
        prelog = jnp.array([[system.uplink_prelog], [system.downlink_prelog]], jnp.float32)
        unseen = prelog * bits(unseen_share(system, network, allocation, draws))[None]
        unseen = jnp.minimum(unseen, replicates.mean(0))
        errors = root(replicates.var(0, ddof=1) / len(replicates) + unseen**2)
    powers = allocation.uplink_mw, allocation.downlink_mw
    return dataclasses.replace(
        result_of(system, network, statistics.links, *powers),
        uplink_se=both_se(system, statistics, allocation)[0],
        uplink_se_error=errors[0],
        downlink_se_error=errors[1],
    )


def both_se(system: System, statistics: Statistics, allocation: Allocation) -> Float[Array, "2 ue"]:
    """Uplink and downlink SE."""
    uplink, downlink = _se(system, statistics.links, allocation.uplink_mw, allocation.downlink_mw)
    if statistics.uplink_bits is not None:
        uplink = system.uplink_prelog * statistics.uplink_bits
    return jnp.stack([uplink, downlink])


def _se(system: System, links: Links, uplink_mw: Array, downlink_mw: Array) -> tuple[Array, Array]:
    """SE = prelog log2(1 + SINR), where the prelog is the share of the block that carries data."""
    downlink_mw = radiated(links.downlink.limits, downlink_mw)
    return (
        system.uplink_prelog * bits(sinr(links.uplink, uplink_mw)),
        system.downlink_prelog * bits(sinr(links.downlink, downlink_mw)),
    )


def result_of(
    system: System, network: Network, links: Links, uplink_mw: Array, downlink_mw: Array
) -> Result:
    """What these powers achieve on `links`, by the use-and-then-forget bound."""
    limits, budgets = links.downlink.limits, budgets_of(system, network)
    sent_mw = radiated(limits, downlink_mw)
    ap_power_mw = budgets.ap_mw * weighted_rows(limits, sent_mw)
    return Result(*_se(system, links, uplink_mw, downlink_mw), sent_mw, ap_power_mw)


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

    full_mw, design_mw = budgets_of(system, network).ue_mw, optional("design_mw", ues)
    new = Allocation(
        check_array("serves", allocation.serves, links, "bool", 1),
        checked_pilot(system, network, allocation.pilot),
        check_array("uplink_mw", allocation.uplink_mw, ues, "float32", full_mw * (1 + 1e-5)),
        check_array("downlink_mw", allocation.downlink_mw, ues, "float32"),
        # Spelled out, so that `None` does not compile the simulator a second time.
        full_mw if design_mw is None else design_mw,
        optional("downlink_share", links),
        optional("downlink_design_mw", ues),
        optional("downlink_design_noise", aps),
        optional("pilot_mw", ues),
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
