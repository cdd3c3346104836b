"""How `edge-temporal` is trained: its attention learns the true gains along short tracks.

The copy of `edge` inside it is frozen and plays no part in the loss, so no channel is drawn.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.network import Network
from cf_jax.channel.tracks import shadowed_track, walk
from cf_jax.errors import InputError
from cf_jax.models.card import Card
from cf_jax.models.memory import Sight, TimeAttention, blank_memory, sight_of
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import initial_weights, skeleton_of
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training.course import Course, Size, shipped_part

_STEPS = 16
# The weight of the present step and of each later one in the second estimate.
_AHEAD = 0.7 ** np.arange(6, dtype=np.float32)
# How far a UE goes in a step, in shadowing's correlation distances; and the error in its gains.
_STRIDE, _ERROR_DB = (0.05, 3.5), (1.0, 4.0)


class Lesson(NamedTuple):
    """A track as the policy is shown it, and as it is. `true` runs on for a few steps."""

    shown: Network
    true: Network
    placed: Array


def sample(key: PRNGKeyArray, card: Card, size: Size) -> Lesson:
    """UEs at any pace, with exact gains or with noisy and mostly stale ones. Some tracks hide their
    positions, and some have gains that the `System`'s law does not explain."""
    system, (num_ues, num_aps, _) = card.system, size
    keys = iter(jax.random.split(key, 8))
    dice = iter(jax.random.uniform(next(keys), (14,), jnp.float32))

    def between(least: float, most: float) -> Array:
        return least * (most / least) ** next(dice)

    def normal(*shape: int) -> Array:
        return jax.random.normal(next(keys), shape, jnp.float32)

    grid = next(dice) < 0.5
    ap_xy_m = uniform_xy_m(next(keys), system, num_aps)
    ap_xy_m = jnp.where(grid, grid_xy_m(system, num_aps), ap_xy_m)
    ap_xy_m = ap_xy_m if card.ap_xy_m is None else jnp.array(card.ap_xy_m, jnp.float32)
    stride_m = between(*_STRIDE) * system.shadowing_distance_m
    stride_m *= jnp.exp((next(dice) < 0.4) * normal(num_ues).clip(max=1))
    start_m = uniform_xy_m(next(keys), system, num_ues)
    ue_xy_m = walk(next(keys), system, start_m, stride_m, _STEPS + len(_AHEAD))
    odd = next(dice)
    spread = jnp.where(odd < 0.05, 0, jnp.where(odd < 0.25, between(0.5, 2), 1))
    unlike = dataclasses.replace(system, shadowing_db=spread * system.shadowing_db)
    track = shadowed_track(next(keys), unlike, ap_xy_m, ue_xy_m)
    offset_db = (next(dice) < 0.15) * between(2, 10) * normal(1, num_ues, num_aps)
    track = dataclasses.replace(track, gain_db=track.gain_db + offset_db)

    noisy = next(dice) < 0.5
    stale = noisy & (next(dice) < 0.7)
    shown = jax.tree.map(lambda x: jnp.where(stale, x[:_STEPS], x[1 : _STEPS + 1]), track)
    error_db = _ERROR_DB[0] + np.ptp(_ERROR_DB) * next(dice)
    noise_db = noisy * error_db * jax.random.normal(jax.random.fold_in(key, 8), shown.gain_db.shape)
    shown = dataclasses.replace(shown, gain_db=(shown.gain_db + noise_db).astype(jnp.float32))
    return Lesson(shown, jax.tree.map(lambda x: x[1:], track), next(dice) < 0.7)


def estimates_db(
    attention: TimeAttention, system: System, lesson: Lesson
) -> Float[Array, "step 2 ue ap"]:
    """Both estimates of each gain, at each step."""

    def step(memory: Any, network: Network) -> tuple[Any, Array]:
        gain_db, linked, *where = sight_of(system, network)
        sight = Sight(gain_db, linked, *(lesson.placed * each for each in where))
        memory, shift_db = attention(system, memory, sight)
        return memory, network.gain_db[None] + shift_db

    return lax.scan(step, blank_memory(*lesson.shown.gain_db.shape[1:]), lesson.shown)[1]


def error_of(estimate_db: Float[Array, "step 2 ue ap"], lesson: Lesson) -> Float[Array, " 2"]:
    """The mean size of each estimate's error in dB, with more weight on a UE's strong links.

    Unlike a square, it leaves a gain exactly as given when that is most likely right.
    """
    true_db = lesson.true.gain_db
    later = jnp.stack([true_db[n : n + _STEPS] for n in range(len(_AHEAD))], -1)
    wanted_db = jnp.stack(
        [later[..., 0], (later * (_AHEAD / _AHEAD.sum())[None, None, None]).sum(-1)], 1
    )
    weight = jax.nn.softmax(true_db[:_STEPS] / 20, -1)[:, None]
    return (weight * jnp.sqrt((estimate_db - wanted_db) ** 2 + 0.01)).sum(-1).mean((0, 2))


def _loss(card: Card, weights: Weights, key: PRNGKeyArray, lesson: Lesson) -> Array:
    attention = skeleton_of(card).filled(weights).attention
    return error_of(estimates_db(attention, card.system, lesson), lesson).sum()


def _decided(
    card: Card, weights: Weights, key: PRNGKeyArray, size: Size
) -> tuple[Network, Allocation]:
    """A track's last network, and what the model decides from its estimate of the gains."""
    model, lesson = skeleton_of(card).filled(weights), sample(key, card, size)
    gain_db = estimates_db(model.attention, card.system, lesson)[-1, 0]
    shown, true = jax.tree.map(lambda x: x[_STEPS - 1], (lesson.shown, lesson.true))
    return true, model(card.system, dataclasses.replace(shown, gain_db=gain_db))


def _sizes(
    recipe: str, system: System, num_ues: Sequence[int] | None, num_aps: int | None
) -> tuple[Size, ...]:
    if recipe != "default":
        raise InputError(f"edge-temporal has only the default recipe, not {recipe}")
    num_aps = 16 if num_aps is None else num_aps
    num_ues = [min(10, num_aps * system.pilot_symbols)] if num_ues is None else num_ues
    return tuple((count, num_aps, True) for count in num_ues)


def _first_weights(card: Card, key: PRNGKeyArray) -> Weights:
    """With a copy of the shipped `edge`, so that a later release changes nothing."""
    edge = {f"edge/{name}": array for name, array in shipped_part("edge").items()}
    return initial_weights(card, key) | edge


COURSE = Course(
    settings={"steps": 2000, "batch_size": 8, "draws": 1, "learning_rate": 1e-2},
    sizes=_sizes,
    sample=sample,
    loss=_loss,
    decided=_decided,
    first_weights=_first_weights,
    frozen=lambda card: ("edge/",),
)
