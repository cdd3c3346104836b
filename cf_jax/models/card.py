"""A model's card: what it is, how it was trained, and which networks it knows.

A model is a folder with `model.json` (this card) and `weights.npz`. Nothing here imports Flax.
"""

import dataclasses
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.channel.geometry import grid_xy_m, path_gain_db
from cf_jax.channel.network import Network, positions
from cf_jax.errors import InputError, RangeWarning
from cf_jax.names import ENCODERS, MODELS, POLICIES, RECIPES, SHIPPED
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System

FORMAT = 1
CARD_FILE, WEIGHTS_FILE = "model.json", "weights.npz"
# The median UE's best gain over the noise, in dB per mW, in the edge models' training networks.
_BEST_GAIN_DB = (-25.0, 15.0)


@dataclass(frozen=True)
class Card:
    """Everything that fixes a training run. `sizes` lists (K, L, has positions), in turn."""

    model: str
    recipe: str
    system: System
    seed: int
    steps: int
    batch_size: int
    draws: int
    learning_rate: float
    sizes: tuple[tuple[int, int, bool], ...]
    ap_xy_m: tuple[tuple[float, float], ...] | None
    downlink_head: str
    start_from: str | None
    command: str = dataclasses.field(default="", compare=False)

    @property
    def num_aps(self) -> int:
        """The L that an encoder's weights are made for."""
        return self.sizes[0][1]

    @property
    def unseeded(self) -> "Card":
        """The card without its seed, so that runs that differ in nothing else compile once."""
        return dataclasses.replace(self, seed=0)

    def to_json(self) -> str:
        """The text of `model.json`."""
        return json.dumps({"format": FORMAT, **dataclasses.asdict(self)}, indent=1) + "\n"


def model_folder(name_or_folder: str | Path) -> Path:
    """Where a shipped or a trained model is kept."""
    if name_or_folder in SHIPPED:
        return Path(__file__).parent / "weights" / name_or_folder
    if not Path(name_or_folder).is_dir():
        raise InputError(
            f"{str(name_or_folder)!r} is neither a policy ({', '.join(POLICIES)}) nor a folder"
        )
    return Path(name_or_folder)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def read_card(folder: Path) -> Card:
    """The card in `folder`."""
    path = folder / CARD_FILE
    if not path.is_file():
        raise InputError(
            f"{folder} holds no checkpoint from `cf-jax train`: {CARD_FILE} is missing"
        )
    try:
        stored = json.loads(path.read_text("utf-8"))
        version = stored.pop("format")
        if version == FORMAT:
            stored["system"] = System(**stored["system"])
            card = Card(**{name: _frozen(value) for name, value in stored.items()})
            if card.model not in MODELS or card.recipe not in RECIPES or card.num_aps < 1:
                raise ValueError("unknown model, recipe or size")
            return card
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"the checkpoint's {path} is damaged: {error}") from None
    raise InputError(f"{path} has format {version}, and this cf-jax reads {FORMAT}: upgrade cf-jax")


def _warn(message: str) -> None:
    warnings.warn(f"{message}; its allocations may be poor", RangeWarning, stacklevel=4)


def check_system(card: Card, system: System) -> None:
    """Warn if the weights were trained for other physics."""
    # The edge models see many areas and layouts; their range is checked on each network.
    free = () if card.model in ENCODERS else ("area_m", "ap_layout")
    trained = dataclasses.asdict(card.system)
    changes = [
        f"{name}={trained[name]}, not {value}"
        for name, value in dataclasses.asdict(system).items()
        if name not in free and value != trained[name]
    ]
    if changes:
        _warn(f"{card.model} was trained for a System with {'; '.join(changes)}")


def check_fit(card: Card, system: System, network: Network) -> None:
    """Refuse a network that the model cannot read, and warn of one unlike those it knows."""
    if card.model != "edge":
        positions(network, card.model)
    if card.model in ENCODERS:
        _check_layout(card, network)
    else:
        _check_range(card, system, network)


def _check_layout(card: Card, network: Network) -> None:
    num_aps = network.gain_db.shape[1]
    if num_aps != card.num_aps:
        raise InputError(
            f"this {card.model} checkpoint was made for L={card.num_aps} APs and the network has "
            f"{num_aps}: train one for it, or use edge-positions"
        )
    if is_traced(network.ap_xy_m, network.ue_xy_m):
        return
    ap_xy_m, ue_xy_m = np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m)
    shift, area_m = np.zeros(2), card.system.area_m
    if card.ap_xy_m is not None or card.system.ap_layout == "grid":
        known = np.array(card.ap_xy_m or grid_xy_m(card.system, num_aps))
        shift = ap_xy_m.mean(0) - known.mean(0)
        if np.abs(ap_xy_m - shift - known).max() > 0.01 * area_m:
            return _warn(f"{card.model} was trained for another AP layout, or order of APs")
    if np.abs(ue_xy_m - shift - area_m / 2).max() > 0.55 * area_m:
        _warn(f"{card.model} was trained for UEs within a square of {area_m:g} m")


def _check_range(card: Card, system: System, network: Network) -> None:
    outside = []
    for axis, name in enumerate(("UEs", "APs")):
        counts, count = [size[axis] for size in card.sizes], network.gain_db.shape[axis]
        if not min(counts) <= count <= max(counts):
            outside.append(f"{min(counts)} to {max(counts)} {name}, not {count}")
    if not is_traced(network):
        gain_db = np.asarray(network.gain_db)
        if card.model != "edge":
            gain_db = path_gain_db(system, np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m))
        best = np.median(gain_db.max(1))
        least, most = (bound + system.noise_dbm for bound in _BEST_GAIN_DB)
        if not least <= best <= most:
            outside.append(f"a median best gain of {least:g} to {most:g} dB, not {best:.0f}")
    if outside:
        _warn(f"{card.model} is outside its range: it was trained on {'; '.join(outside)}")
