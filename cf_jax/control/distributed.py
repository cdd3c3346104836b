"""The solvers of distributed operation, where the statistics depend on more than the powers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.control.energy import efficient_split
from cf_jax.control.objectives import Objective
from cf_jax.control.repeat import repeat_while
from cf_jax.control.rules import total_and_share
from cf_jax.control.split import Split, best_split
from cf_jax.phy.distributed import Local, downlink_link, uplink_link
from cf_jax.phy.lsfd import with_copilots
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
    system: System, local: Local, objective: Objective
) -> tuple[Float[Array, " ue"], Bool[Array, ""]]:
    """From full power, make the LSFD weights for the powers and solve for the powers, in turn.
    Gives the powers, and whether they converged."""

    def alternate(last: _Round) -> _Round:
        link = uplink_link(system, local, last.power_mw)
        best = objective.solve(link)
        if system.lsfd == "none":
            return _Round(best.power_mw, jnp.float32(0), best.converged)
        heard = objective.among(link.signal > 0)
        before, after = (
            heard.value(jnp.log1p(sinr(link, p))) for p in (last.power_mw, best.power_mw)
        )
        change = jnp.where(jnp.any(jnp.asarray(heard.weights)), jnp.abs(1 - before / after), 0)
        return _Round(best.power_mw, lax.stop_gradient(change), best.converged)

    first = _Round(jnp.asarray(local.budgets.ue_mw), jnp.float32(1), jnp.bool_(False))
    last = repeat_while(lambda state: state.change > _SETTLED, alternate, first, _ROUNDS)
    return last.power_mw, last.solved & (last.change <= _SETTLED)


def downlink_powers(
    system: System, serves: Bool[Array, "ue ap"], local: Local, objective: Objective
) -> tuple[Float[Array, " ue"], Float[Array, "ue ap"], Bool[Array, ""]]:
    """Search for the split, then solve for the powers with that split. Gives the powers, each AP's
    share of them, and whether both converged."""
    if objective.costs is not None:
        return efficient_split(system, serves, local, objective.costs, objective.weights)
    moments, coherent = local.downlink, system.transmission == "coherent"

    def search(copilots: int) -> Split:
        given = moments.mean, moments.variance, jnp.asarray(local.budgets.ap_mw)
        return best_split(*given, copilots, objective, coherent)

    split = with_copilots(system, moments, search)
    share = total_and_share(split.weight * serves, serves)[1]
    best = objective.solve(downlink_link(system, local, share))
    return best.power_mw, share, split.converged & best.converged
