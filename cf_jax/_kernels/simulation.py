"""The fast path to the statistics of `phy.chain`, for Gaussian channels with MMSE estimates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from cf_jax._kernels import by_links, centralised, combining, local_combining
from cf_jax._kernels.control_variate import Control, control
from cf_jax._kernels.csi import CsiStatistics, csi_statistics
from cf_jax._kernels.draws import estimates_drawer
from cf_jax.channel.fading import fading, has_line_of_sight
from cf_jax.channel.network import Network
from cf_jax.limits import too_large_to_solve
from cf_jax.numerics.batching import CPU, Device, on_device
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.monte_carlo import Means, averaged
from cf_jax.numerics.sampling import Schedule, schedule
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy import distributed
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets, budgets_of
from cf_jax.phy.design import Design, designs
from cf_jax.phy.distributed import Local
from cf_jax.phy.expectations import LocalMoments
from cf_jax.phy.sinr import Link, Links, Statistics
from cf_jax.system import System, has_ideal_hardware

T = TypeVar("T")
Score = Callable[[System, Statistics, Allocation], Any]

_LOCAL_COMBINERS = "cluster_mmse", "local_mmse", "local_partial_mmse", "mr"
# Their loops are made for small matrices.
_MOST_ANTENNAS = 64


def covers(system: System, network: Network, allocation: Allocation) -> bool:
    """Whether the kernels model all that these ask for."""
    has_mean = has_line_of_sight(system, network)
    gaussian = isinstance(system.fading, str) and not (has_mean and system.los_phase == "random")
    return (
        gaussian
        and (system.estimator, system.transmission) == ("mmse", "coherent")
        and (system.operation == "centralised" or system.combiner in _LOCAL_COMBINERS)
        and system.antennas <= _MOST_ANTENNAS
        and allocation.pilot_mw is None
        and has_ideal_hardware(system)
        and not ages(system, network)
    )


class _Given(NamedTuple):
    """All that no draw changes."""

    system: System
    budgets: Budgets
    csi: CsiStatistics
    designs: tuple[Design, ...]
    allocation: Allocation
    share: Array | None


def _given(system: System, network: Network, allocation: Allocation) -> _Given:
    return _Given(
        system,
        budgets_of(system, network),
        csi_statistics(system, fading(system, network), allocation.pilot, aligned=True),
        designs(system, network, allocation),
        allocation,
        distributed.downlink_share(system, network, allocation),
    )


def simulate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    score: Score | None,
) -> tuple[Statistics, Any]:
    """The statistics, and each replicate's `score`, or `None` if a closed form needs no draws."""
    given = _given(system, network, allocation)
    means, scores = _means(key, given, draws, score)
    return _statistics(given, means), scores


