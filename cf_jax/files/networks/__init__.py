"""From tables and variables to networks: the public readers."""

from collections.abc import Sequence
from os import PathLike
from os.path import expanduser
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cf_jax.errors import InputError
from cf_jax.files.formats.source import notice
from cf_jax.files.networks.coordinates import to_metres
from cf_jax.files.networks.found import Found, setups_of
from cf_jax.files.networks.gain_table import read_gains
from cf_jax.files.networks.matching import matched, oriented
from cf_jax.files.networks.options import Options, listed
from cf_jax.files.networks.position_table import read_positions
from cf_jax.files.networks.workspace import read_workspace
from cf_jax.files.records import Setup
from cf_jax.system import System

_File = str | PathLike[str]


def read_setups(
    system: System,
    *,
    aps: _File | None = None,
    ues: _File | None = None,
    gains: _File | Sequence[_File] | None = None,
    network: _File | None = None,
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
) -> list[Setup]:
    """The setups in a user's files: one from tables, and one or more from `network`.

    What had to be assumed is said in a warning. What cannot be assumed raises an `InputError`
    that names a flag; `--gain-rows` is the keyword `gain_rows`, and so on.

    Args:
        aps, ues: Tables of positions (CSV, TSV, plain text or `.xlsx`). `book.xlsx:Sites` names
            a sheet.
        gains: A table of gains in dB with a row for each UE, alone or with the positions.
            Several tables hold one AP each.
        network: An `.npy`, `.npz` or `.mat` file, in place of the tables.
        gain_rows: What a row of the gains is: `ue` or `ap`.
        gain_unit: `db`, `linear`, `db-over-noise`, `linear-over-noise` or `loss-db`.
        gain_variable: The variable of `network` that holds the gains, or `none`.
        position_unit: `m`, `km`, `ft`, or degrees in the order `lat-lon` or `lon-lat`.
        decimal: Whether `1,234` has a decimal `comma`, or goes with a decimal `point`.
        encoding: The code page of text that is not Unicode, such as `cp1251`.
        missing: Numbers that mark no measurement, such as -200.
        transmit_dbm: The gains are received power, in dBm or watts, from this transmit power.
        columns: The headings, patterns or numbers of the columns that hold the gains.
        name_column: The column that holds the names; `none` numbers the rows.
        unheard: `drop` leaves out the UEs that no AP hears, which are otherwise refused.
    """
    options = Options(**{name: value for name, value in locals().items() if hasattr(Options, name)})
    if network is None:
        return setups_of(_read_tables(system, aps, ues, listed(gains), options), system, options)
    if (aps, ues, gains) != (None, None, None):
        raise InputError("--network holds a whole network; give no --aps, --ues or --gains too")
    options.refuse("is for tables; give the file to --gains instead", "columns", "name_column")
    return setups_of(read_workspace(_path(network), system, options), system, options)


def _read_tables(
    system: System, aps: _File | None, ues: _File | None, gains: list[_File], options: Options
) -> Found:
    options.refuse("names a variable in the file given to --network", "gain_variable")
    if (aps is None) != (ues is None):
        raise InputError(f"positions need both tables; --{'ues' if aps else 'aps'} is missing")
    if aps is None and not gains:
        raise InputError("give --aps and --ues, --gains, or --network")
    if not gains:
        options.refuse("describes the table of --gains", "missing", "transmit_dbm", "columns")
    table = read_gains(list(map(_path, gains)), system, options) if gains else None
    if aps is None or ues is None:
        assert table is not None
        found = oriented(table, options).found()
    else:
        ap, ue = (
            read_positions(_path(aps), "ap", options),
            read_positions(_path(ues), "ue", options),
        )
        *xy_m, read_as = to_metres(ap, ue, options.position_unit)
        found = Found(ue.source, {}, ue.names, ap.names)
        found = found if table is None else matched(table, ue, ap, options).found()
        arrays = {"ap_xy_m": xy_m[0], "ue_xy_m": xy_m[1]} | ap.others | ue.others
        found.arrays.update({name: np.asarray(array)[None] for name, array in arrays.items()})
        found.read_as.append(read_as)
        for points in (ap, ue):
            if points.others:
                notice(f"{points.source}: took {' and '.join(points.others)} from its columns")
    if options.name_column is not None and not options.name_columns:
        raise InputError(
            f"--name-column {options.name_column!r} fits no table with a row for each UE or AP"
        )
    return found


def read_ap_positions(
    aps: _File,
    *,
    position_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Float[np.ndarray, "ap 2"]:
    """A table of APs alone, in metres, for `train`. The keywords are those of `read_setups`."""
    options = Options(position_unit=position_unit, decimal=decimal, encoding=encoding)
    options.name_column = "none"
    points = read_positions(_path(aps), "ap", options)
    for name in points.others:
        notice(f"{points.source}: left out column {name}, as only positions are read here")
    return to_metres(points, points, position_unit)[0]


def _path(name: _File) -> Path:
    return Path(expanduser(name))
