"""Max-min powers with no channel draw, by fixed-point steps on the deterministic equivalent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.channel.estimation import Estimator
from cf_jax.link.equivalent import Equivalent, places, refine, start
from cf_jax.link.links import Link, at_limit, weighted_rows
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System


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
        return Estimate(state, balanced(state.links.uplink, last.uplink_mw, 6))

    return lax.fori_loop(0, rounds, redesign, near)
