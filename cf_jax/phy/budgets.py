"""What each UE and each AP may send: the one source of a `Link`'s limits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cf_jax.channel.network import Network
from cf_jax.numerics.linalg import greatest
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System


class Budgets(NamedTuple):
    """Each UE's greatest uplink power, and each AP's downlink budget."""

    ue_mw: Float[Array, " ue"]
    ap_mw: Float[Array, " ap"]

    @property
    def uplink_limits(self) -> Float[Array, "ue ue"]:
        """Each UE has its own limit."""
        return jnp.eye(len(self.ue_mw), dtype=jnp.float32) / self.ue_mw[None]

    def uplink_at_limit(self, weight: Float[Array, " ue"]) -> Float[Array, " ue"]:
        """Uplink powers in proportion to `weight`, with the tightest limit just met."""
        return self.within_limits(weight / jnp.maximum(greatest(weight / self.ue_mw), 1e-30))

    def within_limits(self, uplink_mw: Float[Array, " ue"]) -> Float[Array, " ue"]:
        """Without what rounding put past a limit. The correction is no part of the derivative."""
        return uplink_mw - lax.stop_gradient(jnp.maximum(uplink_mw - self.ue_mw, 0))

    def downlink_limits(self, share: Float[Array, "ue ap"]) -> Float[Array, "ap ue"]:
        """Each AP radiates its `share` of each UE's power, and has its own budget."""
        return share.T / self.ap_mw[:, None]

    def shares(self, downlink_limits: Float[Array, "ap ue"]) -> Float[Array, "ap ue"]:
        """The share of each UE's power that each AP radiates."""
        return downlink_limits * self.ap_mw[:, None]


def budgets_of(system: System, network: Network) -> Budgets:
    """The network's own budgets, or else the `System`'s, for one network or a stack of them."""
    *stack, num_ues, num_aps = network.gain_db.shape

    def each(own: Array | None, common: float, count: int) -> Any:
        # NumPy where nothing is traced, so that checking an allocation compiles nothing.
        value = common if own is None else own
        return (jnp if is_traced(value) else np).full((*stack, count), value, "float32")

    return Budgets(
        each(network.ue_max_mw, system.uplink_max_mw, num_ues),
        each(network.ap_max_mw, system.ap_max_mw, num_aps),
    )
