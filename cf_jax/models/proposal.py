"""What the built-in models share, and the two steps that a user's model can borrow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.pilots import contamination, refined_pilots
from cf_jax.errors import InputError
from cf_jax.models._flax import nnx
from cf_jax.numerics.linalg import greatest
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System


class Proposal(NamedTuple):
    """A model's allocation, with the scores behind its clusters if it learns them."""

    allocation: Allocation
    mask_logits: Float[Array, "ue ap"] | None = None


class BuiltIn(nnx.Module):
    """Called as a user's module is. Training asks for the whole proposal."""

    def __call__(self, system: System, network: Network) -> Allocation:
        return self.propose(system, network).allocation

    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        raise NotImplementedError


def bounded_log(values: Array) -> Array:
    """A logarithm of about unit size, and bounded, so that odd networks stay near known ones."""
    return jnp.log(jnp.clip(values, 1e-4, 1e5)) / 3


def relative_power(log_power: Float[Array, " ue"], served: Bool[Array, " ue"]) -> Array:
    """Powers as shares of the greatest, and zero for a UE that no AP serves."""
    log_power = jnp.where(served, log_power, -1e30)
    return jnp.exp(jnp.maximum(log_power - greatest(log_power), -30)) * served


@full_precision
def clusters_and_pilots(
    system: System, network: Network
) -> tuple[Bool[Array, "ue ap"], Int[Array, " ue"]]:
    """Clusters and pilots by the rules of `edge-positions`, which keep to tau_p UEs an AP.

    They are discrete, so no gradient passes through them.

    Args:
        system: The radio's parameters.
        network: One network.

    Returns:
        An allocation's `serves` and `pilot`.

    Example:
        >>> network = Network(None, None, jnp.array([[-90.0, -120], [-120, -90]]))
        >>> clusters_and_pilots(System(pilot_symbols=1), network)[0].tolist()
        [[True, False], [False, True]]
    """
    system, network = jax.lax.stop_gradient((system, network))
    gain, cap = gain_over_noise(system, network), system.pilot_symbols
    pilot = refined_pilots(contamination(second_moment(system, network)), gain, cap)
    return limit_load(log_share(gain), gain > 0, cap), pilot


def from_log_powers(
    system: System,
    serves: Bool[Array, "ue ap"],
    pilot: Int[Array, " ue"],
    uplink: Float[Array, " ue"],
    downlink: Float[Array, " ue"],
    network: Network | None = None,
) -> Allocation:
    """An allocation whose powers are in proportion to `exp(uplink)` and `exp(downlink)`.

    The strongest UE sends at full power, and the receivers are designed for what is sent. The
    downlink shares out every AP's budget, which `evaluate` scales down to the tightest.

    Args:
        system: The radio's parameters.
        serves: Whether each AP serves each UE.
        pilot: Each UE's pilot.
        uplink: The natural log of each UE's uplink power, plus any constant.
        downlink: The same for the downlink.
        network: Needed only if it has power limits of its own.

    Returns:
        The allocation. A UE that no AP serves gets no power.

    Example:
        >>> serves, logs = jnp.ones((2, 1), bool), jnp.log(jnp.array([2.0, 1.0]))
        >>> from_log_powers(System(), serves, jnp.arange(2), logs, logs).uplink_mw.round().tolist()
        [100.0, 50.0]
    """
    for name, values in {"uplink": uplink, "downlink": downlink}.items():
        if jnp.shape(values) != pilot.shape:
            raise InputError(f"{name} must have shape {pilot.shape}; got {jnp.shape(values)}")
    uplink, downlink = (
        relative_power(values.astype(jnp.float32), serves.any(1)) for values in (uplink, downlink)
    )
    budgets = budgets_of(system, network or Network(None, None, serves))
    uplink_mw = budgets.uplink_at_limit(uplink)
    downlink_mw = budgets.ap_mw.sum() * downlink / jnp.maximum(downlink.sum(), 1)
    return Allocation(serves, pilot, uplink_mw, downlink_mw, uplink_mw)
