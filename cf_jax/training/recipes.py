"""From a model's name and a recipe to a run's configuration, and from that to its task."""

import math
import numbers
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cf_jax.channel import checks
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, MAX_SEED, check_count, check_size
from cf_jax.models.amendments import Amendments, amended
from cf_jax.models.config import Config
from cf_jax.models.family import FAMILIES, OWN, family_of
from cf_jax.models.own import module_fields
from cf_jax.names import DOWNLINK_HEADS, ENCODERS, MODELS, OBJECTIVES, RECIPES
from cf_jax.parts import own_parts, system_record
from cf_jax.system import System
from cf_jax.training import (
    any_system,
    distillation,
    edge,
    local,
    local_moments,
    published,
    supervised,
    temporal,
)
from cf_jax.training.data import Data
from cf_jax.training.sampling import Size
from cf_jax.training.task import Task

_PAPERS = {"default": supervised.TASK, "published": published.TASK}
# The task of each model and revision, by recipe.
_TASKS = {(model, revision): _PAPERS for model in (*ENCODERS, OWN) for revision in (1, 2)} | {
    ("edge", 1): {"default": edge.FIRST_REVISION},
    ("edge", 2): {"default": edge.TASK, "any-system": any_system.TASK},
    ("edge-positions", 1): {"default": edge.FROM_POSITIONS},
    ("edge-local", 1): {"default": local.TASK, "any-system": local_moments.TASK},
    ("edge-temporal", 1): {"default": temporal.TASK},
}
_RECIPE_IS_FOR = {
    "published": "the paper's models",
    "any-system": "edge, from revision 2 on, and edge-local",
}


def task_of(config: Config) -> Task:
    """The task of a run. No channel draws means distillation."""
    return (
        _TASKS[config.model, config.revision][config.recipe] if config.draws else distillation.TASK
    )


