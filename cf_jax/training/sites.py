"""The radios and sites of the any-system recipe."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.fading import fading
from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.network import Network, shadowed_network
from cf_jax.system import System
from cf_jax.training.dice import Dice

# N, tau_p, K and L of the steps, in turn. Each costs a compilation; all else varies within them.
SHAPES = (
    (4, 10, 40, 16),
    (1, 16, 26, 44),
    (4, 10, 10, 16),
    (8, 7, 18, 5),
    (4, 10, 40, 16),
    (2, 4, 15, 14),
    (3, 20, 30, 8),
)
# At this gain a UE at full power reaches one antenna with an SNR of 0 dB.
_LEAST_GAIN_DB = -114


def random_site(
    key: PRNGKeyArray, system: System, num_ues: int, num_aps: int
) -> tuple[System, Network]:
    """A network, and `system` with other numbers. Three in ten are plain: the usual radio and
    gains, at some spacing."""
    dice_key, place_key, gain_key, city_key, fading_key = jax.random.split(key, 5)
    dice = Dice(dice_key)
    odd = dice.chance(0.7)
    factors = {
        "pilot_mw": (-1, 0.7),
        "ap_max_mw": (-0.7, 1),
        "azimuth_spread_deg": (-0.6, 0.5),
        "elevation_spread_deg": (-0.6, 0.3),
    }
    changes = {x: getattr(system, x) * 10 ** (odd * dice.between(*factors[x])) for x in factors}
    system = dataclasses.replace(system, **changes)
    network = _placed(place_key, dice, odd, system, num_ues, num_aps)
    gain_db = jnp.where(odd, _rough(gain_key, dice, network.gain_db), network.gain_db)
    network = dataclasses.replace(network, gain_db=gain_db)
    traced, in_city = _in_city(city_key, dice, network), odd & dice.chance(0.25)
    network = jax.tree.map(functools.partial(jnp.where, in_city), traced, network)
    present = jnp.where(dice.chance(0.3), dice.between(0.35, 1), 1) * num_ues
    gain_db = jnp.where(jnp.arange(num_ues)[:, None] < present, network.gain_db, -jnp.inf)
    network = dataclasses.replace(network, gain_db=gain_db)
    return system, _faded(fading_key, dice, odd, system, network)


def _placed(
    key: PRNGKeyArray, dice: Dice, odd: Array, system: System, num_ues: int, num_aps: int
) -> Network:
    """APs on a grid or at random, and sometimes a hot spot, down to UEs at one point."""
    ap_key, ue_key, shadow_key = jax.random.split(key, 3)
    grid = jnp.asarray(grid_xy_m(system, num_aps))
    ap_xy_m = jnp.where(dice.chance(0.6), grid, uniform_xy_m(ap_key, system, num_aps))
    ue_xy_m = uniform_xy_m(ue_key, system, num_ues)
    crowd = odd * dice.chance(0.25) * dice.between(2, 1.5 * system.pilot_symbols)
    spread = jnp.maximum(dice.between(-0.05, 0.25), 0)
    gathered = (1 - spread) * ue_xy_m[-1:] + spread * ue_xy_m
    ue_xy_m = jnp.where(jnp.arange(num_ues)[:, None] < crowd, gathered, ue_xy_m)
    spacing_m = (dice.between(60, 190) + dice.between(60, 190)) / 2 * (system.antennas / 4) ** 0.25
    zoom = spacing_m * num_aps**0.5 / system.area_m
    return shadowed_network(shadow_key, system, zoom * ap_xy_m, zoom * ue_xy_m)


def _rough(key: PRNGKeyArray, dice: Dice, gain_db: Array) -> Array:
    """Gains as real sites have them: another slope and level, deep shadows, receivers that are not
    calibrated, and most links missing."""
    link_key, ap_key, loss_key = jax.random.split(key, 3)
    best_db, shape = gain_db.max(1).mean(), gain_db.shape
    gain_db = best_db + dice.between(0.5, 1.25) * (gain_db - best_db)
    gain_db += dice.between(-12, 12) + dice.chance(0.45) * dice.between(0, 35)
    gain_db += dice.chance(0.4) * dice.between(0, 14) * jax.random.normal(link_key, shape)
    gain_db += dice.chance(0.15) * dice.between(0, 8) * jax.random.normal(ap_key, (1, shape[1]))
    lost = jax.random.uniform(loss_key, shape) < dice.chance(0.3) * dice.between(0, 0.75)
    lost &= gain_db < gain_db.max(1, keepdims=True)
    return jnp.where(lost, -jnp.inf, jnp.minimum(gain_db, -25)).astype(jnp.float32)


@functools.cache
def _city() -> tuple[np.ndarray, ...]:
    """APs, spots and gains that `benchmarks.etoile` traced in Paris. The buildings are
    © OpenStreetMap contributors (ODbL)."""
    with np.load(Path(__file__).with_name("etoile.npz")) as stored:
        return tuple(stored[name].astype(np.float32) for name in ("ap_xy_m", "ue_xy_m", "gain_db"))


def _in_city(key: PRNGKeyArray, dice: Dice, like: Network) -> Network:
    """Some of the city's APs, scattered or in one quarter, and UEs at spots that they cover."""
    ap_xy_m, ue_xy_m, gain_db = map(jnp.asarray, _city())
    centre_key, ap_key, ue_key = jax.random.split(key, 3)
    num_ues, num_aps = like.gain_db.shape
    away_m = jnp.linalg.norm(ap_xy_m - jax.random.choice(centre_key, ap_xy_m)[None], axis=1)
    luck = jax.random.gumbel(ap_key, away_m.shape)
    aps = jax.lax.top_k(luck - dice.between(0, 0.02) * away_m, num_aps)[1]
    covered = gain_db[:, aps].max(1) >= _LEAST_GAIN_DB
    ues = jax.lax.top_k(covered + jax.random.uniform(ue_key, covered.shape), num_ues)[1]
    chosen = {"ap_xy_m": ap_xy_m[aps], "ue_xy_m": ue_xy_m[ues], "gain_db": gain_db[ues][:, aps]}
    return dataclasses.replace(like, **chosen)


def _faded(key: PRNGKeyArray, dice: Dice, odd: Array, system: System, network: Network) -> Network:
    """Correlated, uncorrelated or Rician fading, as arrays, so that one program serves all."""
    factor_key, sight_key = jax.random.split(key)
    shape, kind = network.gain_db.shape, odd * dice.between(0, 1)
    factor = 10 ** (dice.between(0, 1.3) + 0.4 * jax.random.normal(factor_key, shape, jnp.float32))
    near = network.gain_db - network.gain_db.max(1, keepdims=True) > -dice.between(0, 60)
    sight = near & (jax.random.uniform(sight_key, shape) < dice.between(0.3, 1.5)) & (kind > 0.65)
    # At the noise's level a link's gain is 1, so its fading is relative to its gain.
    level = jnp.full(shape, system.noise_dbm, jnp.float32)
    unit = dataclasses.replace(network, gain_db=level, rician_factor=factor * sight)
    correlation, mean = fading(dataclasses.replace(system, fading="rician"), unit)
    assert mean is not None
    identity = jnp.eye(system.antennas, dtype=jnp.complex64)[:, :, None, None]
    correlation = jnp.where((kind > 0.4) & (kind <= 0.65), identity, correlation)
    parts = jnp.moveaxis(correlation, (0, 1), (2, 3)), jnp.moveaxis(mean, 0, 2)
    return Network(None, None, network.gain_db, *parts)
