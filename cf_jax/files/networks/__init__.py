"""From tables and variables to networks: the public readers."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from glob import glob
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from cf_jax.errors import InputError
from cf_jax.files.formats.source import TooLargeError, notice
from cf_jax.files.networks.coordinates import Points, to_metres
from cf_jax.files.networks.found import Found, setups_of
from cf_jax.files.networks.gain_table import read_gains
from cf_jax.files.networks.matching import matched, oriented
from cf_jax.files.networks.options import Options, listed
from cf_jax.files.networks.position_table import read_aps, read_positions
from cf_jax.files.networks.workspace import read_workspace
from cf_jax.files.origin import Origin
from cf_jax.files.records import Setup
from cf_jax.system import System

if TYPE_CHECKING:
    from cf_jax.sites.site import Site

File = str | PathLike[str]
_Layout = Mapping[str, Any] | str | Sequence[str] | None


def read_setups(
    system: System,
    *,
    aps: "File | Sequence[File] | Site | None" = None,
    ues: File | None = None,
    gains: File | Sequence[File] | None = None,
    network: File | None = None,
    gain_rows: str | None = None,
    gain_unit: str | None = None,
    gain_variable: str | None = None,
    position_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | Sequence[float] | None = None,
    transmit_dbm: float | None = None,
    columns: str | Sequence[str] | None = None,
    name_column: str | None = None,
    unheard: str | None = None,
    aps_format: _Layout = None,
    ues_format: _Layout = None,
    gains_format: _Layout = None,
    sample: int | None = None,
    seed: int = 0,
) -> list[Setup]:
    """The setups in a user's files: one from tables, and one or more from `network`.

    What had to be assumed is said in a warning. What cannot be assumed raises an `InputError`
    that names a flag; `--gain-rows` is the keyword `gain_rows`, and so on.

    Args:
        system: Gives the noise, and the path loss if there are only positions.
        aps: A table of positions (CSV, TSV, plain text, `.xlsx`, GeoJSON, GPX or an array), or
            several. `book.xlsx:Sites` names a sheet. A `Site` gives its own APs and origin.
        ues: The same for the UEs.
        gains: A table of gains in dB with a row for each UE, alone or with the positions.
            Several tables hold one AP each.
        network: An `.npy`, `.npz` or `.mat` file, in place of the tables.
        gain_rows: What a row of the gains is: `ue` or `ap`.
        gain_unit: `db`, `linear`, `db-over-noise`, `linear-over-noise` or `loss-db`.
        gain_variable: The variable of `network` that holds the gains, or `none`.
        position_unit: A length such as `m` or `ft`, or degrees as `lat-lon` or `lon-lat`.
        decimal: Whether `1,234` has a decimal `comma`, or goes with a decimal `point`.
        encoding: The code page of text that is not Unicode, such as `cp1251`.
        missing: Numbers that mark no measurement, such as -200.
        transmit_dbm: The gains are received power, in dBm or watts, from this transmit power.
        columns: The headings, patterns or numbers of the columns that hold the gains.
        name_column: The column that holds the names; `none` numbers the rows.
        unheard: `drop` leaves out the UEs that no AP hears, which are otherwise refused.
        aps_format: Which column or axis of `aps` is what, as in `{"ap": 1, "x": 3, "y": 4}` or
            `"ap=1 x=3 y=4 unit=mm"`. What it names is not guessed.
        ues_format: The same for `ues`.
        gains_format: The same for the gains, as in `"ue=1 ap=sector gain=5"` or `"axes=ap,y,x"`.
        sample: Keep this many UEs, drawn at random from those in range. The files may then be as
            large as a survey, and `gains` may hold the positions as a survey's does.
        seed: Fixes that draw.

    Returns:
        Each setup's network, with its names.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "table.csv")
        ...     _ = path.write_text("ue,mill,quay\\nann,-80,-95")
        ...     read_setups(System(), gains=path)[0].ap
        ('mill', 'quay')
    """
    options = Options(**{name: value for name, value in locals().items() if hasattr(Options, name)})
    try:
        return setups_of(read_found(system, aps, ues, gains, network, options), system, options)
    except TooLargeError as error:
        way = "" if sample else ". For a radio map, give --sample N, or fit it with `cf-jax site`"
        raise InputError(f"{error}{way}") from None


def read_found(
    system: System, aps: Any, ues: Any, gains: Any, network: Any, options: Options
) -> Found:
    """What the files hold, before it is checked as a network."""
    if network is not None:
        if any(file is not None for file in (aps, ues, gains)):
            raise InputError("--network holds a whole network; give no --aps, --ues or --gains too")
        return read_workspace(path_of(network), system, options)
    gains = paths_of(gains)
    placed = options.is_map and bool(gains) and aps is not None and ues is None
    check_tables(aps, ues, gains, options, placed)
    if aps is None and not gains:
        raise InputError("give --aps and --ues, --gains, or --network")
    table = read_gains(gains, system, options, placed) if gains else None
    if aps is None:
        assert table is not None
        found = oriented(table, options).found()
    else:
        ap = ap_points(aps, options)
        ue = (table and table.points) or read_positions(path_of(ues), "ue", options)
        ap_xy_m, ue_xy_m, origin, read_as = to_metres(ap, ue, options.position_unit)
        found = Found(ue.source, {}, ue.names, ap.names)
        found = found if table is None else matched(table, ue, ap, options).found()
        arrays = {"ap_xy_m": ap_xy_m, "ue_xy_m": ue_xy_m} | ap.others | ue.others
        found.arrays.update({name: np.asarray(array)[None] for name, array in arrays.items()})
        found.read_as.append(read_as)
        found = replace(found, origin=origin, ap_columns=ap.columns, ue_columns=ue.columns)
    if options.name_column not in (None, "none") and not options.name_columns:
        raise InputError(
            f"--name-column {options.name_column!r} fits no table with a row for each UE or AP"
        )
    return found


def check_tables(
    aps: Any, ues: Any, gains: list[Path], options: Options, placed: bool = False
) -> None:
    """Refuse half of the positions, and options for a table that is not there.

    If the gains are `placed`, their rows hold the UEs' positions.
    """
    options.refuse("names a variable in the file given to --network", "gain_variable")
    if (aps is None) != (ues is None) and not placed:
        way = ". If --gains is a map with positions, give --sample N" * bool(aps and gains)
        raise InputError(f"positions need both tables; --{'ues' if aps else 'aps'} is missing{way}")
    if not gains:
        options.refuse(
            "describes the table of --gains", "gains_format", "missing", "transmit_dbm", "columns"
        )
    if aps is None or _is_site(aps):
        options.refuse("describes the table of --aps", "aps_format")
    if ues is None:
        options.refuse("describes the table of --ues", "ues_format")


def _is_site(aps: Any) -> bool:
    return hasattr(aps, "file_origin")  # Importing `Site` would slow down every other read.


def ap_points(aps: Any, options: Options) -> Points:
    if not _is_site(aps):
        return read_aps(paths_of(aps), options)
    xy_m = np.asarray(aps.ap_xy_m, float)
    return Points("the site", xy_m, "m", aps.ap_names, origin=Origin(*aps.file_origin or ()))


def read_ap_positions(
    aps: File,
    *,
    position_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    aps_format: _Layout = None,
) -> Float[np.ndarray, "ap 2"]:
    """A table of APs alone, in metres, for `train`.

    Args:
        aps: The table.
        position_unit: As in `read_setups`.
        decimal: As in `read_setups`.
        encoding: As in `read_setups`.
        aps_format: As in `read_setups`.

    Returns:
        The positions.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "table.csv")
        ...     _ = path.write_text("name,x_km,y_km\\nmill,0.5,2")
        ...     read_ap_positions(path).tolist()
        [[500.0, 2000.0]]
    """
    options = Options(
        position_unit=position_unit, decimal=decimal, encoding=encoding, aps_format=aps_format
    )
    options.name_column, options.reads = "none", "positions"
    points = read_aps(paths_of(aps), options)
    for name in points.others:
        notice(f"{points.source}: left out column {name}, as only positions are read here")
    return to_metres(points, points, position_unit)[0]


def path_of(name: Any) -> Path:
    return Path(expanduser(name))


def paths_of(names: Any) -> list[Path]:
    """None, one or several files. A pattern such as `tx_*.mat` stands for its files, in order."""
    paths = []
    for path in map(path_of, listed(names)):
        found = glob(str(path)) if "*" in path.name and not os.path.exists(path) else []
        paths += [Path(name) for name in sorted(found, key=_in_natural_order)] or [path]
    return paths


def _in_natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
