"""Hardware impairments (Björnson, Hoydis and Sanguinetti, Massive MIMO Networks, section 6).

A transmitter or a receiver of quality `kappa` keeps that share of a signal's power, and turns the
rest into noise. The UEs' quality is written u, and the APs' a.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from cf_jax.phy.sinr import Link
from cf_jax.system import System, is_ideal

# The best quantiser of a Gaussian signal (Max, 1960), for 1 to 5 bits.
_ADC_QUALITY = 0.6366, 0.8825, 0.96546, 0.990503, 0.997501


def adc_quality(bits: int) -> float:
    """An ADC's quality in the additive quantisation noise model. No bits is an ideal ADC."""
    if bits > len(_ADC_QUALITY):
        return 1 - math.pi * math.sqrt(3) / 2 * 4.0**-bits
    return _ADC_QUALITY[bits - 1] if bits else 1.0


def receiver_quality(system: System) -> float:
    """a, for pilots and uplink data, which pass the ADCs. On the downlink a is `ap_quality`."""
    return system.ap_quality * adc_quality(system.adc_bits)


def with_ue_distortion(
    system: System, signal: Float[Array, " ue"], coupling: Array, limits: Array
) -> Link:
    """The link on which each UE keeps u of its own signal, and the rest interferes with it."""
    if is_ideal(system, "ue_quality"):
        return Link(signal, coupling, limits)
    u = system.ue_quality
    return Link(u * signal, coupling + jnp.diag((1 - u) * signal), limits)
