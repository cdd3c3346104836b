"""A model's configuration: what it is, and how it was trained.

A model is a folder with `model.json` (this config) and `weights.npz`. Nothing here imports Flax.
"""

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from cf_jax.errors import InputError
from cf_jax.models.family import FAMILIES, Family, family_of
from cf_jax.names import DISTRIBUTED_ONLY, OBJECTIVES, POLICIES, RECIPES, SHIPPED
from cf_jax.parts import system_from_record, system_record
from cf_jax.system import System

# Older formats have fewer fields, here and in `System`; the others' defaults are what they meant.
FORMAT = 4
CONFIG_FILE, WEIGHTS_FILE = "model.json", "weights.npz"


@dataclass(frozen=True)
class Config:
    """Everything that fixes a training run. `sizes` lists (K, L, has positions), in turn.

    For a user's module, `model` is `"own"`, `module` is its class's name and `arrays` lists the
    name and shape of each of its arrays. `revision` says which design of the model the weights are
    for, and `amendments` lists changes to the published recipe. It is a pytree of its `system`.

    `data`, `loss` and `optimizer` name the user's own, and `fingerprints` holds a few of their
    outputs, by which a run that resumes tells them from others. With `data`, the UEs were within
    `reach_m` of the APs' centre in x and y, and `hardware` names the networks' own budgets,
    antennas and Doppler shifts, if they had any.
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
    data: str | None = None
    reach_m: float | None = None
    hardware: tuple[str, ...] = ()
    loss: str | None = None
    optimizer: str | None = None
    fingerprints: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @property
    def name(self) -> str:
        """What messages call the model."""
        return self.module or self.model

    @property
    def num_aps(self) -> int:
        """The L that an encoder's weights are made for."""
        return self.sizes[0][1]

    @property
    def family(self) -> Family:
        """What the model reads and promises."""
        return family_of(self.model, self.recipe)

    @property
    def any_area(self) -> bool:
        """Whether it was trained on all the usual spacings of APs, whatever `area_m` was."""
        return self.family.varied_layouts and self.system.path_loss == "log_distance"

    @property
    def unseeded(self) -> "Config":
        """The config without what no step reads, so that runs that differ in that compile once."""
        return dataclasses.replace(self, seed=0, command="", start_from=None, fingerprints=())

    def record(self) -> dict[str, Any]:
        """The config as `model.json` holds it."""
        stored = {name: value for name, value in vars(self).items() if name != "skeleton"}
        return {"format": FORMAT, **stored, "system": system_record(self.system)}

    def to_json(self) -> str:
        """The text of `model.json`."""
        return json.dumps(self.record(), indent=1) + "\n"


jax.tree_util.register_dataclass(
    Config, ["system"], [spec.name for spec in dataclasses.fields(Config) if spec.name != "system"]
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


def read_card(name_or_folder: str | Path) -> Config:
    """A model's configuration, from its `model.json`.

    Args:
        name_or_folder: A shipped model's name, or a folder that `train` wrote.

    Returns:
        The file's fields as attributes, such as `model`, `system`, `objective` and `command`.

    Example:
        >>> read_card("cosformer").num_aps
        16
    """
    folder = model_folder(name_or_folder)
    path = folder / CONFIG_FILE
    if not path.is_file():
        raise InputError(
            f"{folder} holds no checkpoint from `cf-jax train`: {CONFIG_FILE} is missing"
        )
    content = path.read_bytes()
    try:
        stored = json.loads(content)
        version = stored.pop("format")
        if version in range(1, FORMAT + 1):
            stored["system"] = system_from_record(stored["system"])
            config = Config(
                **{name: _frozen(value) for name, value in stored.items()}, skeleton=None
            )
            if config.model not in FAMILIES or config.recipe not in RECIPES or config.num_aps < 1:
                raise ValueError("unknown model, recipe or size")
            if config.objective not in OBJECTIVES:
                raise ValueError("unknown objective")
            if config.revision not in range(1, config.family.revision + 1):
                raise ValueError(f"unknown revision {config.revision}; a newer cf-jax may read it")
            if config.family.own and not (config.module and dict(config.arrays or ())):
                raise ValueError("it does not describe its module")
            return config
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"the checkpoint's {path} is damaged: {error}") from None
    raise InputError(
        f"{path} has format {version}, and this cf-jax reads 1 to {FORMAT}: upgrade cf-jax"
    )
