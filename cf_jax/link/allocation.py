"""What a policy decides, and what `evaluate` makes of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.system import System


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Allocation:
    """Who serves whom, on which pilot and with what power.

    `design_mw` holds the uplink powers that combiners and precoders are designed for; `None`
    means full power.
    """

    serves: Bool[Array, "ue ap"]
    pilot: Int[Array, " ue"]
    uplink_mw: Float[Array, " ue"]
    downlink_mw: Float[Array, " ue"]
    design_mw: Float[Array, " ue"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Result:
    """Spectral efficiency in b/s/Hz, and the downlink powers as radiated."""

    uplink_se: Float[Array, " ue"]
    downlink_se: Float[Array, " ue"]
    downlink_mw: Float[Array, " ue"]
    ap_power_mw: Float[Array, " ap"]


def design_powers(system: System, design_mw: Any, shape: tuple[int, ...]) -> Any:
    """`design_mw`, with `None` spelled out as full power."""
    return np.full(shape, system.uplink_max_mw, np.float32) if design_mw is None else design_mw


Policy = Callable[[PRNGKeyArray, Network], Allocation]
