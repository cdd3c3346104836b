"""Scoring an allocation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, check_count
from cf_jax.link.allocation import Allocation, Result
from cf_jax.link.links import Links, load, sinr, weighted_rows
from cf_jax.link.statistics import links_of
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System


def evaluate(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int = SCORE_DRAWS,
) -> Result:
    """Each UE's spectral efficiency, by the use-and-then-forget bound over `draws` channel draws.

    Downlink powers are scaled down by one factor until every AP is within its budget, and never
    up. A UE that no AP serves gets SE 0. Use a key that the policy did not see.
    """
    check_count("draws", draws, MAX_DRAWS)
    check_network(system, network)
    return _evaluate(key, system, network, _checked(system, network, allocation), int(draws))


@partial(jax.jit, static_argnames="draws")
def _evaluate(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Result:
    links = links_of(key, system, network, allocation, draws)
    return result_of(system, links, allocation.uplink_mw, allocation.downlink_mw)


def result_of(
    system: System, links: Links, uplink_mw: Float[Array, " ue"], downlink_mw: Float[Array, " ue"]
) -> Result:
    """What these powers achieve on `links`."""
    downlink_mw = jnp.where(links.downlink.limits.any(0), downlink_mw, 0)
    downlink_mw = downlink_mw / jnp.maximum(load(links.downlink, downlink_mw), 1)
    return Result(
        uplink_se=system.uplink_prelog * _bits(sinr(links.uplink, uplink_mw)),
        downlink_se=system.downlink_prelog * _bits(sinr(links.downlink, downlink_mw)),
        downlink_mw=downlink_mw,
        ap_power_mw=system.ap_max_mw * weighted_rows(links.downlink.limits, downlink_mw),
    )


def _bits(ratio: Array) -> Array:
    return jnp.log1p(ratio) / np.float32(np.log(2))


def _checked(system: System, network: Network, allocation: Allocation) -> Allocation:
    """The allocation in the simulator's types. Under `jit` only its shapes can be checked."""
    shape = network.gain_db.shape
    top_mw = np.finfo(np.float32).max
    shared = system.pilots == "shared"
    rules = {
        "serves": (shape, np.bool_, 1),
        "pilot": (shape[:1], np.int32, system.pilot_symbols - 1 if shared else 2**31 - 1),
        "uplink_mw": (shape[:1], np.float32, system.uplink_max_mw * (1 + 1e-5)),
        "downlink_mw": (shape[:1], np.float32, top_mw),
        "design_mw": (shape[:1], np.float32, top_mw),
    }
    design_mw = allocation.design_mw
    if design_mw is None:
        design_mw = np.ones(shape[:1], np.float32) * system.uplink_max_mw
    given = vars(allocation) | {"design_mw": design_mw}
    fields = {}
    for name, (expected, kind, most) in rules.items():
        value = given[name]
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if value.shape != expected:
            raise InputError(f"{name} must have shape {expected} here; got {value.shape}")
        if isinstance(value, np.ndarray):
            whole = kind is not np.float32
            bad = ~((value >= 0) & (value <= most))
            if bad.any() or (whole and (bad := value % 1 != 0).any()):
                numbers = "whole numbers" if whole else "finite numbers"
                bounds = "0 or more" if most == top_mw else f"from 0 to {most:.5g}"
                raise InputError(f"{name} must hold {numbers}, {bounds}; got {value[bad][0]}")
        fields[name] = value.astype(kind)
    return Allocation(**fields)
