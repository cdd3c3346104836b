"""Tables of gains: a matrix, a list with a row for each link, or a file for each AP."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import open_table
from cf_jax.files.formats.cells import INFINITE, MISSING, number, quoted, words
from cf_jax.files.formats.columns import left_over, only_rows
from cf_jax.files.formats.headings import (
    KIND_WORDS,
    RECEIVED,
    axis_pairs,
    grids,
    name_rank,
    topic_of,
)
from cf_jax.files.formats.source import check_map_size, check_table_size, notice
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table, as_name, repeated
from cf_jax.files.networks import arrays, links, position_table
from cf_jax.files.networks import gain_columns as choose
from cf_jax.files.networks.coordinates import Points
from cf_jax.files.networks.gains import to_gain_db
from cf_jax.files.networks.matching import Gains, order
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import name_column, names_in, refuse_track
from cf_jax.system import System


@dataclass(frozen=True)
class _Columns:
    """The columns of gains in one table. `labels` are the texts that may name their unit."""

    table: Table
    columns: list[int]
    values: np.ndarray
    names: tuple[str, ...] | None
    labels: list[str]
    points: Points | None = None


def read_gains(paths: list[Path], system: System, options: Options, placed: bool) -> Gains:
    """The gains as they are laid out. If they are `placed`, their rows hold positions too."""
    if len(paths) > 1:
        return _one_for_each_ap(paths, system, options, placed)
    table, titles, in_db = opened(paths[0], options, several=False)
    if (ap := links.ap_column(table, options)) is not None:
        ue, gain = links.ue_column(table, ap), links.gain_of_links(table, options)
        others = [c for c in range(table.width) if c not in (ue, ap, *table.roles.values())]
        if placed or ue is not None or "ap" in table.roles or _has_positions(table):
            gain = gain or (others if ue is not None or "ap" in table.roles else [])
            is_list = placed or ue is not None or repeated(table.column(ap))
            if "ap" in table.roles or (len(gain) == 1 and is_list):
                return _links(table, ue, ap, _one(table, gain), system, options, placed)
    return _matrix(table, titles, in_db, system, options, placed)


def gains_by_row(
    table: Table, rest: Table, titles: list[str], in_db: bool, system: System, options: Options
) -> tuple[Gains, np.ndarray | None]:
    """Each row's gains in a track and, if a row is one link, its AP. `rest` lacks times and UEs."""
    if (ap := links.ap_column(rest, options)) is None:
        rest = replace(rest, roles=rest.roles | {"ue": None})
        return _matrix(rest, titles, in_db, system, options, placed=False), None
    others = [c for c in range(rest.width) if c != ap and any(rest.column(c))]
    gain = _one(table, links.gain_of_links(rest, options) or others)
    names, places = links.numbered(table, ap)
    gains = Gains(table.source, *_listed(table, gain, system, options), None, names, "ue")
    return replace(gains, unused=left_over(rest, {ap, gain}, options.decimal)), places


def _one(table: Table, columns: list[int]) -> int:
    if len(columns) != 1:
        raise InputError(f"{table.source} lists links; name its column of gains with --columns")
    return columns[0]


def _has_positions(table: Table) -> bool:
    return bool(axis_pairs([*table.header, *table.roles]))


def _points(table: Table, options: Options) -> tuple[Points, list[int]]:
    """The position in each row, and its columns."""
    if not (_has_positions(table) or len(grids(table.header)) == 1):
        raise InputError(
            f"{table.source} has no columns headed x and y, or latitude and longitude. Name them "
            "with --gains-format x=COLUMN y=COLUMN, or give a table of the points to --ues"
        )
    columns, unit = position_table.coordinates(table, _has_positions(table), "ue", options)
    return position_table.points_in(table, columns, unit, options, blanks=True), columns


def _matrix(
    table: Table, titles: list[str], in_db: bool, system: System, options: Options, placed: bool
) -> Gains:
    part = _columns(table, titles, in_db, options, placed, several=False)
    headings = tuple(as_name(table.header[c]) for c in part.columns) if table.header else None
    if headings and (pair := repeated(headings)):
        first, second = (part.columns[place] + table.first_column for place in pair)
        raise InputError(
            f"{table.source}: columns {first} and {second} are both {quoted(headings[pair[0]])}; "
            "each needs its own name"
        )
    shown = "ue" if table.is_matrix else _rows_shown(part.labels[0], part.names, headings)
    gain_db, read_as = _gain_db([part], part.values, system, options)
    return Gains(table.source, gain_db, read_as, part.names, headings, shown, points=part.points)


