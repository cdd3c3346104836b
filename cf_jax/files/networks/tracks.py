"""A user's moving UEs, from a table with a column of times or from a file of setups."""

import numbers
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cf_jax.channel.geometry import path_gain_db, paths_between
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB, Network, rounding_m
from cf_jax.channel.ranges import warn_for_paths
from cf_jax.channel.tracks import check_length
from cf_jax.errors import InputError
from cf_jax.files.formats.cells import number, quoted
from cf_jax.files.formats.columns import is_blank, left_over
from cf_jax.files.formats.source import blaming, notice
from cf_jax.files.formats.table import Table
from cf_jax.files.networks import (
    File,
    ap_points,
    check_tables,
    gain_table,
    hardware,
    path_of,
    paths_of,
    position_table,
)
from cf_jax.files.networks.coordinates import to_metres
from cf_jax.files.networks.found import Found, checked_network
from cf_jax.files.networks.links import ap_column
from cf_jax.files.networks.log import (
    Log,
    Timing,
    in_order,
    read_log,
    stretches,
    usual_gap_s,
    with_columns,
)
from cf_jax.files.networks.options import Options, flag
from cf_jax.files.networks.workspace import read_workspace
from cf_jax.files.records import Track, default_names
from cf_jax.limits import check_size
from cf_jax.system import System

_COMPLEX = "correlation", "line_of_sight"
# The share of a step by which rounding may make a time late.
_EARLY = 1e-4


def read_track(
    system: System,
    *,
    aps: Any = None,
    ues: File | None = None,
    gains: Any = None,
    network: File | None = None,
    step_s: float | None = None,
    max_gap_s: float | None = None,
    time_column: str | None = None,
    frame_rate: float | None = None,
    **options: Any,
) -> Track:
    """Moving UEs from a user's files, at even steps. An absent UE's gains are `-inf`.

    Args:
        system: Gives the noise, and the path loss if there are only positions.
        aps: A table of positions, or a `Site`.
        ues: A table of times, UEs and positions, SUMO's floating car data, or GPX.
        gains: In place of those, a table of gains with such columns.
        network: Or a file of setups, which are the steps.
        step_s: The time between steps. By default it is the median between a UE's rows.
        max_gap_s: A UE is absent between rows that are further apart. By default, five such gaps.
        time_column: The heading or number of the column of times.
        frame_rate: The times are frames, this many to a second.
        options: The keywords of `read_setups` that settle what a file leaves open.

    Returns:
        The track, with its names and the time of each step.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "table.csv")
        ...     _ = path.write_text("frame,ue,mill\\n0,ann,-80\\n10,ann,-82")
        ...     read_track(System(), gains=path, frame_rate=25).time_s.tolist()
        [0.0, 0.4]
    """
    for name, value in {"step_s": step_s, "max_gap_s": max_gap_s, "frame_rate": frame_rate}.items():
        if value is not None and not (
            isinstance(value, numbers.Real) and 1e-12 < float(value) < 1e12
        ):
            unit = "seconds" if name.endswith("_s") else "frames a second"
            raise InputError(f"{flag(name)} must be a number of {unit} above 0; got {value!r}")
    told, gains = Options(**options, reads="track"), paths_of(gains)
    timing = Timing(
        None if time_column is None else str(time_column), step_s, max_gap_s, frame_rate
    )
    told.refuse("is not for a track, where a UE that no AP hears is absent", "unheard")
    told.refuse("is not for a track, which keeps every UE", "sample")
    if [(aps, ues) != (None, None), bool(gains), network is not None].count(True) != 1:
        raise InputError(
            "a track is --aps with --ues, or --gains, or --network; only --network can hold both "
            "positions and gains"
        )
    if network is not None:
        if (max_gap_s, time_column) != (None, None):
            raise InputError("--time-column and --max-gap-s are for tables, not for --network")
        if step_s and frame_rate:
            raise InputError("--step-s and --frame-rate both give the steps of --network; give one")
        found = read_workspace(path_of(network), system, told)
        return _track(system, found, None, step_s or 1 / (frame_rate or 1))
    check_tables(aps, ues, gains, told)
    if gains:
        if len(gains) > 1 or told.gain_rows == "ap":
            raise InputError("a track of gains is one table, with a row for each UE or each link")
        return _track(system, *_of_gains(gains[0], system, told, timing))
    assert ues is not None
    return _track(system, *_of_positions(aps, path_of(ues), told, timing))


