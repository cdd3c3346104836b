"""What a policy decides, and what `evaluate` makes of it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Allocation:
    """Who serves whom, on which pilot and with what power.

    Attributes:
        design_mw: The uplink powers that combiners are designed for; `None` is full power.
        downlink_share: In distributed operation, the share of each UE's downlink power that each
            AP spends. Rows sum to 1; `None` splits in proportion to the root of the gain.
        downlink_design_mw: The precoders come from combiners designed for these powers; `None` is
            `design_mw`.
        downlink_design_noise: They take each AP's noise to be multiplied by this; `None` is 1.
        pilot_mw: Each UE's pilot power; `None` is the `System`'s.
    """

    serves: Bool[Array, "ue ap"]
    pilot: Int[Array, " ue"]
    uplink_mw: Float[Array, " ue"]
    downlink_mw: Float[Array, " ue"]
    design_mw: Float[Array, " ue"] | None = None
    downlink_share: Float[Array, "ue ap"] | None = None
    downlink_design_mw: Float[Array, " ue"] | None = None
    downlink_design_noise: Float[Array, " ap"] | None = None
    pilot_mw: Float[Array, " ue"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Result:
    """Spectral efficiency in b/s/Hz, and the downlink powers as radiated.

    Each `_error` is the standard error that comes from the finite number of channel draws.
    """

    uplink_se: Float[Array, " ue"]
    downlink_se: Float[Array, " ue"]
    downlink_mw: Float[Array, " ue"]
    ap_power_mw: Float[Array, " ap"]
    uplink_se_error: Float[Array, " ue"] | None = None
    downlink_se_error: Float[Array, " ue"] | None = None


def at_full_power(system: System, network: Network, serves: Array, pilot: Array) -> Allocation:
    """Clusters and pilots whose powers are yet to be chosen."""
    full_mw = jnp.asarray(budgets_of(system, network).ue_mw)
    return Allocation(serves, pilot, full_mw, full_mw)


Policy = Callable[[PRNGKeyArray, Network], Allocation]
