"""Receivers and powers in turn, for given clusters and demands (Miretti, Cavalcante and Stanczak,
2025).

The uplink's combiners are designed for its last powers. The downlink's precoders, and their split
among distributed APs, are the best receivers of a virtual uplink in which each AP's noise is the
Lagrange multiplier of its budget. A simulation is dear and the rest is not, so Python drives the
rounds, and ends them early.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cf_jax.evaluation.statistics import links_of, local_statistics
from cf_jax.numerics.tracing import full_precision
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets, budgets_of
from cf_jax.phy.distributed import Local, downlink_link, uplink_link
from cf_jax.phy.sinr import Link, Links
from cf_jax.planning.powers import powers
from cf_jax.planning.subsets import Problem
from cf_jax.system import System

# Each UE's demand on the uplink and on the downlink, as log(1 + SINR).
Nats = Float[np.ndarray, "2 ue"]

# Rounds end when one gains less than this share.
_SETTLED = 3e-3
# Redesigns of the LSFD weights and the split in each round, which need no simulation.
_LOCAL_STEPS, _SPLIT_STEPS = 10, 3
# The multipliers approach a budget from above, so for the least power they aim under it.
_AIMED_LOAD = 0.97
_LEAST_NOISE = 1e-2
# Realisations for a design. More links harden the channel, and cost more to simulate.
_DRAWS, _FEWER_DRAWS, _FEW_LINKS = 256, 64, 500


class Design(NamedTuple):
    """An allocation, its links, and the factor by which each link's demands could be met."""

    allocation: Allocation
    links: Links
    factor: Float[np.ndarray, " 2"]


def optimise(
    problem: Problem, allocation: Allocation, nats: Nats, rounds: int, least: bool = False
) -> Design:
    """From `allocation`, the design with the greatest factors, or with `least`, the least powers
    that meet the demands. Each link keeps its best design, since a round need not gain."""
    designs, merits, last = [], np.empty((0, 2)), np.full(2, np.nan)
    if least and allocation.serves.any():
        # For the least power, an AP within its budget has a noise of 1.
        noise = np.asarray(allocation.downlink_design_noise)
        noise = (noise / np.median(noise[allocation.serves.any(0)])).clip(1)
        allocation = replace(allocation, downlink_design_noise=noise)
    for _ in range(rounds):
        new, allocation = _round(problem, allocation, nats, least)
        designs += new
        merits = np.vstack([merits, *(_merit(design, least) for design in new)])
        if np.allclose(merits[-1], last, rtol=0, atol=_SETTLED):
            break
        last = merits[-1]
    up, down = (designs[index] for index in merits.argmax(0))
    fields = {name: getattr(up.allocation, name) for name in ("uplink_mw", "design_mw")}
    links, factor = Links(up.links.uplink, down.links.downlink), [up.factor[0], down.factor[1]]
    return Design(replace(down.allocation, **fields), links, np.array(factor))


def _merit(design: Design, least: bool) -> Float[np.ndarray, " 2"]:
    """The log of each link's factor, or once its demands are met, minus that of its power."""
    spent_mw = np.array([design.allocation.uplink_mw.sum(), design.allocation.downlink_mw.sum()])
    by_factor = np.log(design.factor.clip(1e-30, 1e30))
    return np.where(least & (design.factor >= 1), 100 - np.log(spent_mw + 1e-30), by_factor)


