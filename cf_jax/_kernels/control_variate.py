"""A control variate for centralised operation: each UE's approximate MSE, of known mean.

Most of a UE's sampling noise is the fading of its own channel. By the deterministic equivalent (see
`asymptotic`) its SINR in a draw is about

    q = p sum_l h_l^H T_l h_l,        T_kl = (Z_l + sum_{i != k} p_i Phi_il / (1 + d_ki))^-1,

over its APs, and x = 1 / (1 + q) is its mean squared error. Write T = W^H W. Each W h is Gaussian,
with mean m and covariance S, so the mean of x is one integral:

    E x = int_0^inf e^-t prod_l exp(-t m^H (I + t S)^-1 m) / det(I + t S) dt.

Draws whose x came out too high or too low are then corrected for, by regression. The mean is exact
for any T, so a poor T costs accuracy and adds no error of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from cf_jax._kernels.csi import CsiStatistics, error_and_noise
from cf_jax._kernels.draws import Estimates, apply
from cf_jax.numerics.linalg import (
    adjoint,
    factor,
    identity_like,
    loaded,
    materialised,
    matmul,
    scaled,
    squared_modulus,
    unpacked,
    whitener,
)
from cf_jax.phy.design import Design

_ROUNDS, _NODES = 4, 32
# A fainter q is scaled up to this mean, so that x varies by far more than the integral's error.
_LEAST_MEAN = 0.3
# An x that varies by less than a hundredth tells nothing, and is ignored.
_LEAST_VARIANCE = 1e-4


class Control(NamedTuple):
    """`q` is the squared norm of `weight @ estimate` over all APs."""

    weight: Complex[Array, "n n ue ap"]
    mean: Float[Array, " ue"]  # of x


class Products(NamedTuple):
    """Means over the draws, with x divided by its true mean."""

    x: Float[Array, "ue 1"]
    squared: Float[Array, "ue 1"]
    with_gain: Complex[Array, "ue kind"]
    with_power: Float[Array, "ue kind"]


@jax.jit
def control(csi: CsiStatistics, design: Design) -> Control:
    """Each UE's control variate, for combiners of this design."""
    size, power_mw = len(csi.estimate_root), design.power_mw
    spanned = materialised(scaled(csi.spanned, jnp.sqrt(power_mw)[None, None, :, None]))
    weight = _equivalent(matmul(spanned, adjoint(spanned)), csi, design)
    white = materialised(matmul(weight, spanned))
    mean_q = squared_modulus(white).sum((0, 1, 3))
    boost = jnp.maximum(_LEAST_MEAN / jnp.maximum(mean_q, 1e-15), 1)
    white = scaled(white, jnp.sqrt(boost)[None, None, :, None])
    covariance = materialised(matmul(white[:, :size], adjoint(white[:, :size])))
    mean = _mean_error(covariance, white[:, size:], jnp.maximum(mean_q, _LEAST_MEAN))
    return Control(scaled(weight, jnp.sqrt(boost * power_mw)[None, None, :, None]), mean)


def _equivalent(known: Complex[Array, "n n ue ap"], csi: CsiStatistics, design: Design) -> Array:
    """W on the served links, by the fixed point d_ki = sum_l tr(p_i Phi_il T_kl)."""
    size, _, num_ues, num_aps = known.shape
    noise = error_and_noise(csi, design.power_mw[None], design.noise)
    # Re + Im keeps both the sums and the inner products of Hermitian matrices.
    flat = materialised(jnp.moveaxis(known.real + known.imag, 2, 0)).reshape(num_ues, -1)

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        interference = materialised(state[0] @ flat).reshape(num_ues, size, size, num_aps)
        interference = jnp.moveaxis(interference, 0, 2)
        weight = whitener(materialised(loaded(noise + unpacked(interference, interference))))
        weight = materialised(scaled(weight, design.serves[None, None]))
        inverse = materialised(matmul(adjoint(weight), weight))
        inverse = materialised(jnp.moveaxis(inverse.real + inverse.imag, 2, 0))
        nulled = jnp.maximum(inverse.reshape(num_ues, -1) @ flat.T, 0)
        return jnp.where(jnp.eye(num_ues, dtype=bool), 0, 1 / (1 + nulled)), weight

    start = jnp.zeros((num_ues, num_ues), jnp.float32), jnp.zeros_like(known)
    return lax.fori_loop(0, _ROUNDS, refine, start)[1]


def _mean_error(covariance: Array, mean: Array, mean_q: Float[Array, " ue"]) -> Array:
    """The trapezoid rule in log t, whose error falls exponentially with its step."""
    first = 0.005 / (1 + mean_q)
    step = jnp.log(14 / first) / (_NODES - 1)
    size = len(covariance)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        t = first * jnp.exp(step * node)
        rows = factor(scaled(covariance, t[None, None, :, None]) + identity_like(covariance), mean)
        pivots = jnp.maximum(jnp.diagonal(rows[:, :size]).real, 1)
        exponent = 2 * jnp.log(pivots).sum((1, 2)) + t
        return total + t * jnp.exp(
            -exponent - t * squared_modulus(rows[:, size:]).sum((0, 1, 3))
        ), None

    # Before the first node the integrand is all but 1, and the nodes' sum is a geometric series.
    before = first / jnp.expm1(step)
    return step * lax.scan(add, before, jnp.arange(_NODES, dtype=jnp.float32))[0]


def products(
    known: Control,
    estimates: Estimates,
    gain: Complex[Array, "ue kind draw"],
    power: Float[Array, "ue kind draw"],
) -> Products:
    """One chunk's means, from each draw's own gain and squared norm of the combiner."""
    x = (1 / (1 + squared_norms(apply(known.weight, estimates))) / known.mean[None]).T[:, None]
    return Products(x.mean(2), (x**2).mean(2), scaled(gain, x).mean(2), (power * x).mean(2))


def squared_norms(vectors: Complex[Array, "draw ue n ap"]) -> Float[Array, "draw ue"]:
    """Over all antennas and APs."""
    return materialised(squared_modulus(materialised(vectors))).sum((2, 3))


def correction(means: Products, gain: Array, power: Array) -> Float[Array, "ue kind"]:
    """The factor for `|gain|^2 / power`, from the means of these two: what it would have been with
    an x of mean 1, were it a power of x."""
    relative_gain = (means.with_gain * gain.conj()).real / jnp.maximum(squared_modulus(gain), 1e-18)
    relative_power = means.with_power / jnp.where(power == 0, 1, power)
    covariance = jnp.where(
        squared_modulus(gain) > 1e-18, 2 * relative_gain - relative_power - means.x, 0
    )
    exponent = means.x * covariance / (means.squared - means.x**2 + _LEAST_VARIANCE)
    return means.x ** -jnp.clip(exponent, -8, 8)
