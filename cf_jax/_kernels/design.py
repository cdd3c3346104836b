"""What combiners are designed for, and the parts of them that no draw changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax._kernels.draws import CsiStatistics
from cf_jax.numerics.linalg import identity_like
from cf_jax.phy.allocation import Allocation, design_powers
from cf_jax.system import System

# A design power of zero would leave a UE without a combiner.
_LEAST_POWER = 1e-12


class Design(NamedTuple):
    """Clusters, and the uplink powers and each AP's noise that the combiners reckon with."""

    serves: Bool[Array, "ue ap"]
    power_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]


def designs(system: System, allocation: Allocation) -> tuple[Design, ...]:
    """The uplink's design, and then the downlink's if it has one of its own."""
    uplink_mw, ones = design_powers(system, allocation), jnp.ones(allocation.serves.shape[1])

    def design(power_mw: Array | None, noise: Array | None) -> Design:
        power_mw = uplink_mw if power_mw is None else power_mw
        power_mw = jnp.maximum(power_mw, _LEAST_POWER * system.uplink_max_mw)
        noise = ones if noise is None else jnp.maximum(noise, _LEAST_POWER)
        return Design(allocation.serves, power_mw.astype(jnp.float32), noise.astype(jnp.float32))

    own = allocation.downlink_design_mw, allocation.downlink_design_noise
    apart = any(part is not None for part in own)
    return (design(None, None), design(*own)) if apart else (design(None, None),)


def error_and_noise(
    csi: CsiStatistics, power_mw: Float[Array, "view ue"], noise: Float[Array, " ap"]
) -> Complex[Array, "n n view ap"]:
    """Z = sum_i p_i C_i + noise I at each AP, for each row of powers."""
    errors = jnp.einsum("mnil,vi->mnvl", csi.error, power_mw.astype(jnp.complex64))
    return errors + identity_like(errors) * noise[None, None, None]
