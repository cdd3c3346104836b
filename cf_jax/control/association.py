"""Dual-based association: each AP serves the UEs whose links have the greatest marginal utility.

The association is relaxed: a link has a share `live` of its AP's antennas, from 0 to 1. Its
marginal utility is the objective's derivative by that share, through the UE's log SINR. Each round
adds the log of the marginal utility to the link's log odds, and subtracts the Lagrange multiplier
of the AP's load limit, until the shares are near 0 or 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.asymptotic.equivalent import refine_and_value
from cf_jax.asymptotic.slots import Slots
from cf_jax.control.balance import Estimate, balance, damped_step, first_estimate, towards
from cf_jax.control.clusters import log_share, top
from cf_jax.control.objectives import Objective
from cf_jax.numerics.batching import largest
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.sinr import sinr
from cf_jax.system import System

# An AP considers this many UEs for each of its slots, so the work stays linear in the links.
_CANDIDATES = 2
_FIRST_SLOPE, _STEP = 0.5, 1.5
# Log odds that a UE gains for each unit of log SINR that rounding has taken from it.
_ROUNDING_WEIGHT = 12.0
# The score of a link that is no candidate, before its log share is added; and of a missing one.
_OUTSIDE = -1e3


class Duals(NamedTuple):
    """Where the ascent stands. `layout` has each AP's candidates in its slots."""

    layout: Slots
    odds: Float[Array, "ap slot"]
    value: Float[Array, "ap slot"]  # the derivative of the UE's log SINR
    ue_utility: Float[Array, " ue"]
    estimate: Estimate
    downlink_mw: Float[Array, " ue"]
    rounds: Array
    penalty: Float[Array, "ap slot"] | None = None  # the log SINR that losing the link would cost

    @property
    def log_utility(self) -> Float[Array, "ap slot"]:
        """What each candidate link adds to the objective, on the scale of `ue_utility`."""
        utility = self.ue_utility[self.layout.ue] * self.value + 1e-20
        return jnp.log(
            utility if self.penalty is None else utility + self.penalty * self.ue_utility.sum()
        )


def initial_duals(
    system: System, layout: Slots, gain: Float[Array, "ue ap"], bias: Array | float = 0
) -> Duals:
    """Soft share-ranked clusters, with `bias` added to the links' log odds. There must be more UEs
    than an AP has slots."""
    count = min(_CANDIDATES * system.pilot_symbols, len(gain))
    score = jnp.where(gain > 0, _FIRST_SLOPE * log_share(gain) + bias, _OUTSIDE)
    score, ue = lax.top_k(score.T, count)
    odds = subtract_multiplier(system, score)
    layout = layout._replace(ue=ue, live=jax.nn.sigmoid(odds))
    estimate = first_estimate(layout, (gain > 0).any(1))
    power_mw = estimate.uplink_mw
    return Duals(layout, odds, jnp.zeros_like(odds), power_mw, estimate, power_mw, jnp.int32(0))


def subtract_multiplier(system: System, odds: Float[Array, "ap slot"]) -> Float[Array, "ap slot"]:
    """Log odds less each AP's multiplier, at which its shares sum to about tau_p."""
    cap = system.pilot_symbols
    odds -= largest(odds, cap + 1)[0][:, -2:].mean(1, keepdims=True)
    for _ in range(2):
        share = jax.nn.sigmoid(odds)
        slope = (share * (1 - share)).sum(1, keepdims=True) + 0.3
        odds -= jnp.clip((share.sum(1, keepdims=True) - cap) / slope, -1, 1)
    return odds


@full_precision
def dual_ascent(system: System, duals: Duals, rounds: int, objective: Objective) -> Duals:
    """`duals` after more rounds. The first only lets the deterministic equivalent settle."""
    improved = towards(objective)

    def step(_: Array, last: Duals) -> Duals:
        state, value = refine_and_value(system, last.layout, *last.estimate)
        estimate = Estimate(
            state, damped_step(improved, state.links.uplink, last.estimate.uplink_mw)
        )
        downlink_mw = balance(state.links.downlink, last.downlink_mw, 6)
        share = ue_utility(objective, estimate, downlink_mw)
        now = last._replace(
            value=value, ue_utility=share, estimate=estimate, downlink_mw=downlink_mw
        )
        odds = subtract_multiplier(
            system, last.odds + jnp.where(last.rounds > 0, _STEP * now.log_utility, 0)
        )
        layout = last.layout._replace(live=jax.nn.sigmoid(odds))
        return now._replace(layout=layout, odds=odds, rounds=last.rounds + 1)

    return lax.fori_loop(0, rounds, step, duals)


def ue_utility(objective: Objective, estimate: Estimate, downlink_mw: Array) -> Float[Array, " ue"]:
    """How much the objective gains from each UE's log SINR, as a share of the greatest."""
    uplink, uplink_mw = estimate.state.links.uplink, estimate.uplink_mw
    if objective.equalises:
        # The product of the UE's two Perron weights.
        gained = uplink_mw * downlink_mw * uplink.signal
    else:
        gained = objective.marginal_utility(sinr(uplink, uplink_mw))
    return gained / jnp.maximum(gained.max(), 1e-30)


def rounded_scores(
    system: System, duals: Duals, odds: Float[Array, "ap slot"], gain: Float[Array, "ue ap"]
) -> Float[Array, "ue ap"]:
    """A score for every link, for `limit_load`: the candidates' odds, and far less for the rest.

    UEs in a crowd have like odds at every AP, and the same ones would lose everywhere. So the APs
    round in turn, strongest first, and each makes up for what the earlier ones took.
    """
    ue, cap = duals.layout.ue, system.pilot_symbols
    share = jax.nn.sigmoid(subtract_multiplier(system, odds))

    def choose(deficit: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        ue, odds, share, value = row
        score = odds + _ROUNDING_WEIGHT * deficit[ue]
        taken = top(score[None], cap)[0]
        return deficit.at[ue].add((share - taken) * value), score

    order = jnp.argsort(-(share * duals.value).sum(1))
    rows = tuple(x[order] for x in (ue, odds, share, duals.value))
    score = lax.scan(choose, jnp.zeros(len(gain), jnp.float32), rows)[1]
    rest = _OUTSIDE + log_share(gain)
    return rest.at[rows[0], order[:, None]].set(jnp.maximum(score, _OUTSIDE))
