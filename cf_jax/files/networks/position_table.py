"""A table of AP or UE positions: which columns hold them, in what unit, under what names."""

import itertools
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import exports, open_table
from cf_jax.files.formats.cells import (
    COMPLEX,
    StoredNumber,
    counts_up,
    degrees,
    is_number,
    number,
    quoted,
    words,
)
from cf_jax.files.formats.columns import is_blank, left_over, lengths
from cf_jax.files.formats.headings import (
    KIND_WORDS,
    axis_of,
    axis_pairs,
    grids,
    is_cell_heading,
    name_rank,
    topic_of,
    unit_of,
)
from cf_jax.files.formats.source import TooLargeError, notice
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table, repeated
from cf_jax.files.networks import arrays, hardware
from cf_jax.files.networks.coordinates import Points
from cf_jax.files.networks.options import METRES, Options
from cf_jax.files.networks.rows import name_column, names_in, names_ues
from cf_jax.limits import MAX_APS, MAX_UES

_UNIT_HEADINGS = "unit", "units", "einheit"


def read_aps(paths: list[Path], options: Options) -> Points:
    """The APs of one table, or of several in turn."""
    first, *rest = parts = [read_positions(path, "ap", options) for path in paths]
    if any((p.unit, p.others.keys()) != (first.unit, first.others.keys()) for p in rest):
        raise InputError(f"the other tables of APs need the units and columns of {first.source}")
    if not rest:
        return first
    names = tuple(name for part in parts for name in part.names or [""])
    return Points(
        f"{first.source} and {len(rest)} more",
        np.concatenate([part.values for part in parts]),
        first.unit,
        names if all(names) and not repeated(names) else None,
        {name: np.concatenate([part.others[name] for part in parts]) for name in first.others},
    )


def read_positions(path: Path, kind: str, options: Options) -> Points:
    """The positions of APs or UEs, as `kind` says."""
    table, headed = opened(path, kind, options)
    columns, unit = coordinates(table, headed, kind, options)
    is_survey = kind == "ue" and options.reads == "survey"
    # A survey's points were visited at several times, and are no track for that.
    table = replace(table, roles={"time": None} | table.roles) if is_survey else table
    table = _each_once(table, columns) if kind == "ue" and not table.tail else table
    named = name_column(table, kind, options, *_named(table, columns, kind), columns)
    most = MAX_APS if kind == "ap" else np.inf if options.is_map else MAX_UES
    if len(table.rows) > most:
        raise (InputError if kind == "ap" else TooLargeError)(
            f"{table.source} has {len(table.rows):,} {kind.upper()}s, past the limit of {most:,}"
        )
    others, used = hardware.read(table, kind, unit or options.position_unit, options)
    return replace(
        points_in(table, columns, unit, options, blanks=is_survey),
        names=names_in(table, named, kind),
        others=others,
        columns=left_over(table, {*columns, named, *used, *table.roles.values()}, options.decimal),
    )


def _each_once(table: Table, columns: list[int]) -> Table:
    """A list of links repeats each UE's position, and gives it once here."""
    ap = [
        c for c, h in enumerate(table.header) if name_rank(h, "ap") in (0, 2) or is_cell_heading(h)
    ]
    who = [c for c, heading in enumerate(table.header) if names_ues(heading)]
    if not (ap and who) or "ue" in table.roles or not all(table.column(who[0])):
        return table
    rows = {tuple(row.cells[c] for c in (who[0], *columns)): row for row in table.rows}
    return table if repeated([name for name, *_ in rows]) else replace(table, rows=[*rows.values()])


def opened(path: Path, kind: str, options: Options) -> tuple[Table, bool]:
    """The table under its header, and whether that names the coordinates."""
    options.refuse_roles("names a variable of --network; here write FILE:NAME", kind, "variable")
    from_array, roles = partial(arrays.position_table, kind, options), options.roles(kind)
    whole = open_table(
        path, kind, options.encoding, from_array, True, options.is_map and kind == "ue"
    )
    whole = whole if whole.is_matrix else _by_row(whole, kind, options)
    if not {"x", "lat"} & roles.keys():
        exports.refuse_waypoints(whole)
        whole = _without_complex(exports.sumo_table(whole))
    header_at = whole.coordinates_at()
    found = whole.headed_at(roles.values()), header_at, _unknown_header_at(whole)
    table = whole.below(next((place for place in found if place is not None), None))
    if not (options.position_unit or "unit" in options.layout(kind)):
        _notice_unit(whole, table, kind)
    return table.with_roles(roles, kind), header_at is not None


