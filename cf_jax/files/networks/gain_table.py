"""Tables of gains: a matrix, a list with a row for each link, or a file for each AP."""

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import open_table
from cf_jax.files.formats.cells import MISSING, number, quoted, words
from cf_jax.files.formats.headings import KIND_WORDS, RECEIVED, name_rank, topic_of
from cf_jax.files.formats.source import check_table_size, notice
from cf_jax.files.formats.table import PREAMBLE_ROWS, Table, as_name, repeated
from cf_jax.files.networks import gain_columns as choose
from cf_jax.files.networks.gains import to_gain_db
from cf_jax.files.networks.matching import Gains, order
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import holds_gains, name_column, names_in, refuse_track
from cf_jax.system import System


@dataclass(frozen=True)
class _Columns:
    """The columns of gains in one table. `labels` are the texts that may name their unit."""

    table: Table
    columns: list[int]
    values: np.ndarray
    names: tuple[str, ...] | None
    labels: list[str]


def read_gains(paths: list[Path], system: System, options: Options) -> Gains:
    """The gains as they are laid out."""
    if len(paths) > 1:
        return _one_for_each_ap(paths, system, options)
    table, titles, in_db = opened(paths[0], options, several=False)
    if links := _link_columns(table, options):
        return _links(table, *links, system, options)
    return _matrix(table, titles, in_db, system, options)


def gains_by_row(
    table: Table, rest: Table, titles: list[str], in_db: bool, system: System, options: Options
) -> tuple[Gains, np.ndarray | None]:
    """Each row's gains in a track and, if a row is one link, its AP. `rest` lacks times and UEs."""
    ap = [c for c, heading in enumerate(rest.header) if name_rank(heading, "ap") in (0, 2)]
    if not ap or holds_gains(table.column(ap[0])):
        return _matrix(rest, titles, in_db, system, replace(options, name_column="none")), None
    others = [c for c in range(rest.width) if c != ap[0] and rest.heading(c)]
    if len(gain := _gains_of_links(rest, options) or others) != 1:
        raise InputError(f"{table.source} lists links; name its column of gains with --columns")
    cells = _link_names(table, ap[0])
    places = {name: place for place, name in enumerate(dict.fromkeys(cells))}
    gains = Gains(
        table.source, *_listed(table, gain[0], system, options), None, tuple(places), "ue"
    )
    return gains, np.array([places[name] for name in cells])


def _matrix(
    table: Table, titles: list[str], in_db: bool, system: System, options: Options
) -> Gains:
    part = _columns(table, titles, in_db, options, several=False)
    headings = tuple(as_name(table.header[c]) for c in part.columns) if table.header else None
    if headings and (pair := repeated(headings)):
        first, second = (part.columns[place] + table.first_column for place in pair)
        raise InputError(
            f"{table.source}: columns {first} and {second} are both {quoted(headings[pair[0]])}; "
            "each needs its own name"
        )
    shown = _rows_shown(part.labels[0], part.names, headings)
    return Gains(table.source, *_gain_db([part], system, options), part.names, headings, shown)


def opened(path: Path, options: Options, several: bool) -> tuple[Table, list[str], bool]:
    """The table under its header, the text above that, and whether its gains are negative."""
    whole = open_table(path, "gain", options.encoding, any_array=several or bool(options.columns))
    # Among gains in dB, which are negative, a whole number can only be a name.
    first_cells = (cell for row in whole.rows[:PREAMBLE_ROWS] for cell in row.cells)
    in_db = options.gain_unit in (None, "db") and any((number(c) or 0) < 0 for c in first_cells)
    table = whole.below(choose.header_at(whole, in_db, options.columns))
    above = [row for row in whole.rows[:PREAMBLE_ROWS] if row.number < table.rows[0].number]
    return table, [cell for row in above for cell in row.filled if cell not in table.header], in_db


