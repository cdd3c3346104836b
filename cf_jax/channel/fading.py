"""Small-scale fading: the mean and the covariance of each link's channel."""

from typing import NamedTuple

from jaxtyping import Array, Complex

from cf_jax.channel.network import Network
from cf_jax.channel.scattering import correlation
from cf_jax.system import System


class Fading(NamedTuple):
    """Each channel is CN(`mean`, `correlation`), over the noise. `mean` is `None` if it is zero."""

    correlation: Complex[Array, "n n ue ap"]
    mean: Complex[Array, "n ue ap"] | None


def fading(system: System, network: Network) -> Fading:
    """The distribution of every link's channel."""
    return Fading(correlation(system, network), None)
