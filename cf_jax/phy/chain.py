"""The whole signal chain, by direct Monte Carlo simulation. Each step has a file of its own:

    channels -> pilots -> estimators -> combiners -> expectations -> links -> SINR and SE

`evaluate(..., method="direct")` runs it. All physics is here, and `_kernels` only finds the same
statistics sooner for the textbook's Gaussian models.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_LOCAL_ENTRIES
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.monte_carlo import Means, averaged
from cf_jax.numerics.sampling import schedule
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.combining import combining
from cf_jax.phy.csi import csi_of
from cf_jax.phy.design import designs
from cf_jax.phy.expectations import (
    expectations,
    instantaneous_bits,
    of_unit_norm,
    sample_means,
    summed_variance,
)
from cf_jax.phy.hardware import receiver_quality
from cf_jax.phy.links import Simulated, weights_on_aps
from cf_jax.system import System, is_ideal

_REPLICATES = 16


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
    check_size(*network.gain_db.shape)
    plan = schedule(draws, 8 * network.gain_db.size * system.antennas, _REPLICATES)
    key, team_key = jax.random.split(key)
    csi = csi_of(system, network, allocation.pilot, allocation.pilot_mw)
    # The uplink's combiner, and then the one behind the precoders if they have their own design.
    chosen = designs(system, network, allocation)
    combiners = [combining(team_key, system, csi, design, plan) for design in chosen]
    qualities = receiver_quality(system), system.ap_quality

    def realise(replicate: Array, chunk: Array) -> tuple[Array, Array, list[Array]]:
        """A chunk of channels, estimates, and combiners with any precoders that differ."""
        keys = jax.random.split(jax.random.fold_in(key, replicate * plan.chunks + chunk), plan.size)
        h, estimate = jax.vmap(csi.sample)(keys)
        vectors = [combiner(estimate) for combiner in combiners]
        if system.precoder == "per_draw":
            vectors = [vectors[0], of_unit_norm(system, vectors[-1])]
        return h, estimate, vectors

    def of_chunk(earlier: Any, replicate: Array, chunk: Array) -> Means:
        h, estimate, vectors = realise(replicate, chunk)
        means = [sample_means(system, v, h, ages(system, network)) for v in vectors]
        if system.uplink_bound == "instantaneous":
            given = vectors[0], estimate, csi.error_covariance, allocation.uplink_mw
            means[0] = _with(means[0], bits=instantaneous_bits(*given))
        if earlier is not None:
            sums = [summed_variance(vectors[i], h, *earlier[i]) for i in (0, -1)]
            means[0] = _with(means[0], summed_variances=sums)
        return tuple(means)

    def simulated(earlier: Any, means: Means) -> Simulated:
        up, down = (expectations(system, csi.statistics, means[i], qualities[i]) for i in (0, -1))
        between: list[Array | None] = [None, None]
        if earlier is not None:
            for i in (0, -1):
                power = squared_modulus(earlier[i][1])
                apart = jnp.einsum("skl,kil->ski", power, means[i].variance)
                between[i] = means[0].others.summed_variances[i] - apart
        return Simulated(up, down, means[0].others.bits, tuple(between))

    earlier = None
    if aps_are_dependent(system):
        # The covariance between APs is measured on the same draws, once their weights are known.
        first, _ = averaged(partial(of_chunk, None), plan)
        weights = weights_on_aps(system, network, allocation, simulated(None, first), qualities)
        earlier = [(first[i].mean, weights[i]) for i in (0, -1)]
    each = of_replicate and (lambda means: of_replicate(simulated(earlier, means)))
    means, scores = averaged(partial(of_chunk, earlier), plan, each)
    return simulated(earlier, means), scores


def aps_are_dependent(system: System) -> bool:
    """Whether distributed APs share randomness: a UE's distortion reaches them all, and a user's
    own function may tie them together."""
    own = callable(system.fading) or callable(system.estimator)
    return system.operation == "distributed" and (own or not is_ideal(system, "ue_quality"))


def check_size(num_ues: int, num_aps: int) -> None:
    """Refuse a network whose statistics for each pair of UEs would not fit."""
    if (entries := num_ues**2 * max(num_ues, num_aps)) > MAX_LOCAL_ENTRIES:
        raise InputError(
            f"UEs^2 x the greater of UEs and APs is {entries:,}, past the direct method's limit of "
            f"{MAX_LOCAL_ENTRIES:,}. Only the fast kernels, which have Gaussian channels, MMSE "
            "estimates and no impairments, score a larger network"
        )


def _with(means: Moments, **others: Any) -> Moments:
    return means._replace(others=means.others._replace(**others))
