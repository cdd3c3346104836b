"""What combiners are designed for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cf_jax.channel.network import Network
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System

# A design power of zero would leave a UE without a combiner.
_LEAST_POWER = 1e-12


class Design(NamedTuple):
    """Clusters, and the uplink powers and each AP's noise that the combiners reckon with."""

    serves: Bool[Array, "ue ap"]
    power_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]


def designs(system: System, network: Network, allocation: Allocation) -> tuple[Design, ...]:
    """The uplink's design, and then the downlink's if it has one of its own."""
    full_mw, ones = budgets_of(system, network).ue_mw, jnp.ones(allocation.serves.shape[1])
    uplink_mw = full_mw if allocation.design_mw is None else allocation.design_mw

    def design(power_mw: Array | None, noise: Array | None) -> Design:
        power_mw = uplink_mw if power_mw is None else power_mw
        power_mw = jnp.maximum(power_mw, _LEAST_POWER * full_mw)
        noise = ones if noise is None else jnp.maximum(noise, _LEAST_POWER)
        return Design(allocation.serves, power_mw.astype(jnp.float32), noise.astype(jnp.float32))

    own = allocation.downlink_design_mw, allocation.downlink_design_noise
    apart = any(part is not None for part in own)
    return (design(None, None), design(*own)) if apart else (design(None, None),)
