"""Small-scale fading: the mean and the covariance of each link's channel."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.channel.geometry import Paths
from cf_jax.channel.mean_gain import traits_of
from cf_jax.channel.network import Network, check_network, gain_over_noise, paths_of
from cf_jax.channel.scattering import array_response, floor_of, local_scattering
from cf_jax.channel.shadowing import los_probability
from cf_jax.numerics.linalg import adjoint, identity_like, squared_modulus
from cf_jax.numerics.safe import root
from cf_jax.system import System


class Fading(NamedTuple):
    """Each channel is CN(`mean`, `correlation`), over the noise. `mean` is `None` if it is zero."""

    correlation: Complex[Array, "n n ue ap"]
    mean: Complex[Array, "n ue ap"] | None


def fading(system: System, network: Network) -> Fading:
    """The distribution of every link's channel. The network's own parts win over the `System`."""
    check_network(system, network)
    gain = gain_over_noise(system, network).astype(jnp.float32)
    if network.correlation is not None or network.line_of_sight is not None:
        scattered, mean = _own(system, network, gain > 0)
    elif system.fading == "rician":
        scattered, mean = _rician(system, network)
    else:
        scattered, mean = _scattering(system, network), None
    if network.ap_antennas is not None:
        there = has_antenna(system, network).T[:, None]
        scattered = scattered * (there[:, None] & there[None])
        mean = None if mean is None else mean * there
    return Fading(gain[None, None] * scattered, None if mean is None else root(gain)[None] * mean)


def has_line_of_sight(system: System, network: Network) -> bool:
    """Whether any channel may have a mean."""
    return system.fading == "rician" or network.line_of_sight is not None


def has_antenna(system: System, network: Network) -> Bool[Array, "ap n"]:
    """Which of the `System`'s antennas each AP has: the first ones."""
    count = system.antennas if network.ap_antennas is None else network.ap_antennas[:, None]
    shape = network.gain_db.shape[1], system.antennas
    return jnp.broadcast_to(jnp.arange(system.antennas)[None], shape) < count


def second_moment(system: System, network: Network) -> Complex[Array, "n n ue ap"]:
    """`E[h h^H]` over the noise: the covariance plus the mean's outer product.

    Unless the network brings its own fading, it is Toeplitz, with the gain on its diagonal.
    """
    correlation, mean = fading(system, network)
    return correlation if mean is None else correlation + mean[:, None] * mean[None].conj()


def _scattering(system: System, network: Network) -> Complex[Array, "n n #ue #ap"]:
    if system.fading == "uncorrelated" or network.ap_xy_m is None or network.ue_xy_m is None:
        return jnp.eye(system.antennas, dtype=jnp.complex64)[:, :, None, None]
    return local_scattering(system, _paths(system, network), network.ap_azimuth_deg)


def _rician(system: System, network: Network) -> Fading:
    paths = _paths(system, network)
    share = _direct_share(system, network, paths).astype(jnp.float32)
    response = array_response(system, paths, network.ap_azimuth_deg).astype(jnp.complex64)
    scattered = (1 - share)[None, None] * _scattering(system, network)
    return Fading(scattered, root(share)[None] * response)


def _direct_share(system: System, network: Network, paths: Paths) -> Float[Array, "ue ap"]:
    """K / (K + 1): the share of each link's gain that its mean carries."""
    chance, los = 1, traits_of(system).line_of_sight
    if network.rician_factor is not None:
        factor = network.rician_factor
    elif los is None:
        # Özdogan, Björnson and Zhang (2019).
        factor = 10 ** (1.3 - 0.003 * paths.ground_m)
    else:
        # No state was drawn, so take the mean over the states, as the path gain does.
        factor, chance = 10 ** (los.rician_mean_db / 10), los_probability(system, los, paths)
    return jnp.asarray(chance * factor / (factor + 1))


def _own(system: System, network: Network, heard: Array) -> Fading:
    """The user's parts, with whatever they hold on missing links cleared."""
    mean, rest = None, jnp.ones(heard.shape, jnp.float32)
    if network.line_of_sight is not None:
        mean = jnp.where(heard[None], jnp.moveaxis(network.line_of_sight, 2, 0), 0)
        mean = mean.astype(jnp.complex64)
        rest = jnp.maximum(1 - squared_modulus(mean).mean(0), 0)
    if network.correlation is None:
        return Fading(rest[None, None] * _scattering(system, network), mean)
    matrix = jnp.where(heard[None, None], jnp.moveaxis(network.correlation, (2, 3), (0, 1)), 0)
    matrix = (matrix + adjoint(matrix)).astype(jnp.complex64) / 2
    floor = floor_of(system.antennas) * jnp.trace(matrix).real / system.antennas
    return Fading(matrix + floor[None, None] * identity_like(matrix), mean)


def _paths(system: System, network: Network) -> Paths:
    return Paths(*(jnp.asarray(part, jnp.float32) for part in paths_of(system, network)))
