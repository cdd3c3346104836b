"""The task of `edge-temporal`: its attention learns the true gains along short tracks.

The copy of `edge` inside it is frozen and plays no part in the loss, so no channel is drawn.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.geometry import uniform_xy_m
from cf_jax.channel.network import Network
from cf_jax.channel.tracks import shadowed_track, walk
from cf_jax.models.config import Config
from cf_jax.models.memory import Observation, TimeAttention, blank_memory, observe
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training.sampling import Sampler, Size, grid_or_random
from cf_jax.training.task import (
    NEAR_TIE,
    Settings,
    Task,
    refuse_unseen_settings,
    shipped_weights,
    sizes_by_load,
)

_STEPS = 16
# The weight of the present step and of each later one in the second estimate.
_AHEAD = 0.7 ** np.arange(6, dtype=np.float32)
# How far a UE goes in a step, in shadowing's correlation distances; and the error in its gains.
_STRIDE, _ERROR_DB = (0.05, 3.5), (1.0, 4.0)


class _Sample(NamedTuple):
    """A track as the policy is shown it, and as it is. `true` runs on for a few steps."""

    shown: Network
    true: Network
    placed: Array


def _sample(key: PRNGKeyArray, config: Config, size: Size) -> _Sample:
    """UEs at any pace, with exact gains or with noisy and mostly stale ones. Some tracks hide their
    positions, and some have gains that the path-loss model does not explain."""
    rng, system, (num_ues, num_aps, _) = Sampler(key), config.system, size

    def log_uniform(least: float, most: float) -> Array:
        return least * (most / least) ** rng.between(0, 1)

    ap_xy_m = grid_or_random(rng, system, num_aps, 0.5)
    ap_xy_m = ap_xy_m if config.ap_xy_m is None else jnp.array(config.ap_xy_m, jnp.float32)
    stride_m = log_uniform(*_STRIDE) * system.shadowing_distance_m
    stride_m *= jnp.exp(rng.chance(0.4) * rng.normal(num_ues).clip(max=1))
    start_m = uniform_xy_m(rng.key(), system, num_ues)
    ue_xy_m = walk(rng.key(), system, start_m, stride_m, _STEPS + len(_AHEAD))
    odd = rng.between(0, 1)
    spread = jnp.where(odd < 0.05, 0, jnp.where(odd < 0.25, log_uniform(0.5, 2), 1))
    unlike = replace(system, shadowing_db=spread * system.shadowing_db)
    track = shadowed_track(rng.key(), unlike, ap_xy_m, ue_xy_m)
    offset_db = rng.chance(0.15) * log_uniform(2, 10) * rng.normal(1, num_ues, num_aps)
    track = replace(track, gain_db=track.gain_db + offset_db)

    noisy = rng.chance(0.5)
    stale = noisy & rng.chance(0.7)
    shown = jax.tree.map(lambda x: jnp.where(stale, x[:_STEPS], x[1 : _STEPS + 1]), track)
    noise_db = noisy * rng.between(*_ERROR_DB) * rng.normal(*shown.gain_db.shape)
    shown = replace(shown, gain_db=(shown.gain_db + noise_db).astype(jnp.float32))
    return _Sample(shown, jax.tree.map(lambda x: x[1:], track), rng.chance(0.7))


def _estimates_db(
    attention: TimeAttention, system: System, sample: _Sample
) -> Float[Array, "step 2 ue ap"]:
    """Both estimates of each gain, at each step."""

    def step(memory: Any, network: Network) -> tuple[Any, Array]:
        gain_db, linked, *where = observe(system, network)
        seen = Observation(gain_db, linked, *(sample.placed * each for each in where))
        memory, shift_db = attention(system, memory, seen)
        return memory, network.gain_db[None] + shift_db

    return lax.scan(step, blank_memory(*sample.shown.gain_db.shape[1:]), sample.shown)[1]


def _loss(config: Config, weights: Weights, key: PRNGKeyArray, sample: _Sample) -> Array:
    """The mean size of both estimates' errors in dB, with more weight on a UE's strong links.

    Unlike a square, it leaves a gain exactly as given when that is most likely right.
    """
    estimate_db = _estimates_db(skeleton_of(config).build(weights).attention, config.system, sample)
    true_db = sample.true.gain_db
    later = jnp.stack([true_db[n : n + _STEPS] for n in range(len(_AHEAD))], -1)
    wanted_db = jnp.stack(
        [later[..., 0], (later * (_AHEAD / _AHEAD.sum())[None, None, None]).sum(-1)], 1
    )
    weight = jax.nn.softmax(true_db[:_STEPS] / 20, -1)[:, None]
    return (weight * jnp.sqrt((estimate_db - wanted_db) ** 2 + 0.01)).sum(-1).mean((0, 2)).sum()


def _allocate(config: Config, weights: Weights, sample: _Sample) -> Allocation:
    """What the model decides at the track's last step, from its estimate of the gains."""
    model = skeleton_of(config).build(weights)
    gain_db = _estimates_db(model.attention, config.system, sample)[-1, 0]
    return model(config.system, replace(_last(sample.shown), gain_db=gain_db))


def _last(track: Network) -> Network:
    return jax.tree.map(lambda x: x[_STEPS - 1], track)


def _sizes(system: System, num_ues: Sequence[int] | None, num_aps: int | None) -> tuple[Size, ...]:
    usual = [min(10, (num_aps or 16) * system.pilot_symbols)]
    return sizes_by_load(system, usual if num_ues is None else num_ues, num_aps)


TASK = Task(
    Settings(2000, 8, 1, 1e-2),
    _loss,
    _sizes,
    _sample,
    allocate=_allocate,
    network_of=lambda sample: _last(sample.true),
    tolerance=NEAR_TIE,
    # A copy of the shipped `edge`, so that a later release changes nothing.
    pretrained=lambda: {f"edge/{name}": x for name, x in shipped_weights("edge").items()},
    frozen=lambda config: ("edge/",),
    check=refuse_unseen_settings,
    own_samples="edge-temporal learns to estimate gains along tracks that it draws itself",
)
