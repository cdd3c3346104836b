"""Downlink precoders for the limit of each AP, by duality (Miretti, Cavalcante, Björnson and
Stanczak, 2024).

The best precoders are the MMSE receivers of a virtual uplink in which AP l has noise sigma_l and
the UEs share a budget of sum_l sigma_l P_l. An AP whose load under that budget is above its limit
has its sigma raised, so that the precoders lean on it less.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.asymptotic.equivalent import Equivalent, refine
from cf_jax.asymptotic.slots import Slots
from cf_jax.control.balance import Estimate, Improver
from cf_jax.control.objectives import Objective
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.sinr import Link, weighted_rows
from cf_jax.system import System

# The deterministic equivalent overrates combiners that are designed for little noise, and how far a
# load answers to sigma. So steps are short, sigma has a floor, and only part of the budget is used.
_STEP, _LEAST_NOISE, _SPENT = 0.45, 0.15, 0.25
# In the last rounds the design stays, so that the deterministic equivalent catches up with it.
_SETTLING = 1


class Precoders(NamedTuple):
    """The virtual uplink, its deterministic equivalent, and a guess of the downlink powers."""

    state: Equivalent
    design_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]
    downlink_mw: Float[Array, " ue"]


def has_own_precoders(system: System, objective: Objective) -> bool:
    """Whether the design applies: to max-min, with MMSE on each cluster and average power."""
    physics = system.operation, system.combiner, system.precoder
    return objective.equalises and physics == ("centralised", "cluster_mmse", "average")


@full_precision
def design_precoders(
    system: System, layout: Slots, uplink: Estimate, rounds: int, improved: Improver
) -> Precoders:
    """From the uplink's receivers, redesign the virtual uplink and its noise in turn."""
    budgets = layout.budgets
    # Only the ratio of powers to noise counts. Keeping the uplink's total keeps its state valid.
    total_mw = jnp.maximum(uplink.uplink_mw.sum(), 1e-20)
    mean_noise = total_mw / (_SPENT * budgets.ap_mw.sum())

    def redesign(index: Array, last: Precoders) -> Precoders:
        up, down = last.state.links
        # The noise that a receiver hears is also what its precoder costs of the budget.
        heard = weighted_rows(down.limits.T, last.noise * budgets.ap_mw)
        heard = jnp.where(heard > 0, heard, 1)
        shared = jnp.ones_like(heard)[None] / total_mw
        virtual = Link(up.signal / heard, up.coupling / heard[:, None], shared)
        design_mw = improved(virtual, last.design_mw, 6)
        pooled = down._replace(limits=_SPENT * shared * heard[None])
        downlink_mw = improved(pooled, last.downlink_mw, 6)
        noise = last.noise * jnp.maximum(weighted_rows(down.limits, downlink_mw), 0.03) ** _STEP
        noise = jnp.maximum(noise / noise.mean(), _LEAST_NOISE)
        moving = index < rounds - _SETTLING
        design_mw = jnp.where(moving, design_mw, last.design_mw)
        noise = jnp.where(
            moving, noise * mean_noise / jnp.average(noise, weights=budgets.ap_mw), last.noise
        )
        state = refine(system, layout, last.state, design_mw, noise)
        return Precoders(state, design_mw, noise, downlink_mw)

    noise = jnp.full(len(layout.ue), mean_noise, jnp.float32)
    first = Precoders(uplink.state, uplink.uplink_mw, noise, uplink.uplink_mw)
    return lax.fori_loop(0, rounds, redesign, first)
