"""The whole signal chain, by direct Monte Carlo simulation. Each step has a file of its own:

    channels -> pilots -> estimators -> combiners -> expectations -> links -> SINR and SE

`evaluate(..., method="direct")` runs it. All physics is here, and `_kernels` only finds the same
statistics sooner for the textbook's Gaussian models.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.monte_carlo import Means, averaged
from cf_jax.numerics.sampling import schedule
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.combining import combining
from cf_jax.phy.csi import csi_of
from cf_jax.phy.design import designs
from cf_jax.phy.distributed import check_pairs
from cf_jax.phy.expectations import (
    at_receivers,
    between_aps,
    expectations,
    instantaneous_bits,
    of_unit_norm,
    sample_means,
)
from cf_jax.phy.hardware import receiver_quality
from cf_jax.phy.links import Simulated, weights_on_aps
from cf_jax.system import System, is_ideal


def aps_are_dependent(system: System) -> bool:
    """Whether distributed APs share randomness: a UE's distortion reaches them all, and a user's
    own function may tie them together."""
    own = callable(system.fading) or callable(system.estimator)
    return system.operation == "distributed" and (own or not is_ideal(system, "ue_quality"))


def simulate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
    of_replicate: Callable[[Simulated], Any] | None = None,
) -> tuple[Simulated, Any]:
    """The expectations over `draws` realisations, and `of_replicate` of each independent
    replicate of them, whose spread gives an error bar."""
    (num_ues, num_aps), distributed = network.gain_db.shape, system.operation == "distributed"
    if distributed:
        check_pairs(num_ues, num_aps)
    plan = schedule(draws, num_ues * num_aps * max(8 * system.antennas, distributed * num_ues))
    key, team_key = jax.random.split(key)
    csi = csi_of(system, network, allocation.pilot, allocation.pilot_mw)
    # The uplink's combiners, and then those behind the precoders if they have their own design.
    combiners = [
        combining(team_key, system, csi, x, plan) for x in designs(system, network, allocation)
    ]
    qualities = receiver_quality(system), system.ap_quality

    def of_chunk(replicate: Array, chunk: Array, earlier: Any = (None, None)) -> Means:
        keys = jax.random.split(jax.random.fold_in(key, replicate * plan.chunks + chunk), plan.size)
        h, estimate = jax.vmap(csi.sample)(keys)
        vectors = [combiner(estimate) for combiner in combiners]
        uplink, downlink = vectors[0], vectors[-1]
        if system.precoder == "per_draw":
            downlink = of_unit_norm(system, downlink)

        def means_of(v: Array, earlier: Any) -> Moments:
            g = at_receivers(system, v.conj(), h)
            means, more = sample_means(system, v, h, g, ages(system, network)), {}
            if system.uplink_bound == "instantaneous":
                given = estimate, csi.error_covariance, allocation.uplink_mw
                more["bits"] = instantaneous_bits(v, *given)
            if earlier is not None:
                more["between_aps"] = between_aps(g, *earlier)
            return means._replace(others=means.others._replace(**more))

        if downlink is uplink and earlier[0] is None:
            return (means_of(uplink, None),)
        return means_of(uplink, earlier[0]), means_of(downlink, earlier[1])

    def simulated(means: Means) -> Simulated:
        pair = means[0], means[-1]
        both = (expectations(system, csi.statistics, *x) for x in zip(pair, qualities, strict=True))
        return Simulated(*both, means[0].others.bits, tuple(x.others.between_aps for x in pair))

    each = of_replicate and (lambda means: of_replicate(simulated(means)))
    if not aps_are_dependent(system):
        means, scores = averaged(of_chunk, plan, each)
        return simulated(means), scores
    # The covariance between APs is measured on the same draws, once their weights are known.
    first, _ = averaged(of_chunk, plan)
    weights = weights_on_aps(system, network, allocation, simulated(first), qualities)
    earlier = (first[0].mean, weights[0]), (first[-1].mean, weights[1])
    means, scores = averaged(lambda *which: of_chunk(*which, earlier), plan, each)
    return simulated(means), scores
