"""Clusters by priced links: each AP takes the UEs to which it is worth most.

A link's worth is the derivative of the objective by its share `live` of the AP's antennas: the UE's
burden times the change in its log SINR. Shares start soft, and each round of the deterministic
equivalent adds the log of the worth to their log odds, until they harden.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.asymptotic.equivalent import refine_and_value
from cf_jax.asymptotic.slots import Places
from cf_jax.control.balance import Estimate, balanced, damped, first_estimate, towards
from cf_jax.control.clusters import log_share, top
from cf_jax.control.objectives import marginal_values
from cf_jax.numerics.batching import largest
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.sinr import sinr
from cf_jax.system import System

# An AP considers this many UEs for each of its places, so the work stays linear in the links.
_CANDIDATES = 2
_FIRST_SLOPE, _STEP = 0.5, 1.5
# Log odds that a UE is owed for each unit of log SINR that rounding has taken from it.
_OWED = 12.0
# The score of a link that is no candidate, before its log share is added; and of a missing one.
_OUTSIDE = -1e3


class Prices(NamedTuple):
    """Where the ascent stands. `layout` has each AP's candidates in its places."""

    layout: Places
    odds: Float[Array, "ap place"]
    value: Float[Array, "ap place"]  # the derivative of the UE's log SINR
    burden: Float[Array, " ue"]
    estimate: Estimate
    downlink_mw: Float[Array, " ue"]
    rounds: Array
    toll: Float[Array, "ap place"] | None = None  # the log SINR that losing the link would cost

    @property
    def log_worth(self) -> Float[Array, "ap place"]:
        """What each candidate link adds to the objective, on the scale of `burden`."""
        worth = self.burden[self.layout.ue] * self.value + 1e-20
        return jnp.log(worth if self.toll is None else worth + self.toll * self.burden.sum())


def first_prices(
    system: System, layout: Places, gain: Float[Array, "ue ap"], lead: Array | float = 0
) -> Prices:
    """Soft share-ranked clusters, with `lead` added to the links' log odds. There must be more UEs
    than an AP has places."""
    count = min(_CANDIDATES * system.pilot_symbols, len(gain))
    score = jnp.where(gain > 0, _FIRST_SLOPE * log_share(gain) + lead, _OUTSIDE)
    score, ue = lax.top_k(score.T, count)
    odds = centred(system, score)
    layout = layout._replace(ue=ue, live=jax.nn.sigmoid(odds))
    estimate = first_estimate(system, layout, (gain > 0).any(1))
    power_mw = estimate.uplink_mw
    return Prices(layout, odds, jnp.zeros_like(odds), power_mw, estimate, power_mw, jnp.int32(0))


def centred(system: System, odds: Float[Array, "ap place"]) -> Float[Array, "ap place"]:
    """Log odds less each AP's price, at which its shares sum to about tau_p."""
    cap = system.pilot_symbols
    odds -= largest(odds, cap + 1)[0][:, -2:].mean(1, keepdims=True)
    for _ in range(2):
        share = jax.nn.sigmoid(odds)
        slope = (share * (1 - share)).sum(1, keepdims=True) + 0.3
        odds -= jnp.clip((share.sum(1, keepdims=True) - cap) / slope, -1, 1)
    return odds


@full_precision
def ascended(
    system: System, prices: Prices, rounds: int, objective: str, weights: Array | None
) -> Prices:
    """`prices` after more rounds. The very first only lets the equivalent settle."""
    improved = towards(objective, weights)

    def step(_: Array, last: Prices) -> Prices:
        state, value = refine_and_value(system, last.layout, *last.estimate)
        estimate = Estimate(state, damped(improved, state.links.uplink, last.estimate.uplink_mw))
        downlink_mw = balanced(state.links.downlink, last.downlink_mw, 6)
        share = burden(objective, weights, estimate, downlink_mw)
        now = last._replace(value=value, burden=share, estimate=estimate, downlink_mw=downlink_mw)
        odds = centred(system, last.odds + jnp.where(last.rounds > 0, _STEP * now.log_worth, 0))
        layout = last.layout._replace(live=jax.nn.sigmoid(odds))
        return now._replace(layout=layout, odds=odds, rounds=last.rounds + 1)

    return lax.fori_loop(0, rounds, step, prices)


def burden(
    objective: str, weights: Array | None, estimate: Estimate, downlink_mw: Array
) -> Float[Array, " ue"]:
    """How much the objective gains from each UE's log SINR, as a share of the greatest."""
    uplink, uplink_mw = estimate.state.links.uplink, estimate.uplink_mw
    if objective == "max_min":
        # The product of the UE's two Perron weights.
        gained = uplink_mw * downlink_mw * uplink.signal
    else:
        gained = marginal_values(objective, sinr(uplink, uplink_mw), weights)
    return gained / jnp.maximum(gained.max(), 1e-30)


def rounded_scores(
    system: System, prices: Prices, odds: Float[Array, "ap place"], gain: Float[Array, "ue ap"]
) -> Float[Array, "ue ap"]:
    """A score for every link, for `capped`: the candidates' odds, and far less for the rest.

    UEs in a crowd have like odds at every AP, and the same ones would lose everywhere. So the APs
    round in turn, strongest first, and each makes up for what the earlier ones took.
    """
    ue, cap = prices.layout.ue, system.pilot_symbols
    share = jax.nn.sigmoid(centred(system, odds))

    def choose(owed: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        ue, odds, share, value = row
        score = odds + _OWED * owed[ue]
        taken = top(score[None], cap)[0]
        return owed.at[ue].add((share - taken) * value), score

    order = jnp.argsort(-(share * prices.value).sum(1))
    rows = tuple(x[order] for x in (ue, odds, share, prices.value))
    score = lax.scan(choose, jnp.zeros(len(gain), jnp.float32), rows)[1]
    rest = _OUTSIDE + log_share(gain)
    return rest.at[rows[0], order[:, None]].set(jnp.maximum(score, _OUTSIDE))
