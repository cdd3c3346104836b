"""A model's card: what it is, and how it was trained.

A model is a folder with `model.json` (this card) and `weights.npz`. Nothing here imports Flax.
"""

import dataclasses
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cf_jax.channel.geometry import grid_xy_m, path_gain_db
from cf_jax.channel.network import Network, positions
from cf_jax.errors import InputError, RangeWarning
from cf_jax.models import any_system
from cf_jax.models.local_access import check_operation
from cf_jax.names import DISTRIBUTED_ONLY, ENCODERS, MODELS, OBJECTIVES, POLICIES, RECIPES, SHIPPED
from cf_jax.numerics.tracing import is_traced
from cf_jax.parts import own_parts, system_from_record, system_record
from cf_jax.system import System

# Older formats have fewer fields, here and in `System`; the others' defaults are what they meant.
FORMAT = 3
# The revision that a new run of each model takes, if not 1. Every earlier one still loads.
REVISIONS: dict[str, int] = dict.fromkeys(("edge", *ENCODERS), 2)
CARD_FILE, WEIGHTS_FILE = "model.json", "weights.npz"
# The `model` of a card whose module is the user's.
OWN = "own"
# The median UE's best gain over the noise, in dB per mW, in the edge models' training networks.
_BEST_GAIN_DB = (-25.0, 15.0)
# These change how SE is reported, and no decision.
_REPORTING = ("uplink_bound", "coherence_symbols", "uplink_symbols", "downlink_symbols")


@dataclass(frozen=True)
class Card:
    """Everything that fixes a training run. `sizes` lists (K, L, has positions), in turn.

    For a user's module, `model` is `"own"`, `module` is its class's name and `arrays` lists the
    name and shape of each of its arrays. `revision` says which design of the model the weights are
    for, and `amendments` lists changes to the published recipe. A card is a pytree of its `system`.
    """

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
    command: str = field(default="", compare=False)
    objective: str = "max_min"
    module: str | None = None
    arrays: tuple[tuple[str, tuple[int, ...]], ...] | None = None
    # The user's module without its arrays, once it has been handed over. Never stored.
    skeleton: Any = field(default=None, repr=False)
    revision: int = 1
    amendments: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What messages call the model."""
        return self.module or self.model

    @property
    def num_aps(self) -> int:
        """The L that an encoder's weights are made for."""
        return self.sizes[0][1]

    @property
    def is_edge(self) -> bool:
        """Whether it is an edge model, which is trained on varied layouts."""
        return self.model not in (*ENCODERS, OWN)

    @property
    def any_area(self) -> bool:
        """Whether it was trained on all the usual spacings of APs, whatever `area_m` was."""
        return self.is_edge and self.system.path_loss == "log_distance"

    @property
    def any_system(self) -> bool:
        """Whether it predicts SINRs with weights from the any-system recipe."""
        return self.recipe == "any-system" or self.model in ("edge-local", "edge-temporal")

    @property
    def keeps_cap(self) -> bool:
        """Whether it is known to give every UE an AP, and no AP more than tau_p UEs."""
        return self.recipe != "published" and self.model not in (OWN, "edge-local")

    @property
    def unseeded(self) -> "Card":
        """The card without what no step reads, so that runs that differ in that compile once."""
        return dataclasses.replace(self, seed=0, command="", start_from=None)

    def record(self) -> dict[str, Any]:
        """The card as `model.json` holds it."""
        stored = {name: value for name, value in vars(self).items() if name != "skeleton"}
        return {"format": FORMAT, **stored, "system": system_record(self.system)}

    def to_json(self) -> str:
        """The text of `model.json`."""
        return json.dumps(self.record(), indent=1) + "\n"


jax.tree_util.register_dataclass(
    Card, ["system"], [spec.name for spec in dataclasses.fields(Card) if spec.name != "system"]
)


