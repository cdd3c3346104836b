"""Reading users' networks and writing results. docs/reference/ describes the formats.

`formats/` turns bytes into tables and variables, `networks/` says what they mean, and `results/`
writes.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cf_jax.atomic import write_atomically
from cf_jax.files.formats.columns import Columns
from cf_jax.files.networks import read_ap_positions, read_setups
from cf_jax.files.networks.survey import read_survey
from cf_jax.files.networks.tracks import read_track
from cf_jax.files.origin import Origin
from cf_jax.files.plans.columns import Requirements, read_requirements
from cf_jax.files.records import Outcome, SavedResults, Setup, Survey, Track
from cf_jax.files.results import read_results, write_results
from cf_jax.files.results.data_set import check_data_set_path, write_data_set
from cf_jax.files.results.folder import check_destination
from cf_jax.files.results.tracks import read_track_results, track_steps, write_track_results

if TYPE_CHECKING:
    from cf_jax.files.plans.folder import SavedPlan, read_plan, write_plan

__all__ = [
    "Columns",
    "Origin",
    "Outcome",
    "Requirements",
    "SavedPlan",
    "SavedResults",
    "Setup",
    "Survey",
    "Track",
    "check_data_set_path",
    "check_destination",
    "read_ap_positions",
    "read_plan",
    "read_requirements",
    "read_results",
    "read_setups",
    "read_survey",
    "read_track",
    "read_track_results",
    "track_steps",
    "write_atomically",
    "write_data_set",
    "write_plan",
    "write_results",
    "write_track_results",
]


def __getattr__(name: str) -> Any:
    # The planner's imports would slow down every other read.
    if name in __all__:
        return getattr(importlib.import_module("cf_jax.files.plans.folder"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
