"""Step 7: a direction's power control problem, and its SINR."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Link(NamedTuple):
    """One direction's power control problem. Noise is 1, and `limits @ power_mw <= 1`."""

    signal: Float[Array, " ue"]
    coupling: Float[Array, "ue ue"]
    limits: Float[Array, "limit ue"]


class Links(NamedTuple):
    """Both directions. `downlink.limits` is each AP's share of a precoder, over its budget."""

    uplink: Link
    downlink: Link


class Statistics(NamedTuple):
    """Both directions' problems, and the mean instantaneous rate if the System asks for it."""

    links: Links
    uplink_bits: Float[Array, " ue"] | None


def sinr(link: Link, power_mw: Float[Array, " ue"]) -> Float[Array, " ue"]:
    """Each UE's SINR, by the use-and-then-forget bound (textbook, theorems 5.4 and 6.1).

    Args:
        link: One direction, as `link_statistics` gives it.
        power_mw: `[ue]`, each UE's power in that direction.

    Returns:
        `[ue]`, linear: `signal * p / (coupling @ p + 1)`.

    Example:
        >>> sinr(Link(np.array([2.0]), np.array([[0.5]]), np.eye(1)), np.array([2.0])).tolist()
        [2.0]
    """
    power_mw = jnp.asarray(power_mw)
    return link.signal * power_mw / (weighted_rows(link.coupling, power_mw) + 1)


def radiated(limits: Float[Array, "ap ue"], downlink_mw: Array) -> Float[Array, " ue"]:
    """Downlink powers scaled down by one factor until every AP is within its budget."""
    downlink_mw = jnp.where(limits.any(0), downlink_mw, 0)
    return downlink_mw / jnp.maximum(weighted_rows(limits, downlink_mw).max(), 1)


def bits(ratio: Array) -> Array:
    """`log2(1 + ratio)`."""
    return jnp.log1p(ratio) / np.float32(np.log(2))


def load(link: Link, power_mw: Float[Array, " ue"]) -> Float[Array, ""]:
    """The used share of the tightest limit."""
    return weighted_rows(link.limits, power_mw).max()


def at_limit(link: Link, weight: Float[Array, " ue"]) -> Float[Array, " ue"]:
    """`weight` scaled so that the link's tightest limit is just met."""
    return at_tightest(link.limits, weight)


def at_tightest(limits: Float[Array, "limit ue"], weight: Array) -> Float[Array, " ue"]:
    """`at_limit`, where only the limits are known."""
    return weight / jnp.maximum(weighted_rows(limits, weight).max(), 1e-30)


def weighted_rows(matrix: Float[Array, "row ue"], power_mw: Array) -> Float[Array, " row"]:
    """`matrix @ power_mw` at full precision on any device, in the backward pass too."""
    return jnp.matmul(matrix, power_mw, precision="highest")
