"""Reading users' networks and writing results. `docs/files.md` describes the formats."""

from cf_jax.files.folder import check_destination
from cf_jax.files.reading import read_ap_positions, read_setups
from cf_jax.files.records import Outcome, SavedResults, Setup
from cf_jax.files.results import read_results, write_results

__all__ = [
    "Outcome",
    "SavedResults",
    "Setup",
    "check_destination",
    "read_ap_positions",
    "read_results",
    "read_setups",
    "write_results",
]