def model_folder(name_or_folder: str | Path) -> Path:
    """Where a shipped or a trained model is kept."""
    if name_or_folder in (*SHIPPED, *DISTRIBUTED_ONLY, "edge-temporal"):
        return Path(__file__).parent / "weights" / name_or_folder
    folder = Path(name_or_folder).expanduser()
    if not folder.is_dir():
        known = ", ".join(POLICIES + DISTRIBUTED_ONLY)
        raise InputError(f"{str(name_or_folder)!r} is neither a policy ({known}) nor a folder")
    return folder


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def read_card(name_or_folder: str | Path) -> Card:
    """The card of a shipped model, or of a folder that `train` wrote."""
    folder = model_folder(name_or_folder)
    path = folder / CARD_FILE
    if not path.is_file():
        raise InputError(
            f"{folder} holds no checkpoint from `cf-jax train`: {CARD_FILE} is missing"
        )
    content = path.read_bytes()
    try:
        stored = json.loads(content)
        version = stored.pop("format")
        if version in range(1, FORMAT + 1):
            stored["system"] = system_from_record(stored["system"])
            card = Card(**{name: _frozen(value) for name, value in stored.items()}, skeleton=None)
            if card.model not in (*MODELS, OWN) or card.recipe not in RECIPES or card.num_aps < 1:
                raise ValueError("unknown model, recipe or size")
            if card.objective not in OBJECTIVES:
                raise ValueError("unknown objective")
            if card.revision not in range(1, REVISIONS.get(card.model, 1) + 1):
                raise ValueError(f"unknown revision {card.revision}; a newer cf-jax may read it")
            if card.model == OWN and not (card.module and dict(card.arrays or ())):
                raise ValueError("it does not describe its module")
            return card
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"the checkpoint's {path} is damaged: {error}") from None
    raise InputError(
        f"{path} has format {version}, and this cf-jax reads 1 to {FORMAT}: upgrade cf-jax"
    )


def _warn(message: str) -> None:
    warnings.warn(f"{message}; its allocations may be poor", RangeWarning, stacklevel=4)


def check_system(card: Card, system: System, objective: str = "max_min") -> None:
    """Ask for the user's functions that the weights were trained with, and warn if they were
    trained for other physics or another objective. Traced numbers cannot be compared."""
    for name, function in own_parts(card.system).items():
        if name not in own_parts(system):
            raise InputError(
                f"{card.name} was trained with the user's own {name} {function}, and functions are "
                f"not stored: hand it back from Python, as in System({name}={function})"
            )
    if card.model == "edge-local":
        check_operation(system)
    if card.any_system:
        if cause := any_system.weak_setting(system):
            _warn(f"{card.name} is weak with {cause}")
    elif changes := _changes(card, system):
        _warn(f"{card.name} was trained for a System with {'; '.join(changes)}")
    if objective != card.objective:
        _warn(f"{card.name} was trained for the objective {card.objective}, not {objective}")


def _changes(card: Card, system: System) -> list[str]:
    # The edge models see many areas and layouts; their range is checked on each network.
    free = [*_REPORTING, *["ap_layout"] * card.is_edge, *["area_m"] * card.any_area]
    trained, given = (system_record(each) | own_parts(each) for each in (card.system, system))
    # A direction that had no data was not trained.
    free = [name for name in free if trained[name] != 0]
    return [
        f"{name}={trained[name]}, not {value}"
        for name, value in given.items()
        if name not in free and not is_traced(value) and not _same(value, trained[name])
    ]


def _same(value: Any, trained: Any) -> bool:
    # A System that has been through `jit` holds its numbers in float32.
    return value == trained if isinstance(trained, str) else np.allclose(value, trained, 1e-6, 0)


def check_fit(card: Card, system: System, network: Network) -> None:
    """Refuse a network that the model cannot read, and warn of one unlike those it knows."""
    if card.model in (*ENCODERS, "edge-positions"):
        positions(network, card.model)
    if card.model in ENCODERS:
        _check_layout(card, network)
    elif card.any_system:
        if cause := any_system.weak_network(system, network):
            _warn(f"{card.name} is weak with {cause}")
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
    if card.any_area and not is_traced(system, network):
        gain_db = np.asarray(network.gain_db)
        if card.model == "edge-positions":
            places = network.ap_xy_m, network.ue_xy_m, network.ap_height_m, network.ue_height_m
            with jax.ensure_compile_time_eval():
                gain_db = np.asarray(path_gain_db(system, *jax.tree.map(np.asarray, places)))
        best = np.median(gain_db.max(1))
        least, most = (bound + system.noise_dbm for bound in _BEST_GAIN_DB)
        if not least <= best <= most:
            outside.append(f"a median best gain of {least:g} to {most:g} dB, not {best:.0f}")
    if outside:
        _warn(f"{card.name} is outside its range: it was trained on {'; '.join(outside)}")
