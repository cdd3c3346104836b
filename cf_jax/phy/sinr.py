"""A direction's power control problem, and its use-and-then-forget SINR."""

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


def sinr(link: Link, power_mw: Float[Array, " ue"]) -> Float[Array, " ue"]:
    """Use-and-then-forget SINR of each UE."""
    return link.signal * power_mw / (weighted_rows(link.coupling, power_mw) + 1)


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