def _one_of(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def plan_run(
    model: Any,
    recipe: str,
    system: System,
    seed: int,
    num_ues: Any = None,
    num_aps: int | None = None,
    ap_xy_m: Any = None,
    downlink_head: str = "per-ap",
    start_from: str | None = None,
    objective: str = "max_min",
    amendments: Sequence[str] = (),
    revision: int | None = None,
    data: Data | None = None,
    loss: str | None = None,
    optimizer: str | None = None,
    **changes: Any,
) -> Config:
    """A checked configuration: the task's defaults, except for `changes` that are not `None`."""
    if isinstance(model, str):
        _one_of("model", model, MODELS)
    kind: dict[str, Any] = {"model": model} if isinstance(model, str) else module_fields(model)
    model = kind["model"]
    revision = FAMILIES[model].revision if revision is None else revision
    if str(objective) == "energy_efficiency":
        raise InputError(
            "a model's labels and validation read only the SEs, and energy_efficiency needs the "
            "powers too: train for sum_se, and load the policy with power solver and this objective"
        )
    _one_of("objective", objective, OBJECTIVES)
    _one_of("recipe", recipe, RECIPES)
    _one_of("downlink_head", downlink_head, DOWNLINK_HEADS)
    check_count("seed", seed, MAX_SEED, least=0)
    if (task := _TASKS[model, revision].get(recipe)) is None:
        raise InputError(f"the {recipe} recipe is for {_RECIPE_IS_FOR[recipe]}, not for {model}")
    if task.own_samples and (data or loss):
        raise InputError(f"networks, site and loss cannot be used here: {task.own_samples}")
    amendments = (amendments,) if isinstance(amendments, str) else tuple(amendments)
    _check_paper_options(model, recipe, downlink_head, amendments, loss)
    family, num_ues = family_of(model, recipe), [num_ues] if np.isscalar(num_ues) else num_ues
    if ap_xy_m is not None:
        if data is not None:
            raise InputError(f"ap_xy_m cannot be given with {data.name}, whose APs are their own")
        ap_xy_m = _layout(system, ap_xy_m, num_aps)
        num_aps = len(ap_xy_m)
    if not (sizes := _sizes(task, system, num_ues, num_aps, data)):
        raise InputError("num_ues is empty")
    for ues, aps, placed in sizes:
        check_size(ues, aps, system.antennas)
        if family.keeps_load_limit:
            check_count("num_ues, which L x tau_p bounds,", ues, aps * system.pilot_symbols)
        if family.reads_positions and not placed:
            raise InputError(f"{model} needs AP and UE positions, and the networks have only gains")
        if family.fixed_aps and aps != sizes[0][1]:
            raise InputError(f"{model} is for one L, and the networks have {sizes[0][1]} and {aps}")
    config = Config(
        **kind,
        recipe=recipe,
        system=system,
        seed=int(seed),
        sizes=tuple((int(ues), int(aps), placed) for ues, aps, placed in sizes),
        **({"ap_xy_m": ap_xy_m} if data is None else _data_fields(data)),
        loss=loss,
        optimizer=optimizer,
        downlink_head=downlink_head,
        start_from=start_from,
        objective=objective,
        revision=revision,
        amendments=amendments,
        **task.defaults._asdict(),
    )
    config = _with_settings(config, {name: x for name, x in changes.items() if x is not None})
    task.check(config)
    if family.own or own_parts(system) or data or loss or optimizer:
        return config
    flags = {"num_ues": num_ues, "num_aps": num_aps, "start_from": start_from}
    flags |= {name: getattr(config, name) for name in task.defaults._fields}
    return replace(config, command=_command(config, flags))


def _check_paper_options(
    model: str, recipe: str, downlink_head: str, amendments: tuple[str, ...], loss: str | None
) -> None:
    min_max = downlink_head == "per-ap-min-max"
    if min_max and recipe != "published":
        raise InputError("the downlink head per-ap-min-max is for the published recipe")
    if downlink_head == "per-ue" and FAMILIES[model].own:
        raise InputError("the downlink head per-ue is for the paper's models, not for a module")
    if amendments and recipe != "published":
        raise InputError("amendments are for the published recipe")
    choices = amended(amendments)
    of_model = Amendments(threshold=choices.threshold, mean_attention=choices.mean_attention)
    if loss and (min_max or choices != of_model):
        raise InputError(
            "per-ap-min-max, lambda, mask-gradient and mask-labels change the published loss, "
            f"which the loss {loss} replaces"
        )


def _sizes(
    task: Task, system: System, num_ues: Any, num_aps: int | None, data: Data | None
) -> tuple[Size, ...]:
    if data is None:
        return task.sizes(system, num_ues, num_aps)
    # The task refuses what it cannot be run for, even where the data sets the sizes.
    site_aps = None if data.sizes is not None else data.places[0].shape[1]
    usual = task.sizes(system, num_ues, site_aps)
    sizes = usual if data.sizes is None else data.sizes
    for axis, (name, asked) in enumerate({"num_ues": num_ues, "num_aps": num_aps}.items()):
        found = {size[axis] for size in sizes}
        if asked is not None and set(np.atleast_1d(asked)) != found:
            raise InputError(f"{name} is {asked}, but {sorted(found)} in {data.name}: leave it out")
    return sizes


def _data_fields(data: Data) -> dict[str, Any]:
    """The fields of a config that stand for `data`. The APs are kept if all networks share them."""
    fields: dict[str, Any] = {"data": data.name, "hardware": data.hardware, "ap_xy_m": None}
    if data.fingerprint:
        fields["fingerprints"] = (("networks", data.fingerprint),)
    if data.places[0] is not None:
        centre = np.mean(data.places[0], 1, float, keepdims=True)
        ap_xy_m, ue_xy_m = (xy_m - centre for xy_m in data.places)
        fields["reach_m"] = float(np.ceil(np.abs(ue_xy_m).max()))
        if np.ptp(ap_xy_m, axis=0).max() < 0.01:
            fields["ap_xy_m"] = tuple(map(tuple, ap_xy_m[0].round(3).tolist()))
    return fields


def _with_settings(config: Config, given: dict[str, Any]) -> Config:
    """The user's numbers, checked. From revision 2 on, a run distils wherever it can."""
    obstacle = distillation.obstacle(config)
    if given.get("draws") == 0 and obstacle:
        raise InputError(f"draws must be at least 1: 0 asks for distillation, {obstacle}")
    if not obstacle and given.get("draws", 0 if config.revision > 1 else None) == 0:
        config = replace(config, **distillation.TASK.defaults._asdict())
    for name, most in {"steps": 10**9, "batch_size": 2**16, "draws": MAX_DRAWS}.items():
        value = given.get(name, getattr(config, name))
        check_count(name, value, most, least=int(name != "draws"))
        config = replace(config, **{name: int(value)})
    rate = given.get("learning_rate", config.learning_rate)
    if not isinstance(rate, numbers.Real) or not 0 < float(rate) < math.inf:
        raise InputError(f"learning_rate must be a number above 0; got {rate!r}")
    return replace(config, learning_rate=float(rate))


def _command(config: Config, flags: dict[str, Any]) -> str:
    """The command line that asks for this run."""
    # Each path-loss model has its own defaults.
    default = vars(System(path_loss=config.system.path_loss)) | {"path_loss": System.path_loss}
    radio = {k: v for k, v in system_record(config.system).items() if v != default[k]}
    head = {"model": config.model, "out": "FOLDER", "recipe": config.recipe, "seed": config.seed}
    rare = {
        "objective": None if config.objective == "max_min" else config.objective,
        "amend": config.amendments or None,
        "aps": config.ap_xy_m and "FILE",
        "downlink_head": None if config.downlink_head == "per-ap" else config.downlink_head,
    }
    words = ["cf-jax", "train"]
    for name, value in (head | flags | rare | radio).items():
        if value is not None:
            values = [] if value is True else np.atleast_1d(value).tolist()
            words += ["--" + name.replace("_", "-"), *map(str, values)]
    return shlex.join(words)


def _layout(system: System, ap_xy_m: Any, num_aps: int | None) -> tuple[tuple[float, float], ...]:
    """A user's APs, moved to the middle of the square that training fills with UEs."""
    points = np.asarray(checks.points("ap_xy_m", ap_xy_m), np.float32).astype(float)
    check_size(1, len(points), system.antennas)
    if num_aps not in (None, len(points)):
        raise InputError(f"num_aps is {num_aps}, but the layout has {len(points)} APs")
    span_m = np.ptp(points, axis=0).max()
    if span_m > system.area_m:
        raise InputError(f"the APs span {span_m:.0f} m: raise area_m, which is {system.area_m:g}")
    points += system.area_m / 2 - (points.min(0) + points.max(0)) / 2
    return tuple((x, y) for x, y in points.round(3).tolist())
