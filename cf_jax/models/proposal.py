"""What every model returns, and the steps that they share."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cf_jax.link.allocation import Allocation


class Proposal(NamedTuple):
    """A model's allocation, with the scores behind its clusters if it learns them."""

    allocation: Allocation
    mask_logits: Float[Array, "ue ap"] | None = None


def relative_power(log_power: Float[Array, " ue"], served: Bool[Array, " ue"]) -> Array:
    """Powers as shares of the greatest, and zero for a UE that no AP serves."""
    log_power = jnp.where(served, log_power, -1e30)
    return jnp.exp(jnp.maximum(log_power - log_power.max(), -30)) * served
