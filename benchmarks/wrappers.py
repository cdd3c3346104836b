"""Policies made from other policies. Each is a pytree, so a new number compiles nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

import cf_jax as cf

Policy = Callable[[jax.Array, cf.Network], cf.Allocation]
View = Callable[[jax.Array, cf.Network], cf.Network]
# As many as `joint` takes.
_RECEIVER_ROUNDS = 3


def seeing(view: View, policy: Policy) -> Policy:
    """`policy`, shown `view(key, network)` in place of the network that it is scored on."""
    return Partial(_seeing, Partial(view), policy)


def _seeing(view: View, policy: Policy, key: jax.Array, network: cf.Network) -> cf.Allocation:
    return policy(key, view(key, network))


def gains_alone(_: jax.Array, network: cf.Network) -> cf.Network:
    """A view with no positions, and so no directions of arrival."""
    return cf.Network(None, None, network.gain_db)


def position_error(error_m: float) -> View:
    """A view in which each UE's coordinates are off by `error_m` (standard deviation)."""
    return Partial(_position_error, float(error_m))


def _position_error(error_m: float, key: jax.Array, network: cf.Network) -> cf.Network:
    assert network.ue_xy_m is not None
    shift_m = error_m * jax.random.normal(key, network.ue_xy_m.shape, jnp.float32)
    return dataclasses.replace(network, ue_xy_m=network.ue_xy_m + shift_m)


def fractional(system: cf.System, policy: Policy, exponent: float, from_positions: bool) -> Policy:
    """The clusters and pilots of `policy`, with powers in proportion to each UE's gain in its
    cluster to the power `exponent`. `from_positions` hides the shadowing from that rule."""
    rule = _on_path_gains if from_positions else _on_gains
    return Partial(rule, system, policy, float(exponent))


def _on_gains(
    system: cf.System, policy: Policy, exponent: float, key: jax.Array, network: cf.Network
) -> cf.Allocation:
    return _weighted(system, policy(key, network), network.gain_db, exponent)


def _on_path_gains(
    system: cf.System, policy: Policy, exponent: float, key: jax.Array, network: cf.Network
) -> cf.Allocation:
    gain_db = cf.make_network(system, network.ap_xy_m, network.ue_xy_m).gain_db
    return _weighted(system, policy(key, network), gain_db, exponent)


def _weighted(system: cf.System, own: cf.Allocation, gain_db: Any, exponent: float) -> Any:
    total = (10 ** ((gain_db - system.noise_dbm) / 10) * own.serves).sum(1)
    weight = jnp.where(total > 0, jnp.where(total > 0, total, 1) ** exponent, 0)
    weight = weight / jnp.maximum(weight.max(), 1e-30)
    # At least all budgets together, which `evaluate` scales down to the tightest.
    downlink_mw = weight * system.ap_max_mw * own.serves.shape[1]
    return cf.Allocation(own.serves, own.pilot, weight * system.uplink_max_mw, downlink_mw)


def ceiling(system: cf.System, joint: Policy) -> Policy:
    """All APs serve everyone, with `joint`'s pilots and receivers matched as it matches them."""
    # With all APs the masked combiner is the cluster's, and cheaper.
    return Partial(_ceiling, dataclasses.replace(system, combiner="masked_mmse"), joint)


def _ceiling(system: cf.System, joint: Policy, key: jax.Array, network: cf.Network) -> Any:
    def redesign(_: jax.Array, last: cf.Allocation) -> cf.Allocation:
        matched = dataclasses.replace(last, design_mw=last.uplink_mw)
        return cf.assign_power(key, system, network, matched)

    own = joint(key, network)
    powers = own.uplink_mw, own.downlink_mw, own.uplink_mw
    first = cf.Allocation(jnp.ones_like(own.serves), own.pilot, *powers)
    return jax.lax.fori_loop(0, _RECEIVER_ROUNDS, redesign, first)