def _round(
    problem: Problem, allocation: Allocation, nats: Nats, least: bool
) -> tuple[list[Design], Allocation]:
    """The designs from one simulation of the allocation's combiners, and what to simulate next."""
    key, system, network, _ = problem
    draws = _DRAWS if network.gain_db.size <= _FEW_LINKS else _FEWER_DRAWS
    budgets = budgets_of(system, network)
    if system.operation == "centralised":
        links = jax.device_get(links_of(key, system, network, allocation, draws))
        refuse_nan(system, "combiner", links)
        design = solve(allocation, links, nats, least)
        return [design], _redesign(budgets, design, allocation.downlink_design_noise, nats, least)
    local = local_statistics(key, system, network, allocation, draws)
    designs, after = [], allocation
    for _ in range(_LOCAL_STEPS):
        share = after.downlink_share
        links = jax.device_get(_local_links(system, local, after.uplink_mw, share))
        refuse_nan(system, "combiner", links)
        designs.append(solve(replace(allocation, downlink_share=share), links, nats, least))
        after = _redesign(budgets, designs[-1], after.downlink_design_noise, nats, least)
        if nats[1].any():
            after = replace(after, downlink_share=np.asarray(_split(system, local, after)))
        merits = [_merit(design, least) for design in designs[-3:]]
        if len(merits) == 3 and np.ptp(merits, axis=0).max() < _SETTLED / 3:
            break
    return designs, after


def solve(allocation: Allocation, links: Links, nats: Nats, least: bool) -> Design:
    """The allocation with the `powers` of both links."""
    (uplink_mw, up), (downlink_mw, down) = (
        powers(link, each, least) for link, each in zip(links, nats, strict=True)
    )
    new = replace(allocation, uplink_mw=uplink_mw, downlink_mw=downlink_mw)
    return Design(new, links, np.array([up, down]))


def _redesign(budgets: Budgets, design: Design, noise: Any, nats: Nats, least: bool) -> Allocation:
    """The next combiners, after one step on the multipliers `noise`."""
    allocation = replace(design.allocation, design_mw=design.allocation.uplink_mw)
    downlink: Any = jax.device_get(design.links.downlink)
    signal, coupling, limits = downlink
    on = limits.any(1)
    if not (nats[1] * signal).any():
        return allocation

    def pooled(noise: np.ndarray) -> tuple[Any, Any]:
        """The noise that each precoder hears as a receiver, and the one budget's limit."""
        price = (noise * budgets.ap_mw * on).astype(np.float32)
        return np.where(limits.any(0), price @ limits, 1), np.ones_like(signal)[None] / price.sum()

    heard, shared = pooled(noise)
    load = limits @ powers(Link(signal, coupling, shared * heard[None]), nats[1], least)[0]
    noise = noise * np.sqrt(load.clip(0.03) / (_AIMED_LOAD if least else 1))
    # For the least power, every AP's power has a price of 1 besides its multiplier.
    noise = noise.clip(1, 1e6) if least else (noise / noise[on].mean()).clip(_LEAST_NOISE)
    noise = np.where(on, noise, 1).astype(np.float32)
    heard, shared = pooled(noise)
    virtual = Link(signal / heard, coupling.T / heard[:, None], shared)
    virtual_mw = powers(virtual, nats[1], least)[0]
    return replace(allocation, downlink_design_mw=virtual_mw, downlink_design_noise=noise)


@jax.jit
def _local_links(system: System, local: Local, uplink_mw: Array, share: Array) -> Links:
    return Links(uplink_link(system, local, uplink_mw), downlink_link(system, local, share))


@jax.jit
@full_precision
def _split(system: System, local: Local, allocation: Any) -> Array:
    """A split that gives each UE a higher SINR on the virtual uplink. Each share is multiplied by
    what it adds to the log signal over what it adds to the log of interference plus noise."""
    price = allocation.downlink_design_noise * local.budgets.ap_mw

    def logs(share: Array) -> Array:
        link = downlink_link(system, local, share)
        rest = allocation.downlink_design_mw @ link.coupling + price @ link.limits
        return jnp.log(jnp.stack([link.signal, rest]) + 1e-20).sum(1)

    def step(_: Array, share: Array) -> Array:
        signal, rest = jax.jacrev(logs)(share)
        share *= jnp.where(rest > 0, signal / rest, jnp.where(signal > 0, 4, 0)).clip(0.25, 4)
        # The floor lets an AP come back.
        share = jnp.maximum(share, 1e-7 * share.max(1, keepdims=True)) * allocation.serves
        return share / jnp.maximum(share.sum(1, keepdims=True), 1e-30)

    return lax.fori_loop(0, _SPLIT_STEPS, step, allocation.downlink_share)