def _schedule(
    log: Log, groups: list[np.ndarray], timing: Timing, num_aps: int
) -> tuple[float, int, list[tuple[np.ndarray, np.ndarray]]]:
    """The step, their number, and the rows and steps of each stretch in which a UE is there."""
    usual_s = usual_gap_s(log, groups, timing.frame_rate)
    step_s = timing.step_s or usual_s
    steps = round(min(log.time_s.max() / step_s, 1e15)) + 1
    try:
        check_size(len(log.names), num_aps, 1)
        check_length(steps, len(log.names), num_aps)
    except InputError as error:
        raise InputError(
            f"{log.table.source} has {len(log.names):,} UEs over {log.time_s.max():,.6g} s, in "
            f"steps of {step_s:g} s (--step-s): {error}"
        ) from None
    parts = [part for rows in groups for part in stretches(log, rows, usual_s, timing.max_gap_s)]
    if away := len(parts) - len(groups):
        notice(
            f"{log.table.source}: took a UE to be absent during {away:,} long gap(s) between its "
            "rows; --max-gap-s says how long"
        )
    ends = [np.round(log.time_s[rows[[0, -1]]] / step_s).astype(int) for rows in parts]
    return step_s, steps, [(r, np.arange(a, b + 1)) for r, (a, b) in zip(parts, ends, strict=True)]


def _of_positions(
    aps: Any, ues: Path, options: Options, timing: Timing
) -> tuple[Found, np.ndarray, float]:
    # A column's number, or `none`, is meant for the track's own table.
    shared = None if re.fullmatch(r"\d+|none", options.name_column or "") else options.name_column
    ap = ap_points(aps, replace(options, name_column=shared))
    table, headed = position_table.opened(ues, "ue", options)
    table = with_columns(table, options, timing)
    rest = table if headed or "x" in table.roles else _without_clock(table, options, timing)
    columns, unit = position_table.coordinates(rest, headed, "ue", options)
    places = np.array([[number(row.cells[c]) for c in columns] for row in table.rows], float)
    lost = position_table.no_fix(places, unit or options.position_unit)
    rows = [row for row, gone in zip(table.rows, lost, strict=True) if not gone]
    rows = [row for row in rows if not all(is_blank(row.cells[c]) for c in columns)]
    if 0 < len(rows) < len(table.rows):
        notice(f"{table.source}: left out {len(table.rows) - len(rows):,} row(s) with no position")
        table = replace(table, rows=rows)
    log = read_log(table, options, timing)
    others, used = hardware.read(table, "ue", unit or options.position_unit, options)
    ue = replace(position_table.points_in(table, columns, unit, options), others=others)
    ap_xy_m, xy_m, origin, read_as = to_metres(ap, ue, options.position_unit)
    values = np.column_stack([xy_m, *ue.others.values()])
    groups = in_order(log, log.ue, values, moves=True)
    step_s, steps, stays = _schedule(log, groups, timing, len(ap_xy_m))
    times, here = step_s * np.arange(steps), np.zeros((steps, len(groups)), bool)
    for stretch, at in stays:
        here[at, log.ue[stretch[0]]] = True
    moved = np.array([[np.interp(times, log.time_s[r], v) for v in values[r].T] for r in groups])
    moved = moved.transpose(2, 0, 1)
    arrays = {name: array[None] for name, array in ({"ap_xy_m": ap_xy_m} | ap.others).items()}
    arrays |= {"ue_xy_m": moved[..., :2]} | {
        name: moved[..., 2 + place] for place, name in enumerate(ue.others)
    }
    found = Found(table.source, arrays, log.names, ap.names, [read_as], origin=origin)
    unused = left_over(table, {*columns, *log.columns, *used}, options.decimal)
    return replace(found, ap_columns=ap.columns, ue_columns=unused), here, step_s


def _without_clock(table: Table, options: Options, timing: Timing) -> Table:
    """The columns that may be a position, in the rows that hold more than a time."""
    rows = [row for row in table.rows if len(row.filled) > 1] or table.rows
    with warnings.catch_warnings(action="ignore"):  # It is read again.
        return read_log(replace(table, rows=rows), options, timing).rest


