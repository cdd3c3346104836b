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
_EXPONENTS = (-0.25, -0.4, -0.5, -0.6, -0.75)
# Draws that choose among designs, and then those for the last powers.
_CHOOSING_DRAWS, _LAST_DRAWS = 64, 500
_DESIGN_ROUNDS, _NOISE_STEP = 10, 0.7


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


def untrained(policy: Any, part: str = "") -> Policy:
    """A loaded model with its weights at zero, which leaves only what was built in. With `part`,
    only those whose names begin so."""
    zeros = {x: jnp.zeros_like(y) if x.startswith(part) else y for x, y in policy.weights.items()}
    return dataclasses.replace(policy, weights=zeros)


def best_fractional(
    system: cf.System, policy: Policy, from_positions: bool, exponents: Any = _EXPONENTS
) -> Policy:
    """The clusters and pilots of `policy`, with powers in proportion to a power of each UE's gain
    in its cluster. `from_positions` hides the shadowing from that gain. Each network and link
    takes the exponent that does best on channel draws, which favours the rule."""
    rule = _on_path_gains if from_positions else _on_gains
    return Partial(rule, system, policy, jnp.asarray(exponents, jnp.float32))


def _on_gains(
    system: cf.System, policy: Policy, exponents: jax.Array, key: jax.Array, network: cf.Network
) -> cf.Allocation:
    return _best_of(key, system, network, policy(key, network), network.gain_db, exponents)


def _on_path_gains(
    system: cf.System, policy: Policy, exponents: jax.Array, key: jax.Array, network: cf.Network
) -> cf.Allocation:
    gain_db = cf.make_network(system, network.ap_xy_m, network.ue_xy_m).gain_db
    return _best_of(key, system, network, policy(key, network), gain_db, exponents)


def _best_of(
    key: jax.Array,
    system: cf.System,
    network: cf.Network,
    own: cf.Allocation,
    gain_db: Any,
    exponents: jax.Array,
) -> cf.Allocation:
    total = (10 ** ((gain_db - system.noise_dbm) / 10) * own.serves).sum(1)[None]
    weight = jnp.where(total > 0, jnp.where(total > 0, total, 1) ** exponents[:, None], 0)

    def best(link: Any) -> jax.Array:
        power = weight / jnp.maximum((weight @ link.limits.T).max(1, keepdims=True), 1e-30)
        sinr = link.signal[None] * power / (power @ link.coupling.T + 1)
        return power[jnp.where(total > 0, sinr, jnp.inf).min(1).argmax()]

    plain = cf.Allocation(own.serves, own.pilot, own.uplink_mw, own.downlink_mw)
    links = cf.link_statistics(key, system, network, plain, _CHOOSING_DRAWS)
    uplink_mw = jnp.minimum(best(links.uplink), system.uplink_max_mw)
    # Past the estimated limit, since `evaluate` scales down to the tightest AP and never up.
    return cf.Allocation(own.serves, own.pilot, uplink_mw, 2 * best(links.downlink))


def ceiling(system: cf.System, joint: Policy) -> Policy:
    """All APs serve everyone, with `joint`'s pilots. Combiners are matched to the powers, and
    precoders to each AP's limit, both on channel draws."""
    # With all APs the masked combiner is the cluster's, and cheaper.
    return Partial(_ceiling, dataclasses.replace(system, combiner="masked_mmse"), joint)


def _ceiling(system: cf.System, joint: Policy, key: jax.Array, network: cf.Network) -> Any:
    num_aps = network.gain_db.shape[1]

    def redesign(_: jax.Array, last: Any) -> cf.Allocation:
        up, down = cf.link_statistics(key, system, network, last, _CHOOSING_DRAWS)
        # The virtual uplink, and the downlink under its budget: all APs' together, by their noise.
        heard = system.ap_max_mw * last.downlink_design_noise @ down.limits
        shared = jnp.full((1, len(heard)), 1 / (num_aps * system.ap_max_mw))
        virtual = cf.max_min_power(down.signal / heard, down.coupling.T / heard[:, None], shared)
        pooled = cf.max_min_power(down.signal, down.coupling, shared * heard[None])
        noise = last.downlink_design_noise * (down.limits @ pooled.power_mw) ** _NOISE_STEP
        return dataclasses.replace(
            last,
            design_mw=jnp.minimum(cf.max_min_power(*up).power_mw, system.uplink_max_mw),
            downlink_design_mw=virtual.power_mw,
            downlink_design_noise=jnp.maximum(noise / noise.mean(), 0.01),
        )

    own = joint(key, network)
    powers = own.uplink_mw, own.downlink_mw, own.uplink_mw, None, own.uplink_mw, jnp.ones(num_aps)
    first = cf.Allocation(jnp.ones_like(own.serves), own.pilot, *powers)
    designed = jax.lax.fori_loop(0, _DESIGN_ROUNDS, redesign, first)
    return cf.assign_power(key, system, network, designed, draws=_LAST_DRAWS)
