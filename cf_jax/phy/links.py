"""Step 6, for the whole block: from a simulation's expectations to both directions' `Link`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from cf_jax.channel.network import Network
from cf_jax.numerics.safe import inverse_root, root
from cf_jax.phy.ageing import Symbols, ages, data_symbols, over_the_block
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.distributed import Local, coherent_terms, downlink_share, downlink_terms
from cf_jax.phy.expectations import Expectations, LocalMoments
from cf_jax.phy.hardware import with_ue_distortion
from cf_jax.phy.lsfd import lsfd_weights
from cf_jax.phy.sinr import Link, Links, radiated
from cf_jax.system import System

Weights = Complex[Array, "set ue receiver"]


class Simulated(NamedTuple):
    """The expectations of the combiners and of the precoders."""

    uplink: Expectations
    downlink: Expectations
    uplink_bits: Float[Array, " ue"] | None  # the instantaneous bound
    between_aps: tuple[Array | None, ...]  # what dependent APs add to each direction's coupling


def links(system: System, network: Network, allocation: Allocation, found: Simulated) -> Links:
    """Both directions' problems. Under ageing or LSFD they hold for the allocation's powers."""
    budgets, symbols = budgets_of(system, network), _symbols(system, network)
    split = _split(system, network, allocation, found)
    limits = budgets.downlink_limits(split * found.downlink.share)

    def uplink(moments: LocalMoments, weights: Array, between: Array) -> Link:
        signal, coupling = coherent_terms(moments, weights)
        coupling = jnp.maximum(coupling + between, 0)
        return with_ue_distortion(system, signal, coupling, budgets.uplink_limits)

    def downlink(moments: LocalMoments, split: Array, between: Array) -> Link:
        signal, coupling = downlink_terms(system, moments, split)
        return with_ue_distortion(system, signal, jnp.maximum(coupling + between, 0).T, limits)

    def one(link: Callable[..., Link], index: int, sets: Array, power_mw: Array) -> Link:
        expected, between = (found.uplink, found.downlink)[index], found.between_aps[index]
        none, each = jnp.zeros(len(sets), jnp.float32), jax.vmap(link, (None, 0, 0))
        fresh = each(expected.fresh, sets, none if between is None else between)
        if not ages(system, network):
            return jax.tree.map(lambda x: x[0], fresh)
        aged = each(expected.at(jnp.zeros_like(power_mw)), sets, none)
        return over_the_block(fresh, aged, symbols[index], power_mw, 1 - index)

    weights = _uplink_weights(system, network, allocation, found)
    return Links(
        one(uplink, 0, weights, allocation.uplink_mw),
        one(downlink, 1, split[None], radiated(limits, allocation.downlink_mw)),
    )


def local(system: System, network: Network, found: Simulated) -> Local:
    """Each AP's moments for the distributed solvers, at the block's mean ageing."""
    up, down = _symbols(system, network)
    budgets = budgets_of(system, network)
    return Local(found.uplink.at(up.mean), found.downlink.at(down.mean), budgets)


def weights_on_aps(
    system: System, network: Network, allocation: Allocation, found: Simulated, qualities: tuple
) -> tuple[Weights, Weights]:
    """The factor of each AP's g, as it is simulated, in the uplink's signal and the downlink's."""
    uplink = _uplink_weights(system, network, allocation, found)
    # Independent streams do not add coherently.
    downlink = root(_split(system, network, allocation, found))[None] + 0j
    downlink *= system.transmission == "coherent"
    return (
        uplink * (qualities[0] ** 0.5 * inverse_root(found.uplink.fresh.norm**2))[None],
        downlink * (qualities[1] ** 0.5 * inverse_root(found.downlink.fresh.norm**2))[None],
    )


def _symbols(system: System, network: Network) -> tuple[Symbols, Symbols]:
    up, down = system.uplink_symbols, system.downlink_symbols
    return data_symbols(system, network, 0, up), data_symbols(system, network, up, down)


def _split(system: System, network: Network, allocation: Allocation, found: Simulated) -> Array:
    """The share of each UE's downlink power at each receiver."""
    share = downlink_share(system, network, allocation)
    return (jnp.float32(1) if share is None else share) * (found.downlink.fresh.norm > 0)


def _uplink_weights(
    system: System, network: Network, allocation: Allocation, found: Simulated
) -> Weights:
    if system.operation == "centralised":
        return jnp.ones_like(found.uplink.fresh.norm, jnp.complex64)[None]
    if not ages(system, network):
        return lsfd_weights(system, found.uplink.fresh, allocation.uplink_mw)[None]
    return lax.map(
        lambda r2: lsfd_weights(system, found.uplink.at(r2), allocation.uplink_mw),
        _symbols(system, network)[0].for_lsfd,
    )
