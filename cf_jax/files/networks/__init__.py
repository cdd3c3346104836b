"""The public readers of users' networks."""

from os import PathLike
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cf_jax.errors import InputError
from cf_jax.files.networks.assemble import assemble
from cf_jax.files.networks.coordinates import to_metres
from cf_jax.files.networks.gain_table import read_gains
from cf_jax.files.networks.matching import matched, oriented
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.position_table import read_positions
from cf_jax.files.networks.workspace import read_workspace
from cf_jax.files.records import Setup
from cf_jax.system import System


def read_setups(
    system: System,
    *,
    aps: str | PathLike[str] | None = None,
    ues: str | PathLike[str] | None = None,
    gains: str | PathLike[str] | None = None,
    network: str | PathLike[str] | None = None,
    gain_rows: str | None = None,
    gain_unit: str | None = None,
    gain_variable: str | None = None,
    position_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[Setup]:
    """The setups in a user's files: one from tables, and one or more from `network`.

    What had to be assumed is said in a warning. What cannot be assumed raises an `InputError`
    that names a flag; `--gain-rows` is the keyword `gain_rows`, and so on.

    Args:
        aps, ues: Tables of positions (CSV, TSV, plain text or `.xlsx`). `book.xlsx:Sites` names
            a sheet.
        gains: A table of gains in dB with a row for each UE, alone or with the positions.
        network: An `.npz` or `.mat` file, in place of the tables.
        gain_rows: What a row of the gains is: `ue` or `ap`.
        gain_unit: `db`, `linear`, `db-over-noise`, `linear-over-noise` or `loss-db`.
        gain_variable: The variable of `network` that holds the gains.
        position_unit: `m`, `km`, `ft`, or degrees in the order `lat-lon` or `lon-lat`.
        decimal: Whether `1,234` has a decimal `comma`, or goes with a decimal `point`.
        encoding: The code page of text that is not Unicode, such as `cp1251`.
    """
    options = Options(
        gain_rows=gain_rows,
        gain_unit=gain_unit,
        gain_variable=gain_variable,
        position_unit=position_unit,
        decimal=decimal,
        encoding=encoding,
    )
    if network is not None:
        if (aps, ues, gains) != (None, None, None):
            raise InputError("--network holds a whole network; give no --aps, --ues or --gains too")
        return read_workspace(_path(network), system, options)
    if gain_variable is not None:
        raise InputError("--gain-variable names a variable in the file given to --network")
    if (aps is None) != (ues is None):
        raise InputError(f"positions need both tables; --{'ues' if aps else 'aps'} is missing")
    if aps is None or ues is None:
        if gains is None:
            raise InputError("give --aps and --ues, --gains, or --network")
        table = oriented(*read_gains(_path(gains), system, options), options)
        return [assemble(table.source, system, None, table.gain_db, table.ue, table.ap)]

    ap_points = read_positions(_path(aps), "ap", options)
    ue_points = read_positions(_path(ues), "ue", options)
    xy_m = to_metres(ap_points, ue_points, position_unit)
    if gains is None:
        return [assemble(ue_points.source, system, xy_m, None, ue_points.names, ap_points.names)]
    table = matched(*read_gains(_path(gains), system, options), ue_points, ap_points, options)
    return [assemble(table.source, system, xy_m, table.gain_db, table.ue, table.ap)]


def read_ap_positions(
    aps: str | PathLike[str],
    *,
    position_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Float[np.ndarray, "ap 2"]:
    """A table of APs alone, in metres, for `train`. The keywords are those of `read_setups`."""
    options = Options(position_unit=position_unit, decimal=decimal, encoding=encoding)
    points = read_positions(_path(aps), "ap", options)
    return to_metres(points, points, position_unit)[0]


def _path(name: str | PathLike[str]) -> Path:
    return Path(name).expanduser()
