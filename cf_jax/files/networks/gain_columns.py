"""In a table of gains: which row is the header, and which columns are names, gains or neither."""

import re

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import counts_up, is_no_link, is_number, is_whole, words
from cf_jax.files.formats.headings import (
    KIND_WORDS,
    axis_of,
    axis_pairs,
    grids,
    is_name_heading,
    measure_of,
    name_rank,
    topic_of,
    unit_of,
)
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table, repeated
from cf_jax.files.networks.gains import STRONGEST_DB
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import holds_gains

# A cell that was meant to be a gain, or a spreadsheet's error in place of one.
_SPOILT = re.compile(r"[-\u2212(] ?[\d.]|#[a-z]|[\d.,]+ ?(-|db)$", re.IGNORECASE)


def header_at(table: Table, in_db: bool, wanted: list[str]) -> int | None:
    """Of the rows of names above the first gains, the last that best fits the table."""
    best, best_score, width = None, (False, 0, False), len(table.rows[-1].cells)
    for place, row in enumerate(table.rows[:PREAMBLE_ROWS]):
        # What the user names, or coordinates, show a header even in a comment or below numbers.
        named = any(cell in wanted and not is_whole(cell) for cell in row.cells)
        if 0 <= width - len(row.cells) <= 1 and (named or grids(row.cells)):
            return place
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
    values = [cell for cell in row.cells[1:] or row.cells if cell]
    if values and all(map(is_no_link, values)):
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


def name_columns(table: Table, in_db: bool) -> list[int]:
    """The columns that may hold the rows' names, the likeliest first."""
    headed = sorted(
        (rank, column)
        for column in range(table.width)
        for kind in KIND_WORDS
        if (rank := name_rank(table.heading(column), kind)) is not None
        and not holds_gains(table.column(column))
    )
    if headed:
        return [column for _, column in headed]
    column = next((c for c in range(table.width) if table.heading(c) or any(table.column(c))), 0)
    cells, heading = table.column(column), table.heading(column)
    if all(map(is_whole, cells)) and not repeated(cells) and table.width > 1:
        unheaded, counted = bool(table.header) and not heading, counts_up(cells) and len(cells) > 1
        other = axis_of(heading) or topic_of(heading) in ("height", "other")
        other = other or measure_of(heading)[0]
        return [column] if (in_db or unheaded or counted) and not other else []
    texts = sum(_is_text(cell) and not _SPOILT.match(cell) for cell in cells)
    names = texts + sum(map(is_whole, cells))
    return [column] if texts and 2 * names > sum(map(bool, cells)) else []


def chosen_columns(table: Table, options: Options) -> list[int]:
    """The columns that `--columns` names."""
    for wanted in options.columns:
        if not table.find(wanted):
            known = table.labels(range(table.width))
            raise InputError(f"{table.source} has no column {wanted!r} for --columns, only {known}")
    return list(dict.fromkeys(column for name in options.columns for column in table.find(name)))


def gain_columns(
    table: Table, values: np.ndarray, names: list[int], unit: str | None
) -> tuple[list[int], list[int]]:
    """The columns of gains and those left out. `values` has NaN for text and for markers."""
    places = {column for grid in grids(table.header) for column in grid}
    axes = [axis_of(table.heading(column)) for column in range(table.width)]
    places |= {
        c for pair in axis_pairs(table.header) for c, axis in enumerate(axes) if axis in pair
    }
    in_db, compass = unit in (None, "db"), {"south", "west"} & set(map(words, table.header))
    finite = [(-1 if unit == "loss-db" else 1) * each[np.isfinite(each)] for each in values.T]
    weak = sum(each.min(initial=0) < -50 for each in finite) if in_db or unit == "loss-db" else 0
    columns, left_out = [], []
    for column, numbers in enumerate(finite):
        cells, heading = table.column(column), table.heading(column)
        # An empty column with no heading is a margin, unless no column has a heading.
        margin = bool(table.header) or column < min(names, default=0) or table.separator == "|"
        if margin and not heading and not any(cells):
            continue
        # One value of 0 dB or more may be a marker that the user has yet to name.
        like_gains = (
            in_db and numbers.min(initial=0) < STRONGEST_DB and len(set(numbers[numbers >= 0])) < 2
        )
        if column in places and (numbers.size or words(heading) not in ("east", "north")):
            # APs may be called East and North too, or X and Y.
            is_ap = words(heading) in ("east", "north") and (like_gains or (compass and not in_db))
            plain = unit_of(heading) or axes[column] in ("lon", "lat")
            doubt = like_gains or (not in_db and words(heading) in ("east", "north"))
            if doubt and not (is_ap or plain):
                raise InputError(
                    f"{table.source}: column {table.label(column)} may be a coordinate or an AP; "
                    "name the columns of gains with --columns, or give --columns '*' for all"
                )
            other = not is_ap
        else:
            told = is_name_heading(heading) or topic_of(heading) not in (None, "gain", "power")
            # Beside gains, no AP has only links this strong, or only these absurdly weak ones.
            absurd = numbers.max(initial=-np.inf) < -1e4 and len(set(numbers)) > 1
            stray = weak and numbers.size and (numbers.min() > -10 or absurd)
            other = (told and not like_gains) or stray
        if (
            other
            or column in (*names, *table.roles.values())
            or _is_remarks(cells)
            or (table.header and not heading and counts_up(cells))
        ):
            left_out.append(column)
        elif table.header and not heading:
            row = next(row for row, cell in enumerate(cells) if cell)
            raise InputError(f"{table.at(row, column)}: this column has gains but no heading")
        else:
            columns.append(column)
    measures = {column: measure_of(table.heading(column)) for column in columns}
    gains = [column for column in columns if measures[column][0] != "other"] or columns
    kinds = {measures[column][0] for column in gains} - {None}
    if len(kinds) > 1 or (len(gains) > 1 and not all(measures[column][1] for column in gains)):
        raise InputError(
            f"{table.source}: columns {table.labels(gains[:6])} are different measures, not "
            "different APs. Name those that hold the gains with --columns, and any column that "
            "names the AP with --gains-format ap=COLUMN"
        )
    return gains, sorted({*left_out, *columns} - set(gains))


def _is_text(cell: str) -> bool:
    return bool(cell) and not (is_number(cell) or is_no_link(cell))


def _is_remarks(cells: list[str]) -> bool:
    return not any(is_number(c) or (_is_text(c) and _SPOILT.match(c)) for c in cells) and any(
        map(_is_text, cells)
    )
