"""A table as rows of text, and the steps that tables of positions and of gains share."""

import fnmatch
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import (
    FORMULA,
    UNCALCULATED,
    clean,
    counts_up,
    is_no_link,
    is_number,
    quoted,
    words,
)
from cf_jax.files.formats.headings import axis_pairs, is_name_heading, parts_of
from cf_jax.files.formats.source import check_map_size, notice

# A header is looked for this far down.
PREAMBLE_ROWS = 100
_TOTAL = re.compile(r"(grand)?totals?|sum|summe|gesamt|average|mean")
_UNIT = re.compile(
    r"[(\[]?([mcdk]?m|ft|in|yd|mi|feet|met(er|re)s?|deg(rees?)?|°|dbm?|-|units?|text|"
    r"m?[sw]|[kmg]b(it)?(ps|/s)|[$€£]|eur|usd)?[)\]]?"
)


@dataclass(frozen=True)
class Row:
    """`number` counts from 1, as an editor does. A comment may be a header but is never data."""

    number: int
    cells: list[str]
    comment: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells up to the last that holds anything."""
        return next((end for end in range(len(self.cells), 0, -1) if self.cells[end - 1]), 0)


@dataclass(frozen=True)
class Table:
    """Rows that are not empty. `header` is empty until `below` finds one.

    Attributes:
        roles: The columns that the user has named, such as `x` or `time`. `None` is no column.
        tail: If `rows` are only the first, `tail(table, columns, decimal, dtype)` yields the rest
            in pieces: an array of those columns where that is quick, and else a table.
        kind: `ap`, `ue` or `gain`, as in the flag of its layout.
        unit: The `--gain-unit` or `--position-unit` that an array's name shows.
        is_matrix: Whether it is an array whose axes are settled: a row is a UE, or a point.
    """

    source: str
    rows: list[Row]
    separator: str = ""
    header: list[str] = field(default_factory=list)
    first_column: int = 1
    roles: dict[str, int | None] = field(default_factory=dict)
    tail: "Callable[..., Iterator[np.ndarray | Table]] | None" = None
    kind: str = ""
    unit: str | None = None
    is_matrix: bool = False

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def column(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def numbers(
        self, columns: list[int], parse: "Callable[[Table], np.ndarray]", decimal: str | None = None
    ) -> np.ndarray:
        """`columns` in all rows, the tail's too. `parse` reads them from rows of text."""
        blocks = [parse(self)]
        count = len(blocks[0])
        for piece in self.tail(self, columns, decimal, float) if self.tail else ():
            block = parse(piece) if isinstance(piece, Table) else piece
            blocks.append(block.astype(blocks[0].dtype))
            check_map_size(self.source, count := count + len(block), count * len(columns))
        return np.concatenate(blocks)

    def texts(self, column: int) -> list[str]:
        """`column` in all rows, the tail's too."""
        cells = self.column(column)
        for piece in self.tail(self, [column], None, str) if self.tail else ():
            if isinstance(piece, Table):
                cells += piece.column(column)
            else:
                cells += [clean(str(cell)) for cell in piece[:, 0].tolist()]
            check_map_size(self.source, len(cells), 0)
        return cells

    def row_number(self, row: int) -> int:
        """Past `rows`, this assumes that no row is empty."""
        last = len(self.rows) - 1
        return self.rows[min(row, last)].number + max(row - last, 0)

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """A column as the user knows it: by its heading, or else by its number."""
        return (
            quoted(self.heading(column))
            if self.heading(column)
            else str(column + self.first_column)
        )

    def find(self, wanted: str) -> list[int]:
        """The columns with this heading, or else with one that fits it as a pattern or a number."""
        for fits in (
            lambda c: self.heading(c) == wanted,
            lambda c: fnmatch.fnmatchcase(self.heading(c).casefold(), wanted.casefold()),
            lambda c: str(c + self.first_column) == wanted,
            lambda c: words(self.heading(c)) == words(wanted) != "",
        ):
            if found := list(filter(fits, range(self.width))):
                return found
        return []

    def one(self, wanted: str, flag: str) -> int:
        """The one column that `flag` names."""
        if len(found := self.find(wanted)) != 1:
            raise InputError(
                f"{self.source} has {len(found) or 'no'} column{'s' * bool(found)} {wanted!r} for "
                f"{flag}; it has {self.labels(range(self.width))}"
            )
        return found[0]

    def labels(self, columns: Sequence[int]) -> str:
        more = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
        return ", ".join(map(self.label, columns[:12])) + more

    def with_roles(self, wanted: dict[str, str], kind: str) -> "Table":
        """The table with the columns that the user's layout of `kind` names."""
        roles = self.roles | {
            role: None if name == "none" else self.one(name, f"--{kind}s-format {role}=")
            for role, name in wanted.items()
        }
        taken = {role: str(column) for role, column in roles.items() if column is not None}
        if pair := repeated(list(taken.values())):
            first, second = (list(taken)[place] for place in pair)
            raise InputError(f"{self.source}: {first} and {second} cannot be the same column")
        return replace(self, roles=roles, kind=kind)

    def headed_at(self, wanted: Iterable[str]) -> int | None:
        """The place in `rows` of a header with all the headings that the user names, if any."""
        names = {words(name) for name in wanted if not name.isdigit() and name != "none"}
        rows = enumerate(self.rows[:PREAMBLE_ROWS]) if names else ()
        return next((place for place, row in rows if names <= set(map(words, row.cells))), None)

    def at(self, row: int, column: int) -> str:
        """Where a cell is, as the user sees it."""
        heading = f" ({quoted(self.header[column])})" if self.heading(column) else ""
        place = f"row {self.row_number(row)}, column {column + self.first_column}"
        return f"{self.source}, {place}{heading}"

    def refuse(self, row: int, column: int, expected: str) -> InputError:
        cell = self.rows[row].cells[column] if row < len(self.rows) else ""
        found = quoted(cell) if cell else "an empty cell"
        if cell == UNCALCULATED:
            found = "a formula with no saved value; recalculate the workbook and save it"
        return InputError(f"{self.at(row, column)}: expected {expected}, found {found}")

    def is_aside(self, row: Row) -> bool:
        """Whether `row` is a comment, or a detail of the export such as `Rows:, 30`."""
        labelled = row.filled[0].endswith(":") and not self.rows[-1].filled[0].endswith(":")
        return row.comment or (labelled and len(row.filled) <= 2)

    def without_spaced_title(self) -> "Table":
        """Spaces cut a title into cells. It shows by its length, and by an empty row below it."""
        if self.separator != " " or len(self.rows) < 3:
            return self
        first, *rest = self.rows
        set_apart = rest[0].number - first.number > rest[1].number - rest[0].number
        fits = len(first.cells) == len(rest[-1].cells) or _lacks_corner(first.cells, rest)
        is_text = 2 * sum(map(is_number, first.cells)) < len(first.cells) and not first.comment
        # Above a header, or as a single word, a title needs no telling apart.
        in_the_way = len(first.cells) > 1 and sum(map(is_number, rest[0].cells)) > 1
        if fits or not (set_apart and is_text and in_the_way):
            return self
        notice(f"{self.source}: took row {first.number} as a title")
        return replace(self, rows=rest)

    def coordinates_at(self) -> int | None:
        """The place in `rows` of a header that names both coordinates, if there is one."""
        for place, row in enumerate(self.rows[:PREAMBLE_ROWS]):
            if axis_pairs(row.cells):
                return place
        return None

    def below(self, header_at: int | None) -> "Table":
        """The data under the header in `rows[header_at]`, or under any title, as a rectangle."""
        start = self._past_title() if header_at is None else header_at + 1
        header = [] if header_at is None else self.rows[header_at].cells
        rows = [row for row in self.rows[start:] if not row.comment]
        for row in self.rows[start:]:
            if row.comment and sum(map(is_number, row.cells)) > 1:
                notice(f"{self.source}: left out row {row.number}, which is marked as a comment")
        if header and rows and all(_UNIT.fullmatch(cell.casefold()) for cell in rows[0].cells):
            units = rows.pop(0).cells + [""] * len(header)
            header = [
                f"{name} ({unit})"
                if name and words(unit) not in ("", "db", "text", *parts_of(name)[1:][-1:])
                else name
                for name, unit in zip(header, units, strict=False)
            ]
        if len(rows) > 1 and _TOTAL.fullmatch(words(rows[-1].filled[0])):
            notice(f"{self.source}: left out row {rows[-1].number}, {quoted(rows[-1].filled[0])}")
            rows.pop()
        if not rows:
            raise InputError(f"{self.source} has no rows of numbers")
        if header and _lacks_corner(header, rows):
            header = ["", *header]
        self._check_lengths(Row(0, header) if header else rows[0], rows)
        width = max(Row(0, header).width, *(row.width for row in rows))
        rows = [Row(row.number, (row.cells + [""] * width)[:width]) for row in rows]
        header = (header + [""] * width)[:width] if header else []
        return replace(self, rows=rows, header=header)

    def _past_title(self) -> int:
        for start, row in enumerate(self.rows):
            if self.is_aside(row):
                continue
            if len(row.filled) > 1 or is_number(row.filled[0]) or is_no_link(row.filled[0]):
                return start
            # Padded with empty cells, a title looks just like a name that lacks its numbers.
            if len(row.cells) > 1 and " " not in row.filled[0]:
                notice(f"{self.source}: took row {row.number}, {quoted(row.filled[0])}, as a title")
        return len(self.rows)

    def _check_lengths(self, model: Row, rows: list[Row]) -> None:
        least = model.width if model.number == 0 else max(row.width for row in rows)
        for row in rows:
            if row.width > len(model.cells) or len(row.cells) < min(least, len(model.cells)):
                other = f"row {model.number}" if model.number else "the header"
                column = min(len(row.cells), len(model.cells)) + self.first_column
                rest_agree = len({len(each.cells) for each in rows if each is not model}) == 1
                may_be_title = rest_agree and not all(map(is_number, model.cells[1:]))
                advice = f". If {other} is a title, start it with '# '" if may_be_title else ""
                raise InputError(
                    f"{self.source}, row {row.number}, column {column}: the row has "
                    f"{len(row.cells)} cells, but {other} has {len(model.cells)}{advice}"
                )


def as_name(cell: str) -> str:
    """The name in a cell, less the apostrophe that keeps a spreadsheet from running it."""
    return re.sub(FORMULA.pattern + "'", r"\1", cell) if "'" in cell else cell


def repeated(names: Sequence[Hashable]) -> tuple[int, int] | None:
    """The places of the first name that stands twice."""
    seen: dict[Hashable, int] = {}
    for place, name in enumerate(names):
        if seen.setdefault(name, place) != place:
            return seen[name], place
    return None


def _lacks_corner(header: list[str], rows: list[Row]) -> bool:
    """Whether the header skips the column of names, as R and printed data frames do."""
    names = [row.cells[0] for row in rows]
    return (
        all(len(row.cells) == len(header) + 1 for row in rows)
        and any(row.cells[-1] for row in rows)
        and not is_name_heading(header[0])
        and bool(header[0])
        and (counts_up(names) or (all(names) and not any(map(is_number, names))))
    )
