"""Steps 1 to 3 in a row: from a key to channels and their estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from cf_jax.channel.fading import has_antenna
from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_CHANNEL_ENTRIES, check_count
from cf_jax.numerics.tracing import check_array, full_precision
from cf_jax.parts import checked_call, checked_output, naming, refuse_nan
from cf_jax.phy.channels import (
    ChannelStatistics,
    Covariances,
    Vectors,
    channel_sampler,
    channel_statistics,
)
from cf_jax.phy.estimators import ESTIMATORS, Block
from cf_jax.phy.pilots import pilots_of, received_pilots
from cf_jax.system import System, part_name


class Csi(NamedTuple):
    """Channel state information. `sample(key)` gives one block's channels and their estimates."""

    statistics: ChannelStatistics
    error_covariance: Covariances
    sample: Callable[[PRNGKeyArray], tuple[Vectors, Vectors]]


def csi_of(system: System, network: Network, pilot: Array, pilot_mw: Array | None) -> Csi:
    """What the APs learn of the channels from these pilots."""
    statistics, there = channel_statistics(system, network), has_antenna(system, network)
    pilots, shape = pilots_of(system, statistics, pilot, pilot_mw), statistics.mean.shape
    draw = channel_sampler(system, statistics, there)
    estimator = system.estimator if callable(system.estimator) else ESTIMATORS[system.estimator]
    with naming("estimator", estimator):
        found = estimator(statistics, pilots)
    if not (isinstance(found, tuple) and len(found) == 2 and callable(found[0])):
        raise InputError(
            f"the estimator {part_name(estimator)} must return a function of a block, and the "
            f"error covariance; got {type(found).__name__}"
        )
    error = checked_output("estimator", estimator, found[1], statistics.covariance.shape)

    def sample(key: PRNGKeyArray) -> tuple[Vectors, Vectors]:
        channel_key, pilot_key = jax.random.split(key)
        channel, line_of_sight = draw(channel_key)
        received = received_pilots(pilot_key, system, pilots, channel) * there[None]
        block = Block(received, line_of_sight, channel)
        estimate = checked_call("estimator", estimator, shape, block, through=found[0])
        return channel, estimate * there[None]

    return Csi(statistics, error * (there[:, :, None] & there[:, None])[None], sample)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channels:
    """Channels, their estimates and the errors' covariance, scaled so that the noise is 1 mW."""

    channel: Complex[Array, "draw ue ap n"]
    estimate: Complex[Array, "draw ue ap n"]
    error_covariance: Complex[Array, "ue ap n n"]


def draw_channels(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    pilot: Any,
    draws: int,
    pilot_mw: Any = None,
) -> Channels:
    """Independent realisations of every channel, and of its estimate.

    Args:
        key: A JAX random key.
        system: Its fading, hardware and estimator apply.
        network: One network.
        pilot: `[ue]`, each UE's pilot, from 0.
        draws: How many realisations.
        pilot_mw: `[ue]`, in place of `system.pilot_mw`.

    Returns:
        A `Channels`.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(System(), gain_db=[[-90.0], [-100.0]])
        >>> draw_channels(jax.random.key(0), System(), network, [0, 0], 8).estimate.shape
        (8, 2, 1, 4)
    """
    check_network(system, network)
    check_count("draws", draws, MAX_CHANNEL_ENTRIES)
    entries = draws * network.gain_db.size * system.antennas
    check_count("draws x UEs x APs x antennas", entries, MAX_CHANNEL_ENTRIES)
    pilot = checked_pilot(system, network, pilot)
    if pilot_mw is not None:
        pilot_mw = check_array("pilot_mw", pilot_mw, pilot.shape, "float32")
    channels = _draw_channels(key, system, network, pilot, pilot_mw, int(draws))
    refuse_nan(system, "fading", channels.channel)
    refuse_nan(system, "estimator", channels)
    return channels


def checked_pilot(system: System, network: Network, pilot: Any) -> Int[Array, " ue"]:
    """`pilot` as whole numbers that name a pilot."""
    most = system.pilot_symbols - 1 if system.pilots == "shared" else 2**31 - 1
    return check_array("pilot", pilot, network.gain_db.shape[:1], "int32", most)


@partial(jax.jit, static_argnames="draws")
@full_precision
def _draw_channels(
    key: PRNGKeyArray, system: System, network: Network, pilot: Array, pilot_mw: Any, draws: int
) -> Channels:
    csi = csi_of(system, network, pilot, pilot_mw)
    return Channels(*jax.vmap(csi.sample)(jax.random.split(key, draws)), csi.error_covariance)
