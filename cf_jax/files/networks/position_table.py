"""A table of AP or UE positions: which columns hold them, in what unit, under what names."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import open_table
from cf_jax.files.formats.cells import (
    COMPLEX,
    StoredNumber,
    counts_up,
    degrees,
    is_number,
    quoted,
    readings,
    words,
)
from cf_jax.files.formats.headings import KIND_WORDS, axis_of, grids, name_rank, topic_of, unit_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table
from cf_jax.files.networks.coordinates import Points
from cf_jax.files.networks.options import METRES, Options
from cf_jax.files.networks.rows import name_column, names_in
from cf_jax.limits import MAX_APS, MAX_UES

_OTHERS = "ap_height_m", "ue_height_m", "ap_azimuth_deg"


def read_positions(path: Path, kind: str, options: Options) -> Points:
    """The positions of APs or UEs, as `kind` says."""
    table, headed = opened(path, kind, options)
    columns, unit = coordinates(table, headed, kind, options)
    names = names_in(table, name_column(table, kind, options, *_named(table, columns, kind)), kind)
    if len(table.rows) > (most := MAX_APS if kind == "ap" else MAX_UES):
        raise InputError(
            f"{table.source} has {len(table.rows):,} {kind.upper()}s, past the limit of {most:,}"
        )
    return replace(points_in(table, columns, unit, kind, options), names=names)


def opened(path: Path, kind: str, options: Options) -> tuple[Table, bool]:
    """The table under its header, and whether that names the coordinates."""
    whole = _without_complex(open_table(path, kind, options.encoding, any_array=True))
    header_at = whole.coordinates_at()
    headed = header_at is not None
    return whole.below(header_at if headed else _unknown_header_at(whole)), headed


def coordinates(
    table: Table, headed: bool, kind: str, options: Options
) -> tuple[list[int], str | None]:
    """The two columns of a position, and the unit that their headings name."""
    if headed:
        return _headed_columns(table, kind, options)
    return _bare_columns(table, kind, options), None


def points_in(
    table: Table, columns: list[int], unit: str | None, kind: str, options: Options
) -> Points:
    """Each row's position, with no names."""
    if options.position_unit not in METRES and (unit or options.position_unit or "m") not in METRES:
        values = _angles(table, columns, unit or options.position_unit)
    else:
        values = lengths(table, columns, options.decimal)
    has_grid = len(grids(table.header)) == 1 or {"x", "y"} <= set(map(axis_of, table.header))
    return Points(table.source, values, unit, None, _others(table, kind, options), has_grid)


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


def _others(table: Table, kind: str, options: Options) -> dict[str, np.ndarray]:
    """Heights and azimuths under our own names. Any other may be above the sea, or from north."""
    own = {words(name): name for name in _OTHERS if name.startswith(kind)}
    others = {}
    for column, heading in enumerate(table.header):
        if name := own.get(words(heading)):
            others[name] = lengths(table, [column], options.decimal)[:, 0]
        elif topic_of(heading.lower()) == "height" and any(table.column(column)):
            _notice_height(table, column, kind)
    return others


def _notice_height(table: Table, column: int, kind: str) -> None:
    notice(
        f"{table.source}: left out column {table.label(column)}; to use it as metres above the "
        f"ground, head it {kind}_height_m beside x and y"
    )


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


def _headed_columns(table: Table, kind: str, options: Options) -> tuple[list[int], str | None]:
    axes = list(map(axis_of, table.header))
    pairs = [pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= set(axes)]
    if not pairs:
        raise InputError(f"{table.source}: the unit under a coordinate is not m, km, ft or degrees")
    # Beside degrees, x and y are often a map's own grid in some other unit.
    filled = {axis for column, axis in enumerate(axes) if any(table.column(column))}
    pairs = [pair for pair in pairs if set(pair) <= filled] or pairs
    if (
        options.position_unit in METRES
        and ("x", "y") not in pairs
        and len(grids(table.header)) == 1
    ):
        return grids(table.header)[0][:2], None
    pair = pairs[-1] if options.position_unit in METRES else pairs[0]
    columns = []
    for axis in pair:
        found = [column for column in range(table.width) if axes[column] == axis]
        found = [c for c in found if re.match(KIND_WORDS[kind], words(table.header[c]))] or found
        if len(found) > 1:
            first, second = (column + table.first_column for column in found[:2])
            raise InputError(
                f"{table.source}: columns {first} and {second} both hold {axis}; rename one"
            )
        columns.append(found[0])
    if pair[0] == "lon":
        return columns, "lon-lat"
    units = {unit_of(table.header[column]) for column in columns} - {None}
    if len(units) > 1:
        raise InputError(f"{table.source}: x and y are in different units; give both in one")
    return columns, next(iter(units), None)


