"""A setup with only some of its APs on: their clusters and pilots, and the way back to all APs.

The simulator sees a fixed number of APs, of which those that are off serve nobody. So one compiled
program serves many sets, and its cost does not grow with the number of candidates.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB, Network, gain_over_noise, only_aps
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.pilots import contamination, refined_pilots
from cf_jax.numerics.tracing import full_precision
from cf_jax.parts import own_parts
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System

On = Bool[np.ndarray, " ap"]

_LEAST_WIDTH = 16


class Problem(NamedTuple):
    """One setup. `aps` says which of the candidates its network holds."""

    key: PRNGKeyArray
    system: System
    network: Network
    aps: Int[np.ndarray, " ap"]


def needs_all_aps(system: System) -> bool:
    """Whether the simulator calls a user's function, which may hold arrays for all the APs."""
    return bool(own_parts(system).keys() - {"path_loss"})


def width_for(system: System, on: On) -> int:
    """How many APs to simulate, with room for the set to grow."""
    if needs_all_aps(system):
        return len(on)
    width = _LEAST_WIDTH * int(np.ceil(1.25 * on.sum() / _LEAST_WIDTH))
    return len(on) if 1.25 * width >= len(on) else width


def with_aps(
    whole: Problem, on: On, width: int, ues_per_ap: int | None
) -> tuple[Problem, Allocation]:
    """The problem on `width` APs that include those `on`, and an allocation to start from."""
    aps = np.sort(np.argsort(~on, stable=True)[:width])
    problem = whole._replace(network=only_aps(whole.network, aps), aps=aps)
    serves, pilot = _clusters_and_pilots(problem.system, problem.network, on[aps], ues_per_ap)
    return problem, first_allocation(problem, np.asarray(serves), np.asarray(pilot))


@partial(jax.jit, static_argnames="ues_per_ap")
@full_precision
def _clusters_and_pilots(
    system: System, network: Network, on: Array, ues_per_ap: int | None
) -> tuple[Array, Array]:
    network = replace(network, gain_db=jnp.where(on[None], network.gain_db, -jnp.inf))
    gain = gain_over_noise(system, network)
    if ues_per_ap is not None:
        serves = limit_load(log_share(gain), gain > 0, ues_per_ap)
    elif system.operation == "distributed":
        serves = gain > 0
    else:
        # An AP with no path to a UE still hears its interferers.
        serves = jnp.broadcast_to(on[None], gain.shape)
    losses = contamination(second_moment(system, network))
    return serves, refined_pilots(losses, gain, system.pilot_symbols)


def linear_gain(system: System, network: Network) -> Float[np.ndarray, "ue ap"]:
    """`gain_over_noise` in NumPy."""
    relative_db = np.asarray(network.gain_db, float) - system.noise_dbm
    return 10 ** (relative_db / 10) * (relative_db >= FAINTEST_OVER_NOISE_DB)


def first_allocation(problem: Problem, serves: Any, pilot: Any, pilot_mw: Any = None) -> Allocation:
    """These clusters and pilots, with fractional powers to design the first receivers for."""
    _, system, network, _ = problem
    gain = linear_gain(system, network).astype(np.float32)
    total = (gain * serves).sum(1)
    total = np.where(total > 0, total, np.float32(1e30))
    power_mw, share = budgets_of(system, network).ue_mw * np.sqrt(total.min() / total), None
    if system.operation == "distributed":
        root = np.sqrt(gain + 1e-20) * serves
        share = root / root.sum(1, keepdims=True).clip(1e-30)
    fields: Any = power_mw, power_mw, power_mw, share, power_mw, np.ones_like(gain[0]), pilot_mw
    return Allocation(serves, pilot, *fields)


def with_receivers(
    problem: Problem, start: Allocation, other: Problem, near: Allocation
) -> Allocation:
    """`start` with the receivers of `near`, which was made for some `other` set of APs."""
    noise = np.ones(max(problem.aps.max(), other.aps.max()) + 1, np.float32)
    noise[other.aps] = np.where(near.serves.any(0), near.downlink_design_noise, 1)  # pyright: ignore
    fresh = {name: getattr(start, name) for name in ("serves", "pilot", "downlink_share")}
    return replace(near, downlink_design_noise=noise[problem.aps], **fresh)


def at_full_shape(
    problem: Problem, num_aps: int, allocation: Allocation, result: Result
) -> tuple[Allocation, Result]:
    """With a column for every candidate. A UE that gets no power is served by no AP."""

    def spread(values: Any, fill: float = 0) -> Any:
        whole = np.full((*values.shape[:-1], num_aps), fill, values.dtype)
        whole[..., problem.aps] = values
        return whole

    active = ((allocation.uplink_mw > 0) | (allocation.downlink_mw > 0))[:, None]
    share = allocation.downlink_share
    allocation = replace(
        allocation,
        serves=spread(allocation.serves & active),
        downlink_share=None if share is None else spread(share * active),
        downlink_design_noise=spread(allocation.downlink_design_noise, 1),
    )
    return allocation, replace(result, ap_power_mw=spread(result.ap_power_mw))
