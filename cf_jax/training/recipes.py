"""The two recipes, as the card of a run."""

import dataclasses
import math
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from cf_jax.channel import checks
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, MAX_SEED, check_count, check_size
from cf_jax.models.card import OWN, REVISIONS, Card
from cf_jax.models.own import described
from cf_jax.names import DOWNLINK_HEADS, MODELS, OBJECTIVES, RECIPES
from cf_jax.parts import own_parts, system_record
from cf_jax.system import System
from cf_jax.training import teacher
from cf_jax.training.course import course_of

# The paper's data set: this many networks at each K, seen once an epoch.
PUBLISHED_NETWORKS = 8000

_PUBLISHED = {"steps": 5000, "batch_size": 64, "draws": 32, "learning_rate": 1e-3}
_ENCODER = {"steps": 1500, "batch_size": 8, "draws": 32, "learning_rate": 1e-3}
# With no draws the labels are the teacher's, and a step is far cheaper.
_TAUGHT = {"steps": 20000, "batch_size": 2, "draws": 0, "learning_rate": 2e-3}
# From gains, the noise of the draws limits what is learned; from positions, shadowing does.
_EDGE = {
    "edge": {"steps": 1800, "batch_size": 4, "draws": 160, "learning_rate": 2e-3},
    "edge-positions": {"steps": 2400, "batch_size": 4, "draws": 32, "learning_rate": 2e-3},
}
_EDGE_SIZES = ((40, 16), (10, 16), (20, 16), (5, 9), (40, 16), (10, 16), (20, 16), (48, 36))
_GAINS_ONLY_SIZE = (24, 20)


def _one_of(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def usual_sizes(
    model: str, recipe: str, system: System, num_ues: Sequence[int] | None, num_aps: int | None
) -> tuple[tuple[int, int, bool], ...]:
    if model in _EDGE and num_ues is None and num_aps is None:
        sizes = tuple((*size, True) for size in _EDGE_SIZES)
        # A line of sight needs a direction, which gains alone do not give.
        gains_only = model == "edge" and system.fading != "rician"
        return (*sizes, (*_GAINS_ONLY_SIZE, False)) if gains_only else sizes
    num_aps = 16 if num_aps is None else num_aps
    if num_ues is None:
        loads = (0.625, 1.25, 2.5)
        num_ues = (5, 10) if recipe == "published" else [math.ceil(x * num_aps) for x in loads]
    return tuple((count, num_aps, True) for count in num_ues)


def plan_run(
    model: Any,
    recipe: str,
    system: System,
    seed: int,
    num_ues: Sequence[int] | None = None,
    num_aps: int | None = None,
    ap_xy_m: Any = None,
    downlink_head: str = "per-ap",
    start_from: str | None = None,
    objective: str = "max_min",
    amendments: Sequence[str] = (),
    revision: int | None = None,
    **changes: Any,
) -> Card:
    """A checked card: the recipe's own settings, except for `changes` that are not `None`."""
    if isinstance(model, str):
        _one_of("model", model, MODELS)
    kind: dict[str, Any] = {"model": model} if isinstance(model, str) else described(model)
    model = kind["model"]
    revision = REVISIONS.get(model, 1) if revision is None else revision
    course = course_of(model, revision)
    _one_of("objective", objective, OBJECTIVES)
    _one_of("recipe", recipe, RECIPES)
    _one_of("downlink_head", downlink_head, DOWNLINK_HEADS)
    if downlink_head == "per-ap-min-max" and recipe != "published":
        raise InputError("the downlink head per-ap-min-max is for the published recipe")
    if recipe == "any-system" and (model, revision) not in (("edge", 2), ("edge-local", 1)):
        raise InputError("the any-system recipe is for edge, from revision 2 on, and edge-local")
    amendments = (amendments,) if isinstance(amendments, str) else tuple(amendments)
    if amendments and recipe != "published":
        raise InputError("amendments are for the published recipe")
    if recipe == "published" and (course or model in _EDGE):
        raise InputError(f"the published recipe is for the paper's models, and {model} is not one")
    if downlink_head == "per-ue" and model == OWN:
        raise InputError("the downlink head per-ue is for the paper's models, not for a module")
    if ap_xy_m is not None:
        ap_xy_m = _layout(system, ap_xy_m, num_aps)
        num_aps = len(ap_xy_m)
    asked = recipe, system, num_ues, num_aps
    sizes = course.sizes(*asked) if course else usual_sizes(model, *asked)
    if not sizes:
        raise InputError("num_ues is empty")
    for ues, aps, _ in sizes:
        check_size(ues, aps, system.antennas)
        if recipe == "default" and model != OWN:
            check_count("num_ues, which L x tau_p bounds,", ues, aps * system.pilot_symbols)
    own = _PUBLISHED if recipe == "published" else _EDGE.get(model, _ENCODER)
    given = {name: value for name, value in changes.items() if value is not None}
    obstacle = teacher.obstacle(model, recipe, system, sizes, objective)
    if given.get("draws") == 0 and obstacle:
        raise InputError(f"draws must be at least 1: 0 asks for the teacher's labels, {obstacle}")
    if taught := not obstacle and given.get("draws", 0 if revision > 1 else None) == 0:
        own = _TAUGHT
    settings: dict[str, Any] = (course.settings if course else own) | given
    check_count("seed", seed, MAX_SEED, least=0)
    for name, most in {"steps": 10**9, "batch_size": 2**16, "draws": MAX_DRAWS}.items():
        check_count(name, settings[name], most, least=int(not taught or name != "draws"))
        settings[name] = int(settings[name])
    if not 0 < settings["learning_rate"] < math.inf:
        raise InputError(f"learning_rate must be above 0; got {settings['learning_rate']}")
    card = Card(
        **kind,
        recipe=recipe,
        system=system,
        seed=int(seed),
        sizes=tuple((int(ues), int(aps), placed) for ues, aps, placed in sizes),
        ap_xy_m=ap_xy_m,
        downlink_head=downlink_head,
        start_from=start_from,
        objective=objective,
        revision=revision,
        amendments=amendments,
        **settings,
    )
    if model == OWN or own_parts(system):
        return card
    flags = {"num_ues": num_ues, "num_aps": num_aps, "start_from": start_from} | settings
    return dataclasses.replace(card, command=_command(card, flags))


def _command(card: Card, flags: dict[str, Any]) -> str:
    """The command line that asks for this run."""
    # Each law has its own defaults.
    default = vars(System(path_loss=card.system.path_loss)) | {"path_loss": System.path_loss}
    radio = {k: v for k, v in system_record(card.system).items() if v != default[k]}
    head = {"model": card.model, "out": "FOLDER", "recipe": card.recipe, "seed": card.seed}
    rare = {
        "objective": None if card.objective == "max_min" else card.objective,
        "amend": card.amendments or None,
        "aps": card.ap_xy_m and "FILE",
        "downlink_head": None if card.downlink_head == "per-ap" else card.downlink_head,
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
