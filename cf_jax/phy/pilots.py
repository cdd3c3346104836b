"""Step 2: the UEs send pilots, and each AP correlates what it receives with each pilot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.matrices import diagonal_matrix, identity_like
from cf_jax.numerics.safe import root
from cf_jax.numerics.sampling import complex_normal
from cf_jax.phy.channels import ChannelStatistics, Vectors
from cf_jax.phy.hardware import receiver_quality
from cf_jax.system import System, has_ideal_hardware


class Pilots(NamedTuple):
    """What the APs know of the pilots.

    Attributes:
        pilot: `[ue]`, the pilot that each UE sends. Ideal pilots give each UE its own.
        power_mw: `[ue]`, each UE's pilot power q.
        amplitude: `[ue]`, the factor of a UE's channel in its received pilot: `sqrt(u a tau_p q)`.
        noise: `[ap, n, n]`, the covariance of the noise and distortion on any pilot.
    """

    pilot: Int[Array, " ue"]
    power_mw: Float[Array, " ue"]
    amplitude: Float[Array, " ue"]
    noise: Complex[Array, "ap n n"]

    def from_copilots(self, values: Array) -> Array:
        """For each UE, the sum of `values` over the other UEs on its pilot."""
        others = (self.pilot[:, None] == self.pilot[None]) & ~jnp.eye(len(values), dtype=bool)
        return jnp.tensordot(others.astype(values.dtype), values, 1)


def pilots_of(
    system: System, statistics: ChannelStatistics, index: Array, power_mw: Array | None
) -> Pilots:
    """The pilots `index`, at `power_mw` or else at the `System`'s pilot power."""
    if system.pilots == "ideal":
        index = jnp.arange(len(index), dtype=jnp.int32)
    q = jnp.full(len(index), system.pilot_mw if power_mw is None else power_mw, jnp.float32)
    u, a = system.ue_quality, receiver_quality(system)
    received = jnp.einsum("i,ilmn->lmn", q + 0j, statistics.second_moment)
    of_aps = diagonal_matrix(jnp.diagonal(received, 0, 1, 2))
    noise = identity_like(received) + a * (1 - u) * received + (1 - a) * of_aps
    return Pilots(index, q, root(u * a * system.pilot_symbols * q), noise)


def pilots_in_use(pilot: Int[Array, " ue"], num_pilots: int) -> tuple[Int[Array, " ue"], int]:
    """The pilots and their count. Where they outnumber the UEs, each is numbered by the first UE
    that sends it, so that those that nobody sends take no memory."""
    if num_pilots <= len(pilot):
        return pilot, num_pilots
    return (pilot[:, None] == pilot[None]).argmax(1), len(pilot)


def received_pilots(key: PRNGKeyArray, system: System, pilots: Pilots, channel: Vectors) -> Vectors:
    """What each AP receives on each UE's pilot (equation 4.4). With ideal hardware,

        y_kl = sum over UEs i on k's pilot of sqrt(tau_p q_i) h_il + CN(0, I).

    Every UE's distortion falls on every pilot, and is the same signal at all APs.
    """
    noise_key, ue_key = jax.random.split(key)
    available = system.pilot_symbols if system.pilots == "shared" else len(channel)
    index, count = pilots_in_use(pilots.pilot, available)
    sent = jax.nn.one_hot(index, count, dtype=jnp.float32).T * pilots.amplitude[None]
    noise = complex_normal(noise_key, (count, *channel.shape[1:]))
    if not has_ideal_hardware(system):
        u, a, q = system.ue_quality, receiver_quality(system), pilots.power_mw
        sent = sent + root(a * (1 - u) * q)[None] * complex_normal(ue_key, sent.shape)
        noise *= jnp.sqrt(1 + (1 - a) * jnp.tensordot(q, squared_modulus(channel), 1))[None]
    return (jnp.tensordot(sent + 0j, channel, 1) + noise)[index]