def _columns(
    table: Table, titles: list[str], in_db: bool, options: Options, several: bool
) -> _Columns:
    values = np.array([[number(cell) for cell in row.cells] for row in table.rows], float)
    unmarked = np.where(options.is_missing(values), np.nan, values)
    # A column of markers and blanks is an AP that hears nobody, and no list of names.
    names = [
        c for c in choose.name_columns(table, in_db) if not options.is_missing(values[:, c]).all()
    ]
    names += (
        table.find(options.name_column)[:1] if options.name_column not in (None, "none") else []
    )
    corner = table.heading(names[0]) if names else ""
    if options.columns:
        columns, left_out = choose.chosen_columns(table, options), []
        columns = [c for c in columns if c not in names] or columns
        names = [c for c in names if c not in columns]
    else:
        unit = options.gain_unit or _unit_named(corner)
        columns, left_out = choose.gain_columns(table, unmarked, names, unit)
    if not columns:
        raise InputError(f"{table.source} has no column of gains; --columns names them")
    heading, label = table.heading(columns[0]), table.label(columns[0])
    what = {"gain": "gain or loss", "power": "received power"}.get(topic_of(heading) or "")
    if len(columns) == 1 and what and left_out[1:] and not several:
        raise InputError(
            f"{table.source} holds one transmitter's {what}, in column {label}. Give --gains one "
            "such file for each AP, or one table with a column for each AP; for this AP alone, "
            f"give --columns {label}"
        )
    if several and len(columns) > 1:
        raise InputError(
            f"{table.source} has {len(columns)} columns of numbers, but each of several files "
            "holds one AP; give the heading or number of its gains with --columns"
        )
    named = name_column(table, "ue", options, names, [])
    if left_out := [table.label(c) for c in left_out if c != named]:
        more = f" and {len(left_out) - 12} more" if len(left_out) > 12 else ""
        where = "each file of --gains" if several else table.source
        notice(
            f"{where}: left out column {', '.join(left_out[:12])}{more}, as not gains (--columns)"
        )
    labels = [corner, *map(table.heading, columns), *titles]
    return _Columns(
        table, columns, _filled(table, columns, values), names_in(table, named, "ue"), labels
    )


def _filled(table: Table, columns: list[int], values: np.ndarray) -> np.ndarray:
    """The `columns` of `values`, once each cell that is no number is known to be no link."""
    values, spelt = values[:, columns], []
    for row, place in np.argwhere(np.isnan(values)).tolist():
        if choose.INFINITE.fullmatch(cell := table.rows[row].cells[columns[place]]):
            values[row, place] = -np.inf if cell[0] in "-\u2212" else np.inf
        elif cell.casefold() in MISSING:
            spelt.append((row, columns[place]))
        elif cell:
            raise table.refuse(row, columns[place], "a gain, or an empty cell for no link")
    for row, column in spelt[:1]:
        more = f", and {len(spelt) - 1} more like it" if len(spelt) > 1 else ""
        notice(f"{table.at(row, column)}: read {table.rows[row].cells[column]!r} as no link{more}")
    return values


def _gain_db(parts: list[_Columns], system: System, options: Options) -> tuple[np.ndarray, str]:
    first = parts[0]
    places = [(part.table, column) for part in parts for column in part.columns]
    return to_gain_db(
        first.table.source + f" and {len(parts) - 1} more" * (len(parts) > 1),
        np.hstack([part.values for part in parts]),
        options.gain_unit or _unit_named(first.labels[0]),
        options,
        system.noise_dbm,
        lambda row, place: places[place][0].at(row, places[place][1]),
        next(filter(RECEIVED.search, first.labels), ""),
    )


def _unit_named(heading: str) -> str | None:
    """The `--gain-unit` of a heading such as `gainOverNoisedB`."""
    match = re.search("overnoise(db)?$", words(heading))
    return match and ("db-over-noise" if match[1] else "linear-over-noise")


