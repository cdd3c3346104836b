"""Powers for given clusters and pilots: by the solver, or by a simple rule."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.max_min import max_min_power
from cf_jax.link.allocation import Allocation, at_full_power
from cf_jax.link.links import Links, at_limit
from cf_jax.link.statistics import links_of
from cf_jax.system import System

EXPONENTS = {"equal": 0.0, "fractional": -0.5}


def solved(links: Links) -> tuple[Float[Array, " ue"], Float[Array, " ue"]]:
    """Max-min uplink and downlink powers."""
    uplink, downlink = (max_min_power(*link).power_mw for link in links)
    return uplink, downlink


def fractional(
    gain: Float[Array, "ue ap"], serves: Bool[Array, "ue ap"], exponent: float
) -> Float[Array, " ue"]:
    """Each UE's gain in its cluster to the power `exponent`, as a share of the greatest."""
    total = (gain * serves).sum(1)
    weight = jnp.where(total > 0, jnp.where(total > 0, total, 1) ** exponent, 0)
    return weight / jnp.maximum(weight.max(), 1e-30)


def by_weight(system: System, links: Links, weight: Float[Array, " ue"]) -> tuple[Array, Array]:
    """Uplink and downlink powers in proportion to `weight`, whose greatest value is 1."""
    return system.uplink_max_mw * weight, at_limit(links.downlink, weight)


def with_power(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    serves: Bool[Array, "ue ap"],
    pilot: Int[Array, " ue"],
    design_mw: Float[Array, " ue"] | None,
    rule: str,
    draws: int,
) -> Allocation:
    """An allocation with `rule`'s powers. Only the solver keeps `design_mw`."""
    design_mw = design_mw if rule == "solver" else None
    links = links_of(key, system, network, at_full_power(system, serves, pilot, design_mw), draws)
    if rule == "solver":
        uplink_mw, downlink_mw = solved(links)
    else:
        weight = fractional(gain_over_noise(system, network), serves, EXPONENTS[rule])
        uplink_mw, downlink_mw = by_weight(system, links, weight)
    # Rounding must not lift a power past its limit.
    uplink_mw = jnp.minimum(uplink_mw, system.uplink_max_mw)
    return Allocation(serves, pilot, uplink_mw, downlink_mw, design_mw)


def with_matched_receivers(
    key: PRNGKeyArray, system: System, network: Network, first: Allocation, draws: int, rounds: int
) -> Allocation:
    """Design the receivers for the uplink powers and solve again, `rounds` times from `first`."""

    def redesign(_: Array, last: Allocation) -> Allocation:
        return with_power(
            key, system, network, last.serves, last.pilot, last.uplink_mw, "solver", draws
        )

    powers = first.uplink_mw, first.downlink_mw, first.uplink_mw
    return jax.lax.fori_loop(0, rounds, redesign, Allocation(first.serves, first.pilot, *powers))
