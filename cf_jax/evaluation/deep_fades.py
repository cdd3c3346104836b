"""The part of a Monte Carlo error that the spread between replicates cannot show.

A receiver with M antennas and M strong UEs has no antenna to spare, so an MMSE combiner's mean
squared error, about log(SNR) / SNR, comes from deep fades that have a probability of 1 / SNR.
With n < SNR draws, most runs see none of them, and miss a share log(SNR / n) / log(SNR) of it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.channel.fading import has_antenna, has_line_of_sight
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.numerics.safe import ratio
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.design import designs
from cf_jax.system import System


@full_precision
def unseen_share(
    system: System, network: Network, allocation: Allocation, draws: int
) -> Float[Array, " ue"]:
    """The relative error of each UE's SINR from fades too rare for so few `draws`."""
    has_los = has_line_of_sight(system, network)
    if system.combiner == "mr" or has_los:
        return jnp.zeros(len(allocation.pilot), jnp.float32)
    serves, power_mw, _ = designs(system, network, allocation)[0]
    received = (gain_over_noise(system, network) * power_mw[:, None]).T
    antennas, decodes = has_antenna(system, network).sum(1), serves.T
    if system.operation == "centralised":
        # The geometric mean over the cluster's APs.
        cluster = serves / jnp.maximum(serves.sum(1, keepdims=True), 1)
        received = jnp.exp(cluster.astype(jnp.float32) @ jnp.log(received + 1e-6))
        antennas, decodes = (serves * antennas[None]).sum(1), jnp.eye(len(serves), dtype=bool)
    # From here on, a row is a receiver.
    received = lax.stop_gradient(received)
    strongest, rank = -jnp.sort(-received), jnp.arange(1, len(serves) + 1)[None]
    last = jnp.where(rank == antennas[:, None], strongest, 0).sum(1, keepdims=True)
    rest = 1 + jnp.where(rank > antennas[:, None], strongest, 0).sum(1, keepdims=True)
    snr, local_sinr = last / rest, decodes * received / rest
    # The share above, made to fade out smoothly once the draws outnumber the SNR.
    share = jnp.log(jnp.hypot(1, 2 * snr / draws)) / jnp.log(jnp.e + snr) * (received >= last)
    return ratio((share * local_sinr).sum(0), local_sinr.sum(0))