def _one_for_each_ap(paths: list[Path], system: System, options: Options) -> Gains:
    if options.gain_rows == "ap":
        raise InputError("with several files a row is a UE, so --gain-rows ap cannot hold")
    parts: list[_Columns] = []
    for path in paths:
        part = _columns(*opened(path, options, several=True), options, several=True)
        first = parts[0] if parts else part
        ours, theirs = ((p.table.source, p.names, len(p.values)) for p in (part, first))
        rows = order(ours, theirs, "UE")
        check_table_size("--gains", cells=len(rows) * len(paths))
        # Only the rows' numbers are kept, for messages: all the tables might not fit in memory.
        kept = [replace(part.table.rows[row], cells=[]) for row in rows]
        parts.append(replace(part, table=replace(part.table, rows=kept), values=part.values[rows]))
    headings = ["" if topic_of(part.labels[1]) else part.labels[1] for part in parts]
    choices = headings, [p.stem for p in paths], list(map(str, paths))
    if not (aps := next((names for names in choices if all(names) and not repeated(names)), None)):
        raise InputError("--gains names the same file twice")
    gain_db, read_as = _gain_db(parts, system, options)
    return Gains("--gains", gain_db, read_as, parts[0].names, tuple(aps), "ue", by_file=True)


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


def _link_columns(table: Table, options: Options) -> tuple[int, int, int] | None:
    """The columns of UE, AP and gain, if the table lists one link a row."""
    ue, ap = (
        [c for c, h in enumerate(table.header) if name_rank(h, k) in (0, 2)] for k in KIND_WORDS
    )
    if not (ue and ap) or holds_gains(table.column(ap[0])):
        return None
    third = [column for column in range(3) if column not in ue + ap and table.width == 3]
    gain = _gains_of_links(table, options) or third
    return (ue[0], ap[0], gain[0]) if len(gain) == 1 else None


def _gains_of_links(table: Table, options: Options) -> list[int]:
    return (
        choose.chosen_columns(table, options)
        or [c for c, heading in enumerate(table.header) if topic_of(heading) == "gain"]
        or [c for c, heading in enumerate(table.header) if topic_of(heading) == "power"]
    )


def _links(table: Table, ue: int, ap: int, gain: int, system: System, options: Options) -> Gains:
    names = [_link_names(table, column) for column in (ue, ap)]
    if pair := repeated([f"{one}\n{other}" for one, other in zip(*names, strict=True)]):
        refuse_track(table)
        raise InputError(
            f"{table.at(pair[1], gain)}: row {table.rows[pair[0]].number} has this link already"
        )
    ues, aps = ({name: at for at, name in enumerate(dict.fromkeys(cells))} for cells in names)
    check_table_size(table.source, cells=len(ues) * len(aps))
    gain_db = np.full((len(ues), len(aps)), -np.inf)
    listed, read_as = _listed(table, gain, system, options)
    gain_db[[ues[name] for name in names[0]], [aps[name] for name in names[1]]] = listed[:, 0]
    return Gains(table.source, gain_db, read_as, tuple(ues), tuple(aps), "ue")


def _link_names(table: Table, column: int) -> list[str]:
    cells = [as_name(cell) for cell in table.column(column)]
    if "" in cells:
        raise table.refuse(cells.index(""), column, "a name")
    notice_lookalikes(table, column)
    return cells


def _listed(table: Table, gain: int, system: System, options: Options) -> tuple[np.ndarray, str]:
    """The one column of gains in a list of links."""
    heading = table.header[gain]
    values = np.array([[number(cell)] * table.width for cell in table.column(gain)], float)
    part = _Columns(table, [gain], _filled(table, [gain], values), None, [heading])
    listed, read_as = _gain_db([part], system, options)
    told = options.gain_unit or options.columns or options.transmit_dbm is not None
    if not (told or topic_of(heading) == "gain" or RECEIVED.search(heading)):
        notice(f"{table.source}: read column {quoted(heading)} as {read_as}; see --gain-unit")
    return listed, read_as


def notice_lookalikes(table: Table, column: int) -> None:
    """In a list of links, a name that is typed in two ways makes two UEs or APs."""
    spellings: dict[str, str] = {}
    for row, cell in enumerate(table.column(column)):
        key = unicodedata.normalize("NFKC", cell).casefold().replace(" ", "").rstrip(".,;")
        if (first := spellings.setdefault(key, cell)) != cell:
            notice(
                f"{table.at(row, column)}: read {quoted(cell)} and {quoted(first)} as two names; "
                "if they are one, spell them alike"
            )
            return
