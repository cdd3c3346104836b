"""Distillation of the shipped `edge-positions` into the paper's models.

It reads what they read, so its powers are labels with neither channel draws nor hidden shadowing.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.network import Network, positions
from cf_jax.models.config import Config, read_card
from cf_jax.models.store import Weights, propose
from cf_jax.parts import system_record
from cf_jax.training.sampling import SPACING_M
from cf_jax.training.supervised import MASK_WEIGHT, both_directions, mask_error
from cf_jax.training.task import NEAR_TIE, Settings, Task, shipped_weights

_NAME = "edge-positions"
# It saw many areas and layouts, and the rest change no decision.
_FREE = ("area_m", "ap_layout", "uplink_bound", "coherence_symbols", "bandwidth_hz")
_DATA = ("uplink_symbols", "downlink_symbols")


def obstacle(config: Config) -> str | None:
    """Why this run cannot be a distillation, as the end of a sentence; `None` if it can."""
    if not config.family.fixed_aps or config.recipe != "default":
        return "which is for the paper's models under the default recipe"
    if config.data or config.loss:
        return "which takes neither your networks, a site nor a loss"
    source, but = read_card(_NAME), f"but {_NAME} was trained for"
    known, asked = (system_record(x.system) | {"objective": x.objective} for x in (source, config))
    for name, value in asked.items():
        if name not in (*_FREE, *_DATA) and value != known[name]:
            return f"{but} {name}={known[name]}, not {value}"
    if not all(asked[name] for name in _DATA):
        return f"{but} data on both links"
    for axis, name in enumerate(("UEs", "APs")):
        least, *_, most = sorted(size[axis] for size in source.sizes)
        if outside := [size[axis] for size in config.sizes if not least <= size[axis] <= most]:
            return f"{but} {least} to {most} {name}, not {outside[0]}"
    (least, most), spacing_m = SPACING_M, config.system.area_m / math.sqrt(config.num_aps)
    if not least <= spacing_m <= most:
        return f"{but} APs {least:g} to {most:g} m apart, not {spacing_m:.0f}"
    return None


def _mirror_images(config: Config, network: Network) -> Float[Array, "image ue 2"]:
    """The UEs' positions, and then those that have the same labels, which cost most of a step.

    A full grid is its own mirror image in x and in y. Not in a diagonal: the arrays lie along y.
    """
    ue_xy_m, num_aps = positions(network, config.model)[1][None], config.num_aps
    on_grid = config.ap_xy_m is None and config.system.ap_layout == "grid"
    if not on_grid or num_aps % round(math.sqrt(num_aps)):
        return ue_xy_m
    flipped = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)[:, None]
    return jnp.where(flipped, config.system.area_m - ue_xy_m, ue_xy_m)


def _shortfall(power: Array, label: Array) -> Array:
    """0 if `power` is in proportion to `label`. Otherwise it is the log of the mean rise in what
    UEs send, times the mean fall: what they would lose, each against the others' interference."""
    ratio = power / label
    return jnp.log(ratio.mean() * (1 / ratio).mean())


def _loss(config: Config, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    labels = propose(read_card(_NAME), shipped_weights(_NAME), config.system, network).allocation

    def errors(ue_xy_m: Array) -> tuple[Array, Array | None]:
        own, logits = propose(config, weights, config.system, replace(network, ue_xy_m=ue_xy_m))
        uplink = _shortfall(own.uplink_mw, labels.uplink_mw)
        downlink = _shortfall(own.downlink_mw, labels.downlink_mw)
        return both_directions(config.system, uplink, downlink), logits

    of_powers, logits = jax.vmap(errors)(_mirror_images(config, network))
    assert logits is not None
    return of_powers.mean() + MASK_WEIGHT * mask_error(config.system, network, logits[0])


TASK = Task(Settings(20000, 2, 0, 2e-3), _loss, tolerance=NEAR_TIE)
