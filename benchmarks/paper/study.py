"""What the experiments share: their sizes, the trained models and the scores."""

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cf_jax as cf
from benchmarks.measure import make_room
from benchmarks.memo import Case, Entry, Table, scores
from benchmarks.wrappers import Policy
from cf_jax.models import read_card

_PAPERS_SAMPLES = 20 * 16_000
SEEDS, DRAWS = (0, 1, 2), 256
SYSTEMS = {"published": cf.System.paper(), "default": cf.System()}
TITLES = {"published": "Published recipe, System.paper()", "default": "Default recipe, System()"}


@dataclass(frozen=True)
class Budget:
    """The size of a study. Comparisons of models and of readings take the `few` and the `short`."""

    num_ues: tuple[int, ...]
    networks: int
    few_ues: tuple[int, ...]
    few_networks: int
    published: dict[str, Any]
    short: dict[str, Any]
    every_reading: bool


FULL = Budget(
    num_ues=(5, 10, 20, 40),
    networks=32,
    few_ues=(10, 20, 40),
    few_networks=16,
    published={},
    short={"steps": 1000, "batch_size": 8, "draws": 16, "num_ues": (10,)},
    every_reading=True,
)
_QUICK_RUN = {"steps": 10, "batch_size": 16, "num_ues": (10,)}
QUICK = Budget((10, 20), 8, (10, 20), 4, _QUICK_RUN, _QUICK_RUN, every_reading=False)


class Model(NamedTuple):
    """Trained weights, by a name or folder that `load_policy` takes, and how far they trained."""

    source: str | Path
    size: str


class Study:
    """Trains and scores on demand, and keeps both in `folder`."""

    def __init__(self, folder: Path, budget: Budget) -> None:
        self.folder, self.budget = folder, budget

    def main_model(self, recipe: str) -> Model:
        """The published recipe at the study's full size, or the shipped default one."""
        if recipe == "default":
            return Model("cosformer", "the shipped weights")
        return self._trained("cosformer", 0, self.budget.published)

    def short_model(self, model: str, seed: int = 0, reading: str = "", **changes: Any) -> Model:
        """A published run on the budget of the comparisons. `reading` names its `changes`."""
        return self._trained(model, seed, self.budget.short | changes, reading)

    def _trained(self, model: str, seed: int, settings: dict[str, Any], reading: str = "") -> Model:
        recipe = "published"
        name = [recipe, model, reading, f"seed{seed}", f"{settings.get('steps', 'all')}steps"]
        folder = self.folder / "runs" / "-".join(filter(None, name))
        settings = {"system": SYSTEMS[recipe], "recipe": recipe, "seed": seed} | settings
        make_room()
        cf.train(folder, model, **settings)
        return Model(folder, size_of(read_card(folder)))

    def scores(self, system: cf.System, num_ues: int, entry: Entry, few: bool = False) -> Table:
        """The entry's rows. Every system sees the same UEs and shadowing."""
        networks = self.budget.few_networks if few else self.budget.networks
        return scores(self.folder, case(system, num_ues), entry, networks)


def case(system: cf.System, num_ues: int) -> Case:
    """The paper's 16 APs, and the study's draws."""
    return Case(system, num_ues, draws=DRAWS, score_draws=DRAWS)


def size_of(card: Any) -> str:
    """How a run compares with the paper's, for the title of a picture."""
    samples = card.steps * card.batch_size
    if samples == _PAPERS_SAMPLES:
        return "the paper's full size"
    return f"smaller than the paper: {samples:,} of its {_PAPERS_SAMPLES:,} samples"


def policy(source: str | Path, system: cf.System, draws: int = DRAWS) -> Policy:
    """A policy, perhaps on purpose under other physics than it was trained for."""
    with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
        return cf.load_policy(source, system, draws=draws)


def model_entry(model: Model, system: cf.System) -> Entry:
    """Predicted UC-CF, Optimal UC-CF, and equal power on the same clusters."""
    return Entry("cosformer", policy(model.source, system), ("own", "solver", "equal"))


@functools.cache
def baselines(system: cf.System) -> tuple[Entry, ...]:
    """Optimal CF and DCC, each with equal power too."""
    return tuple(Entry(name, policy(name, system), ("own", "equal")) for name in ("all-aps", "dcc"))
