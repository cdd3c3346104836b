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
from jaxtyping import Array, Complex, Int

from cf_jax.numerics.linalg import (
    adjoint,
    factor,
    identity_like,
    loaded,
    materialised,
    matmul,
    scaled,
    squared_modulus,
    whitener,
)
from cf_jax.system import System


class Estimator(NamedTuple):
    """An estimate is `estimate_root @ z`, with one standard normal `z` for each pilot and AP."""

    estimate_root: Complex[Array, "n n ue ap"]
    error: Complex[Array, "n n ue ap"]
    pilot: Int[Array, " ue"]


def estimator(
    system: System, correlation: Complex[Array, "n n ue ap"], pilot: Int[Array, " ue"]
) -> Estimator:
    """The distribution of each estimate, and the covariance of its error."""
    return _estimator(system, *_received(system, correlation, pilot), pilot)


def aligned_estimator(
    system: System, correlation: Complex[Array, "n n ue ap"], pilot: Int[Array, " ue"]
) -> Estimator:
    """The same, with the first entries of each `z` along the directions that carry most power.

    Stratified draws help far more that way. The directions are a cosine basis steered at the
    pilot's mean angle of arrival, which is close to the eigenvectors and, unlike them, smooth.
    """
    size = system.antennas
    psi, both = _received(system, correlation, pilot)
    if size == 1:
        return _estimator(system, psi, both, pilot)
    lag = correlation[0, 1]
    if system.pilots == "shared":
        lag = jax.ops.segment_sum(lag, pilot, system.pilot_symbols)[pilot]
    lag = jnp.where(squared_modulus(lag) > 1e-30, lag, 1)
    turns = [jnp.ones_like(lag), scaled(lag, lax.rsqrt(squared_modulus(lag)))]
    for _ in range(size - 2):
        turns.append(turns[-1] * turns[1])
    cosines = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    cosines = (cosines / np.linalg.norm(cosines, axis=1, keepdims=True)).astype(np.float32)
    basis = scaled(jnp.stack(turns)[None], jnp.asarray(cosines)[:, :, None, None])
    basis, whole = materialised(basis), materialised(jnp.concatenate([psi, both], axis=1))
    psi, both = jnp.split(materialised(matmul(basis, whole)), [size], axis=1)
    return _estimator(system, materialised(matmul(psi, adjoint(basis))), both, pilot)


def pilot_whitener(
    system: System, correlation: Complex[Array, "n n ue ap"], pilot: Int[Array, " ue"]
) -> Complex[Array, "n n ue ap"]:
    """F^-1, which turns what an AP receives on each UE's pilot into the `z` of `estimator`."""
    return whitener(_received(system, correlation, pilot)[0])


def _received(system: System, correlation: Array, pilot: Array) -> tuple[Array, Array]:
    """Psi, and `[R | Psi - e R]` with the second part summed and not found by subtraction."""
    energy = system.pilot_symbols * system.pilot_mw
    rest = jnp.broadcast_to(identity_like(correlation), correlation.shape)
    if system.pilots == "shared":
        rest = rest + energy * _from_others(correlation, pilot, system.pilot_symbols)
    return loaded(energy * correlation + rest), jnp.concatenate([correlation, rest], axis=1)


def _estimator(system: System, psi: Array, both: Array, pilot: Array) -> Estimator:
    _, own, rest = jnp.split(factor(psi, both), 3, axis=1)
    error = matmul(adjoint(own), rest)
    amplitude = (system.pilot_symbols * system.pilot_mw) ** 0.5
    return Estimator(amplitude * adjoint(own), (error + adjoint(error)) / 2, pilot)


def _from_others(correlation: Array, pilot: Array, num_pilots: int) -> Array:
    """The sum of R over the other UEs on each UE's pilot, in time linear in the links.

    Taking a UE's own R from its pilot's total is safe unless it dominates that total, so the
    dominant UE, if there is one, is kept out of the total.
    """
    on_pilot = jax.nn.one_hot(pilot, num_pilots, dtype=jnp.float32)

    def total(values: Array) -> Array:
        return (on_pilot.T @ values)[..., pilot, :]

    gain = correlation[0, 0].real
    dominant = (gain > 0.75 * total(gain))[None, None]
    strong, weak = jnp.where(dominant, correlation, 0), jnp.where(dominant, 0, correlation)
    return (total(weak) - weak) + jnp.where(dominant, 0, total(strong))
