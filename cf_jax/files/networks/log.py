"""A table whose rows were taken at several times: when, of whom, and at which step."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import UNCALCULATED, number, quoted, words
from cf_jax.files.formats.headings import is_cell_heading, name_rank, topic_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Table, as_name, repeated
from cf_jax.files.networks.clock import is_counter, seconds
from cf_jax.files.networks.links import notice_lookalikes
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import holds_gains

_TIME = re.compile(
    r"(elapsed|time(stamp)?(in)?|t)?((nano|micro|milli)?sec(ond)?s?|millis|min(ute)?s?|hours?)"
    r"|(time|t)(h|in[mun]?s)|ts|tempo"
)
_SAVED_AS_FLOAT = re.compile(r"\d\.\d{6,18}e\+0\d")
# A UE has left if its next row is this many of the usual gaps away.
_GAPS = 5
# Two fixes of one UE in one second are no further apart.
_FASTEST_M = 50


@dataclass(frozen=True)
class Timing:
    """The keywords of `read_track` about time."""

    time_column: str | None
    step_s: float | None
    max_gap_s: float | None
    frame_rate: float | None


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


def with_columns(table: Table, options: Options, timing: Timing) -> Table:
    """`table` with the roles that `--time-column` and `--name-column` give, or that the pedestrian
    tracks of ETH and UCY have."""
    roles: dict[str, int | None] = {}
    if timing.time_column is not None:
        roles["time"] = table.one(timing.time_column, "--time-column")
    if (name := options.name_column) is not None:
        roles["ue"] = None if name == "none" else table.one(name, "--name-column")
    roles |= table.roles
    if table.kind == "ue" and not table.header and not {"x", "lat"} & roles.keys():
        values = np.array([list(map(number, row.cells)) for row in table.rows[:1000]], float)
        # ETH's obsmat.txt has x, z and y, and then the velocity, with 0 for each z.
        y = 4 if table.width == 8 and not values[:, [3, 6]].any() else 3
        fits = (y == 4 or table.width == 4) and not (np.nan_to_num(values[:, :2]) % 1).any()
        eth: dict[str, int | None] = {"time": 0, "ue": 1, "x": 2, "y": y}
        if fits and roles.items() <= eth.items() and (timing.frame_rate or len(roles) == 2):
            if len(roles) < 2 and 2 * _stride_m(values, 1, 0, y) < _stride_m(values, 0, 1, y):
                raise InputError(
                    f"{table.source} seems to have the UE first and then the frame. Say which with "
                    f"--ues-format ue=1 time=2 x=3 y={y + 1}, or time=1 ue=2 x=3 y={y + 1}"
                )
            if len(roles) < 2 or y == 4:
                notice(f"{table.source}: read columns 1, 2, 3 and {y + 1} as frame, UE, x and y")
            roles = eth
    return replace(table, roles=roles).with_roles({}, table.kind)


def _stride_m(values: np.ndarray, clock: int, who: int, y: int) -> float:
    """The usual way from one row of a UE to its next, if these columns are the time and the UE."""
    rows = values[np.lexsort((values[:, clock], values[:, who]))]
    steps = np.diff(rows, axis=0)
    steps = steps[steps[:, who] == 0]
    return float(np.median(np.hypot(steps[:, 2], steps[:, y]))) if len(steps) > 2 else np.nan


def read_log(table: Table, options: Options, timing: Timing, ap: int | None = None) -> Log:
    """The times and the names in a track's table. `ap` is the column of APs, if it lists links."""
    dates = next((c for c in range(table.width) if words(table.heading(c)) == "date"), None)
    clock = _clock(table, dates, bool(timing.frame_rate))
    time_s = seconds(table, clock, dates, options.decimal, timing.frame_rate)
    who = _who(table, clock, time_s, ap)
    cells = ["ue0"] * len(table.rows) if who is None else list(map(as_name, table.column(who)))
    if who is not None:
        for bad in {"", UNCALCULATED} & set(cells):
            raise table.refuse(cells.index(bad), who, "a name")
        notice_lookalikes(table, who)
        cells = [f"{float(c):.15g}" if _SAVED_AS_FLOAT.fullmatch(c) else c for c in cells]
    places = {name: place for place, name in enumerate(dict.fromkeys(cells))}
    ue = np.array([places[name] for name in cells])
    used = tuple(column for column in (clock, dates, who) if column is not None)
    return Log(table, time_s, ue, tuple(places), clock, used)


