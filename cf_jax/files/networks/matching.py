"""Turning a table of gains the right way round, and into the order of the positions."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import quoted
from cf_jax.files.formats.columns import Columns
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import repeated
from cf_jax.files.networks.coordinates import Points
from cf_jax.files.networks.found import Found
from cf_jax.files.networks.options import Options

# A source, the names in it if it has any, and how many rows it has.
_Roll = tuple[str, tuple[str, ...] | None, int]
_QUANTITY = re.compile(r"([\W_]+(gain|path|loss|power|rssi?|rsrp|dbm?)\)?\]?){1,3}$", re.IGNORECASE)


@dataclass(frozen=True)
class Gains:
    """Channel gains in dB as a table lays them out, with the names of its rows and columns.

    `shown` is what it shows a row to be: `ue`, `ap` or `unsure`. `by_file` is a file for each AP.
    `points` are the positions in its own rows, and `unused` the other columns of a list of links.
    """

    source: str
    gain_db: np.ndarray
    read_as: str
    ue: tuple[str, ...] | None
    ap: tuple[str, ...] | None
    shown: str | None
    by_file: bool = False
    points: Points | None = None
    unused: Columns | None = None

    def found(self) -> Found:
        arrays = {"gain_db": self.gain_db[None]}
        return Found(self.source, arrays, self.ue, self.ap, [self.read_as], ue_columns=self.unused)


def matched(table: Gains, ues: Points, aps: Points, options: Options) -> Gains:
    """`table` with a row for each of `ues` and a column for each of `aps`, in their order."""
    if not (table.by_file or table.points):
        table = oriented(
            replace(table, shown=_rows_by_positions(table, ues, aps) or table.shown), options
        )
    headings, theirs = table.ap, {name.casefold() for name in aps.names or ()}
    if headings and theirs and theirs.isdisjoint(map(str.casefold, headings)):
        headings = tuple(_QUANTITY.sub("", heading[-200:]) for heading in headings)  # north_rssi
        if repeated(headings) or theirs.isdisjoint(map(str.casefold, headings)):
            headings = None if table.by_file else table.ap
    if (
        table.ap
        and (not headings or options.name_column == "none" or (table.by_file and not theirs))
        and len(aps.values) > 1
    ):
        notice(
            f"took the APs of {table.source} in the order of the rows of {aps.source}, "
            f"from {quoted(table.ap[0])} on"
        )
    rows = order(
        (table.source, table.ue, len(table.gain_db)), (ues.source, ues.names, len(ues.values)), "UE"
    )
    gain_db = table.gain_db if rows == list(range(len(rows))) else table.gain_db[rows]
    if options.reads == "survey" and headings and aps.names:
        gain_db, headings = _surveyed(table.source, gain_db, headings, aps.names, aps.source)
    columns = order(
        (table.source, headings, gain_db.shape[1]), (aps.source, aps.names, len(aps.values)), "AP"
    )
    gain_db = gain_db if columns == list(range(len(columns))) else gain_db[:, columns]
    return replace(table, gain_db=gain_db, ue=ues.names or table.ue, ap=aps.names or table.ap)


def _surveyed(
    source: str, gain_db: np.ndarray, heard: tuple[str, ...], aps: tuple[str, ...], other: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A survey may hear foreign APs, or never hear some of ours. Both at once may be a typo."""
    ours, theirs = ({name.casefold() for name in names} for names in (aps, heard))
    foreign = [name for name in heard if name.casefold() not in ours]
    silent = [name for name in aps if name.casefold() not in theirs]
    if bool(foreign) == bool(silent):
        return gain_db, heard
    names = ", ".join(map(quoted, (foreign or silent)[:8]))
    if silent:
        notice(f"{source} has no gains for {len(silent)} AP(s) of {other}: {names}")
        return np.pad(gain_db, [(0, 0), (0, len(silent))], constant_values=np.nan), (
            *heard,
            *silent,
        )
    notice(f"{source}: left out {len(foreign)} AP(s) that are not in {other}: {names}")
    kept = [place for place, name in enumerate(heard) if name.casefold() in ours]
    return gain_db[:, kept], tuple(heard[place] for place in kept)


def oriented(table: Gains, options: Options) -> Gains:
    """`table` with a row for each UE."""
    if options.gain_rows is None and table.shown == "unsure":
        raise InputError(
            f"{table.source}: the first column is headed as APs, but a row should be a UE. "
            "Say which it is with --gain-rows ap or --gain-rows ue"
        )
    if options.gain_rows is None and table.shown == "ap":
        notice(f"{table.source}: read a row as an AP; if it is a UE, give --gain-rows ue")
    if (options.gain_rows or table.shown) != "ap":
        return table
    return replace(table, gain_db=table.gain_db.T, ue=table.ap, ap=table.ue, unused=None)


def _rows_by_positions(table: Gains, ues: Points, aps: Points) -> str | None:
    """What a row is, if names or else sizes fit the positions only one way round."""

    def fit(rows: Points, columns: Points) -> tuple[bool, bool]:
        pairs = (table.ue, rows.names), (table.ap, columns.names)
        named = [set(ours) == set(theirs) for ours, theirs in pairs if ours and theirs]
        return any(named), table.gain_db.shape == (len(rows.values), len(columns.values))

    straight, turned = fit(ues, aps), fit(aps, ues)
    return None if straight == turned else "ue" if straight > turned else "ap"


def order(gains: _Roll, wanted: _Roll, kind: str) -> list[int]:
    """Where each of `wanted` is among `gains`: by name if both have names, else in order."""
    (source, names, count), (other, other_names, other_count) = gains, wanted
    if names is None or other_names is None:
        if count != other_count:
            raise InputError(
                f"{source} has gains for {count} {kind}s, but {other} has {other_count}"
            )
        return list(range(count))
    folded = [[name.casefold() for name in group] for group in (names, other_names)]
    ours, theirs = (names, other_names) if any(map(repeated, folded)) else folded
    place = {key: at for at, key in enumerate(ours)}
    by_order = count == other_count and place.keys().isdisjoint(theirs)
    kind_flag = f"--{kind.lower()}s-format {kind.lower()}=none"
    advice = f"; {kind_flag} matches them in order (for all tables, --name-column none)" * by_order
    sides = (theirs, other_names, other), (ours, names, source)
    for (keys, spelt, here), (others, _, there) in (sides, sides[::-1]):
        if absent := set(keys) - set(others):
            name = next(name for key, name in zip(keys, spelt, strict=True) if key in absent)
            raise InputError(f"{kind} {quoted(name)} is in {here}, but not in {there}{advice}")
    return [place[key] for key in theirs]
