"""Powers with no channel draw, by fixed-point steps on the deterministic equivalent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax._kernels.csi import csi_statistics
from cf_jax.asymptotic.equivalent import Equivalent, refine, start
from cf_jax.asymptotic.slots import Slots, slots_of
from cf_jax.channel.fading import Fading, fading
from cf_jax.channel.network import Network
from cf_jax.control.objectives import Objective
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.sinr import Link, Links, at_limit, sinr, weighted_rows
from cf_jax.system import System

# Moves powers some steps towards the best on a link.
Improver = Callable[[Link, Array, int], Array]


def balance(link: Link, power_mw: Float[Array, " ue"], steps: int) -> Float[Array, " ue"]:
    """`power_mw` moved towards the max-min powers. Unlike the closed form, this has a gradient
    and costs K^2 a step."""
    heard = link.signal > 1e-25
    floor = jnp.where(heard, 1 / jnp.where(heard, link.signal, 1), 0)

    def step(power: Array, _: None) -> tuple[Array, None]:
        needed = at_limit(link, floor * (weighted_rows(link.coupling, power) + 1))
        # Not quite all the way, or two UEs on one pilot would swap roles for ever.
        return 0.85 * needed + 0.15 * power, None

    return at_limit(link, lax.scan(step, at_limit(link, power_mw), length=steps)[0])


def balance_to(link: Link, target: Float[Array, " ue"], power_mw: Array, steps: int) -> Array:
    """`power_mw` moved towards the greatest SINRs that are in proportion to `target`."""
    signal = jnp.where(target > 1e-20, link.signal / jnp.maximum(target, 1e-20), 0)
    return balance(link._replace(signal=signal), power_mw, steps)


def towards(objective: Objective) -> Improver:
    """Steps like those of `balance`, for any objective. All but max-min suit only an uplink."""
    if not objective.equalises:
        return partial(_ascend, objective)
    return balance if objective.weights is None else partial(_weighted, objective.weights)


def _weighted(weights: Array, link: Link, power_mw: Array, steps: int) -> Array:
    """Towards SEs in proportion to `weights`, at the level that the UEs have on average."""
    counted = (link.signal > 1e-25) * weights

    def step(power: Array, _: None) -> tuple[Array, None]:
        level = (jnp.log1p(sinr(link, power)) * (counted > 0)).sum() / counted.sum().clip(1e-30)
        return balance_to(link, jnp.expm1((level * counted).clip(max=30)), power, 1), None

    return lax.scan(step, at_limit(link, power_mw), length=steps)[0]


def _ascend(objective: Objective, link: Link, power_mw: Array, steps: int) -> Array:
    """Each UE sends its marginal utility over the cost of its interference, up to its limit."""
    most_mw = 1 / link.limits.max(0)

    def step(power: Array, _: None) -> tuple[Array, None]:
        utility = objective.marginal_utility(sinr(link, power))
        cost = weighted_rows(link.coupling.T, utility / (weighted_rows(link.coupling, power) + 1))
        # The floor lets a UE come back under other pilots or clusters.
        return jnp.clip(utility / jnp.maximum(cost, 1e-30), 1e-4 * most_mw, most_mw), None

    return lax.scan(step, power_mw, length=steps)[0]


def both_powers(
    objective: Objective, links: Links, near_mw: Array, steps: int
) -> tuple[Array, Array]:
    """Nearly the best powers on both links, at K^2 a step."""
    improved = towards(objective)
    uplink_mw = improved(links.uplink, near_mw, steps)
    if objective.equalises:
        return uplink_mw, improved(links.downlink, near_mw, steps)
    # By duality, SINRs that suit the uplink suit the downlink.
    return uplink_mw, balance_to(links.downlink, sinr(links.uplink, uplink_mw), near_mw, steps)


def with_margins(link: Link, power_mw: Float[Array, " ue"], margin: float, steps: int) -> Array:
    """From max-min powers to those for a `link` that is only known to about `margin` in log SINR.

    A UE whose SINR costs the others little is given some to spare. That cost is the product of its
    entries in the two Perron vectors.
    """
    heard = link.signal > 1e-25
    floor = jnp.where(heard, 1 / jnp.where(heard, link.signal, 1), 0)
    tight = weighted_rows(link.limits.T, jax.nn.softmax(30 * weighted_rows(link.limits, power_mw)))

    def step(left: Array, _: None) -> tuple[Array, None]:
        new = weighted_rows(link.coupling.T, left * floor) + (left * floor).sum() * tight
        return 0.85 * new / jnp.maximum((new * power_mw).sum(), 1e-30) + 0.15 * left, None

    cost = lax.scan(step, tight, length=steps)[0] * power_mw
    cost = jnp.maximum(cost / jnp.maximum(cost.max(), 1e-30), 1e-4)
    return balance_to(link, cost**-margin, power_mw, steps)


class Estimate(NamedTuple):
    """The deterministic equivalent, and the uplink powers that its receivers are designed for."""

    state: Equivalent
    uplink_mw: Float[Array, " ue"]


def first_estimate(layout: Slots, served: Bool[Array, " ue"]) -> Estimate:
    """Where the fixed point starts: fractional powers, and no interference."""
    state = start(layout)
    power_mw = lax.rsqrt(jnp.maximum(jnp.diagonal(state.strength), 1e-20)) * served
    return Estimate(state, layout.budgets.uplink_at_limit(power_mw))


def damped_step(improved: Improver, link: Link, design_mw: Float[Array, " ue"]) -> Array:
    """The next powers to design receivers for: half way, in dB, to the best on `link`.

    At a high SNR a full step overshoots, and receivers and powers then swing for ever.
    """
    best_mw = improved(link, design_mw, 6)
    return at_limit(link, jnp.sqrt(design_mw + 1e-30) * jnp.sqrt(best_mw + 1e-30) * (best_mw > 0))


@full_precision
def match_estimate(
    system: System, layout: Slots, near: Estimate, rounds: int, improved: Improver = balance
) -> Estimate:
    """Balance the uplink and redesign the receivers in turn."""

    def redesign(_: Array, last: Estimate) -> Estimate:
        state = refine(system, layout, *last)
        return Estimate(state, damped_step(improved, state.links.uplink, last.uplink_mw))

    return lax.fori_loop(0, rounds, redesign, near)


def layout_of(
    system: System, network: Network, pilot: Array, serves: Array, channels: Fading | None = None
) -> Slots:
    """What the deterministic equivalent needs to know of these pilots and clusters. `channels` is
    the network's fading, if it is at hand."""
    csi = csi_statistics(system, channels or fading(system, network), pilot)
    return slots_of(system, budgets_of(system, network), csi, serves)
