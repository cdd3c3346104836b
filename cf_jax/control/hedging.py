"""Max-min powers for gains that are known only to within an error."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.rules import total_and_share
from cf_jax.numerics.safe import ratio
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System

# How much the uplink's and the downlink's powers flatten, for each neper of mean uncertainty.
_FLATTENING = 0.35, 0.55
# Each UE's margin, in standard deviations.
_MARGIN = 0.7
_MOST_FLATTENING = 0.7
# In nepers. A UE that is less certain than this would take all the power.
_MOST_UNCERTAINTY = 2.0


def hedge_powers(
    system: System, network: Network, allocation: Allocation, error_db: Float[Array, "ue ap"]
) -> Allocation:
    """Max-min powers `p` become `p^(1 - a mean(s)) e^(0.7 s)`, scaled to the limits.

    `s` is the standard deviation of the log of a UE's total gain in its cluster, if the links err
    independently by `error_db`. So each UE gets a margin for its own error, and more if it
    needs little power, since its margin then costs the others little.
    """
    gain = gain_over_noise(system, network) * allocation.serves
    share, served = ratio(gain, gain.sum(1, keepdims=True)), gain.sum(1) > 0
    spread = math.log(10) / 10 * jnp.sqrt(((share * error_db) ** 2).sum(1) + 1e-20)
    spread = jnp.minimum(spread, _MOST_UNCERTAINTY)
    mean = ratio(spread.sum(), served.sum(dtype=jnp.float32))

    def factor(power_mw: Array, flattening: float) -> Array:
        exponent = -jnp.minimum(flattening * mean, _MOST_FLATTENING)
        relative = jnp.maximum(ratio(power_mw, power_mw.max()), 1e-12)
        return jnp.exp(_MARGIN * spread) * relative**exponent

    up, down = map(factor, (allocation.uplink_mw, allocation.downlink_mw), _FLATTENING)
    top_mw, uplink_mw = budgets_of(system, network).ue_mw, allocation.uplink_mw * up
    uplink_mw = ratio(uplink_mw, (uplink_mw / top_mw * served).max())
    allocation = replace(allocation, uplink_mw=jnp.minimum(uplink_mw, top_mw))
    if allocation.downlink_share is None:
        # No UE gets less than before, so that `evaluate` scales the powers to the tightest AP.
        least = jnp.where(allocation.downlink_mw > 0, down, down.max()).min()
        return replace(allocation, downlink_mw=allocation.downlink_mw * down / least)
    link_mw = allocation.downlink_mw[:, None] * allocation.downlink_share
    tilted_mw = link_mw * down[:, None]
    link_mw = tilted_mw * ratio(link_mw.sum(0), tilted_mw.sum(0))[None]
    downlink_mw, share = total_and_share(link_mw, allocation.serves)
    return replace(allocation, downlink_mw=downlink_mw, downlink_share=share)
