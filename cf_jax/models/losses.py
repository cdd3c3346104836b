"""The loss that needs no labels: minus the log of the objective that an allocation achieves."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.objectives import objective_of, objective_value
from cf_jax.evaluation.scoring import checked, result_of
from cf_jax.evaluation.statistics import links_near, links_of, local_statistics, needs_refining
from cf_jax.limits import MAX_DRAWS, check_count
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.distributed import downlink_link, uplink_link
from cf_jax.phy.sinr import Links
from cf_jax.system import System


def with_data(system: System) -> Bool[Array, " 2"]:
    """Whether the uplink and the downlink carry data."""
    return jnp.array([system.uplink_symbols, system.downlink_symbols]) > 0


def se_loss(
    system: System, result: Result, objective: str, sharpness: float, counted: Array | None = None
) -> Float[Array, ""]:
    """Minus the log of the objective, summed over the directions that carry data.

    A hard minimum would move one UE at a time, so that of max-min is soft, over the `counted` UEs.
    """
    se = jnp.stack([result.uplink_se, result.downlink_se]) + 1e-3
    if objective_of(objective).equalises:
        values = -jax.nn.logsumexp(-sharpness * jnp.log(se), 1, where=counted) / sharpness
    else:
        values = jnp.log(objective_value(objective, se))
    return -(values * with_data(system)).sum()


def unsupervised_loss(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    objective: str = "max_min",
    draws: int = 32,
    sharpness: float = 30.0,
) -> Float[Array, ""]:
    """A loss with no labels: minus the log of the objective, on simulated channels.

    It is summed over the uplink and the downlink. The gradient passes through the powers and the
    downlink's split, and not through the design of combiners and precoders. Given to `train` as
    it is, it takes the run's `objective` and `draws`.

    Args:
        key: Draws the channels.
        system: The radio's parameters.
        network: One network.
        allocation: The model's allocation for it.
        objective: `max_min`, `sum_se` or `proportional_fair`.
        draws: How many channel realisations.
        sharpness: Of the soft minimum of log SE that stands for max-min, over the served UEs.

    Returns:
        A scalar.

    Example:
        >>> def thrifty(key, system, network, allocation):
        ...     loss = unsupervised_loss(key, system, network, allocation)
        ...     return loss + 0.01 * allocation.uplink_mw.mean()
    """
    check_count("draws", draws, MAX_DRAWS)
    allocation = checked(system, network, allocation)
    fixed = lax.stop_gradient(allocation)
    if needs_refining(system, network):
        links = links_near(key, system, network, fixed, draws)(allocation)
    elif allocation.downlink_share is None:
        links = links_of(key, system, network, fixed, draws)
    else:
        local = local_statistics(key, system, network, fixed, draws)
        # The best LSFD weights are stationary, so no gradient is lost in them.
        uplink = uplink_link(system, local, fixed.uplink_mw)
        links = Links(uplink, downlink_link(system, local, allocation.downlink_share))
    result = result_of(system, network, links, allocation.uplink_mw, allocation.downlink_mw)
    return se_loss(system, result, objective, sharpness, allocation.serves.any(1)[None])
