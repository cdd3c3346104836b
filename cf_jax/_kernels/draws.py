"""Draws of the channels and of their estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from cf_jax._kernels.estimation import aligned_estimator, estimator, pilot_whitener
from cf_jax.channel.fading import fading
from cf_jax.channel.network import Network, check_network
from cf_jax.limits import MAX_CHANNEL_ENTRIES, check_count
from cf_jax.numerics.linalg import adjoint, apart, factor, loaded, materialised, squared_modulus
from cf_jax.numerics.sampling import Schedule, normal_chunk, orders
from cf_jax.numerics.tracing import check_array, full_precision
from cf_jax.system import System

Estimates = Complex[Array, "draw ue n ap"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channels:
    """Channels, their MMSE estimates and the errors' covariance, scaled so that noise is 1 mW."""

    channel: Complex[Array, "draw ue ap n"]
    estimate: Complex[Array, "draw ue ap n"]
    error_covariance: Complex[Array, "ue ap n n"]


class CsiStatistics(NamedTuple):
    """An estimate is `mean + estimate_root @ z`, with a normal `z` for each pilot and AP."""

    estimate_root: Complex[Array, "n n ue ap"]
    mean: Complex[Array, "n ue ap"] | None
    error: Complex[Array, "n n ue ap"]
    pilot: Int[Array, " ue"]

    @property
    def spanned(self) -> Complex[Array, "n column ue ap"]:
        """A root of each estimate's second moment: `estimate_root`, and any mean as a column."""
        if self.mean is None:
            return self.estimate_root
        return jnp.concatenate([self.estimate_root, self.mean[:, None]], axis=1)

    @property
    def energy(self) -> Float[Array, "ue ap"]:
        """The mean squared norm of each estimate."""
        scattered = squared_modulus(self.estimate_root).sum((0, 1))
        return scattered if self.mean is None else scattered + squared_modulus(self.mean).sum(0)


def csi_statistics(system: System, network: Network, pilot: Int[Array, " ue"]) -> CsiStatistics:
    """What the APs learn of the channels. With ideal pilots each UE has one to itself."""
    if system.pilots == "ideal":
        pilot = jnp.arange(len(pilot), dtype=jnp.int32)
    correlation, mean = fading(system, network)
    estimate_root, error, _ = aligned_estimator(system, correlation, pilot)
    return CsiStatistics(estimate_root, mean, error, pilot)


def estimates_drawer(
    key: PRNGKeyArray, system: System, csi: CsiStatistics, plan: Schedule
) -> Callable[[Array, Array], Estimates]:
    """A function from a replicate's and a chunk's number to that chunk's stratified draws."""
    size, _, num_ues, num_aps = csi.estimate_root.shape
    count = system.pilot_symbols if system.pilots == "shared" else num_ues
    visits = orders(plan.size, (count, size, num_aps))

    def draw(replicate: Array, chunk: Array) -> Estimates:
        signals = white = materialised(normal_chunk(key, plan, visits, replicate, chunk))
        if system.pilots == "shared":
            signals = apart(lambda: white.at[:, csi.pilot].get(mode="clip"))
        return apart(lambda: _with_mean(csi.mean, apply(csi.estimate_root, signals)))

    return draw


def apply(matrices: Complex[Array, "m n ue ap"], vectors: Estimates) -> Estimates:
    """Each link's matrix times its vector, in every draw. A UE axis of one serves all UEs."""
    return (matrices.transpose(2, 0, 1, 3)[None] * vectors[:, :, None]).sum(3)


def _with_mean(mean: Complex[Array, "n ue ap"] | None, scattered: Estimates) -> Estimates:
    return scattered if mean is None else scattered + mean.swapaxes(0, 1)[None]


def draw_channels(
    key: PRNGKeyArray, system: System, network: Network, pilot: Any, draws: int
) -> Channels:
    """`draws` independent draws of every channel, and of its estimate from these pilots."""
    check_network(system, network)
    check_count("draws", draws, MAX_CHANNEL_ENTRIES)
    entries = draws * network.gain_db.size * system.antennas
    check_count("draws x UEs x APs x antennas", entries, MAX_CHANNEL_ENTRIES)
    return _draw_channels(key, system, network, checked_pilot(system, network, pilot), int(draws))


def checked_pilot(system: System, network: Network, pilot: Any) -> Int[Array, " ue"]:
    """`pilot` as whole numbers that name a pilot."""
    most = system.pilot_symbols - 1 if system.pilots == "shared" else 2**31 - 1
    return check_array("pilot", pilot, network.gain_db.shape[:1], "int32", most)


@partial(jax.jit, static_argnames="draws")
@full_precision
def _draw_channels(
    key: PRNGKeyArray, system: System, network: Network, pilot: Array, draws: int
) -> Channels:
    correlation, mean = fading(system, network)
    size, _, num_ues, num_aps = correlation.shape
    shared, energy = system.pilots == "shared", system.pilot_symbols * system.pilot_mw
    count = system.pilot_symbols if shared else num_ues
    white = jax.random.normal(key, (draws, num_ues + count, size, num_aps), jnp.complex64)
    scattered = apply(adjoint(factor(loaded(correlation), correlation[:, :0])), white[:, :num_ues])
    pilot = pilot if shared else jnp.arange(num_ues)
    received = white[:, num_ues:].at[:, pilot].add(energy**0.5 * scattered)[:, pilot]
    estimate_root, error, _ = estimator(system, correlation, pilot)
    estimates = apply(estimate_root, apply(pilot_whitener(system, correlation, pilot), received))
    channel, estimate = (_with_mean(mean, x).swapaxes(2, 3) for x in (scattered, estimates))
    return Channels(channel, estimate, error.transpose(2, 3, 0, 1))
