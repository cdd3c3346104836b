"""A table of gains: a matrix with a row for each UE, or a list with a row for each link."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import (
    MISSING,
    counts_up,
    is_number,
    is_whole,
    number,
    quoted,
    words,
)
from cf_jax.files.formats.headings import KIND_WORDS, axis_of, is_name_heading, name_rank
from cf_jax.files.formats.source import blaming, check_table_size, notice
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table, as_name, repeated
from cf_jax.files.formats.table_file import open_table
from cf_jax.files.networks.gains import Gains, to_gain_db
from cf_jax.files.networks.options import Options
from cf_jax.limits import check_size
from cf_jax.system import System

_GAIN_HEADING = re.compile(r"(channel|path)?(gain|loss)(overnoise)?(db)?|db")
_INFINITE = re.compile(r"[-+\u2212]?(inf|infinity|∞)")
# A cell that was meant to be a gain, or a spreadsheet's error in place of one.
_SPOILT = re.compile(r"[-\u2212(] ?[\d.]|#[a-z]|[\d.,]+ ?(-|db)$", re.IGNORECASE)


def read_gains(path: Path, system: System, options: Options) -> tuple[Gains, str | None]:
    """The table as it is laid out, and whether it shows its rows to be `ue`, `ap` or `unsure`."""
    whole = open_table(path, "gain", options.encoding)
    # Among gains in dB, which are negative, a whole number can only be a name.
    first_cells = (cell for row in whole.rows[:PREAMBLE_ROWS] for cell in row.cells)
    in_db = options.gain_unit in (None, "db") and any((number(c) or 0) < 0 for c in first_cells)
    table = whole.below(_header_at(whole, in_db))
    if columns := _link_columns(table):
        return _links(table, *columns, system, options), "ue"
    name_column = _name_column(table, in_db)
    columns = _gain_columns(table, name_column)
    with blaming(table.source):
        check_size(len(table.rows), len(columns), system.antennas)
    corner = "" if name_column is None else table.heading(name_column)
    gain_db = _gain_db(table, columns, system, options.gain_unit or _unit_named(corner))
    rows = None if name_column is None else table.names(name_column, "ue")
    headings = tuple(as_name(table.header[c]) for c in columns) if table.header else None
    if headings and (pair := repeated(headings)):
        first, second = (columns[place] + table.first_column for place in pair)
        raise InputError(
            f"{table.source}: columns {first} and {second} are both {quoted(headings[pair[0]])}; "
            "each needs its own name"
        )
    return Gains(table.source, gain_db, rows, headings), _rows_shown(corner, rows, headings)


def _header_at(table: Table, in_db: bool) -> int | None:
    """Of the rows of names above the first gains, the last that best fits the table."""
    best, best_score, width = None, (False, 0, False), len(table.rows[-1].cells)
    for place, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        if table.is_aside(row) and not (row.comment and row.width == width):
            continue
        if _could_be_header(row, in_db):
            names = set(row.cells[1:] if width > 1 else row.cells) - {""}
            fits = len(row.cells) >= width - 1 and row.width <= width
            score = fits, len(names), any(map(is_name_heading, row.cells))
            # Under a corner such as `ue`, a second row of words is spoilt data and no header.
            if names and (score > best_score or (score == best_score and not score[2])):
                best, best_score = place, score
        # A label with one value may be a detail of the export, with the header still to come.
        elif not row.comment and (best_score[1] > 1 or row.width > 2 or is_number(row.filled[0])):
            break
    return best


def _could_be_header(row: Row, in_db: bool) -> bool:
    values = [cell for cell in row.cells[1:] if cell]
    if values and all(c.casefold() in MISSING or _INFINITE.fullmatch(c.lower()) for c in values):
        return False
    numbers = [cell for cell in row.cells if is_number(cell) or _SPOILT.match(cell)]
    if not numbers or (is_name_heading(row.cells[0]) and "-" not in "".join(numbers)):
        return True
    # Numbers are names only where they could not be gains.
    text_first = bool(row.cells[0]) and not is_number(row.cells[0])
    return (
        all(map(is_whole, numbers))
        and not repeated(numbers)
        and ((counts_up(numbers) and len(numbers) > 1) or (in_db and not text_first))
    )


def _name_column(table: Table, in_db: bool) -> int | None:
    headed = [
        (rank, column)
        for column in range(table.width)
        for kind in KIND_WORDS
        if (rank := name_rank(table.heading(column), kind)) is not None
        and not _holds_gains(table.column(column))
    ]
    if headed:
        return min(headed, key=lambda pair: (bool(repeated(table.column(pair[1]))), pair))[1]
    column = next((c for c in range(table.width) if table.heading(c) or any(table.column(c))), 0)
    cells = table.column(column)
    if all(map(is_whole, cells)) and not repeated(cells) and table.width > 1:
        unheaded = bool(table.header) and not table.header[column]
        return column if in_db or unheaded or (counts_up(cells) and len(cells) > 1) else None
    texts = sum(_is_text(cell) and not _SPOILT.match(cell) for cell in cells)
    names = texts + sum(map(is_whole, cells))
    return column if texts and 2 * names > sum(map(bool, cells)) else None


def _holds_gains(cells: list[str]) -> bool:
    return all((number(cell) or 0) < 0 for cell in cells if cell) and any(cells)


def _is_text(cell: str) -> bool:
    lower = cell.casefold()
    return bool(cell) and not (is_number(cell) or lower in MISSING or _INFINITE.fullmatch(lower))


def _gain_columns(table: Table, name_column: int | None) -> list[int]:
    axes = [axis_of(table.heading(column)) for column in range(table.width)]
    in_degrees, in_metres = {"lon", "lat"} <= set(axes), {"x", "y"} <= set(axes)
    columns, left_out = [], []
    for column in range(table.width):
        cells, heading = table.column(column), table.heading(column)
        # An empty column with no heading is a margin, unless no column has a heading.
        margin = bool(table.header) or column < (name_column or 0) or table.separator == "|"
        if column == name_column or (margin and not heading and not any(cells)):
            continue
        if (
            (in_degrees and axes[column] in ("lon", "lat"))
            # APs may be called East and North too.
            or (in_metres and axes[column] and any(cells) and not _holds_gains(cells))
            or (is_name_heading(heading) and any(cells) and not _holds_gains(cells))
            or (table.header and not heading and counts_up(cells))
            or _is_remarks(cells)
        ):
            left_out.append(quoted(heading) if heading else str(column + table.first_column))
        elif table.header and not heading:
            row = next(row for row, cell in enumerate(cells) if cell)
            raise InputError(f"{table.at(row, column)}: this column has gains but no heading")
        else:
            columns.append(column)
    if not columns:
        raise InputError(f"{table.source} has no column of gains")
    if left_out:
        notice(f"{table.source}: left out column {', '.join(left_out[:8])}, as not gains")
    return columns


def _is_remarks(cells: list[str]) -> bool:
    return not any(is_number(c) or (_is_text(c) and _SPOILT.match(c)) for c in cells) and any(
        map(_is_text, cells)
    )


def _unit_named(heading: str) -> str | None:
    """The `--gain-unit` of a heading such as `gainOverNoisedB`."""
    match = re.search("overnoise(db)?$", words(heading))
    return match and ("db-over-noise" if match[1] else "linear-over-noise")


def _gain_db(table: Table, columns: list[int], system: System, unit: str | None) -> np.ndarray:
    values = np.full((len(table.rows), len(columns)), np.nan)
    missing = []
    for row, place in np.ndindex(values.shape):
        cell = table.rows[row].cells[columns[place]]
        if not cell:
            continue
        if (value := number(cell)) is not None:
            values[row, place] = value
        elif _INFINITE.fullmatch(cell.casefold()):
            values[row, place] = -np.inf if cell[0] in "-\u2212" else np.inf
        elif cell.casefold() in MISSING:
            missing.append((row, columns[place]))
        else:
            raise table.refuse(row, columns[place], "a gain, or an empty cell for no link")
    gain_db = to_gain_db(
        table.source,
        values,
        unit,
        system.noise_dbm,
        lambda row, place: table.at(row, columns[place]),
    )
    if missing:
        row, column = missing[0]
        more = f", and {len(missing) - 1} more like it" if len(missing) > 1 else ""
        notice(f"{table.at(row, column)}: read {table.rows[row].cells[column]!r} as no link{more}")
    return gain_db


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


def _link_columns(table: Table) -> tuple[int, int, int] | None:
    """The columns of UE, AP and gain, if the table lists one link a row."""
    tests = (
        lambda heading: name_rank(heading, "ue") in (0, 2),
        lambda heading: name_rank(heading, "ap") in (0, 2),
        lambda heading: _GAIN_HEADING.fullmatch(words(heading)),
    )
    ue, ap, gain = ([c for c, name in enumerate(table.header) if test(name)] for test in tests)
    if not gain and table.width == 3:
        gain = [column for column in range(3) if column not in ue + ap]
    if ue and ap and len(gain) == 1 and not _holds_gains(table.column(ap[0])):
        return ue[0], ap[0], gain[0]
    return None


def _links(table: Table, ue: int, ap: int, gain: int, system: System, options: Options) -> Gains:
    names = []
    for column in (ue, ap):
        cells = [as_name(cell) for cell in table.column(column)]
        if "" in cells:
            raise table.refuse(cells.index(""), column, "a name")
        _notice_lookalikes(table, column)
        names.append(cells)
    if pair := repeated([f"{one}\n{other}" for one, other in zip(*names, strict=True)]):
        raise InputError(
            f"{table.at(pair[1], gain)}: row {table.rows[pair[0]].number} has this link already"
        )
    ues, aps = ({name: at for at, name in enumerate(dict.fromkeys(cells))} for cells in names)
    check_table_size(table.source, cells=len(ues) * len(aps))
    gain_db = np.full((len(ues), len(aps)), -np.inf)
    places = [ues[name] for name in names[0]], [aps[name] for name in names[1]]
    heading = table.header[gain]
    unit = options.gain_unit or _unit_named(heading)
    gain_db[places] = _gain_db(table, [gain], system, unit)[:, 0]
    if unit is None and not _GAIN_HEADING.fullmatch(words(heading)):
        notice(
            f"{table.source}: read column {quoted(heading)} as channel gains in dB; see --gain-unit"
        )
    return Gains(table.source, gain_db, tuple(ues), tuple(aps))


def _notice_lookalikes(table: Table, column: int) -> None:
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
