"""Step 6: from the expectations at each AP to the SINR (textbook, theorems 5.4 and 6.1).

Let g_kil = v_kl^H h_il, for a local combiner of unit mean power. If the APs are independent, then
for any weights a_kl on a UE's APs

    E|sum_l a_kl^* g_kil|^2 = |sum_l a_kl^* E g_kil|^2 + sum_l |a_kl|^2 Var g_kil.

On the uplink the weights are those of LSFD. On the downlink they are the roots of the shares of the
UE's power. Centralised operation is the case of one receiver, the CPU, with a weight of 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.errors import InputError
from cf_jax.limits import MAX_LOCAL_ENTRIES, too_large_to_solve
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.safe import root
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets
from cf_jax.phy.expectations import LocalMoments
from cf_jax.phy.hardware import with_ue_distortion
from cf_jax.phy.lsfd import lsfd_weights
from cf_jax.phy.sinr import Link
from cf_jax.system import System

# The desired signal of each UE k, and the interference from each UE i, for each mW.
Terms = tuple[Float[Array, " ue"], Float[Array, "ue other"]]


class Local(NamedTuple):
    """The moments of the combiners and of the precoders, which no power or split changes."""

    uplink: LocalMoments
    downlink: LocalMoments
    budgets: Budgets


def check_pairs(num_ues: int, num_aps: int) -> None:
    """Refuse a network whose `LocalMoments` would not fit."""
    if too_large_to_solve("distributed", num_ues, num_aps):
        raise InputError(
            f"UEs^2 x APs is {num_ues**2 * num_aps:,}, past the limit of {MAX_LOCAL_ENTRIES:,} for "
            "network-wide powers in distributed operation: use edge-local, or textbook-dcc with "
            "the scalable rule"
        )


@full_precision
def uplink_link(system: System, local: Local, uplink_mw: Float[Array, " ue"]) -> Link:
    """The uplink's problem, with the weights that `system.lsfd` makes for these powers."""
    terms = coherent_terms(local.uplink, lsfd_weights(system, local.uplink, uplink_mw))
    return with_ue_distortion(system, *terms, local.budgets.uplink_limits)


@full_precision
def downlink_link(system: System, local: Local, share: Float[Array, "ue ap"]) -> Link:
    """The downlink's problem, when AP l spends `share[k, l]` of UE k's power. UE i hears UE k's
    precoder as k's combiner hears i, so the coupling is the uplink's, transposed."""
    share = share * (local.downlink.norm > 0)
    signal, coupling = downlink_terms(system, local.downlink, share)
    return with_ue_distortion(system, signal, coupling.T, local.budgets.downlink_limits(share))


def downlink_terms(system: System, moments: LocalMoments, share: Float[Array, "ue ap"]) -> Terms:
    """In non-coherent transmission each AP sends its own stream, so powers add, not amplitudes."""
    if system.transmission == "coherent":
        return coherent_terms(moments, root(share) + 0j)
    powers = squared_modulus(moments.mean), moments.variance
    return link_terms(*(jnp.einsum("kil,kl->ki", power, share) for power in powers))


def coherent_terms(moments: LocalMoments, weights: Complex[Array, "ue ap"]) -> Terms:
    """The terms of each UE's weighted sum over its APs."""
    mean = jnp.einsum("kil,kl->ki", moments.mean, weights.conj())
    variance = jnp.einsum("kil,kl->ki", moments.variance, squared_modulus(weights))
    return link_terms(squared_modulus(mean), variance)


def link_terms(squared_mean: Float[Array, "ue other"], variance: Float[Array, "ue other"]) -> Terms:
    """The use-and-then-forget bound: only the mean of a UE's own effective channel is signal."""
    own = jnp.eye(len(variance), dtype=bool)
    return jnp.diagonal(squared_mean), variance + jnp.where(own, 0, squared_mean)


def downlink_share(system: System, network: Network, allocation: Allocation) -> Array | None:
    """The allocation's split in distributed operation, with `None` spelled out."""
    if system.operation == "centralised" or allocation.downlink_share is not None:
        return allocation.downlink_share
    return root_share(gain_over_noise(system, network), allocation.serves)


def root_share(gain: Float[Array, "ue ap"], serves: Array) -> Float[Array, "ue ap"]:
    """Each UE's power split among its APs in proportion to the root of the gain."""
    weight = root(gain) * serves
    return weight / jnp.maximum(weight.sum(1, keepdims=True), 1e-15)
