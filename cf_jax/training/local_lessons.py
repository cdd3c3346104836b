"""Odd little networks from which an AP learns its moments. Each AP is a sample, so there are few
APs among many UEs, and all that sets no shape is drawn afresh for each network."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cf_jax.channel.geometry import paths_between
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.channel.scattering import array_response, local_scattering
from cf_jax.control.clusters import log_share, top
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.rules import fractional
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training.dice import Dice


class Lesson(NamedTuple):
    """What `moment_loss` takes."""

    system: System
    network: Network
    allocation: Allocation


def lesson(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int) -> Lesson:
    """A network with `system`'s antennas and pilots, and clusters, pilots and powers for it."""
    dice = Dice(key)
    system = dataclasses.replace(
        system,
        pilot_mw=system.uplink_max_mw * 10 ** dice.between(-1, 0.7),
        azimuth_spread_deg=10 ** dice.between(0.7, 1.5),
        elevation_spread_deg=10 ** dice.between(0.7, 1.3),
    )
    network = _network(dice, system, num_ues, num_aps)
    return Lesson(system, network, _allocation(dice, system, network))


def _network(dice: Dice, system: System, num_ues: int, num_aps: int) -> Network:
    ap_xy_m, ue_xy_m = 500 * dice.uniform(num_aps, 2), 500 * dice.uniform(num_ues, 2)
    present = jnp.arange(num_ues) < num_ues * dice.between(0.1, 1.5)
    crowd = dice.chance(0.2) & (dice.uniform(num_ues, 1) < dice.between(0.2, 0.8))
    apart = jnp.where(crowd, dice.between(-0.1, 0.3).clip(0), 1)
    ue_xy_m = ue_xy_m[:1] + apart * (ue_xy_m - ue_xy_m[:1])
    paths = paths_between(system, ap_xy_m, ue_xy_m)
    shadowing_db = jnp.sqrt(apart) * dice.between(0, 10) * dice.normal(num_ues, num_aps)
    gain_db = shadowing_db - dice.between(22, 45) * jnp.log10(paths.distance_m)
    # The SNR of a typical UE at its best AP, at full power.
    snr_db = dice.between(-5, 25) + dice.between(0, 25) + dice.chance(0.15) * dice.between(0, 50)
    gain_db += (
        snr_db + system.noise_dbm - 10 * jnp.log10(system.uplink_max_mw) - gain_db.max(1).mean()
    )
    lost = dice.uniform(num_ues, num_aps) < dice.chance(0.15) * dice.between(0, 0.7)

    scattered = local_scattering(system, paths, None)
    white = jnp.eye(system.antennas, dtype=scattered.dtype)[:, :, None, None]
    scattered = jnp.where(dice.chance(0.25), white, scattered)
    factor = 10 ** (dice.between(0.3, 1.3) + dice.between(0, 0.6) * dice.normal(num_ues, num_aps))
    in_sight = dice.uniform(num_ues, num_aps) < dice.chance(0.3) * dice.between(0.1, 2)
    direct = in_sight * factor / (1 + factor)
    return Network(
        None,
        None,
        jnp.where(present[:, None] & ~lost, gain_db, -jnp.inf),
        jnp.moveaxis(scattered * (1 - direct)[None, None], (0, 1), (2, 3)),
        jnp.moveaxis(array_response(system, paths, None) * jnp.sqrt(direct)[None], 0, 2),
    )


def _allocation(dice: Dice, system: System, network: Network) -> Allocation:
    gain, cap = gain_over_noise(system, network), system.pilot_symbols
    num_ues, num_aps = gain.shape
    in_use = (cap * dice.between(0.4, 1.2)).clip(1, cap).astype(jnp.int32)
    fewer = jnp.arange(num_ues) % in_use
    pilot = jnp.where(dice.chance(0.3), fewer, greedy_pilots(gain, cap)).astype(jnp.int32)
    serves = top((log_share(gain) + 0.5 * dice.normal(num_ues, num_aps)).T, cap).T & (gain > 0)
    # The scatter stands for the APs of a larger network, which serve some UEs better.
    weight = fractional(gain, gain > 0, -dice.between(-0.1, 1.1).clip(0, 1))
    weight *= jnp.exp(dice.between(0, 1.5) * dice.normal(num_ues) - dice.between(-2, 3).clip(0))
    design_mw = system.uplink_max_mw * weight.clip(max=1)
    uplink_mw = design_mw * jnp.exp(0.7 * dice.normal(num_ues))
    # As under partial MMSE, some UEs send and no combiner reckons with them.
    ignored = dice.chance(0.1) & (dice.uniform(num_ues) < 0.3)
    return Allocation(serves, pilot, uplink_mw, uplink_mw, design_mw * jnp.where(ignored, 1e-3, 1))
