"""The shipped `edge-positions` as a teacher of the paper's models.

It reads what they read, so its powers are labels with neither channel draws nor hidden shadowing.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cf_jax.channel.network import Network, positions
from cf_jax.models.card import Card, model_folder, read_card
from cf_jax.models.store import Weights, propose, read_weights
from cf_jax.names import ENCODERS
from cf_jax.parts import system_record
from cf_jax.system import System
from cf_jax.training.course import Size

_NAME = "edge-positions"
# It saw many areas and layouts, and the rest change no decision.
_FREE = ("area_m", "ap_layout", "uplink_bound", "coherence_symbols")
_DATA = ("uplink_symbols", "downlink_symbols")
# The side of the square that each AP had to itself.
_SPACING_M = (60.0, 200.0)


@functools.cache
def _teacher() -> tuple[Card, Weights]:
    card = read_card(_NAME)
    return card, read_weights(model_folder(_NAME), card)


def obstacle(
    model: str, recipe: str, system: System, sizes: Sequence[Size], objective: str
) -> str | None:
    """Why the teacher cannot teach this run, as the end of a sentence; `None` if it can."""
    if model not in ENCODERS or recipe != "default":
        return "which are for the paper's models under the default recipe"
    card, but = read_card(_NAME), f"but {_NAME} was trained for"
    known, asked = (
        system_record(x) | {"objective": y}
        for x, y in ((card.system, card.objective), (system, objective))
    )
    for name, value in asked.items():
        if name not in (*_FREE, *_DATA) and value != known[name]:
            return f"{but} {name}={known[name]}, not {value}"
    if not all(asked[name] for name in _DATA):
        return f"{but} data on both links"
    for axis, name in enumerate(("UEs", "APs")):
        least, *_, most = sorted(size[axis] for size in card.sizes)
        if outside := [size[axis] for size in sizes if not least <= size[axis] <= most]:
            return f"{but} {least} to {most} {name}, not {outside[0]}"
    (least, most), spacing_m = _SPACING_M, system.area_m / math.sqrt(sizes[0][1])
    if not least <= spacing_m <= most:
        return f"{but} APs {least:g} to {most:g} m apart, not {spacing_m:.0f}"
    return None


def powers(system: System, network: Network) -> tuple[Float[Array, " ue"], Float[Array, " ue"]]:
    """The teacher's uplink and downlink powers."""
    allocation = propose(*_teacher(), system, network).allocation
    return allocation.uplink_mw, allocation.downlink_mw


def mirror_images(card: Card, network: Network) -> Float[Array, "image ue 2"]:
    """The UEs' positions, and then those that have the same labels, which cost most of a step.

    A full grid is its own mirror image in x and in y. Not in a diagonal: the arrays lie along y.
    """
    ue_xy_m, num_aps = positions(network, card.model)[1][None], card.num_aps
    on_grid = card.ap_xy_m is None and card.system.ap_layout == "grid"
    if not on_grid or num_aps % round(math.sqrt(num_aps)):
        return ue_xy_m
    flipped = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)[:, None]
    return jnp.where(flipped, card.system.area_m - ue_xy_m, ue_xy_m)
