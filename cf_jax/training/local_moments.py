"""The any-system task of `edge-local`: each AP's moments, fitted to the simulator's.

Each AP is a sample, so the networks have few APs among many UEs, and all that sets no shape is
drawn afresh for each.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.geometry import paths_between
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.channel.scattering import array_response, local_scattering
from cf_jax.control.clusters import log_share, top
from cf_jax.control.objectives import objective_of
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.rules import fractional
from cf_jax.errors import InputError
from cf_jax.models.config import Config
from cf_jax.models.local_access import check_operation
from cf_jax.models.local_statistics import moment_loss, network_wide
from cf_jax.models.proposal import clusters_and_pilots
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training import local
from cf_jax.training.sampling import Sampler, Size, hot_spot
from cf_jax.training.task import NEAR_TIE, Task, refuse_unseen_settings

# K, L, N, tau_p and the combiner of the steps, in turn. Each costs a compilation. The moments of MR
# are exact.
_SHAPES = (
    (30, 8, 1, 8, "local_mmse"),
    (40, 4, 2, 20, "local_mmse"),
    (36, 6, 4, 12, "local_mmse"),
    (24, 4, 8, 7, "local_mmse"),
    (16, 10, 3, 4, "local_partial_mmse"),
)
_Sample = tuple[System, Network, Allocation]


def _sizes(system: System, num_ues: Sequence[int] | None, num_aps: int | None) -> tuple[Size, ...]:
    check_operation(system)
    if num_ues is not None or num_aps is not None:
        raise InputError("the any-system recipe draws its own APs and UEs: leave them out")
    return tuple((ues, aps, False) for ues, aps, *_ in _SHAPES)


def _system_at(config: Config, index: int) -> System:
    antennas, pilots, combiner = _SHAPES[index][2:]
    distributed = System(operation="distributed", coherence_symbols=300)
    return replace(distributed, antennas=antennas, pilot_symbols=pilots, combiner=combiner)


def _sample(key: PRNGKeyArray, config: Config, size: Size) -> _Sample:
    rng = Sampler(key)
    system = replace(
        config.system,
        pilot_mw=config.system.uplink_max_mw * 10 ** rng.between(-1, 0.7),
        azimuth_spread_deg=10 ** rng.between(0.7, 1.5),
        elevation_spread_deg=10 ** rng.between(0.7, 1.3),
    )
    network = _network(rng, system, *size[:2])
    return system, network, _allocation(rng, system, network)


def _network(rng: Sampler, system: System, num_ues: int, num_aps: int) -> Network:
    ap_xy_m, ue_xy_m = 500 * rng.uniform(num_aps, 2), 500 * rng.uniform(num_ues, 2)
    present = jnp.arange(num_ues) < num_ues * rng.between(0.1, 1.5)
    crowd = rng.chance(0.2) & (rng.uniform(num_ues, 1) < rng.between(0.2, 0.8))
    spread = rng.between(-0.1, 0.3).clip(0)
    ue_xy_m, apart = hot_spot(ue_xy_m, crowd[:, 0], spread), jnp.where(crowd, spread, 1)
    paths = paths_between(system, ap_xy_m, ue_xy_m)
    shadowing_db = jnp.sqrt(apart) * rng.between(0, 10) * rng.normal(num_ues, num_aps)
    gain_db = shadowing_db - rng.between(22, 45) * jnp.log10(paths.distance_m)
    # The SNR of a typical UE at its best AP, at full power.
    snr_db = rng.between(-5, 25) + rng.between(0, 25) + rng.chance(0.15) * rng.between(0, 50)
    gain_db += (
        snr_db + system.noise_dbm - 10 * jnp.log10(system.uplink_max_mw) - gain_db.max(1).mean()
    )
    lost = rng.uniform(num_ues, num_aps) < rng.chance(0.15) * rng.between(0, 0.7)

    scattered = local_scattering(system, paths, None)
    white = jnp.eye(system.antennas, dtype=scattered.dtype)[:, :, None, None]
    scattered = jnp.where(rng.chance(0.25), white, scattered)
    factor = 10 ** (rng.between(0.3, 1.3) + rng.between(0, 0.6) * rng.normal(num_ues, num_aps))
    los = rng.uniform(num_ues, num_aps) < rng.chance(0.3) * rng.between(0.1, 2)
    direct = los * factor / (1 + factor)
    return Network(
        None,
        None,
        jnp.where(present[:, None] & ~lost, gain_db, -jnp.inf),
        jnp.moveaxis(scattered * (1 - direct)[None, None], (0, 1), (2, 3)),
        jnp.moveaxis(array_response(system, paths, None) * jnp.sqrt(direct)[None], 0, 2),
    )


def _allocation(rng: Sampler, system: System, network: Network) -> Allocation:
    gain, cap = gain_over_noise(system, network), system.pilot_symbols
    num_ues, num_aps = gain.shape
    in_use = (cap * rng.between(0.4, 1.2)).clip(1, cap).astype(jnp.int32)
    fewer = jnp.arange(num_ues) % in_use
    pilot = jnp.where(rng.chance(0.3), fewer, greedy_pilots(gain, cap)).astype(jnp.int32)
    serves = top((log_share(gain) + 0.5 * rng.normal(num_ues, num_aps)).T, cap).T & (gain > 0)
    # The scatter stands for the APs of a larger network, which serve some UEs better.
    weight = fractional(gain, gain > 0, -rng.between(-0.1, 1.1).clip(0, 1))
    weight *= jnp.exp(rng.between(0, 1.5) * rng.normal(num_ues) - rng.between(-2, 3).clip(0))
    design_mw = system.uplink_max_mw * weight.clip(max=1)
    uplink_mw = design_mw * jnp.exp(0.7 * rng.normal(num_ues))
    # As under partial MMSE, some UEs send and no combiner reckons with them.
    ignored = rng.chance(0.1) & (rng.uniform(num_ues) < 0.3)
    return Allocation(serves, pilot, uplink_mw, uplink_mw, design_mw * jnp.where(ignored, 1e-3, 1))


def _loss(config: Config, weights: Weights, key: PRNGKeyArray, sample: _Sample) -> Array:
    moments = skeleton_of(config).build(weights).statistics
    # Without the root, the few samples at a very high SNR would drown the others.
    return jnp.sqrt(moment_loss(moments, key, *sample, config.draws) + 0.01)


def _allocate(config: Config, weights: Weights, network: Network) -> Allocation:
    """The solvers show how good the moments are, which untrained rounds would hide."""
    moments = skeleton_of(config).build(weights).statistics
    chosen = clusters_and_pilots(config.system, network)
    return network_wide(moments, config.system, network, *chosen, objective_of(config.objective))


TASK = Task(
    local.TASK.defaults,
    _loss,
    _sizes,
    _sample,
    validation_sample=lambda key, config, _: local.TASK.sample(key, config, (24, 12, True)),
    allocate=_allocate,
    tolerance=NEAR_TIE,
    system_at=_system_at,
    check=refuse_unseen_settings,
    own_samples="the any-system recipe draws its own systems; take the default recipe",
)