def _by_row(table: Table, kind: str, options: Options) -> Table:
    """`table` with a row for each point, if the user or the table says that a column is one."""
    axes, rows = options.layout(kind).get("axes"), [r for r in table.rows if not r.comment]
    if axes not in (None, f"{kind},xyz", f"xyz,{kind}", f"{kind},xy", f"xy,{kind}"):
        raise InputError(f"--{kind}s-format axes= of a table is {kind},xyz or xyz,{kind}")
    if axes is None and len(rows) <= 4 and not options.roles(kind):
        labels = [row.cells[0] for row in rows]
        is_labelled = table.coordinates_at() is None and {"x", "y"} <= set(labels)
        is_wide = len(rows) == 3 and min(len(row.cells) for row in rows) > 3
        by_column = is_wide and options.reads != "track" and _is_xyz([r.cells for r in rows])
        if is_labelled or by_column:
            axes = f"xyz,{kind}"
            notice(f"{table.source}: read each column as a point; see --{kind}s-format axes=")
    if axes and axes.startswith("xy"):
        columns = itertools.zip_longest(*(row.cells for row in rows), fillvalue="")
        table = replace(table, rows=[Row(n, list(cells)) for n, cells in enumerate(columns, 1)])
    bare = axes and all(map(is_number, table.rows[0].cells))
    return replace(table, roles={"x": 0, "y": 1}) if bare else table


def _is_xyz(coordinates: list[list[str]]) -> bool:
    """Whether three lists of cells are clearly x, y and a height, and not a time, x and y."""
    values = np.array([list(map(number, row)) for row in zip(*coordinates, strict=False)], float)
    counted = (np.diff(values[:, 0]) > 0).all() and np.ptp(values[:, 2]) > 0
    return bool(np.isfinite(values).all()) and arrays.ends_in_heights(values) and not counted


def _notice_unit(whole: Table, table: Table, kind: str) -> None:
    """A title or a column may name a unit that the headings of x and y do not."""
    above = [row for row in whole.rows[:PREAMBLE_ROWS] if row.number < table.rows[0].number]
    cells = [cell for row in above for cell in row.cells if cell not in table.header]
    cells += [table.column(c)[0] for c, h in enumerate(table.header) if words(h) in _UNIT_HEADINGS]
    said = re.search(r"(?<![\w/])(mm|cm|km|ft)(?![\w/])", " ".join(cells))
    axes = [heading for heading in table.header if axis_of(heading)]
    if said and not any(unit_of(h) or axis_of(h) in ("lon", "lat") for h in axes):
        notice(
            f"{table.source} speaks of {said[0]}, but its positions were read as metres; if they "
            f"are not, give --{kind}s-format unit={said[0]}"
        )


def coordinates(
    table: Table, headed: bool, kind: str, options: Options
) -> tuple[list[int], str | None]:
    """The two columns of a position, and the unit that the user or their headings name."""
    stated = options.layout(table.kind).get("unit")
    if "lat" in table.roles or "x" in table.roles:
        pair = ("lon", "lat") if "lat" in table.roles else ("x", "y")
        if len(columns := [c for role in pair if (c := table.roles[role]) is not None]) < 2:
            raise InputError(f"{table.source}: positions need a column for {' and '.join(pair)}")
    else:
        options = replace(options, position_unit=stated or options.position_unit)
        columns = (_headed_columns if headed else _bare_columns)(table, kind, options)
    if stated:
        return columns, stated
    axes = [axis_of(table.heading(column)) for column in columns]
    if "lat" in table.roles or axes in (["lon", "lat"], ["lat", "lon"]):
        return columns, "lat-lon" if axes[0] == "lat" and "x" in table.roles else "lon-lat"
    if len(units := {unit_of(table.heading(column)) for column in columns} - {None}) > 1:
        raise InputError(f"{table.source}: x and y are in different units; give both in one")
    return columns, next(iter(units), None if table.kind == "gain" else table.unit)


