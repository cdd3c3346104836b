"""Writing results as tables, arrays and a picture, and opening them again."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.files.records import RESULTS_FORMAT, Outcome, SavedResults
from cf_jax.files.results import stored
from cf_jax.files.results.saving import saved, saving
from cf_jax.files.results.tables import tables_of
from cf_jax.system import System


def write_results(
    folder: str | PathLike[str],
    system: System,
    outcomes: Sequence[Outcome],
    settings: Mapping[str, Any],
) -> None:
    """Write tables, `.npz`, `.mat`, a picture, and `system` and `settings` as JSON.

    Earlier results in `folder` are replaced all at once, or kept if anything fails. No other
    file is touched.

    Args:
        folder: Made if need be.
        system: The radio. Its bandwidth turns each SE into Mb/s.
        outcomes: One for each setup, all with the same UEs and APs.
        settings: Anything else to record, ready for JSON.

    Example:
        >>> write_results("results", system, [outcome], {"policy": "edge"})  # doctest: +SKIP
    """
    arrays = stored.stacked(system, outcomes)
    shaped = {name: array if len(outcomes) > 1 else array[0] for name, array in arrays.items()}
    setup = outcomes[0].setup
    tables = tables_of(arrays, setup)
    with saving(folder, RESULTS_FORMAT, system, settings, setup, shaped, tables) as new:
        _draw(new / "allocation.png", outcomes[0], arrays, system.bandwidth_hz)


def read_results(folder: str | PathLike[str]) -> SavedResults:
    """Open what `write_results` wrote, in this version or an earlier one.

    Args:
        folder: The folder of results.

    Returns:
        Its `system`, `outcomes` and `settings`.

    Example:
        >>> read_results("results").outcomes[0].result.uplink_se  # doctest: +SKIP
    """
    system, outcomes, settings = saved(folder, RESULTS_FORMAT, stored.outcomes_from)
    return SavedResults(system, outcomes, settings)


def _draw(
    path: Path, first: Outcome, arrays: Mapping[str, np.ndarray], bandwidth_hz: float
) -> None:
    from matplotlib.figure import Figure

    from cf_jax import plots

    # A bare Figure needs no display and leaves pyplot alone.
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    setup, count = first.setup, len(arrays["serves"])
    plots.cluster_map(setup.network, first.allocation, ue=setup.ue, ap=setup.ap, ax=left)
    plots.se_distribution({link: arrays[f"{link}_se"] for link in ("uplink", "downlink")}, ax=right)
    mhz = bandwidth_hz / 1e6
    rate = right.secondary_xaxis("top", functions=(lambda se: se * mhz, lambda mbps: mbps / mhz))
    rate.set_xlabel(f"Rate in {mhz:g} MHz (Mb/s)")
    left.set_title("Clusters" if count == 1 else f"Clusters in the first of {count} setups")
    right.set_title("SE of the UEs" if count == 1 else "SE of the UEs in all setups")
    figure.savefig(path, dpi=130)
