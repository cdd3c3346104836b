"""MMSE channel estimation (textbook, section 4.2), with every gain divided by the noise.

With pilot energy e, an AP receives a pilot with covariance Psi = I + e sum_i R_i, over the UEs on
it. Write Psi = F F^H and let z be that signal whitened by F. Then

    estimate_k = sqrt(e) R_k F^-H z,        error covariance C_k = R_k Psi^-1 (Psi - e R_k).

A line-of-sight mean is known, and only adds to the estimate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from cf_jax.channel.fading import Fading
from cf_jax.numerics.linalg import (
    adjoint,
    factor,
    identity_like,
    loaded,
    materialised,
    matmul,
    scaled,
    squared_modulus,
)
from cf_jax.phy.pilots import pilots_in_use
from cf_jax.system import System


class CsiStatistics(NamedTuple):
    """An estimate is `mean + estimate_root @ z`, with a normal `z` for each pilot and AP."""

    estimate_root: Complex[Array, "n n ue ap"]
    mean: Complex[Array, "n ue ap"] | None
    error: Complex[Array, "n n ue ap"]
    pilot: Int[Array, " ue"]

    @property
    def spanned(self) -> Complex[Array, "n column ue ap"]:
        """A root of each estimate's second moment: `estimate_root`, and any mean as a column."""
        if self.mean is None:
            return self.estimate_root
        return jnp.concatenate([self.estimate_root, self.mean[:, None]], axis=1)

    @property
    def energy(self) -> Float[Array, "ue ap"]:
        """The mean squared norm of each estimate."""
        scattered = squared_modulus(self.estimate_root).sum((0, 1))
        return scattered if self.mean is None else scattered + squared_modulus(self.mean).sum(0)


def csi_statistics(
    system: System, channels: Fading, pilot: Int[Array, " ue"], aligned: bool = False
) -> CsiStatistics:
    """What the APs learn of the channels. With ideal pilots each UE has one to itself.

    `aligned` puts the first entries of each `z` along the directions that carry most power.
    """
    if system.pilots == "ideal":
        pilot = jnp.arange(len(pilot), dtype=jnp.int32)
    psi, both = _received(system, channels.correlation, pilot)
    if aligned and system.antennas > 1:
        psi, both = _aligned(system, channels.correlation, pilot, psi, both)
    _, own, rest = jnp.split(factor(psi, both), 3, axis=1)
    error = matmul(adjoint(own), rest)
    estimate_root = (system.pilot_symbols * system.pilot_mw) ** 0.5 * adjoint(own)
    return CsiStatistics(estimate_root, channels.mean, (error + adjoint(error)) / 2, pilot)


def error_and_noise(
    csi: CsiStatistics, power_mw: Float[Array, "view ue"], noise: Float[Array, " ap"]
) -> Complex[Array, "n n view ap"]:
    """Z = sum_i p_i C_i + noise I at each AP, for each row of powers."""
    errors = jnp.einsum("mnil,vi->mnvl", csi.error, power_mw.astype(jnp.complex64))
    return errors + identity_like(errors) * noise[None, None, None]


def _aligned(
    system: System, correlation: Array, pilot: Array, psi: Array, both: Array
) -> tuple[Array, Array]:
    """In a cosine basis that is steered at the pilot's mean angle of arrival. Stratified draws help
    far more there. It is close to the eigenvectors and, unlike them, smooth."""
    size, lag = system.antennas, correlation[0, 1]
    if system.pilots == "shared":
        pilot, count = pilots_in_use(pilot, system.pilot_symbols)
        lag = jax.ops.segment_sum(lag, pilot, count)[pilot]
    lag = jnp.where(squared_modulus(lag) > 1e-30, lag, 1)
    turns = [jnp.ones_like(lag), scaled(lag, lax.rsqrt(squared_modulus(lag)))]
    for _ in range(size - 2):
        turns.append(turns[-1] * turns[1])
    cosines = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    cosines = (cosines / np.linalg.norm(cosines, axis=1, keepdims=True)).astype(np.float32)
    basis = scaled(jnp.stack(turns)[None], jnp.asarray(cosines)[:, :, None, None])
    basis, whole = materialised(basis), materialised(jnp.concatenate([psi, both], axis=1))
    psi, both = jnp.split(materialised(matmul(basis, whole)), [size], axis=1)
    return materialised(matmul(psi, adjoint(basis))), both


def _received(system: System, correlation: Array, pilot: Array) -> tuple[Array, Array]:
    """Psi, and `[R | Psi - e R]` with the second part summed and not found by subtraction."""
    energy = system.pilot_symbols * system.pilot_mw
    rest = jnp.broadcast_to(identity_like(correlation), correlation.shape)
    if system.pilots == "shared":
        rest = rest + energy * _from_others(correlation, pilot, system.pilot_symbols)
    return loaded(energy * correlation + rest), jnp.concatenate([correlation, rest], axis=1)


def _from_others(correlation: Array, pilot: Array, num_pilots: int) -> Array:
    """The sum of R over the other UEs on each UE's pilot, in time linear in the links.

    Taking a UE's own R from its pilot's total is safe unless it dominates that total, so the
    dominant UE, if there is one, is kept out of the total.
    """
    pilot, num_pilots = pilots_in_use(pilot, num_pilots)
    on_pilot = jax.nn.one_hot(pilot, num_pilots, dtype=jnp.float32)

    def total(values: Array) -> Array:
        return (on_pilot.T @ values)[..., pilot, :]

    gain = correlation[0, 0].real
    dominant = (gain > 0.75 * total(gain))[None, None]
    strong, weak = jnp.where(dominant, correlation, 0), jnp.where(dominant, 0, correlation)
    return (total(weak) - weak) + jnp.where(dominant, 0, total(strong))
