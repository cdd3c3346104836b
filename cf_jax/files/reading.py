"""The one reader of users' networks."""

from os import PathLike
from pathlib import Path

from cf_jax.errors import InputError
from cf_jax.files.assemble import assemble
from cf_jax.files.cells import quoted
from cf_jax.files.coordinates import Points, to_metres
from cf_jax.files.gain_table import read_gains
from cf_jax.files.gains import Gains
from cf_jax.files.options import Options, notice
from cf_jax.files.position_table import read_positions
from cf_jax.files.records import Setup
from cf_jax.files.table import repeated
from cf_jax.files.workspace import read_workspace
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
        return read_workspace(Path(network).expanduser(), system, options)
    if gain_variable is not None:
        raise InputError("--gain-variable names a variable in the file given to --network")
    if (aps is None) != (ues is None):
        raise InputError(f"positions need both tables; --{'ues' if aps else 'aps'} is missing")
    if aps is None or ues is None:
        if gains is None:
            raise InputError("give --aps and --ues, --gains, or --network")
        table = _oriented(*read_gains(Path(gains).expanduser(), system, options), options)
        return [assemble(table.source, system, None, table.gain_db, table.ue, table.ap)]

    ap_points = read_positions(Path(aps).expanduser(), "ap", options)
    ue_points = read_positions(Path(ues).expanduser(), "ue", options)
    xy_m = to_metres(ap_points, ue_points, position_unit)
    if gains is None:
        return [assemble(ue_points.source, system, xy_m, None, ue_points.names, ap_points.names)]
    table, shown = read_gains(Path(gains).expanduser(), system, options)
    table = _oriented(table, _rows_by_positions(table, ue_points, ap_points) or shown, options)
    rows = _order(table.source, table.ue, table.gain_db.shape[0], ue_points, "UE")
    columns = _order(table.source, table.ap, table.gain_db.shape[1], ap_points, "AP")
    names = ue_points.names or table.ue, ap_points.names or table.ap
    return [assemble(table.source, system, xy_m, table.gain_db[rows][:, columns], *names)]


def _oriented(table: Gains, shown: str | None, options: Options) -> Gains:
    """`table` with a row for each UE."""
    if options.gain_rows is None and shown == "unsure":
        raise InputError(
            f"{table.source}: the first column is headed as APs, but a row should be a UE. "
            "Say which it is with --gain-rows ap or --gain-rows ue"
        )
    if options.gain_rows is None and shown == "ap":
        notice(f"{table.source}: read a row as an AP; if it is a UE, give --gain-rows ue")
    if (options.gain_rows or shown) != "ap":
        return table
    return Gains(table.source, table.gain_db.T, ue=table.ap, ap=table.ue)


def _rows_by_positions(table: Gains, ues: Points, aps: Points) -> str | None:
    """What a row is, if names or else sizes fit the positions only one way round."""

    def fit(rows: Points, columns: Points) -> tuple[bool, bool]:
        pairs = (table.ue, rows.names), (table.ap, columns.names)
        named = [set(ours) == set(theirs) for ours, theirs in pairs if ours and theirs]
        return any(named), table.gain_db.shape == (len(rows.values), len(columns.values))

    straight, turned = fit(ues, aps), fit(aps, ues)
    return None if straight == turned else "ue" if straight > turned else "ap"


def _order(
    source: str, names: tuple[str, ...] | None, count: int, points: Points, kind: str
) -> list[int]:
    """Where each of `points` is among the gains: by name if both have names, else in order."""
    if names is None or points.names is None:
        if count != len(points.values):
            raise InputError(
                f"{source} has gains for {count} {kind}s, but {points.source} has "
                f"{len(points.values)}"
            )
        return list(range(count))
    folded = [[name.casefold() for name in group] for group in (names, points.names)]
    ours, theirs = (names, points.names) if any(map(repeated, folded)) else folded
    place = {key: at for at, key in enumerate(ours)}
    sides = (theirs, points.names, points.source), (ours, names, source)
    for (keys, spelt, here), (others, _, there) in (sides, sides[::-1]):
        if absent := set(keys) - set(others):
            name = next(name for key, name in zip(keys, spelt, strict=True) if key in absent)
            raise InputError(f"{kind} {quoted(name)} is in {here}, but not in {there}")
    return [place[key] for key in theirs]