def _bare_columns(table: Table, kind: str, options: Options) -> list[int]:
    """The two columns of numbers in a table whose header, if it has one, says nothing."""
    columns = [
        column
        for column in range(table.width)
        if 2 * sum(degrees(cell) is not None for cell in table.column(column)) >= len(table.rows)
        and name_rank(table.heading(column), "ap") is None
    ]
    if len(columns) > 2 and counts_up(table.column(columns[0])):
        columns = columns[1:]
    if len(columns) == 3 and len(table.rows) > 2 and len(set(table.column(columns[2]))) == 1:
        height = columns.pop()  # A common height. Under a heading, `_others` speaks of it.
        if not table.header:
            _notice_height(table, height, kind)
    if len(columns) != 2 and len(grids(table.header)) == 1:
        columns = grids(table.header)[0][:2]
    needed = "columns headed x and y, or latitude and longitude"
    if len(columns) != 2:
        raise InputError(
            f"{table.source} has {len(columns)} column(s) of numbers; positions need two, "
            f"or {'' if table.header else 'add a header row with '}{needed}"
        )
    if table.header and options.position_unit is None:
        first, second = (quoted(table.header[column]) for column in columns)
        raise InputError(
            f"{table.source} has no {needed}. If {first} and {second} are the position, "
            "give --position-unit m, km, ft, lat-lon or lon-lat"
        )
    return columns


def _angles(table: Table, columns: list[int], unit: str | None) -> np.ndarray:
    values = np.empty((len(table.rows), 2))
    for row, axis in np.ndindex(values.shape):
        name = "latitude" if (axis == 0) == (unit == "lat-lon") else "longitude"
        value = degrees(table.rows[row].cells[columns[axis]])
        if value is None:
            raise table.refuse(row, columns[axis], f"a {name} in degrees")
        if abs(value) > (90 if name == "latitude" else 360):
            expected = f"a {name} in degrees (for metres, give --position-unit m)"
            raise table.refuse(row, columns[axis], expected)
        values[row, axis] = value
    return values


def lengths(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """Lengths can run to thousands, so `1,234` is read as the other cells show it should be."""
    cells = [row.cells[column] for row in table.rows for column in columns]
    found = [{"stored": float(c)} if isinstance(c, StoredNumber) else readings(c) for c in cells]
    shown = {mark for options in found if len(options) == 1 for mark in options} - {"stored"}
    decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    values = []
    for place, (cell, options) in enumerate(zip(cells, found, strict=True)):
        row, column = place // len(columns), columns[place % len(columns)]
        if not options or not np.isfinite(list(options.values())).all():
            raise table.refuse(row, column, "a number")
        mark = next(iter(options))
        if len(set(options.values())) > 1:
            mark = decimal or (None if shown else _usual_mark(cell, cells, table.separator))
        if mark is None:
            raise InputError(
                f"{table.at(row, column)}: {quoted(cell)} may be {options['point']:g} or "
                f"{options['comma']:g}; give --decimal point or --decimal comma"
            )
        values.append(options[mark])
    return np.reshape(values, (-1, len(columns)))


def _usual_mark(cell: str, cells: list[str], separator: str) -> str | None:
    """Semicolons go with decimal commas, and there a point among whole numbers is in doubt."""
    if "," in cell:
        return "comma" if separator == ";" else None
    return "point" if separator != ";" or all("." in other for other in cells) else None


def _named(table: Table, coordinates: list[int], kind: str) -> tuple[list[int], list[int]]:
    """The columns that surely hold names, and those that may, the likeliest first."""
    others = [c for c in range(table.width) if c not in coordinates and any(table.column(c))]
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
