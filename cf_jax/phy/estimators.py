"""Step 3: channel estimators.

To add an estimator, write it here and list it in `ESTIMATORS`. Each has the type of a user's own,
and is called once for all coherence blocks.

Args:
    statistics: The `ChannelStatistics`.
    pilots: The `Pilots`.

Returns:
    A function from one `Block` to its estimates `[ue, ap, n]`, and the covariance of their errors,
    `[ue, ap, n, n]`.

Example:
    >>> one = jnp.ones((1, 1, 1, 1), "complex64")
    >>> pilots = Pilots(jnp.array([0]), jnp.array([0.9]), jnp.array([3.0]), one[0])
    >>> estimate, error_covariance = mmse(ChannelStatistics(one, 0 * one[0]), pilots)
    >>> print(f"{error_covariance.real.item():.2f}")
    0.10
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from cf_jax.numerics.matrices import adjoint, solve, times
from cf_jax.numerics.safe import ratio
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.channels import ChannelStatistics, Covariances, Vectors
from cf_jax.phy.pilots import Pilots

__all__ = ["Block", "Pilots", "lmmse", "ls", "mmse", "perfect"]


class Block(NamedTuple):
    """One coherence block. Each array is `[ue, ap, n]`.

    Attributes:
        received: What each AP receives on each UE's pilot. Co-pilot UEs have the same.
        line_of_sight: The channel's mean, with this block's phase, for an estimator that knows it.
        channel: The channel itself, which only a genie knows.
    """

    received: Vectors
    line_of_sight: Vectors
    channel: Vectors


Estimator = tuple[Callable[[Block], Vectors], Covariances]


@full_precision
def mmse(statistics: ChannelStatistics, pilots: Pilots) -> Estimator:
    """The MMSE estimator, which knows the line of sight m and its phase (equations 4.5 to 4.9).

        h_hat = m + b R Psi^-1 (y - E y),    Psi = b^2 R + Q,    C = R - b^2 R Psi^-1 R,

    where b is the pilot's amplitude, and Q the covariance of the co-pilot UEs and the noise. With
    distortion it is the best linear estimator.
    """
    b, r = pilots.amplitude[:, None, None, None], statistics.covariance
    q = _contamination_and_noise(pilots, r)
    r_over_psi = adjoint(solve(b**2 * r + q, r))
    # C, without a subtraction that would lose its digits at a high SNR.
    error = r_over_psi @ q

    def estimate(block: Block) -> Vectors:
        known = b[..., 0] * block.line_of_sight
        unexpected = block.received - known - pilots.from_copilots(known)
        return block.line_of_sight + times(b * r_over_psi, unexpected)

    return estimate, (error + adjoint(error)) / 2


def lmmse(statistics: ChannelStatistics, pilots: Pilots) -> Estimator:
    """The linear MMSE estimator, which does not know the phase of the line of sight. It is `mmse`
    for a channel of zero mean and covariance R + m m^H (Özdogan, Björnson and Zhang, 2019)."""
    no_mean = jnp.zeros_like(statistics.mean)
    estimate, error = mmse(ChannelStatistics(statistics.second_moment, no_mean), pilots)
    return lambda block: estimate(block._replace(line_of_sight=no_mean)), error


@full_precision
def ls(statistics: ChannelStatistics, pilots: Pilots) -> Estimator:
    """Least squares, which needs no statistics: h_hat = y / b, and so C = Q / b^2."""
    over_b = ratio(jnp.ones_like(pilots.amplitude), pilots.amplitude)[:, None, None]
    q = _contamination_and_noise(pilots, statistics.second_moment)
    error = jnp.where(over_b[..., None] > 0, over_b[..., None] ** 2 * q, statistics.second_moment)
    return lambda block: over_b * block.received, error


def perfect(statistics: ChannelStatistics, pilots: Pilots) -> Estimator:
    """Perfect CSI: h_hat = h."""
    return lambda block: block.channel, jnp.zeros_like(statistics.covariance)


ESTIMATORS = {"mmse": mmse, "lmmse": lmmse, "ls": ls, "perfect": perfect}


def _contamination_and_noise(pilots: Pilots, covariance: Covariances) -> Covariances:
    """Q_kl = sum over k's co-pilot UEs i of b_i^2 R_il, plus the noise's covariance."""
    received = pilots.amplitude[:, None, None, None] ** 2 * covariance
    return pilots.from_copilots(received) + pilots.noise[None]
