"""The simulation: chunks of channel draws, averaged into each operation's statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax._kernels import by_links, centralised, combining, distributed, local_combining
from cf_jax._kernels.control_variate import control
from cf_jax._kernels.design import Design, designs
from cf_jax._kernels.distributed import Local
from cf_jax._kernels.draws import CsiStatistics, csi_statistics, estimates_drawer
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.limits import too_large_to_solve
from cf_jax.numerics.batching import Device, on_device
from cf_jax.numerics.moments import Moments, merged, pooled
from cf_jax.numerics.sampling import Schedule, schedule
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Links
from cf_jax.system import System

T = TypeVar("T")
# The moments of each of `designs`.
Means = tuple[Moments, ...]


class Statistics(NamedTuple):
    """Both directions' problems, and the mean instantaneous rate if the System asks for it."""

    links: Links
    uplink_bits: Float[Array, " ue"] | None


@partial(jax.jit, static_argnames="draws")
def links_of(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Links:
    """Both directions' statistics from `draws` channel draws, with no check of the input."""
    return simulate(key, system, network, allocation, draws)[0].links


@partial(jax.jit, static_argnames="draws")
@full_precision
def local_statistics(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Local:
    """Each served link's moments in distributed operation, which no power or split changes."""
    distributed.check_pairs(*network.gain_db.shape)
    csi, chosen = csi_statistics(system, network, allocation.pilot), designs(system, allocation)
    means, _ = _means(key, system, csi, chosen, None, draws, None, None)
    return _local(system, csi, chosen, means)


@full_precision
def simulate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    score: Callable[[System, Statistics, Allocation], Any] | None = None,
) -> tuple[Statistics, Any]:
    """The statistics of all the draws, and a `score` of each independent replicate of them.

    The scores are `None` if a closed form needs no draws.
    """
    csi, chosen = csi_statistics(system, network, allocation.pilot), designs(system, allocation)
    sent_mw = allocation.uplink_mw if system.uplink_bound == "instantaneous" else None
    context = system, csi, chosen, allocation, downlink_share(system, network, allocation)

    def of_replicate(context: Any, means: Means) -> Any:
        assert score is not None
        system, csi, chosen, allocation, share = context
        statistics = _statistics(system, csi, chosen, allocation, share, means)
        return score(system, statistics, allocation)

    each = (None, None) if score is None else (of_replicate, context)
    means, scores = _means(key, system, csi, chosen, sent_mw, draws, *each)
    return _statistics(*context, means), scores


def downlink_share(system: System, network: Network, allocation: Allocation) -> Array | None:
    """The allocation's split in distributed operation, with `None` spelled out."""
    if system.operation == "centralised" or allocation.downlink_share is not None:
        return allocation.downlink_share
    return distributed.root_share(gain_over_noise(system, network), allocation.serves)


def _statistics(
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    allocation: Allocation,
    share: Array | None,
    means: Means | None,
) -> Statistics:
    if system.operation == "centralised":
        assert means is not None
        uplink = centralised.uplink_link(system, csi, means[0])
        downlink = centralised.downlink_link(system, csi, means[-1])
        return Statistics(Links(uplink, downlink), means[0].others.bits)
    assert share is not None
    if _by_links(system, csi):
        assert means is not None
        up, down = _both(
            system,
            chosen,
            lambda index, kind: by_links.rows(system, csi, chosen[index], means[index], kind),
        )
        uplink = by_links.uplink_link(system, up, allocation.uplink_mw, share.shape[1])
        return Statistics(Links(uplink, by_links.downlink_link(system, down, share)), None)
    local = _local(system, csi, chosen, means)
    uplink = distributed.uplink_link(system, local, allocation.uplink_mw)
    return Statistics(Links(uplink, distributed.downlink_link(system, local, share)), None)


def _by_links(system: System, csi: CsiStatistics) -> bool:
    return too_large_to_solve(system.operation, *csi.estimate_root.shape[2:])


def _local(
    system: System, csi: CsiStatistics, chosen: tuple[Design, ...], means: Means | None
) -> Local:
    def of(index: int, kind: int) -> distributed.LocalMoments:
        if means is None or (system.combiner == "mr" and kind == 0):
            drawn = local_combining.maximum_ratio(csi, chosen[index])
        else:
            drawn = local_combining.by_ue(csi, chosen[index], means[index], kind)
        return distributed.local_moments(csi, drawn)

    return Local(*_both(system, chosen, of))


def _both(system: System, chosen: tuple[Design, ...], of: Callable[[int, int], T]) -> tuple[T, T]:
    """`of(design, kind)` for the combiners and for the precoders; once, if they are the same."""
    uplink, downlink = (0, 0), (len(chosen) - 1, int(system.precoder == "per_draw"))
    each = {which: of(*which) for which in dict.fromkeys([uplink, downlink])}
    return each[uplink], each[downlink]


def _means(
    key: PRNGKeyArray,
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    sent_mw: Array | None,
    draws: int,
    of_replicate: Callable[[Any, Means], Any] | None,
    context: Any,
) -> tuple[Means | None, Any]:
    if _by_links(system, csi):
        by_links.check_load(system, chosen[0].serves)
    elif (system.operation, system.combiner, system.precoder) == ("distributed", "mr", "average"):
        return None, None
    average = partial(_averaged, draws, of_replicate)
    return on_device(average, key, system, csi, chosen, sent_mw, context)


@full_precision
def _averaged(
    draws: int,
    of_replicate: Callable[[Any, Means], Any] | None,
    device: Device,
    key: PRNGKeyArray,
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    sent_mw: Array | None,
    context: Any,
) -> tuple[Means, Any]:
    if _by_links(system, csi):
        # One replicate fills any device.
        plan, entries = schedule(draws), max(device.entries, 1)
        of_chunk = by_links.simulator(device, key, system, csi, chosen, plan)
    else:
        plan, entries, of_chunk = _all_aps_at_once(draws, device, key, system, csi, chosen, sent_mw)
    # A gradient keeps each chunk's result, and not its draws.
    of_chunk = jax.checkpoint(of_chunk)  # pyright: ignore[reportPrivateImportUsage]

    def one(replicate: Array) -> tuple[Means, Any]:
        means, _ = _running_mean(lambda chunk: (of_chunk(replicate, chunk), None), plan.chunks)
        return means, None if of_replicate is None else of_replicate(context, means)

    width = device.width(plan.replicates, entries)

    def several(index: Array) -> tuple[Means, Any]:
        means, scores = device.map(one, index * width + jnp.arange(width, dtype=jnp.int32), 1)
        return tuple(map(pooled, means)), scores

    means, scores = _running_mean(several, plan.replicates // width)
    return means, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), scores)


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
        simulators = [_controlled(device, system, csi, x, sent_mw) for x in chosen]
        entries = plan.size * num_ues * max(num_ues * min(num_ues, 64), 4 * num_aps * size)
    else:
        simulators = [local_combining.simulator(device, system, csi, x) for x in chosen]
        entries = plan.size * num_ues * num_aps * max(2 * num_ues, 8 * size)
    draw = estimates_drawer(key, system, csi, plan)

    def of_chunk(replicate: Array, chunk: Array) -> Means:
        estimates = draw(replicate, chunk)
        return tuple(simulator(estimates) for simulator in simulators)

    return plan, entries, of_chunk


def _controlled(
    device: Device, system: System, csi: CsiStatistics, design: Design, sent_mw: Array | None
) -> Callable[[Array], Moments]:
    plain, known = (
        combining.simulator(device, system, csi, design, sent_mw),
        control(csi, design),
    )
    return lambda estimates: centralised.with_control_variate(known, estimates, plain(estimates))


def _running_mean(part: Callable[[Array], tuple[Means, Any]], count: int) -> tuple[Means, Any]:
    """The mean of `count` equal parts in flat memory, and their other outputs stacked."""
    if count == 1:
        means, other = part(jnp.int32(0))
        return means, jax.tree.map(lambda x: x[None], other)
    # Through `jit`, so that finding the shapes and the loop trace it only once.
    part = jax.jit(part)

    def add(total: Means, index: Array) -> tuple[Means, Any]:
        means, other = part(index)
        return tuple(merged(*pair, index) for pair in zip(total, means, strict=True)), other

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int32(0))[0])
    return lax.scan(add, nothing, jnp.arange(count, dtype=jnp.int32))