def _of_gains(
    path: Path, system: System, options: Options, timing: Timing
) -> tuple[Found, None, float]:
    table, titles, in_db = gain_table.opened(path, options, several=False)
    table = with_columns(table, options, timing)
    log = read_log(table, options, timing, ap_column(table, options))
    rows, ap = gain_table.gains_by_row(table, log.rest, titles, in_db, system, options)
    num_aps = rows.gain_db.shape[1] if ap is None else ap.max() + 1
    groups = in_order(
        log, log.ue if ap is None else log.ue * num_aps + ap, rows.gain_db, moves=False
    )
    step_s, _, stays = _schedule(log, groups, timing, int(num_aps))
    # A measurement holds from the first step that is not before it: no step shows the future.
    known = np.ceil(log.time_s / step_s - _EARLY).astype(int)
    stays = [
        (r, np.arange(int(known[r[0]]), int(max([known[r[0]], *at[-1:]])) + 1)) for r, at in stays
    ]
    gain_db = np.full((max(at[-1] for _, at in stays) + 1, len(log.names), num_aps), -np.inf)
    for stretch, at in stays:
        latest = stretch[np.searchsorted(known[stretch], at, "right") - 1]
        link = slice(None) if ap is None else slice(ap[stretch[0]], ap[stretch[0]] + 1)
        gain_db[at, log.ue[stretch[0]], link] = rows.gain_db[latest]
    found = Found(table.source, {"gain_db": gain_db}, log.names, rows.ap, [rows.read_as])
    return replace(found, ue_columns=rows.unused), None, step_s


def _track(system: System, found: Found, logged: np.ndarray | None, step_s: float) -> Track:
    """Each step checked as a network of the UEs that are there."""
    steps, given = max(map(len, found.arrays.values())), "gain_db" in found.arrays
    arrays = {
        name: np.broadcast_to(a, (steps, *a.shape[1:]))
        for name, a in hardware.completed(system, found.arrays).items()
    }
    if not given:
        with blaming(found.source), np.errstate(all="ignore"):
            arrays["gain_db"] = _path_gains_db(system, arrays)
    num_ues, num_aps = arrays["gain_db"].shape[1:]
    ue, ap = found.ue or default_names("ue", num_ues), found.ap or default_names("ap", num_aps)
    heard: Any = ~(arrays["gain_db"] < system.noise_dbm + FAINTEST_OVER_NOISE_DB).all(-1)
    lost, here = (~heard, heard) if logged is None else (logged & ~heard, logged & heard)
    advice = "" if given else "; check the positions and --position-unit"
    if not here.any():
        raise InputError(f"{found.source}: no AP hears any UE at any time{advice}")
    if not given and lost.any():
        name = quoted(ue[lost.any(0).argmax()])
        notice(f"{found.source}: {name} counts as absent while no AP can hear it{advice}")
    linked = here[..., None] & ~(arrays["gain_db"] < -3e38)
    arrays["gain_db"] = np.where(linked, arrays["gain_db"], -np.inf)
    with blaming(found.source):
        check_size(num_ues, num_aps, system.antennas)
    for step in np.flatnonzero(here.any(1)):
        with blaming(f"{found.source}, step {step + found.first}"):
            checked_network(system, {name: a[step] for name, a in arrays.items()}, here[step])
    if (rounding := rounding_m(arrays.get("ap_xy_m"), arrays.get("ue_xy_m")))[0] is not None:
        arrays["ap_rounding_m"], arrays["ue_rounding_m"] = rounding
    stack = {name: np.array(a, "F" if name in _COMPLEX else "f") for name, a in arrays.items()}
    fields: dict[str, Any] = {"ap_xy_m": None, "ue_xy_m": None} | jax.device_put(stack)
    read_as, times = ", ".join(found.read_as), step_s * np.arange(steps)
    positions_only = found.positions_only or not given
    about = found.origin, found.ap_columns, found.ue_columns
    return Track(Network(**fields), ue, ap, times, positions_only, read_as, *about)


def _path_gains_db(system: System, arrays: dict[str, np.ndarray]) -> np.ndarray:
    names, gains = ("ap_xy_m", "ue_xy_m", "ap_height_m", "ue_height_m"), []
    for step in range(len(arrays["ue_xy_m"])):
        places = [arrays[name][step] if name in arrays else None for name in names]
        gains.append(path_gain_db(system, *places))
        # Of the first step alone, or each would say the same with another share of the links.
        if not step:
            warn_for_paths(system, paths_between(system, *places))
    return np.array(gains)
