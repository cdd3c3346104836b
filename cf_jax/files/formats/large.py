"""A table too large to hold as text. Its first rows show the layout, and NumPy reads the rest."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cf_jax.files.formats import text
from cf_jax.files.formats.source import MAX_MAP_BYTES, check_bytes, opening
from cf_jax.files.formats.table import Row, Table

PIECE_BYTES = 2**19


def first_rows(path: Path, data: bytes, encoding: str | None) -> Table | None:
    """The table that starts with `data`, or `None` if it is short or cannot be cut at line ends."""
    end = data.rfind(b"\n", 0, PIECE_BYTES) + 1
    if len(data) <= PIECE_BYTES or not end or 0 in data[:end]:
        return None
    check_bytes(path, path.stat().st_size, MAX_MAP_BYTES)
    table = text.text_table(path, data[:end], encoding)
    return replace(table, tail=partial(_pieces, path, encoding, end, data.count(b"\n", 0, end)))


def _pieces(
    path: Path,
    encoding: str | None,
    start: int,
    lines: int,
    table: Table,
    columns: list[int],
    decimal: str | None,
    dtype: type,
) -> Iterator[np.ndarray | Table]:
    with opening(path, "a table"), path.open("rb") as file:
        file.seek(start)
        while data := file.read(PIECE_BYTES) + file.readline(PIECE_BYTES):
            if not data.endswith(b"\n") and file.read(1):
                raise ValueError(f"a row after row {lines} has no end")
            piece = text.decode(path, data, encoding)
            if (values := _at_once(piece, table, columns, decimal, dtype)) is not None:
                yield values
            elif rows := text.rows_of(path, piece, table.separator, strict=True, first=lines + 1):
                header = [Row(0, table.header)] if table.header else []
                rest = Table(table.source, [*header, table.rows[-1], *rows], table.separator)
                # A row that is known to be sound sets the width, and is taken out again.
                rest = rest.below(0 if header else None)
                if rest.rows[1:]:
                    yield replace(rest, rows=rest.rows[1:])
            lines += data.count(b"\n")


def _at_once(
    piece: str, table: Table, columns: list[int], decimal: str | None, dtype: type
) -> np.ndarray | None:
    """The columns of a piece, if all its rows are whole and all those cells plain or empty."""
    mark, piece = table.separator, f"\n{piece.rstrip(chr(10))}\n"
    if "#" in piece or "%" in piece or re.search(f"\n[ {mark}]*\n", piece):
        return None
    if dtype is float:
        if mark != "," and (decimal == "comma" or (not decimal and "," in piece)):
            piece = piece.replace(".", "?").replace(",", ".")
        piece = piece.replace("NA", "nan")
        if mark != " ":
            gap, filled = mark * 2, f"{mark}nan{mark}"
            piece = piece.replace(gap, filled).replace(gap, filled)
            piece = piece.replace(f"\n{mark}", f"\nnan{mark}").replace(f"{mark}\n", f"{mark}nan\n")
    lines = piece.strip("\n").split("\n")
    widths = {len(line.split()) if mark == " " else line.count(mark) + 1 for line in lines}
    if widths == {table.width}:
        with suppress(ValueError):
            delimiter = None if mark == " " else mark
            return np.loadtxt(
                lines, dtype, None, delimiter, usecols=columns, ndmin=2, quotechar='"'
            )
    return None
