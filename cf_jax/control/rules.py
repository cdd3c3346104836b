"""Powers by a simple rule, with no solver."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cf_jax.numerics.linalg import greatest
from cf_jax.numerics.safe import ratio
from cf_jax.phy.budgets import Budgets
from cf_jax.phy.sinr import Link, at_tightest, weighted_rows

EXPONENTS = {"equal": 0.0, "fractional": -0.5}


def _relative_power(values: Array, exponent: Array | float, axis: int | None = None) -> Array:
    """`values ** exponent` as a share of the greatest along `axis`, with 0 left as 0."""
    logs = jnp.where(values > 0, exponent * jnp.log(jnp.where(values > 0, values, 1)), -1e30)
    return jnp.where(values > 0, jnp.exp(logs - greatest(logs, axis)), 0)


def fractional(
    gain: Float[Array, "ue ap"], serves: Bool[Array, "ue ap"], exponent: Array | float
) -> Float[Array, " ue"]:
    """Each UE's gain in its cluster to the power `exponent`, as a share of the greatest."""
    return _relative_power((gain * serves).sum(1), exponent)


def by_weight(budgets: Budgets, limits: Array, weight: Float[Array, " ue"]) -> tuple[Array, Array]:
    """Uplink and downlink powers in proportion to `weight`, whose greatest value is 1. The
    downlink just meets the tightest of its `limits`."""
    return budgets.ue_mw * weight, at_tightest(limits, weight)


def scalable_uplink(
    budgets: Budgets, gain: Array, serves: Array, exponent: Array | float = -0.5
) -> Float[Array, " ue"]:
    """`b_k^v` over the greatest among the UEs that share an AP with k, times full power, where `b`
    is a UE's gain in its cluster (textbook, section 7.2)."""
    weight = fractional(gain, serves, exponent)
    greatest_at_ap = (serves * weight[:, None]).max(0, keepdims=True)
    return budgets.ue_mw * ratio(weight, (serves * greatest_at_ap).max(1))


def scalable_centralised_downlink(
    downlink: Link, gain: Array, serves: Array, exponent: Array | float = -0.5
) -> Float[Array, " ue"]:
    """`b_k^v / sqrt(w_k)` over the greatest sum of `b_i^v sqrt(w_i)` at any of k's APs, where `w`
    is the largest share of an AP's budget that 1 mW for a UE takes (section 7.2, kappa = 0.5)."""
    weight, largest = fractional(gain, serves, exponent), downlink.limits.max(0)
    root = jnp.sqrt(jnp.where(largest > 0, largest, 1))
    at_ap = weighted_rows(serves.T.astype(weight.dtype), weight * root * (largest > 0))
    return ratio(weight / root * (largest > 0), (serves * at_ap[None]).max(1))


def scalable_distributed_downlink(
    budgets: Budgets, gain: Array, serves: Array, exponent: Array | float = 0.5
) -> Float[Array, "ue ap"]:
    """Each AP splits its budget among its UEs in proportion to `gain^v` (section 7.2)."""
    weight = _relative_power(gain * serves, exponent, axis=0)
    return budgets.ap_mw[None] * ratio(weight, weight.sum(0, keepdims=True))


def total_and_share(
    link_mw: Float[Array, "ue ap"], serves: Bool[Array, "ue ap"]
) -> tuple[Float[Array, " ue"], Float[Array, "ue ap"]]:
    """Each UE's power, and each AP's share of it. A UE with no power has even shares."""
    total = link_mw.sum(1)
    weight = jnp.where(total[:, None] > 0, link_mw, serves)
    return total, ratio(weight, weight.sum(1, keepdims=True))
