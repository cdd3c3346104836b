"""From the bytes of an `.xlsx` workbook to a table for each sheet."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import StoredNumber, clean
from cf_jax.files.formats.source import (
    MAX_TABLE_BYTES,
    check_bytes,
    check_table_size,
    check_unpacked,
    opening,
)
from cf_jax.files.formats.table import Row, Table

_UNCALCULATED = "#formula with no saved value"


def sheet_tables(path: Path, data: bytes) -> dict[str, Table]:
    """The visible sheets that hold anything, by title."""
    with opening(path, "an .xlsx workbook"), warnings.catch_warnings():
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = archive.namelist()
        if any(part.endswith(".npy") for part in parts):
            raise InputError(f"{path} is an .npz file, not a table; give it to --network")
        if "[Content_Types].xml" not in parts:
            raise InputError(f"{path} is not an .xlsx workbook; save it as .xlsx or CSV")
        check_unpacked(path, archive, MAX_TABLE_BYTES)

        from openpyxl import load_workbook

        # It warns of styles and extensions that it drops, and only values matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        values = formulas = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if any(re.search(rb"[<:]f[ >]", archive.read(part)) for part in parts if "sheet" in part):
            formulas = load_workbook(io.BytesIO(data), read_only=True)
        tables = {
            sheet.title: _table(f"{path}, sheet {sheet.title!r}", sheet, formulas[sheet.title])
            for sheet in values.worksheets
            if sheet.sheet_state == "visible"
        }
    return {title: table for title, table in tables.items() if table.rows}


def _table(source: str, values: Any, formulas: Any) -> Table:
    # Some programs state a sheet's size wrongly, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    twins = None if formulas is values else formulas.iter_rows()
    rows, cells, characters = [], 0, 0
    for number, raw in enumerate(values.iter_rows(), 1):
        row = Row(number, list(map(_text, raw, next(twins) if twins else raw)))
        cells, characters = cells + len(raw), characters + sum(map(len, row.cells))
        check_table_size(source, rows=len(rows), columns=len(raw), cells=number + cells)
        check_bytes(source, characters, MAX_TABLE_BYTES)
        if any(row.cells):
            rows.append(row)
    left = min((row.cells.index(row.filled[0]) for row in rows), default=0)
    right = max((row.width for row in rows), default=0)
    check_table_size(source, cells=len(rows) * right)
    rows = [Row(row.number, (row.cells + [""] * right)[left:right]) for row in rows]
    return Table(source, rows, first_column=left + 1)


def _text(cell: Any, twin: Any) -> str:
    if cell.value is None:
        # Left empty, a formula that was never calculated would read as no link.
        return _UNCALCULATED if twin.data_type == "f" and cell.data_type != "str" else ""
    if type(cell.value) in (int, float):
        return StoredNumber(repr(cell.value).removesuffix(".0"))
    return clean(str(cell.value))