def opened(path: Path, options: Options, several: bool) -> tuple[Table, list[str], bool]:
    """The table under its header, the text above that, and whether its gains are negative."""
    any_array = (
        several
        or bool(options.columns or options.gains_format)
        or bool(arrays.DEEPMIMO.search(path.name))
    )
    from_array, roles = partial(arrays.gain_table, options), options.roles("gain")
    whole = open_table(path, "gain", options.encoding, from_array, any_array, options.is_map)
    if not whole.is_matrix:
        options.refuse_roles(f"is for arrays, and {path} is a table", "gain", "axes")
    # Among gains in dB, which are negative, a whole number can only be a name.
    first_cells = (cell for row in whole.rows[:PREAMBLE_ROWS] for cell in row.cells)
    in_db = options.gain_unit in (None, "db") and any((number(c) or 0) < 0 for c in first_cells)
    header_at = whole.headed_at(roles.values())
    if header_at is None and not whole.is_matrix:
        header_at = choose.header_at(whole, in_db, options.columns)
    table = whole.below(header_at).with_roles(roles, "gain")
    above = [row for row in whole.rows[:PREAMBLE_ROWS] if row.number < table.rows[0].number]
    return table, [cell for row in above for cell in row.filled if cell not in table.header], in_db


def _columns(
    table: Table, titles: list[str], in_db: bool, options: Options, placed: bool, several: bool
) -> _Columns:
    points, places = _points(table, options) if placed else (None, [])
    if (
        placed or options.reads == "survey"
    ):  # Its points were visited at several times, and need no names.
        table = replace(table, roles=dict.fromkeys(["time", *["ue"] * placed]) | table.roles)
        table = replace(table, roles=table.roles | dict(zip("xy", places, strict=False)))
    if table.is_matrix:
        columns = choose.chosen_columns(table, options) or list(range(table.width))
        return _Columns(table, columns, _values(table, columns, options), None, ["", ""], points)
    values = np.array([[number(cell) for cell in row.cells] for row in table.rows], float)
    unmarked = np.where(options.is_missing(values), np.nan, values)
    # A column of markers and blanks is an AP that hears nobody, and no list of names.
    names = [
        c for c in choose.name_columns(table, in_db) if not options.is_missing(values[:, c]).all()
    ]
    names += (
        table.find(options.name_column)[:1] if options.name_column not in (None, "none") else []
    )
    if "ue" in table.roles:
        stated = [c for c in [table.roles["ue"]] if c is not None]
        names = stated or names
    corner = table.heading(names[0]) if names else ""
    if options.columns:
        columns, left_out = choose.chosen_columns(table, options), []
        columns = [c for c in columns if c not in (*names, *table.roles.values())] or columns
        names = [c for c in names if c not in columns]
    else:
        unit = options.gain_unit or _unit_named(corner)
        columns, left_out = choose.gain_columns(table, unmarked, names, unit)
    if not columns:
        raise InputError(f"{table.source} has no column of gains; --columns names them")
    heading, label = table.heading(columns[0]), table.label(columns[0])
    what = {"gain": "gain or loss", "power": "received power"}.get(topic_of(heading) or "")
    if len(columns) == 1 and not placed:
        links.refuse_unnamed_links(table, columns[0])
    if len(columns) == 1 and what and left_out[1:] and not several:
        raise InputError(
            f"{table.source} holds one transmitter's {what}, in column {label}. Give --gains one "
            "such file for each AP. If a column names each row's AP, give --gains-format "
            f"ap=COLUMN; for one AP alone, give --columns {label}"
        )
    named = name_column(table, "ue", options, names, [], [])
    if left_out := [c for c in left_out if c not in (named, *table.roles.values())]:
        where = "each file of --gains" if several else table.source
        notice(f"{where}: left out column {table.labels(left_out)}, as not gains (--columns)")
    labels = [corner, *map(table.heading, columns), *titles]
    values = _values(table, columns, options)
    return _Columns(table, columns, values, names_in(table, named, "ue"), labels, points)


