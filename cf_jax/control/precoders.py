"""Downlink precoders for the limit of each AP, by duality (Miretti, Cavalcante, Björnson and
Stanczak, 2024).

The best precoders are the MMSE receivers of a virtual uplink in which AP l has noise sigma_l and
the UEs share a budget of sum_l sigma_l P_l. An AP whose load under that budget is above its limit
has its sigma raised, so that the precoders lean on it less.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.asymptotic.equivalent import Equivalent, refine
from cf_jax.asymptotic.slots import Slots
from cf_jax.channel.network import Network
from cf_jax.control.balance import Estimate, Improver
from cf_jax.control.objectives import Objective
from cf_jax.evaluation.statistics import downlinks_of
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.sinr import Link, weighted_rows
from cf_jax.system import System


class Tuning(NamedTuple):
    """How far a round of duality trusts its statistics."""

    step: float  # sigma is multiplied by the AP's load to this power
    least_noise: float  # over the mean of sigma
    spent: float  # the share of the APs' budgets that the virtual uplink has
    power_steps: int


# The deterministic equivalent overrates combiners that are designed for little noise, and how far a
# load responds to sigma. Stored weights were trained on these numbers.
_ON_EQUIVALENT = Tuning(0.45, 0.15, 0.25, 6)
_ON_DRAWS = Tuning(0.65, 0.02, 1, 24)
# In the last rounds the design stays, so that the deterministic equivalent catches up with it.
_SETTLING = 1


class VirtualUplink(NamedTuple):
    """What precoders are designed for, and a guess of the downlink powers."""

    design_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]
    downlink_mw: Float[Array, " ue"]


class Precoders(NamedTuple):
    """A `VirtualUplink` with its deterministic equivalent."""

    state: Equivalent
    design_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]
    downlink_mw: Float[Array, " ue"]


def has_own_precoders(system: System, objective: Objective) -> bool:
    """Whether the design applies: to max-min, with MMSE on each cluster and average power."""
    physics = system.operation, system.combiner, system.precoder
    return objective.equalises and physics == ("centralised", "cluster_mmse", "average")


def duality_round(
    tuning: Tuning,
    improved: Improver,
    ap_mw: Array,
    total_mw: Array,
    down: Link,
    last: VirtualUplink,
) -> VirtualUplink:
    """The next design, from the downlink `down` of the `last` one.

    Only the ratio of powers to noise counts, so the powers are scaled to sum to `total_mw`.
    """
    # The noise that a receiver hears is also what its precoder costs of the budget.
    cost = weighted_rows(down.limits.T, last.noise * ap_mw)
    cost = jnp.where(cost > 0, cost, 1)
    shared = jnp.ones_like(cost)[None] / total_mw
    virtual = Link(down.signal / cost, down.coupling.T / cost[:, None], shared)
    design_mw = improved(virtual, last.design_mw, tuning.power_steps)
    pooled = down._replace(limits=cost[None] / (last.noise * ap_mw).sum())
    downlink_mw = improved(pooled, last.downlink_mw, tuning.power_steps)
    noise = last.noise * jnp.maximum(weighted_rows(down.limits, downlink_mw), 0.03) ** tuning.step
    noise = jnp.maximum(noise / noise.mean(), tuning.least_noise)
    return VirtualUplink(design_mw, _scaled(tuning, ap_mw, total_mw, noise), downlink_mw)


def first_design(
    tuning: Tuning, ap_mw: Array, design_mw: Array, noise: Array | None = None
) -> tuple[Array, VirtualUplink]:
    """The total of `design_mw`, and a start with noise in proportion to `noise`."""
    total_mw = jnp.maximum(design_mw.sum(), 1e-20)
    noise = jnp.ones_like(ap_mw) if noise is None else noise
    return total_mw, VirtualUplink(design_mw, _scaled(tuning, ap_mw, total_mw, noise), design_mw)


def _scaled(tuning: Tuning, ap_mw: Array, total_mw: Array, noise: Array) -> Array:
    """`noise` at the level at which the virtual uplink's budget is `total_mw`."""
    return noise * total_mw / (tuning.spent * (noise * ap_mw).sum())


def with_design(allocation: Allocation, virtual: VirtualUplink | Precoders) -> Allocation:
    """`allocation` with these precoders and downlink powers."""
    return replace(
        allocation,
        downlink_mw=virtual.downlink_mw,
        downlink_design_mw=virtual.design_mw,
        downlink_design_noise=virtual.noise,
    )


@full_precision
def design_precoders(
    system: System, layout: Slots, uplink: Estimate, rounds: int, improved: Improver
) -> Precoders:
    """Rounds of duality on the deterministic equivalent, from the uplink's combiners."""
    ap_mw = layout.budgets.ap_mw
    # Keeping the uplink's total keeps its state valid.
    total_mw, first = first_design(_ON_EQUIVALENT, ap_mw, uplink.uplink_mw)

    def redesign(index: Array, last: Precoders) -> Precoders:
        given = last.state.links.downlink, VirtualUplink(*last[1:])
        new = duality_round(_ON_EQUIVALENT, improved, ap_mw, total_mw, *given)
        moving = index < rounds - _SETTLING
        design_mw = jnp.where(moving, new.design_mw, last.design_mw)
        noise = jnp.where(moving, new.noise, last.noise)
        state = refine(system, layout, last.state, design_mw, noise)
        return Precoders(state, design_mw, noise, new.downlink_mw)

    return lax.fori_loop(0, rounds, redesign, Precoders(uplink.state, *first))


@full_precision
def refine_precoders(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    rounds: int,
    draws: int,
    improved: Improver,
) -> Allocation:
    """Rounds of duality on `draws` new channel realisations each, from the allocation's own
    precoders. Unlike the deterministic equivalent, these see every model of the `System`."""
    ap_mw, design_mw = budgets_of(system, network).ap_mw, allocation.downlink_design_mw
    assert design_mw is not None
    total_mw, first = first_design(_ON_DRAWS, ap_mw, design_mw, allocation.downlink_design_noise)
    downlink = downlinks_of(system, network, allocation, draws)

    def redesign(index: Array, last: VirtualUplink) -> VirtualUplink:
        down = downlink(jax.random.fold_in(key, index), with_design(allocation, last))
        return duality_round(_ON_DRAWS, improved, ap_mw, total_mw, down, last)

    first = first._replace(downlink_mw=allocation.downlink_mw)
    return with_design(allocation, lax.fori_loop(0, rounds, redesign, first))
