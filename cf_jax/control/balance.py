"""Max-min powers with no channel draw, by fixed-point steps on the deterministic equivalent."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.radio.equivalent import Equivalent, places, refine, start
from cf_jax.radio.estimation import Estimator
from cf_jax.radio.links import Link, load, weighted_rows
from cf_jax.radio.numerics import full_precision
from cf_jax.system import System


def balanced(link: Link, power_mw: Float[Array, " ue"], steps: int) -> Float[Array, " ue"]:
    """`power_mw` moved towards the max-min powers. Unlike the closed form, this has a gradient
    and costs K^2 a step."""
    heard = link.signal > 1e-25
    floor = jnp.where(heard, 1 / jnp.where(heard, link.signal, 1), 0)

    def within_limits(power: Array) -> Array:
        return power / jnp.maximum(load(link, power), 1e-30)

    def step(power: Array, _: None) -> tuple[Array, None]:
        needed = within_limits(floor * (weighted_rows(link.coupling, power) + 1))
        # Not quite all the way, or two UEs on one pilot would swap roles for ever.
        return jnp.maximum(needed, 1e-20) ** 0.75 * jnp.maximum(power, 1e-20) ** 0.25, None

    return within_limits(lax.scan(step, within_limits(power_mw), length=steps)[0])


@full_precision
def matched(
    system: System, estimator: Estimator, serves: Bool[Array, "ue ap"], room: int, rounds: int
) -> tuple[Equivalent, Float[Array, " ue"]]:
    """The equivalent and its max-min uplink powers, with receivers designed for those powers."""
    layout = places(system, estimator, serves, room)
    state = start(layout)
    power_mw = jnp.maximum(jnp.diagonal(state.strength), 1e-20) ** -0.5 * serves.any(1)
    power_mw = system.uplink_max_mw * power_mw / jnp.maximum(power_mw.max(), 1e-30)

    def round_(_: Array, carry: tuple[Equivalent, Array]) -> tuple[Equivalent, Array]:
        state = refine(system, layout, *carry)
        return state, balanced(state.links.uplink, carry[1], 4)

    return lax.fori_loop(0, rounds, round_, (state, power_mw))
