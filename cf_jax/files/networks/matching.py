"""Turning a table of gains the right way round, and into the order of the positions."""

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import quoted
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import repeated
from cf_jax.files.networks.coordinates import Points
from cf_jax.files.networks.gains import Gains
from cf_jax.files.networks.options import Options


def matched(table: Gains, shown: str | None, ues: Points, aps: Points, options: Options) -> Gains:
    """`table` with a row for each of `ues` and a column for each of `aps`, in their order."""
    table = oriented(table, _rows_by_positions(table, ues, aps) or shown, options)
    rows = _order(table.source, table.ue, table.gain_db.shape[0], ues, "UE")
    columns = _order(table.source, table.ap, table.gain_db.shape[1], aps, "AP")
    names = ues.names or table.ue, aps.names or table.ap
    return Gains(table.source, table.gain_db[rows][:, columns], *names)


def oriented(table: Gains, shown: str | None, options: Options) -> Gains:
    """`table` with a row for each UE. `shown` is what the file says that a row is."""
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
