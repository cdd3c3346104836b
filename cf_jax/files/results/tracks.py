"""Writing what a policy did along a track, and opening it again."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.channel.tracks import present
from cf_jax.files.records import TRACK_FORMAT, SavedTrack, Track, rates, reported
from cf_jax.files.results import stored
from cf_jax.files.results.saving import saved, saving
from cf_jax.files.results.tables import tables_of
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.policies.changes import count_changes
from cf_jax.system import System


def track_steps(
    track: Track, allocation: Allocation, result: Result, bandwidth_hz: float | None = None
) -> dict[str, np.ndarray]:
    """The columns of `steps.csv`: each step's time, UEs, links, changes, and worst and mean SE.
    An absent UE counts in none, and a step with no UE has an SE of NaN. With `bandwidth_hz`
    the SEs are there in Mb/s too."""
    arrays = reported(track.network.gain_db.shape, allocation, result)
    here = present(np.asarray(track.network.gain_db))
    count = here.sum(1)
    columns = {"time_s": track.time_s.round(9), "num_ues": count}
    columns["num_links"] = arrays["serves"].sum((1, 2), dtype=int)
    columns |= count_changes(track.network, allocation)._asdict()
    for name in "uplink_se", "downlink_se":
        worst = arrays[name].min(1, where=here, initial=np.inf)
        mean = arrays[name].sum(1, where=here) / np.maximum(count, 1).astype(np.float32)
        columns[f"worst_{name}"], columns[f"mean_{name}"] = np.where(count, [worst, mean], np.nan)
    return columns | rates(columns, bandwidth_hz)


def write_track_results(
    folder: str | PathLike[str],
    system: System,
    track: Track,
    allocation: Allocation,
    result: Result,
    settings: Mapping[str, Any],
) -> None:
    """`write_results` for a track, with a table of its steps, a picture over time and an
    animation.

    Args:
        folder: Made if need be. Earlier results of a track in it are replaced.
        system: The radio.
        track: From `read_track`, or `Track.unnamed`.
        allocation: With a leading axis of steps.
        result: With a leading axis of steps.
        settings: Anything else to record, ready for JSON.

    Example:
        >>> write_track_results("walk", system, track, allocation, result, {})  # doctest: +SKIP
    """
    steps = track_steps(track, allocation, result, system.bandwidth_hz)
    arrays = stored.arrays_of(system, track.network, allocation, result)
    tables = {"steps.csv": {"step": np.arange(len(track.time_s))} | steps}
    for name, columns in tables_of(arrays, track).items():
        step = columns.pop("setup")
        kept = present(arrays["gain_db"]) if name == "ues.csv" else np.ones(step.shape, bool)
        columns = {"time_s": steps["time_s"][step]} | columns
        tables[name] = {heading: values[kept] for heading, values in columns.items()}
    arrays |= {"time_s": track.time_s, "positions_only": np.array(track.positions_only, np.uint8)}
    with saving(folder, TRACK_FORMAT, system, settings, track, arrays, tables) as new:
        _draw(new, track, allocation, steps)


def read_track_results(folder: str | PathLike[str]) -> SavedTrack:
    """Open what `write_track_results` wrote, in this version or an earlier one.

    Args:
        folder: The folder of results.

    Returns:
        Its `system`, `track`, `allocation`, `result` and `settings`.

    Example:
        >>> read_track_results("walk").track.time_s  # doctest: +SKIP
    """

    def unpack(arrays: Mapping[str, np.ndarray]) -> tuple[Track, Allocation, Result]:
        network, allocation, result = stored.parts_from(arrays, ...)
        names = tuple(arrays["ue"].tolist()), tuple(arrays["ap"].tolist())
        track = Track(
            network,
            *names,
            arrays["time_s"],
            bool(arrays["positions_only"]),
            origin=stored.origin_from(arrays),
        )
        return track, allocation, result

    system, parts, settings = saved(folder, TRACK_FORMAT, unpack)
    return SavedTrack(system, *parts, settings)


def _draw(folder: Path, track: Track, allocation: Allocation, steps: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    from cf_jax import plots

    # A bare Figure needs no display and leaves pyplot alone.
    figure = Figure(figsize=(9, 7), layout="constrained")
    panels = {
        "Worst UE's SE (b/s/Hz)": {"uplink": "worst_uplink_se", "downlink": "worst_downlink_se"},
        "Changes in a step": {"handovers": "handovers", "pilot changes": "pilot_changes"},
        "In use": {"links": "num_links", "UEs": "num_ues"},
    }
    axes = figure.subplots(3, sharex=True, height_ratios=(2, 2, 1))
    for ax, (ylabel, names) in zip(axes, panels.items(), strict=True):
        curves = {label: steps[name] for label, name in names.items()}
        plots.over_time(track.time_s, curves, ylabel, ax=ax).label_outer()
    figure.savefig(folder / "over_time.png", dpi=110)
    ax = Figure(figsize=(6.4, 6), layout="constrained").subplots()
    film = plots.cluster_animation(track.network, allocation, time_s=track.time_s, ax=ax)
    film.save(folder / "clusters.gif", writer="pillow", dpi=80)
