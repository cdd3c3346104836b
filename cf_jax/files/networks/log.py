"""A table whose rows were taken at several times: when, of whom, and at which step."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import UNCALCULATED, quoted, words
from cf_jax.files.formats.headings import name_rank, topic_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Table, as_name, repeated
from cf_jax.files.networks.clock import is_counter, seconds
from cf_jax.files.networks.links import notice_lookalikes
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import holds_gains

_TIME = re.compile(
    r"(elapsed|time(stamp)?(in)?|t)?((nano|micro|milli)?sec(ond)?s?|millis|min(ute)?s?|hours?)"
    r"|(time|t)(h|in[mun]?s)|ts|zeit|temps|tiempo|tempo"
)
# A UE has left if its next row is this many of the usual gaps away.
_GAPS = 5


@dataclass(frozen=True)
class Log:
    """Each row's time from the first, and its UE as a place in `names`."""

    table: Table
    time_s: np.ndarray
    ue: np.ndarray
    names: tuple[str, ...]
    clock: int
    columns: tuple[int, ...]

    @property
    def rest(self) -> Table:
        """The table with its times and names blanked. The other columns keep their numbers."""

        def blanked(cells: list[str]) -> list[str]:
            return ["" if place in self.columns else cell for place, cell in enumerate(cells)]

        rows = [replace(row, cells=blanked(row.cells)) for row in self.table.rows]
        return replace(self.table, rows=rows, header=blanked(self.table.header))


def read_log(table: Table, options: Options, time_column: str | None) -> Log:
    """The times and the names in a track's table."""
    dates = next((c for c in range(table.width) if words(table.heading(c)) == "date"), None)
    clock = _clock(table, time_column, dates)
    time_s = seconds(table, clock, dates, options.decimal)
    who = _who(table, options, clock, time_s)
    cells = ["ue0"] * len(table.rows) if who is None else list(map(as_name, table.column(who)))
    if who is not None:
        for bad in {"", UNCALCULATED} & set(cells):
            raise table.refuse(cells.index(bad), who, "a name")
        notice_lookalikes(table, who)
    places = {name: place for place, name in enumerate(dict.fromkeys(cells))}
    ue = np.array([places[name] for name in cells])
    used = tuple(column for column in (clock, dates, who) if column is not None)
    return Log(table, time_s, ue, tuple(places), clock, used)


def _clock(table: Table, wanted: str | None, dates: int | None) -> int:
    if wanted is not None:
        if not (found := table.find(wanted)):
            raise InputError(f"{table.source} has no column {wanted!r} for --time-column")
        return found[0]
    headed = [
        column
        for column, heading in enumerate(table.header)
        if (topic_of(heading.lower()) == "time" or _TIME.fullmatch(words(heading)))
        and any(table.column(column))
        and not holds_gains(table.column(column))
    ]
    headed.sort(key=lambda column: is_counter(table.heading(column)))
    for column in (*headed, dates):
        if column is not None:
            return column
    raise InputError(
        f"{table.source} has no column of times, which a track needs: head it time, or name it "
        "with --time-column. `cf-jax allocate` takes UEs that stand still"
    )


def _who(table: Table, options: Options, clock: int, time_s: np.ndarray) -> int | None:
    """The column that says whose row it is, or `None` if they are all one UE's."""
    if options.name_column == "none":
        return None
    if options.name_column is not None:
        if not (found := table.find(options.name_column)):
            raise InputError(
                f"{table.source} has no column {options.name_column!r} for --name-column"
            )
        return found[0]
    ranked = []
    for column, heading in enumerate(table.header):
        rank = 2.5 if topic_of(heading) == "mover" else name_rank(heading, "ue")
        cells = table.column(column)
        if rank is None or column == clock or holds_gains(cells) or not any(cells):
            continue
        # A plain `id` or `name` that never repeats is that of the row.
        if name_rank(heading, "ap") not in (0, 2) and (rank in (0, 2, 2.5) or repeated(cells)):
            ranked.append((repeated(cells) is None, rank, column))
    if ranked:
        return min(ranked)[2]
    if 2 * len(np.unique(time_s)) <= len(time_s):
        raise InputError(
            f"{table.source} has several rows at one time, and no column that says which UE each "
            "is: head it ue, or name it with --name-column"
        )
    notice(f"{table.source}: read all rows as one UE's; if not, give --name-column")
    return None


def in_order(log: Log, series: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The rows of each series, such as a UE or a link, by time. A row may stand twice."""
    order = np.lexsort((log.time_s, series))
    earlier, later = order[:-1], order[1:]
    again = (series[earlier] == series[later]) & (log.time_s[earlier] == log.time_s[later])
    for place in np.flatnonzero(again & (values[earlier] != values[later]).any(1))[:1]:
        table, row = log.table, int(later[place])
        raise InputError(
            f"{table.at(row, log.clock)}: row {table.rows[earlier[place]].number} has other values "
            f"for {quoted(log.names[log.ue[row]])} at the same time. Check that the times were "
            "saved in full; --time-column and --name-column pick other columns"
        )
    order = order[np.concatenate([[True], ~again])]
    return np.split(order, np.flatnonzero(np.diff(series[order])) + 1)


def usual_gap_s(log: Log, groups: list[np.ndarray]) -> float:
    """The median time from one row of a series to its next."""
    gaps = np.concatenate([np.diff(log.time_s[rows]) for rows in groups])
    gaps = gaps if gaps.size else np.diff(np.unique(log.time_s))
    # Rounded, since a large time in seconds is not exact.
    return float(f"{np.median(gaps):.5g}") if gaps.size else 1.0


def stretches(log: Log, rows: np.ndarray, usual_s: float, most_s: float | None) -> list[np.ndarray]:
    """One series' rows, cut wherever the UE was away."""
    gaps = np.diff(log.time_s[rows])
    if most_s is None:
        # A UE that reports more slowly than the others has a pace of its own.
        most_s = _GAPS * max(usual_s, float(np.median(gaps)) if len(gaps) > 2 else 0)
    return np.split(rows, np.flatnonzero(gaps > most_s * (1 + 1e-6)) + 1)