def _clock(table: Table, dates: int | None, in_frames: bool) -> int:
    if (stated := table.roles.get("time")) is not None:
        return stated
    headed = [
        column
        for column, heading in enumerate(table.header)
        if (topic_of(heading.lower()) == "time" or _TIME.fullmatch(words(heading)))
        and any(table.column(column))
        and not holds_gains(table.column(column))
    ]
    headed.sort(key=lambda column: is_counter(table.heading(column)) != in_frames)
    if (
        in_frames
        and headed
        and re.search("^ts?$|sec|(time|^t)(in)?[mun]?s$", words(table.heading(headed[0])))
    ):
        raise InputError(
            f"{table.source}: column {table.label(headed[0])} holds times, and --frame-rate is for "
            "frames. If it counts them all the same, name it with --time-column"
        )
    for column in (*headed, dates):
        if column is not None:
            return column
    raise InputError(
        f"{table.source} has no column of times, which a track needs: head it time, or name it "
        "with --time-column. `cf-jax allocate` takes UEs that stand still"
        + ". Rows of frame, UE, x and y need only --frame-rate"
        * (not table.header)
    )


def _who(table: Table, clock: int, time_s: np.ndarray, ap: int | None) -> int | None:
    """The column that says whose row it is, or `None` if they are all one UE's."""
    if "ue" in table.roles:
        return table.roles["ue"]
    ranked = []
    for column, heading in enumerate(table.header):
        rank = 2.5 if topic_of(heading) == "mover" else name_rank(heading, "ue")
        cells = table.column(column)
        if (
            rank is None
            or column in (clock, *table.roles.values())
            or holds_gains(cells)
            or not any(cells)
            or is_cell_heading(heading)
            or re.match("operator|network", words(heading))
        ):
            continue
        # A plain `id` or `name` that never repeats is that of the row.
        if name_rank(heading, "ap") not in (0, 2) and (rank in (0, 2, 2.5) or repeated(cells)):
            ranked.append((repeated(cells) is None, rank, column))
    if ranked:
        return min(ranked)[2]
    # In a list of links, one UE has a row for each AP at each time.
    series = {
        (time, row.cells[ap] if ap is not None else "")
        for time, row in zip(time_s, table.rows, strict=True)
    }
    if 2 * len(series) <= len(time_s):
        raise InputError(
            f"{table.source} has several rows at one time, and no column that says which UE each "
            "is: head it ue, or name it with --name-column. If all are one UE's, give "
            f"--{table.kind}s-format ue=none"
        )
    notice(f"{table.source}: read all rows as one UE's; if not, give --name-column")
    return None


def in_order(log: Log, series: np.ndarray, values: np.ndarray, moves: bool) -> list[np.ndarray]:
    """The rows of each series, such as a UE or a link, by time. A row may stand twice.

    `moves` says that the values are positions, and not gains.
    """
    order = np.lexsort((log.time_s, series))
    earlier, later = order[:-1], order[1:]
    again = (series[earlier] == series[later]) & (log.time_s[earlier] == log.time_s[later])
    clash = again & ~np.isclose(values[earlier], values[later], 0, 0, equal_nan=True).all(1)
    if clash.any() and _is_rounded(log, values[earlier[clash]], values[later[clash]], moves):
        notice(
            f"{log.table.source}: the clock has whole seconds, and {clash.sum():,} row(s) repeat a "
            "UE's second; kept the first of each"
        )
        clash[:] = False
    for place in np.flatnonzero(clash)[:1]:
        table, row = log.table, int(later[place])
        raise InputError(
            f"{table.at(row, log.clock)}: row {table.rows[earlier[place]].number} has other values "
            f"for {quoted(log.names[log.ue[row]])} at the same time. Check that the times were "
            "saved in full; --time-column and --name-column pick other columns"
        )
    order = order[np.concatenate([[True], ~again])]
    return np.split(order, np.flatnonzero(np.diff(series[order])) + 1)


def _is_rounded(log: Log, first: np.ndarray, second: np.ndarray, moves: bool) -> bool:
    """Whether rows share a time because a logger wrote whole seconds, and not as two UEs would."""
    if (log.time_s % 1).any() or not (log.time_s % 60).any():
        return False
    few = 3 * len(first) < len(log.time_s)
    return bool(np.hypot(*(first - second)[:, :2].T).max() <= _FASTEST_M) if moves else few


def usual_gap_s(log: Log, groups: list[np.ndarray], frame_rate: float | None) -> float:
    """The median time from one row of a series to its next."""
    gaps = np.concatenate([np.diff(log.time_s[rows]) for rows in groups])
    gaps = gaps if gaps.size else np.diff(np.unique(log.time_s))
    # Rounded, since a large time in seconds is not exact.
    rate = frame_rate or 1.0
    return (float(f"{np.median(gaps) * rate:.5g}") if gaps.size else 1.0) / rate


def stretches(log: Log, rows: np.ndarray, usual_s: float, most_s: float | None) -> list[np.ndarray]:
    """One series' rows, cut wherever the UE was away."""
    gaps = np.diff(log.time_s[rows])
    if most_s is None:
        # A UE that reports more slowly than the others has a pace of its own.
        most_s = _GAPS * max(usual_s, float(np.median(gaps)) if len(gaps) > 2 else 0)
    return np.split(rows, np.flatnonzero(gaps > most_s * (1 + 1e-6)) + 1)
