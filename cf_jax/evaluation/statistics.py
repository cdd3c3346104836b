"""The statistics of an allocation: by the fast kernels where they apply, or by the signal chain."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from cf_jax._kernels import simulation as kernels
from cf_jax.channel.network import Network
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy import chain, links
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.distributed import Local, check_pairs
from cf_jax.phy.sinr import Link, Links, Statistics
from cf_jax.system import System

METHODS = "auto", "direct"


@full_precision
def simulate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    score: kernels.Score | None = None,
    method: str = "auto",
) -> tuple[Statistics, Any]:
    """The statistics of all the draws, and a `score` of each independent replicate of them.

    The scores are `None` if a closed form needs no draws.
    """
    if method == "auto" and kernels.covers(system, network, allocation):
        return kernels.simulate(key, system, network, allocation, draws, score)

    def statistics(found: links.Simulated) -> Statistics:
        return Statistics(links.links(system, network, allocation, found), found.uplink_bits)

    each = score and (lambda found: score(system, statistics(found), allocation))
    found, scores = chain.simulate(key, system, network, allocation, draws, each)
    return statistics(found), scores


@partial(jax.jit, static_argnames=("draws", "method"))
def links_of(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    method: str = "auto",
) -> Links:
    """Both directions' statistics from `draws` channel draws, with no check of the input."""
    return simulate(key, system, network, allocation, draws, None, method)[0].links


@partial(jax.jit, static_argnames="draws")
@full_precision
def local_statistics(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Local:
    """Each served link's moments in distributed operation, which no power or split changes."""
    check_pairs(*network.gain_db.shape)
    if kernels.covers(system, network, allocation):
        return kernels.local(key, system, network, allocation, draws)
    return links.local(system, network, chain.simulate(key, system, network, allocation, draws)[0])


def downlinks_of(
    system: System, network: Network, allocation: Allocation, draws: int
) -> Callable[[PRNGKeyArray, Allocation], Link]:
    """A function that simulates the centralised downlink of these clusters with other precoders."""
    if kernels.covers(system, network, allocation):
        return kernels.downlinks(system, network, allocation, draws)
    return lambda key, other: links_of(key, system, network, other, draws).downlink


def needs_refining(system: System, network: Network) -> bool:
    """Whether the best powers for one `Links` or `Local` are only near the best: under ageing, and
    where APs are dependent."""
    return ages(system, network) or chain.aps_are_dependent(system)


@full_precision
def links_near(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Callable[[Allocation], Links]:
    """From one simulation by the signal chain, the links of this allocation at other powers."""
    found, _ = chain.simulate(key, system, network, allocation, draws)
    return full_precision(lambda other: links.links(system, network, other, found))
