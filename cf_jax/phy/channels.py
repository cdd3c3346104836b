"""Step 1: the channels of one coherence block.

Equation numbers in this folder are the textbook's: Demir, Björnson and Sanguinetti, Foundations of
User-Centric Cell-Free Massive MIMO (2021). Every channel is scaled so that the noise is 1 mW.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from cf_jax.channel.fading import fading
from cf_jax.channel.network import Network
from cf_jax.numerics.matrices import outer, square_root, times
from cf_jax.numerics.sampling import complex_normal
from cf_jax.parts import checked_call
from cf_jax.system import System

Vectors = Complex[Array, "ue ap n"]
Covariances = Complex[Array, "ue ap n n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChannelStatistics:
    """Each link's channel is CN(`mean`, `covariance`), scaled so that the noise is 1 mW.

    Attributes:
        covariance: `[ue, ap, n, n]`, the spatial correlation matrix R of the scattered part.
        mean: `[ue, ap, n]`, the line of sight. It is zero in Rayleigh fading.
    """

    covariance: Covariances
    mean: Vectors

    @property
    def second_moment(self) -> Covariances:
        """`E[h h^H] = R + m m^H`."""
        return self.covariance + outer(self.mean)


def channel_statistics(system: System, network: Network) -> ChannelStatistics:
    """The mean and covariance of every link's channel.

    Args:
        system: Its fading, antennas and angular spreads apply where the network has none.
        network: One network.

    Returns:
        A `ChannelStatistics`. The trace of a link's second moment is its gain over the noise,
        times the number of antennas.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(System(antennas=2), gain_db=[[-84.0]])
        >>> channel_statistics(System(antennas=2), network).covariance[0, 0].real.round().tolist()
        [[10.0, 0.0], [0.0, 10.0]]
    """
    covariance, mean = fading(system, network)
    mean = jnp.zeros_like(covariance[0]) if mean is None else mean
    return ChannelStatistics(covariance.transpose(2, 3, 0, 1), mean.transpose(1, 2, 0))


def channel_sampler(
    system: System, statistics: ChannelStatistics, has_antenna: Bool[Array, "ap n"]
) -> Callable[[PRNGKeyArray], tuple[Vectors, Vectors]]:
    """A function from a key to one block's channels, `h = m e^(j phi) + R^(1/2) w` with w from
    CN(0, I), and to their line of sight `m e^(j phi)`."""
    root, shape = square_root(statistics.covariance), statistics.mean.shape

    def sample(key: PRNGKeyArray) -> tuple[Vectors, Vectors]:
        phase_key, key = jax.random.split(key)
        mean = statistics.mean
        if system.los_phase == "random":
            turns = jax.random.uniform(phase_key, (*shape[:2], 1), jnp.float32)
            mean = mean * jnp.exp(2j * jnp.pi * turns)
        if callable(system.fading):
            own = checked_call("fading", system.fading, shape, key, replace(statistics, mean=mean))
            return own * has_antenna[None], mean
        return mean + times(root, complex_normal(key, shape)), mean

    return sample
