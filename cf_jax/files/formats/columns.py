"""A table's columns as numbers that may run to thousands, and those that a reader left over."""

from dataclasses import dataclass, replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import MISSING, StoredNumber, quoted, readings
from cf_jax.files.formats.table import Table


@dataclass(frozen=True)
class Columns:
    """The columns of a table of APs or UEs that the reader did not use, in the setup's order.

    Attributes:
        headings: Of those that hold anything. A column with no heading goes by its number.
    """

    _table: Table
    headings: tuple[str, ...]
    _places: tuple[int, ...]
    _decimal: str | None = None

    @property
    def source(self) -> str:
        """The file, and the sheet."""
        return self._table.source

    def texts(self, heading: str) -> list[str]:
        """The cells under `heading`."""
        return self._table.column(self._place(heading))

    def numbers(self, heading: str, strip: str = "") -> np.ndarray:
        """The cells as numbers, less the characters of `strip` at their ends. A blank is NaN."""
        table, column = self._table, self._place(heading)

        def bare(cell: str) -> str:
            return cell if isinstance(cell, StoredNumber) else cell.strip(strip + " ")

        rows = [replace(row, cells=list(map(bare, row.cells))) for row in table.rows]
        table = replace(table, rows=rows)
        # A workbook would have stored 1.200 as a number, had its author meant a decimal point.
        return lengths(table, [column], self._decimal, True, guess=bool(table.separator))[:, 0]

    def at(self, row: int, heading: str) -> str:
        """Where a cell is in the file, for a message."""
        return self._table.at(row, self._place(heading))

    def _place(self, heading: str) -> int:
        if heading not in self.headings:
            listed = ", ".join(map(quoted, self.headings[:12])) or "none"
            raise InputError(f"{self.source} has no column {heading!r} left over; it has {listed}")
        return self._places[self.headings.index(heading)]


def left_over(table: Table, used: set[int | None], decimal: str | None) -> Columns:
    places = tuple(c for c in range(table.width) if c not in used and any(table.column(c)))
    headings = tuple(table.heading(column) or table.label(column) for column in places)
    return Columns(table, headings, places, decimal)


def only_rows(columns: Columns | None, kept: np.ndarray) -> Columns | None:
    if columns is None or columns._table.tail:
        return None
    rows = [columns._table.rows[row] for row in kept]
    return replace(columns, _table=replace(columns._table, rows=rows))


def is_blank(cell: str) -> bool:
    return not cell or cell.casefold() in MISSING


def lengths(
    table: Table, columns: list[int], decimal: str | None, blanks: bool = False, guess: bool = True
) -> np.ndarray:
    """Lengths can run to thousands, so `1,234` is read as the other cells show it should be.

    With `blanks`, a missing value is NaN. If no cell shows it, the separator is left to `guess`.
    """
    cells = [row.cells[column] for row in table.rows for column in columns]
    found = [{"stored": float(c)} if isinstance(c, StoredNumber) else readings(c) for c in cells]
    shown = {mark for options in found if len(options) == 1 for mark in options} - {"stored"}
    decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    values = []
    for place, (cell, options) in enumerate(zip(cells, found, strict=True)):
        row, column = place // len(columns), columns[place % len(columns)]
        if blanks and is_blank(cell):
            values.append(np.nan)
            continue
        if not options or not all(map(np.isfinite, options.values())):
            raise table.refuse(row, column, "a number")
        mark = next(iter(options))
        if len(set(options.values())) > 1:
            mark = decimal or (
                None if shown or not guess else _usual_mark(cell, cells, table.separator)
            )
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