def points_in(
    table: Table, columns: list[int], unit: str | None, options: Options, blanks: bool = False
) -> Points:
    """Each row's position, with no names. With `blanks`, a missing one is NaN."""
    is_stated = "lat" in table.roles or "unit" in options.layout(table.kind)
    flat = options.position_unit in METRES and not is_stated
    if not flat and (unit or options.position_unit or "m") not in METRES:
        parse = partial(_angles, columns=columns, unit=unit or options.position_unit, blanks=blanks)
    else:
        parse = partial(lengths, columns=columns, decimal=options.decimal, blanks=blanks)
    values = table.numbers(columns, parse, options.decimal)
    if blanks:
        values[no_fix(values, unit or options.position_unit)] = np.nan
    known = np.isfinite(values).all(1)
    if not (known.any() if blanks else known.all()) or np.isinf(values).any():
        raise table.refuse(int(known.argmin()), columns[0], "a position")
    has_grid = len(grids(table.header)) == 1 or {"x", "y"} <= set(map(axis_of, table.header))
    return Points(table.source, values, unit, has_grid=has_grid)


def no_fix(values: np.ndarray, unit: str | None) -> np.ndarray:
    """The rows of 0, 0 among degrees from elsewhere, which a logger writes until it has a fix."""
    elsewhere = unit in ("lon-lat", "lat-lon") and (np.abs(values) > 3).any()
    return np.logical_and(~values.any(axis=1), elsewhere)


def _without_complex(table: Table) -> Table:
    """`table` with a column or a single row of x + iy as the columns x and y."""
    rows = table.rows
    found = [
        (r, c)
        for r, row in enumerate(rows)
        for c, cell in enumerate(row.cells)
        if COMPLEX.fullmatch(cell)
    ]
    if not found or table.coordinates_at() is not None:
        return table
    (first, column), others = found[0], {column for _, column in found[1:]}
    if others - {column}:
        if found[-1][0] != first:
            raise InputError(f"{table.source} has several columns of x + iy; keep one setup's")
        rows, first, column = [Row(rows[first].number, [c]) for c in rows[first].filled], 0, 0

    def split(place: int, row: Row) -> Row:
        if len(row.cells) != len(rows[first].cells) or not row.cells[column]:
            return row
        match, cell = COMPLEX.fullmatch(row.cells[column]), row.cells[column]
        parts = (
            [StoredNumber(match[1]), StoredNumber(match[2] + match[3])] if match else [cell, "0"]
        )
        parts = ["x", "y"] if place == first - 1 and re.match(r"[^-+.(\d]", cell) else parts
        return replace(row, cells=[*row.cells[:column], *parts, *row.cells[column + 1 :]])

    return replace(table, rows=[split(place, row) for place, row in enumerate(rows)])


def _unknown_header_at(table: Table) -> int | None:
    """The last row of several words above the first number."""
    found = None
    for place, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        if table.is_aside(row):
            continue
        if any(degrees(cell) is not None for cell in row.cells):
            break
        if len(row.filled) > 1 and len(row.cells) == len(table.rows[-1].cells):
            found = place
    return found


def _headed_columns(table: Table, kind: str, options: Options) -> list[int]:
    axes = list(map(axis_of, table.header))
    if not (pairs := axis_pairs(table.header)):
        raise InputError(f"{table.source}: the unit under a coordinate is no length and no degrees")
    # Beside degrees, x and y are often a map's own grid in some other unit.
    filled = {axis for column, axis in enumerate(axes) if any(table.column(column))}
    pairs = [pair for pair in pairs if set(pair) <= filled] or pairs
    if (
        options.position_unit in METRES
        and ("x", "y") not in pairs
        and len(grids(table.header)) == 1
    ):
        return grids(table.header)[0][:2]
    pair = pairs[-1] if options.position_unit in METRES else pairs[0]
    columns = []
    for axis in pair:
        found = [column for column in range(table.width) if axes[column] == axis]
        found = [c for c in found if re.match(KIND_WORDS[kind], words(table.header[c]))] or found
        if len(found) > 1:
            first, second = (column + table.first_column for column in found[:2])
            raise InputError(
                f"{table.source}: columns {first} and {second} both hold {axis}; rename one, or "
                f"choose with --{table.kind}s-format {pair[0]}=COLUMN {pair[1]}=COLUMN"
            )
        columns.append(found[0])
    return columns