def _values(table: Table, columns: list[int], options: Options) -> np.ndarray:
    """The numbers in `columns`, once each cell that is no number is known to be no link."""

    def parse(piece: Table) -> np.ndarray:
        cells = [[row.cells[column] for column in columns] for row in piece.rows]
        values, spelt = np.array([list(map(number, row)) for row in cells], float), []
        for row, place in np.argwhere(np.isnan(values)).tolist():
            if INFINITE.fullmatch(cell := cells[row][place]):
                values[row, place] = -np.inf if cell[0] in "-\u2212" else np.inf
            elif cell.casefold() in MISSING:
                spelt.append((row, place))
            elif cell:
                raise piece.refuse(row, columns[place], "a gain, or an empty cell for no link")
        for row, place in spelt[:1] if piece is table and options.reads != "survey" else ():
            more = f", and {len(spelt) - 1} more like it" if len(spelt) > 1 else ""
            notice(f"{table.at(row, columns[place])}: read {cells[row][place]!r} as no link{more}")
        return values.astype(np.float32 if table.tail else float)

    with np.errstate(over="ignore"):
        return table.numbers(columns, parse)


def _gain_db(
    parts: list[_Columns], values: np.ndarray, system: System, options: Options
) -> tuple[np.ndarray, str]:
    first = parts[0]
    places = [(part.table, column) for part in parts for column in part.columns]
    return to_gain_db(
        first.table.source + f" and {len(parts) - 1} more" * (len(parts) > 1),
        values,
        options.gain_unit or first.table.unit or _unit_named(first.labels[0]),
        options,
        system.noise_dbm,
        lambda row, place: places[place][0].at(row, places[place][1]),
        next(filter(RECEIVED.search, first.labels), ""),
    )


def _unit_named(heading: str) -> str | None:
    """The `--gain-unit` of a heading such as `gainOverNoisedB`."""
    match = re.search("overnoise(db)?$", words(heading))
    return match and ("db-over-noise" if match[1] else "linear-over-noise")


def _one_for_each_ap(paths: list[Path], system: System, options: Options, placed: bool) -> Gains:
    if options.gain_rows == "ap":
        raise InputError("with several files a row is a UE, so --gain-rows ap cannot hold")
    if len({found[1] for p in paths if (found := arrays.DEEPMIMO.search(p.name))}) > 1:
        raise InputError("DeepMIMO's files in --gains are for different receivers; keep one _r000")
    parts: list[_Columns] = []
    for path in paths:
        part = _columns(*opened(path, options, several=True), options, placed, several=True)
        if len(part.columns) > 1:
            raise InputError(
                f"{part.table.source} has {len(part.columns)} columns of numbers, but each of "
                "several files holds one AP; give the heading or number of its gains with --columns"
            )
        first = parts[0] if parts else part
        ours, theirs = ((p.table.source, p.names, len(p.values)) for p in (part, first))
        rows = np.arange(len(part.values)) if placed else np.array(order(ours, theirs, "UE"))
        check_map_size("--gains", len(rows), len(rows) * len(paths))
        # Only the rows' numbers are kept, for messages: all the tables might not fit in memory.
        first_rows = rows[: len(part.table.rows)].tolist()
        table = replace(part.table, rows=[Row(part.table.row_number(r), []) for r in first_rows])
        part = replace(part, table=replace(table, tail=None), values=part.values[rows])
        parts.append(replace(part, names=first.names, points=_shared(part.points, first.points)))
    headings = ["" if topic_of(part.labels[1]) else part.labels[1] for part in parts]
    choices = headings, [p.stem for p in paths], list(map(str, paths))
    if not (aps := next((names for names in choices if all(names) and not repeated(names)), None)):
        raise InputError("--gains names the same file twice")
    points = parts[0].points
    if all(part.points is points for part in parts):
        values = np.hstack([part.values for part in parts])
        gain_db, read_as = _gain_db(parts, values, system, options)
    else:  # Each AP was measured at points of its own.
        each = [part.points for part in parts if part.points]
        if len({points.unit for points in each}) > 1:
            raise InputError("the files of --gains have their positions in different units")
        listed = [_gain_db([part], part.values, system, options) for part in parts]
        ap = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
        points = replace(each[0], values=np.concatenate([points.values for points in each]))
        gain_db, points, _ = _at_points(points, ap, np.concatenate([g[:, 0] for g, _ in listed]))
        read_as = listed[0][1]
    return Gains("--gains", gain_db, read_as, parts[0].names, tuple(aps), "ue", True, points)