def local(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Local:
    """Each served link's moments in distributed operation."""
    given = _given(system, network, allocation)
    return _local(given, _means(key, given, draws, None)[0])


def downlinks(
    system: System, network: Network, allocation: Allocation, draws: int
) -> Callable[[PRNGKeyArray, Allocation], Link]:
    """The centralised downlink for other precoders, from few draws. The CSI statistics are found
    once, and the control variate is left out, since it would cost more than the draws."""
    common = _given(system, network, allocation)

    def downlink(key: PRNGKeyArray, other: Allocation) -> Link:
        given = common._replace(designs=designs(system, network, other)[-1:])
        (means,), _ = on_device(partial(_averaged, draws, None), key, given)
        means = means._replace(others=means.others._replace(control=None))
        return centralised.downlink_link(given.budgets, given.csi, means)

    return downlink


def _statistics(given: _Given, means: Means | None) -> Statistics:
    system, budgets, csi, chosen, allocation, share = given
    if share is None:
        assert means is not None
        uplink = centralised.uplink_link(budgets, csi, means[0])
        downlink = centralised.downlink_link(budgets, csi, means[-1])
        return Statistics(Links(uplink, downlink), means[0].others.bits)
    if _by_links(given):
        assert means is not None
        up, down = _both(
            given, lambda i, kind: by_links.rows(system, csi, chosen[i], means[i], kind)
        )
        uplink = by_links.uplink_link(system, budgets, up, allocation.uplink_mw)
        return Statistics(Links(uplink, by_links.downlink_link(budgets, down, share)), None)
    moments = _local(given, means)
    uplink = distributed.uplink_link(system, moments, allocation.uplink_mw)
    return Statistics(Links(uplink, distributed.downlink_link(system, moments, share)), None)


def _by_links(given: _Given) -> bool:
    return too_large_to_solve(given.system.operation, *given.allocation.serves.shape)


def _local(given: _Given, means: Means | None) -> Local:
    def of(index: int, kind: int) -> LocalMoments:
        if means is None or (given.system.combiner == "mr" and kind == 0):
            drawn = local_combining.maximum_ratio(given.csi, given.designs[index])
        else:
            drawn = local_combining.by_ue(given.csi, given.designs[index], means[index], kind)
        return local_combining.local_moments(given.csi, drawn)

    return Local(*_both(given, of), given.budgets)


def _both(given: _Given, of: Callable[[int, int], T]) -> tuple[T, T]:
    """`of(design, kind)` for the combiners and for the precoders; once, if they are the same."""
    uplink, downlink = (0, 0), (len(given.designs) - 1, int(given.system.precoder == "per_draw"))
    each = {which: of(*which) for which in dict.fromkeys([uplink, downlink])}
    return each[uplink], each[downlink]


def _means(
    key: PRNGKeyArray, given: _Given, draws: int, score: Score | None
) -> tuple[Means | None, Any]:
    system = given.system
    if _by_links(given):
        by_links.check_load(system, given.allocation.serves)
    elif (system.operation, system.combiner, system.precoder) == ("distributed", "mr", "average"):
        return None, None
    if score is None and system.uplink_bound != "instantaneous":
        # Or a gradient in the powers would pass through the draws, which do not depend on them.
        idle = dict.fromkeys(("uplink_mw", "downlink_mw", "downlink_share"))
        given = given._replace(allocation=replace(given.allocation, **idle), share=None)
    return on_device(partial(_averaged, draws, score), key, given)


@full_precision
def _averaged(
    draws: int, score: Score | None, device: Device, key: PRNGKeyArray, given: _Given
) -> tuple[Means, Any]:
    system, _, csi, chosen, allocation, _ = given
    if _by_links(given):
        # One replicate fills any device.
        plan, entries = schedule(draws), max(device.entries, 1)
        of_chunk = by_links.simulator(device, key, system, csi, chosen, plan)
    else:
        sent_mw = allocation.uplink_mw if system.uplink_bound == "instantaneous" else None
        plan, entries, of_chunk = _all_aps_at_once(draws, device, key, system, csi, chosen, sent_mw)
    each = score and (lambda means: score(system, _statistics(given, means), allocation))
    return averaged(of_chunk, plan, each, device, entries)


def _all_aps_at_once(
    draws: int,
    device: Device,
    key: PRNGKeyArray,
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    sent_mw: Array | None,
) -> tuple[Schedule, int, Callable[[Array, Array], Means]]:
    """The chunks, how many numbers one holds, and the function of a replicate and a chunk."""
    size, _, num_ues, num_aps = csi.estimate_root.shape
    plan = schedule(draws, size * num_ues * num_aps)
    if system.operation == "centralised":
        simulator = _centralised(device, system, csi, chosen, sent_mw)
        entries = plan.size * num_ues * max(num_ues * min(num_ues, 64), 4 * num_aps * size)
    else:
        simulator = _each([local_combining.simulator(device, system, csi, x) for x in chosen])
        entries = plan.size * num_ues * num_aps * max(2 * num_ues, 8 * size)
    draw = estimates_drawer(key, system, csi, plan)
    return plan, entries, lambda replicate, chunk: simulator(draw(replicate, chunk))


def _each(simulators: list[Callable[[Array], Moments]]) -> Callable[[Array], Means]:
    return lambda estimates: tuple(simulator(estimates) for simulator in simulators)


def _centralised(
    device: Device,
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    sent_mw: Array | None,
) -> Callable[[Array], Means]:
    """From a chunk of estimates to the moments of each design."""

    def for_design(design: Design) -> Partial:
        plain = combining.simulator(device, system, csi, design, sent_mw)
        return Partial(_controlled, control(csi, design), plain)

    if device != CPU or len(chosen) == 1:
        return _each([for_design(design) for design in chosen])
    # A CPU takes the designs in turn anyway, and a loop is compiled only once.
    stacked = lax.map(for_design, jax.tree.map(lambda *x: jnp.stack(x), *chosen))

    def simulator(estimates: Array) -> Means:
        both = lax.map(lambda one: one(estimates), stacked)
        return tuple(jax.tree.map(itemgetter(i), both) for i in range(len(chosen)))

    return simulator


def _controlled(known: Control, plain: Callable[[Array], Moments], estimates: Array) -> Moments:
    return centralised.with_control_variate(known, estimates, plain(estimates))