def _bare_columns(table: Table, kind: str, options: Options) -> list[int]:
    """The two columns of numbers in a table whose header, if it has one, says nothing."""
    columns = [
        column
        for column in range(table.width)
        if 2 * sum(degrees(cell) is not None for cell in table.column(column)) >= len(table.rows)
        and name_rank(table.heading(column), "ap") is None
        and topic_of(table.heading(column)) != "time"
        and column not in table.roles.values()
    ]
    if len(columns) > 2 and counts_up(table.column(columns[0])):
        columns = columns[1:]
    if len(columns) == 3 and (
        (len(table.rows) > 2 and len(set(table.column(columns[2]))) == 1)
        or (not table.header and _is_xyz([table.column(c) for c in columns]))
    ):
        height = columns.pop()  # Under a heading, `hardware` speaks of it.
        if not table.header:
            hardware.notice_height(table, height, kind)
    if len(columns) != 2 and len(grids(table.header)) == 1:
        columns = grids(table.header)[0][:2]
    needed = "columns headed x and y, or latitude and longitude"
    if len(columns) != 2:
        raise InputError(
            f"{table.source} has {len(columns)} column(s) of numbers; positions need two, "
            f"or {'' if table.header else 'add a header row with '}{needed}. Or name them "
            f"with --{table.kind}s-format x=COLUMN y=COLUMN"
        )
    has_units = all(unit_of(table.heading(column)) in METRES for column in columns)
    if table.header and options.position_unit is None and not (has_units and grids(table.header)):
        first, second = (quoted(table.header[column]) for column in columns)
        raise InputError(
            f"{table.source} has no {needed}. If {first} and {second} are the position, "
            "give --position-unit m, km, ft, lat-lon or lon-lat"
        )
    return columns


def _angles(table: Table, columns: list[int], unit: str | None, blanks: bool) -> np.ndarray:
    values = np.empty((len(table.rows), 2))
    for row, axis in np.ndindex(values.shape):
        name = "latitude" if (axis == 0) == (unit == "lat-lon") else "longitude"
        cell = table.rows[row].cells[columns[axis]]
        value = np.nan if blanks and is_blank(cell) else degrees(cell)
        if value is None:
            raise table.refuse(row, columns[axis], f"a {name} in degrees")
        if abs(value) > (90 if name == "latitude" else 360):
            expected = f"a {name} in degrees (for metres, give --position-unit m)"
            raise table.refuse(row, columns[axis], expected)
        values[row, axis] = value
    return values


def _named(table: Table, coordinates: list[int], kind: str) -> tuple[list[int], list[int]]:
    """The columns that surely hold names, and those that may, the likeliest first."""
    taken = *coordinates, *table.roles.values()
    others = [c for c in range(table.width) if c not in taken and any(table.column(c))]
    ranks = {column: name_rank(table.heading(column), kind) for column in others}
    headed = sorted((rank, column) for column, rank in ranks.items() if rank is not None)
    named = [column for _, column in headed]
    # Failing a heading, names are text ahead of the coordinates or in a column without one.
    unheaded = [
        column
        for column in others
        if (column < min(coordinates) or not table.heading(column))
        and (not all(map(is_number, table.column(column))) or _is_index(table, column))
    ]
    if not table.header:
        named = [column for column in unheaded if column < min(coordinates)]
    serials = [c for c in others if topic_of(table.heading(c)) in ("serial", "mover")]
    return named, unheaded + serials


def _is_index(table: Table, column: int) -> bool:
    return not table.header and column == 0 and counts_up(table.column(column))
