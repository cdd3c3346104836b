"""Channel ageing (Zheng, Zhang, Björnson and Ai, 2021).

At data symbol n the channel is h[n] = r_n h[0] + sqrt(1 - r_n^2) CN(0, E h h^H), where
r_n = J0(2 pi doppler n) and h[0] is the channel that was estimated. n counts from 0 after the
pilots, through the uplink's data and then the downlink's. The SE is the mean over n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cf_jax.channel.network import Network
from cf_jax.numerics.safe import ratio
from cf_jax.phy.sinr import Link, sinr
from cf_jax.system import System, is_ideal

# Up to this many symbols each one counts alone. Past it, later ones count in ever longer groups.
_GROUPS = 256


def ages(system: System, network: Network) -> bool:
    """Whether channels may change within a block."""
    return network.ue_doppler is not None or not is_ideal(system, "doppler")


class Symbols(NamedTuple):
    """One direction's data symbols, in groups."""

    correlation: Float[Array, "group ue"]  # r_n^2
    weight: Float[Array, " group"]  # sums to 1

    @property
    def mean(self) -> Float[Array, " ue"]:
        """The mean of r_n^2."""
        return self.weight @ self.correlation

    @property
    def for_lsfd(self) -> Float[Array, "set ue"]:
        """The values of r^2 that LSFD weights are made for: the mean, and five along the block."""
        at = jnp.searchsorted(self.weight.cumsum(), np.array([0, 0.1, 0.25, 0.5, 0.8], "f"))
        return jnp.concatenate([self.mean[None], self.correlation[at]])


def data_symbols(system: System, network: Network, first: int, length: int) -> Symbols:
    """So many symbols from n = `first` on."""
    count, group = jnp.maximum(jnp.float32(length), 1), np.arange(_GROUPS + 1, dtype=np.float32)
    edges = jnp.maximum(group, jnp.round(count ** (group / _GROUPS)) * (group > 0))
    edges = lax.stop_gradient(jnp.minimum(edges, count))
    n = first + (edges[:-1] + edges[1:] - 1) / 2
    doppler = system.doppler if network.ue_doppler is None else network.ue_doppler
    doppler = jnp.full(len(network.gain_db), doppler, jnp.float32)
    return Symbols(_bessel_j0(2 * np.pi * jnp.outer(n, doppler)) ** 2, jnp.diff(edges) / count)


def over_the_block(fresh: Link, aged: Link, symbols: Symbols, power_mw: Array, axis: int) -> Link:
    """One link that has, at these powers, the mean SE of all the symbols.

    `fresh` and `aged` hold for r = 1 and r = 0. Their first axis has one link for each set of LSFD
    weights, and each symbol takes its best. The channel's UE is along this `axis` of the coupling.
    """

    def at(correlation: Array, fresh: Link, aged: Link) -> Link:
        kept = jnp.expand_dims(correlation, 1 - axis)
        coupling = kept * fresh.coupling + (1 - kept) * aged.coupling
        return Link(correlation * fresh.signal, coupling, fresh.limits)

    def nats(correlation: Array) -> Array:
        each = jax.vmap(lambda *pair: sinr(at(correlation, *pair), power_mw))(fresh, aged)
        return jnp.log1p(each.max(0))

    exact = jnp.expm1(symbols.weight @ lax.map(nats, symbols.correlation, batch_size=16))
    typical = at(symbols.mean, *jax.tree.map(lambda x: x[0], (fresh, aged)))
    near = sinr(typical, power_mw)
    return typical._replace(signal=typical.signal * jnp.where(near > 0, ratio(exact, near), 1))


def _bessel_j0(x: Array) -> Array:
    """The mean of cos(x sin t) over t, and for a large x its asymptotic form."""
    sines = np.sin(np.pi / 2 * (np.arange(24) + 0.5) / 24).astype(np.float32)
    near, far = jnp.cos(x[..., None] * sines[None, None]).mean(-1), jnp.maximum(x, 50)
    return jnp.where(x < 50, near, jnp.sqrt(2 / (np.pi * far)) * jnp.cos(far - np.pi / 4))
