"""The solvers of distributed operation, where the statistics depend on more than the powers."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax._kernels.distributed import Local, downlink_link, uplink_link
from cf_jax.channel.network import Network
from cf_jax.control.objectives import best_power, objective_value
from cf_jax.control.repeat import repeat_while
from cf_jax.control.rules import total_and_share
from cf_jax.control.split import best_split
from cf_jax.phy.sinr import sinr
from cf_jax.system import System

_ROUNDS = 20
# Weights and powers have settled when a round changes the objective by less than this share.
_SETTLED = 2e-3


class _Round(NamedTuple):
    power_mw: Float[Array, " ue"]
    change: Float[Array, ""]
    solved: Bool[Array, ""]


def uplink_powers(
    system: System, local: Local, objective: str, weights: Float[Array, " ue"] | None
) -> tuple[Float[Array, " ue"], Bool[Array, ""]]:
    """From full power, make the LSFD weights for the powers and solve for the powers, in turn.
    Gives the powers, and whether they converged."""

    def alternate(last: _Round) -> _Round:
        link = uplink_link(system, local, last.power_mw)
        best = best_power(objective, link, weights)
        if system.lsfd == "none":
            return _Round(best.power_mw, jnp.float32(0), best.converged)
        counted = (link.signal > 0) * (jnp.float32(1) if weights is None else weights)
        before, after = (
            objective_value(objective, jnp.log1p(sinr(link, power_mw)), counted)
            for power_mw in (last.power_mw, best.power_mw)
        )
        change = jnp.where(counted.any(), jnp.abs(1 - before / after), 0)
        return _Round(best.power_mw, lax.stop_gradient(change), best.converged)

    full_mw = jnp.full(len(local.uplink.mean), system.uplink_max_mw, jnp.float32)
    first = _Round(full_mw, jnp.float32(1), jnp.bool_(False))
    last = repeat_while(lambda state: state.change > _SETTLED, alternate, first, _ROUNDS)
    return last.power_mw, last.solved & (last.change <= _SETTLED)


def downlink_powers(
    system: System,
    network: Network,
    serves: Bool[Array, "ue ap"],
    local: Local,
    objective: str,
    weights: Float[Array, " ue"] | None,
) -> tuple[Float[Array, " ue"], Float[Array, "ue ap"], Bool[Array, ""]]:
    """Search for the split, then solve for the powers with that split. Gives the powers, each AP's
    share of them, and whether both converged."""
    moments, copilots = local.downlink, _most_copilots(system, network)
    split = best_split(
        moments.mean, moments.variance, system.ap_max_mw, copilots, objective, weights
    )
    share = total_and_share(split.weight * serves, serves)[1]
    best = best_power(objective, downlink_link(system, local, share), weights)
    return best.power_mw, share, split.converged & best.converged


def _most_copilots(system: System, network: Network) -> int:
    """How many UEs a precoder can reach coherently. Without a line of sight they are those on its
    pilot, and this allows for twice the average."""
    num_ues = len(network.gain_db)
    if system.fading == "rician" or network.line_of_sight is not None:
        return num_ues
    return min(num_ues, 2 * math.ceil(num_ues / system.pilot_symbols))
