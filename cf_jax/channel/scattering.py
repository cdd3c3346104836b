"""Spatial correlation from Gaussian local scattering (textbook, section 2.5.3)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from cf_jax.channel.geometry import Paths
from cf_jax.channel.path_loss import LIGHT_M_PER_NS
from cf_jax.numerics.linalg import contract, identity_like
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System

# An isotropic part just above rounding error keeps a narrow beam's matrix positive definite.
FLOOR = 1e-6
# A longer array's series is made for one lag at a time.
_MOST_COEFFICIENTS = 2**22


@functools.cache
def _bessel(antennas: int, spacing: float) -> Float[np.ndarray, "lag order"]:
    """J_m(pi spacing lag) for every order m that counts, with negative orders from the end."""
    half = np.pi * spacing * np.arange(antennas)
    terms = math.ceil(half[-1] + 2.5 * (2 * half[-1]) ** (1 / 3)) + 2
    angle = np.linspace(0, 2 * np.pi, 4 * terms, endpoint=False)
    return np.fft.fft(np.exp(1j * np.outer(half, np.sin(angle))), norm="forward").real.astype("f")


def _series(bessel: Any, odd: int) -> Float[Array, "azimuth lag elevation"]:
    """Fourier coefficients of the array response, J_((p + q) / 2) J_((p - q) / 2): its even
    harmonics p and q are the real part, and its odd ones the imaginary part."""
    index = np.arange(bessel.shape[1] // 4)
    weight = np.where(index + odd == 0, 1, 2).astype(np.float32)
    both = bessel[:, index[:, None] + index + odd] * bessel[:, index[:, None] - index]
    return (both * np.outer(weight, weight)[None]).swapaxes(0, 1)


@full_precision
def correlation_row(
    system: System, azimuth_rad: Float[Array, "*link"], elevation_rad: Float[Array, "*link"]
) -> Complex[Array, "lag *link"]:
    """`E[exp(2 pi j spacing lag sin(azimuth) cos(elevation))]`: the Toeplitz matrix's first row."""
    bessel = _bessel(system.antennas, system.antenna_spacing)
    harmonics = bessel.shape[1] // 2
    turn = jnp.exp(1j * jnp.stack([azimuth_rad.ravel(), elevation_rad.ravel()]))
    # Powers of one phasor are far cheaper than a sine and a cosine for each harmonic.
    _, powers = jax.lax.scan(
        lambda power, _: (power * turn, power), jnp.ones_like(turn), length=harmonics
    )
    # A Gaussian spread of angles only damps each harmonic.
    order = np.radians(np.arange(harmonics, dtype=np.float32)).reshape(-1, 2).T
    across, up = (
        jnp.exp(-((order * spread_deg) ** 2) / 2)
        for spread_deg in (system.azimuth_spread_deg, system.elevation_spread_deg)
    )

    def of_lags(bessel: Any) -> Array:
        row = jnp.zeros((), turn.dtype)
        for odd, wave in enumerate((powers[::2, 0].real + 0j, 1j * powers[1::2, 0].imag)):
            series = _series(bessel, odd) * across[odd, :, None, None] * up[odd, None, None]
            row += contract(jnp.tensordot(series, powers[odd::2, 1].real, 1), wave[:, None])
        return row

    if system.antennas * harmonics**2 <= _MOST_COEFFICIENTS:
        return of_lags(bessel).reshape(-1, *azimuth_rad.shape)
    return jax.lax.map(of_lags, bessel[:, None]).reshape(-1, *azimuth_rad.shape)


def local_scattering(
    system: System, paths: Paths, ap_azimuth_deg: Float[Array, " ap"] | None
) -> Complex[Array, "n n ue ap"]:
    """Each link's correlation matrix, with a diagonal of ones."""
    east, north = paths.offset_m[..., 0], paths.offset_m[..., 1]
    # Right under an AP there is no azimuth, and its gradient would be NaN.
    under = east**2 + north**2 < 1e-12
    azimuth = jnp.arctan2(jnp.where(under, 0, north), jnp.where(under, 1, east))
    if ap_azimuth_deg is not None:
        azimuth = azimuth - jnp.radians(ap_azimuth_deg)[None]
    elevation = jnp.arctan2(jnp.asarray(paths.rise_m, jnp.float32), paths.ground_m)
    row = correlation_row(system, azimuth, elevation)
    both_ways = jnp.concatenate([row[:0:-1].conj(), row])
    size = system.antennas
    toeplitz = jnp.stack([both_ways[size - 1 - m : 2 * size - 1 - m] for m in range(size)])
    return toeplitz + floor_of(size) * identity_like(toeplitz)


def floor_of(antennas: int) -> float:
    """`FLOOR`, raised for the rounding errors of a very long array."""
    return FLOOR * (antennas / 4 if antennas > 64 else 1)


def array_response(
    system: System, paths: Paths, ap_azimuth_deg: Float[Array, " ap"] | None
) -> Complex[Array, "n ue ap"]:
    """The direct path at each antenna. Its outer product is `local_scattering` with no spread."""
    along_m = paths.offset_m[..., 1]
    if ap_azimuth_deg is not None:
        turn = jnp.radians(ap_azimuth_deg)[None]
        along_m = along_m * jnp.cos(turn) - paths.offset_m[..., 0] * jnp.sin(turn)
    place = system.antenna_spacing * np.arange(system.antennas, dtype=np.float32)[:, None, None]
    # Whole cycles go first, or their rounding error would differ between antennas.
    delay = (paths.distance_m * system.carrier_ghz / LIGHT_M_PER_NS) % 1
    return jnp.exp(-2j * np.pi * (delay[None] + place * (along_m / paths.distance_m)[None]))
