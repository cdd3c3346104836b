"""Powers with no channel draw, by fixed-point steps on the deterministic equivalent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.channel.estimation import Estimator
from cf_jax.control.objectives import marginal_values
from cf_jax.link.equivalent import Equivalent, refine, start
from cf_jax.link.links import Link, at_limit, sinr, weighted_rows
from cf_jax.link.places import places
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System

# Moves powers some steps towards the best on a link.
Improver = Callable[[Link, Array, int], Array]


def balanced(link: Link, power_mw: Float[Array, " ue"], steps: int) -> Float[Array, " ue"]:
    """`power_mw` moved towards the max-min powers. Unlike the closed form, this has a gradient
    and costs K^2 a step."""
    heard = link.signal > 1e-25
    floor = jnp.where(heard, 1 / jnp.where(heard, link.signal, 1), 0)

    def step(power: Array, _: None) -> tuple[Array, None]:
        needed = at_limit(link, floor * (weighted_rows(link.coupling, power) + 1))
        # Not quite all the way, or two UEs on one pilot would swap roles for ever.
        return 0.85 * needed + 0.15 * power, None

    return at_limit(link, lax.scan(step, at_limit(link, power_mw), length=steps)[0])


def scaled_like(link: Link, target: Float[Array, " ue"], power_mw: Array, steps: int) -> Array:
    """`power_mw` moved towards the greatest SINRs that are in proportion to `target`."""
    signal = jnp.where(target > 1e-20, link.signal / jnp.maximum(target, 1e-20), 0)
    return balanced(link._replace(signal=signal), power_mw, steps)


def towards(objective: str, weights: Float[Array, " ue"] | None) -> Improver:
    """Steps like those of `balanced`, for any objective. All but max-min suit only an uplink."""
    if objective != "max_min":
        return partial(_ascended, objective, weights)
    return balanced if weights is None else partial(_weighted, weights)


def _weighted(weights: Array, link: Link, power_mw: Array, steps: int) -> Array:
    """Towards SEs in proportion to `weights`, at the level that the UEs have on average."""
    counted = (link.signal > 1e-25) * weights

    def step(power: Array, _: None) -> tuple[Array, None]:
        level = (jnp.log1p(sinr(link, power)) * (counted > 0)).sum() / counted.sum().clip(1e-30)
        return scaled_like(link, jnp.expm1((level * counted).clip(max=30)), power, 1), None

    return lax.scan(step, at_limit(link, power_mw), length=steps)[0]


def _ascended(
    objective: str, weights: Array | None, link: Link, power_mw: Array, steps: int
) -> Array:
    """Each UE sends what its SINR is worth over what its interference costs, up to its limit."""
    most_mw = 1 / link.limits.max(0)

    def step(power: Array, _: None) -> tuple[Array, None]:
        worth = marginal_values(objective, sinr(link, power), weights)
        cost = weighted_rows(link.coupling.T, worth / (weighted_rows(link.coupling, power) + 1))
        # The floor lets a UE come back under other pilots or clusters.
        return jnp.clip(worth / jnp.maximum(cost, 1e-30), 1e-4 * most_mw, most_mw), None

    return lax.scan(step, power_mw, length=steps)[0]


class Estimate(NamedTuple):
    """The equivalent, and the uplink powers that its receivers are designed for."""

    state: Equivalent
    uplink_mw: Float[Array, " ue"]


@full_precision
def matched_estimate(
    system: System,
    estimator: Estimator,
    serves: Bool[Array, "ue ap"],
    rounds: int,
    near: Estimate | None = None,
    improved: Improver = balanced,
) -> Estimate:
    """Balance the uplink and redesign the receivers in turn, from scratch or from a `near` one.

    No AP may serve more than tau_p UEs.
    """
    layout = places(system, estimator, serves)
    if near is None:
        state = start(layout)
        power_mw = lax.rsqrt(jnp.maximum(jnp.diagonal(state.strength), 1e-20)) * serves.any(1)
        near = Estimate(state, system.uplink_max_mw * power_mw / jnp.maximum(power_mw.max(), 1e-30))

    def redesign(_: Array, last: Estimate) -> Estimate:
        state = refine(system, layout, *last)
        return Estimate(state, improved(state.links.uplink, last.uplink_mw, 6))

    return lax.fori_loop(0, rounds, redesign, near)