def _shared(points: Points | None, first: Points | None) -> Points | None:
    same = points and first and np.array_equal(points.values, first.values, equal_nan=True)
    return first if same else points


def _at_points(
    points: Points, ap: np.ndarray, gain_db: np.ndarray
) -> tuple[np.ndarray, Points, np.ndarray]:
    """Links that each have a position, as a matrix, the points of its rows, and each link's row."""
    row = links.by_place(points.values, ap)
    distinct = replace(points, values=points.values[np.unique(row, return_index=True)[1]])
    return links.matrix(points.source, row, ap, gain_db), distinct, row


def _rows_shown(
    corner: str, rows: tuple[str, ...] | None, headings: tuple[str, ...] | None
) -> str | None:
    def all_are(names: tuple[str, ...] | None, kind: str) -> bool:
        form = rf"({KIND_WORDS[kind]})\d+"
        return names is not None and all(re.fullmatch(form, words(name)) for name in names)

    if all_are(rows, "ue") or all_are(headings, "ap"):
        return None
    if all_are(rows, "ap") or all_are(headings, "ue"):
        return "ap"
    # `AP` in the corner may head the column below it or the row beside it.
    return "unsure" if name_rank(corner, "ap") in (0, 2) else None


def _links(
    table: Table, ue: int | None, ap: int, gain: int, system: System, options: Options, placed: bool
) -> Gains:
    used, points, ues = [ue, ap, gain], None, None
    listed, read_as = _listed(table, gain, system, options)
    aps, ap_of = links.numbered(table, ap, loose=placed)
    if (
        ue is None
        and not (placed or options.reads == "survey")
        and "ue" not in table.roles
        and not options.name_column
    ):
        refuse_track(table, ", or give --gains-format ue=none to read each place as a UE")
    if placed or (ue is None and _has_positions(table)):
        points, columns = _points(table, options)
        (gain_db, points, ue_of), used = _at_points(points, ap_of, listed[:, 0]), used + columns
    else:
        ues, ue_of = (None, np.arange(len(ap_of))) if ue is None else links.numbered(table, ue)
        if pair := repeated((ue_of * len(aps) + ap_of).tolist()):
            refuse_track(table)
            raise InputError(
                f"{table.at(pair[1], gain)}: row {table.row_number(pair[0])} has this link already"
            )
        if not options.is_map:
            check_table_size(table.source, cells=(ue_of.max() + 1) * len(aps))
        gain_db = links.matrix(table.source, ue_of, ap_of, listed[:, 0])
    if "" in aps:
        notice(f"{table.source}: left out {(ap_of == aps.index('')).sum():,} row(s) with no AP")
        gain_db, aps = np.delete(gain_db, aps.index(""), 1), tuple(filter(None, aps))
    if options.reads != "survey" or np.isnan(options.no_path).any():
        gain_db[np.isnan(gain_db)] = -np.inf
    unused = left_over(table, {*used, *table.roles.values()}, options.decimal)
    if placed and unused.headings:
        notice(f"{table.source}: left out column {', '.join(map(quoted, unused.headings))}")
    unused = only_rows(unused, np.unique(ue_of, return_index=True)[1])
    points = points if placed else None
    return Gains(table.source, gain_db, read_as, ues, aps, "ue", False, points, unused)


def _listed(table: Table, gain: int, system: System, options: Options) -> tuple[np.ndarray, str]:
    """The one column of gains in a list of links."""
    heading = table.heading(gain)
    part = _Columns(table, [gain], _values(table, [gain], options), None, [heading])
    listed, read_as = _gain_db([part], part.values, system, options)
    told = options.gain_unit or options.columns or options.transmit_dbm is not None
    if not (told or topic_of(heading) == "gain" or RECEIVED.search(heading)):
        notice(f"{table.source}: read column {table.label(gain)} as {read_as}; see --gain-unit")
    return listed, read_as
