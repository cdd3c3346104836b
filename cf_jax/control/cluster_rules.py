"""Rules for an allocation's `serves`. Each works under `jit` and `vmap`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from cf_jax.channel.network import Network, check_network, gain_over_noise
from cf_jax.control import clusters
from cf_jax.errors import InputError
from cf_jax.limits import MAX_APS, check_count
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.system import System

__all__ = ["all_aps", "limit_load", "strongest_aps", "strongest_on_each_pilot"]

Clusters = Bool[Array, "ue ap"]


def all_aps(system: System, network: Network) -> Clusters:
    """Every AP serves every UE, as in the policy `all-aps`.

    An AP serves even a UE that it cannot hear, since it may help to cancel that UE's interferers.
    Only an AP that hears nobody, or a UE that nobody hears, is left out.

    Args:
        system: The radio's parameters.
        network: One network.

    Returns:
        `[ue, ap]`, true where the AP serves the UE.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(cf.System(), gain_db=[[-80, -120]])
        >>> cf.clusters.all_aps(cf.System(), network).tolist()
        [[True, True]]
    """
    check_network(system, network)
    return _all_aps(system, network)


def strongest_aps(system: System, network: Network, count: int = 8) -> Clusters:
    """Each UE's strongest APs. The policy `dcc` takes 8, and `small-cell` 1.

    Args:
        system: The radio's parameters.
        network: One network.
        count: How many APs serve each UE, if so many hear it.

    Returns:
        `[ue, ap]`, true where the AP serves the UE.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(cf.System(), gain_db=[[-80, -120, -90]])
        >>> cf.clusters.strongest_aps(cf.System(), network, 2).tolist()
        [[True, False, True]]
    """
    check_network(system, network)
    check_count("count", count, MAX_APS)
    return _strongest_aps(system, network, int(count))


def strongest_on_each_pilot(system: System, network: Network, pilot: Int[Array, " ue"]) -> Clusters:
    """The textbook's dynamic cooperation clustering (algorithm 4.1), as in `textbook-dcc`.

    Each AP serves the strongest UE on each pilot, and each UE is also served by its strongest AP.

    Args:
        system: The radio's parameters.
        network: One network.
        pilot: `[ue]`, each UE's pilot, from 0 to tau_p - 1.

    Returns:
        `[ue, ap]`, true where the AP serves the UE.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(cf.System(), gain_db=[[-80, -100], [-95, -90]])
        >>> cf.clusters.strongest_on_each_pilot(cf.System(), network, [0, 0]).tolist()
        [[True, False], [False, True]]
    """
    check_network(system, network)
    most = system.pilot_symbols - 1
    pilot = check_array("pilot", pilot, network.gain_db.shape[:1], "int32", most)
    return _strongest_on_each_pilot(system, network, pilot)


def limit_load(system: System, network: Network, score: Any = None) -> Clusters:
    """Each AP serves its best tau_p UEs by a score, once every UE has been given one AP.

    The learned policies turn their scores into clusters in this way. A UE goes without an AP only
    if no assignment within the load limit can give one to all.

    Args:
        system: Its `pilot_symbols` is the load limit.
        network: One network.
        score: `[ue, ap]`, higher for a better link. `None` is the link's share of its UE's gain.

    Returns:
        `[ue, ap]`, true where the AP serves the UE.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=1)
        >>> network = cf.make_network(system, gain_db=[[-80, -90], [-100, -120]])
        >>> cf.clusters.limit_load(system, network).tolist()
        [[False, True], [True, False]]
    """
    check_network(system, network)
    if score is not None:
        score = jnp.asarray(score) if is_traced(score) else np.asarray(score)
        if score.shape != network.gain_db.shape or score.dtype.kind not in "fiub":
            raise InputError(
                f"score must be real numbers of shape {network.gain_db.shape} here; got "
                f"{score.dtype} of shape {score.shape}"
            )
        if not is_traced(score) and np.isnan(score).any():
            raise InputError("score holds NaN")
        score = score.astype(np.float32)
    return _limit_load(system, network, score)


@jax.jit
def _all_aps(system: System, network: Network) -> Clusters:
    heard = gain_over_noise(system, network) > 0
    return heard.any(0, keepdims=True) & heard.any(1, keepdims=True)


@partial(jax.jit, static_argnames="count")
def _strongest_aps(system: System, network: Network, count: int) -> Clusters:
    return clusters.strongest_aps(gain_over_noise(system, network), count)


@jax.jit
def _strongest_on_each_pilot(system: System, network: Network, pilot: Array) -> Clusters:
    gain = gain_over_noise(system, network)
    return clusters.strongest_on_each_pilot(gain, pilot, system.pilot_symbols)


@jax.jit
def _limit_load(system: System, network: Network, score: Array | None) -> Clusters:
    gain = gain_over_noise(system, network)
    score = clusters.log_share(gain) if score is None else score
    return clusters.limit_load(score, gain > 0, system.pilot_symbols)


# The classical policies. Each is a function of a system, a network and its pilots.
CLUSTER_RULES = {
    "all-aps": lambda system, network, pilot: all_aps(system, network),
    "dcc": lambda system, network, pilot: strongest_aps(system, network, 8),
    "textbook-dcc": strongest_on_each_pilot,
    "small-cell": lambda system, network, pilot: strongest_aps(system, network, 1),
}
