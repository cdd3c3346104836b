"""The any-system task of `edge`, whose samples vary the radio as well as the network."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.fading import fading
from cf_jax.channel.geometry import uniform_xy_m
from cf_jax.channel.network import Network, shadowed_network
from cf_jax.errors import InputError
from cf_jax.models.config import Config
from cf_jax.models.skeleton import Weights
from cf_jax.system import System
from cf_jax.training import edge
from cf_jax.training.sampling import Sampler, Size, grid_or_random, hot_spot, without_links
from cf_jax.training.task import shipped_weights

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


def _sizes(system: System, num_ues: Sequence[int] | None, num_aps: int | None) -> tuple[Size, ...]:
    if system != System() or num_ues is not None or num_aps is not None:
        raise InputError(
            "the any-system recipe draws its own systems and networks: leave out K, L, the APs "
            "and every field of System, or take the default recipe"
        )
    return tuple((ues, aps, True) for _, _, ues, aps in SHAPES)


def _system_at(config: Config, index: int) -> System:
    antennas, pilots = SHAPES[index][:2]
    block = pilots + config.system.uplink_symbols + config.system.downlink_symbols
    return System(antennas=antennas, pilot_symbols=pilots, coherence_symbols=block)


def _sample(key: PRNGKeyArray, config: Config, size: Size) -> tuple[System, Network]:
    """A network, and the system with other numbers. Three in ten are plain: the usual radio and
    gains, at some spacing."""
    rng, system, (num_ues, num_aps, _) = Sampler(key), config.system, size
    odd = rng.chance(0.7)
    factors = {
        "pilot_mw": (-1, 0.7),
        "ap_max_mw": (-0.7, 1),
        "azimuth_spread_deg": (-0.6, 0.5),
        "elevation_spread_deg": (-0.6, 0.3),
    }
    changes = {x: getattr(system, x) * 10 ** (odd * rng.between(*factors[x])) for x in factors}
    system = replace(system, **changes)
    network = _layout(rng, odd, system, num_ues, num_aps)
    gain_db = jnp.where(odd, _rough_gains(rng, network.gain_db), network.gain_db)
    choose = functools.partial(jnp.where, odd & rng.chance(0.25))
    network = jax.tree.map(choose, _in_city(rng, network), replace(network, gain_db=gain_db))
    present = jnp.where(rng.chance(0.3), rng.between(0.35, 1), 1) * num_ues
    gain_db = jnp.where(jnp.arange(num_ues)[:, None] < present, network.gain_db, -jnp.inf)
    return system, _with_fading(rng, odd, system, replace(network, gain_db=gain_db))


def _layout(rng: Sampler, odd: Array, system: System, num_ues: int, num_aps: int) -> Network:
    """APs on a grid or at random, and sometimes a hot spot, down to UEs at one point."""
    ap_xy_m = grid_or_random(rng, system, num_aps, 0.6)
    inside = jnp.arange(num_ues) < odd * rng.chance(0.25) * rng.between(
        2, 1.5 * system.pilot_symbols
    )
    spread = jnp.maximum(rng.between(-0.05, 0.25), 0)
    ue_xy_m = hot_spot(uniform_xy_m(rng.key(), system, num_ues), inside, spread)
    spacing_m = (rng.between(60, 190) + rng.between(60, 190)) / 2 * (system.antennas / 4) ** 0.25
    zoom = spacing_m * num_aps**0.5 / system.area_m
    return shadowed_network(rng.key(), system, zoom * ap_xy_m, zoom * ue_xy_m)


def _rough_gains(rng: Sampler, gain_db: Array) -> Array:
    """Gains as real sites have them: another slope and level, deep shadows, receivers that are not
    calibrated, and most links missing."""
    best_db, shape = gain_db.max(1).mean(), gain_db.shape
    gain_db = best_db + rng.between(0.5, 1.25) * (gain_db - best_db)
    gain_db += rng.between(-12, 12) + rng.chance(0.45) * rng.between(0, 35)
    gain_db += rng.chance(0.4) * rng.between(0, 14) * rng.normal(*shape)
    gain_db += rng.chance(0.15) * rng.between(0, 8) * rng.normal(1, shape[1])
    return without_links(rng, gain_db, rng.chance(0.3) * rng.between(0, 0.75)).clip(max=-25)


@functools.cache
def _city() -> tuple[np.ndarray, ...]:
    """APs, spots and gains that `benchmarks.etoile` traced in Paris. The buildings are
    © OpenStreetMap contributors (ODbL)."""
    with np.load(Path(__file__).with_name("etoile.npz")) as stored:
        return tuple(stored[name].astype(np.float32) for name in ("ap_xy_m", "ue_xy_m", "gain_db"))


def _in_city(rng: Sampler, like: Network) -> Network:
    """Some of the city's APs, scattered or in one quarter, and UEs at spots that they cover."""
    ap_xy_m, ue_xy_m, gain_db = map(jnp.asarray, _city())
    num_ues, num_aps = like.gain_db.shape
    away_m = jnp.linalg.norm(ap_xy_m - jax.random.choice(rng.key(), ap_xy_m)[None], axis=1)
    noise = jax.random.gumbel(rng.key(), away_m.shape)
    aps = jax.lax.top_k(noise - rng.between(0, 0.02) * away_m, num_aps)[1]
    covered = gain_db[:, aps].max(1) >= _LEAST_GAIN_DB
    ues = jax.lax.top_k(covered + rng.uniform(len(covered)), num_ues)[1]
    return replace(like, ap_xy_m=ap_xy_m[aps], ue_xy_m=ue_xy_m[ues], gain_db=gain_db[ues][:, aps])


def _with_fading(rng: Sampler, odd: Array, system: System, network: Network) -> Network:
    """Correlated, uncorrelated or Rician fading, as arrays, so that one program serves all."""
    shape, kind = network.gain_db.shape, odd * rng.between(0, 1)
    factor = 10 ** (rng.between(0, 1.3) + 0.4 * rng.normal(*shape))
    near = network.gain_db - network.gain_db.max(1, keepdims=True) > -rng.between(0, 60)
    los = near & (rng.uniform(*shape) < rng.between(0.3, 1.5)) & (kind > 0.65)
    # At the noise's level a link's gain is 1, so its fading is relative to its gain.
    level = jnp.full(shape, system.noise_dbm, jnp.float32)
    unit = replace(network, gain_db=level, rician_factor=factor * los)
    correlation, mean = fading(replace(system, fading="rician"), unit)
    assert mean is not None
    identity = jnp.eye(system.antennas, dtype=jnp.complex64)[:, :, None, None]
    correlation = jnp.where((kind > 0.4) & (kind <= 0.65), identity, correlation)
    parts = jnp.moveaxis(correlation, (0, 1), (2, 3)), jnp.moveaxis(mean, 0, 2)
    return Network(None, None, network.gain_db, *parts)


def _loss(
    config: Config, weights: Weights, key: PRNGKeyArray, sample: tuple[System, Network]
) -> Array:
    return edge.TASK.loss(replace(config, system=sample[0]), weights, key, sample[1])


TASK = replace(
    edge.TASK,
    loss=_loss,
    sizes=_sizes,
    sample=_sample,
    validation_sample=edge.TASK.sample,
    # This task is centralised. Each AP's moments are learned by that of `edge-local`.
    pretrained=lambda: shipped_weights("edge-local", "statistics"),
    system_at=_system_at,
    own_samples="the any-system recipe draws its own systems; take the default recipe",
)
