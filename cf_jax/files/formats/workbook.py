"""From the bytes of an `.xlsx` workbook to a table for each sheet."""

import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import UNCALCULATED, StoredNumber, clean
from cf_jax.files.formats.source import MAX_TABLE_BYTES, MB, check_bytes, check_table_size, opening
from cf_jax.files.formats.table import Row, Table
from cf_jax.npz import open_member

# Formatting a whole column leaves a million cells and rows that hold nothing. One stays if the
# next does not say where it is.
_EMPTY = re.compile(rb'<c r="[^<>]*/>(?=<c r=|</row>)'), re.compile(rb"<row\b[^<>]*(?:/>|></row>)")
# Strict Open XML differs only in its namespaces, and openpyxl knows the usual ones.
_STRICT = re.compile(rb"(?<=[\"'])http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_MOST_ELEMENTS, _MOST_AT_ONCE = 3_000_000, 400_000


def sheet_tables(path: Path, data: bytes) -> dict[str, Table]:
    """The visible sheets that hold anything, by title."""
    from openpyxl import load_workbook

    with opening(path, "an .xlsx workbook"), warnings.catch_warnings():
        parts = _unpacked(path, zipfile.ZipFile(io.BytesIO(data)))
        with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
            for name, part in parts.items():
                archive.writestr(
                    name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part)
                )
        # It warns of styles and extensions that it drops, and only values matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        values = formulas = load_workbook(book, read_only=True, data_only=True)
        if any(re.search(rb"[<:]f[ >]", parts[name]) for name in parts if "sheet" in name):
            formulas = load_workbook(book, read_only=True)
        # A writer that cannot calculate stores 0 for each formula, and asks for this.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)', parts.get("xl/workbook.xml", b"")))
        tables = {
            sheet.title: _table(
                f"{path}, sheet {sheet.title!r}", sheet, formulas[sheet.title], stale
            )
            for sheet in values.worksheets
            if sheet.sheet_state == "visible"
        }
    return {title: table for title, table in tables.items() if table.rows}


def _unpacked(path: Path, archive: zipfile.ZipFile) -> dict[str, bytearray]:
    """Each part without its empty rows, measured as it comes: a stated size may be false."""
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError(f"{path} is not an .xlsx workbook; unpack it, or save it as .xlsx or CSV")
    stated = sum(item.file_size for item in archive.infolist())
    check_bytes(f"{path}, unpacked with its empty rows,", stated, 8 * MAX_TABLE_BYTES)
    parts, size = {}, 0
    for item in archive.infolist():
        part = parts[item.filename] = bytearray()
        with open_member(path, archive, item) as member:
            while block := member.read(MB):
                part += (block := _EMPTY[1].sub(b"", _EMPTY[0].sub(b"", block)))
                check_bytes(f"{path}, once unpacked,", size := size + len(block), MAX_TABLE_BYTES)
    _check_markup(path, parts)
    return parts


def _check_markup(path: Path, parts: dict[str, bytearray]) -> None:
    """An XML element of four bytes takes hundreds once parsed. Only rows and texts are streamed."""
    total = 0
    for name, part in parts.items():
        if b"<!ENTITY" in part.replace(b"\0", b""):
            raise ValueError("it defines XML entities, which can grow without limit")
        total += part.count(b"<") - part.count(b"</")
        parsed = re.search(r"worksheets/|styles|workbook|Content_Types|docProps", name)
        starts = [
            0,
            *(row.start() for row in re.finditer(rb"[<:]row\b", part) if "worksheets/" in name),
        ]
        pieces = itertools.pairwise([*starts, len(part)] if parsed else [])
        if total > _MOST_ELEMENTS or any(part.count(b"<", *at) > _MOST_AT_ONCE for at in pieces):
            raise InputError(f"{path} is past the limit on XML elements; save the table as CSV")


def _table(source: str, values: Any, formulas: Any, stale: bool) -> Table:
    # Some programs state a sheet's size wrongly, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    twins = None if formulas is values else formulas.iter_rows()
    rows, cells, characters = [], 0, 0
    for number, raw in enumerate(values.iter_rows(), 1):
        pairs = zip(raw, next(twins) if twins else raw, strict=False)
        row = Row(number, [_text(cell, twin, stale) for cell, twin in pairs])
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


def _text(cell: Any, twin: Any, stale: bool) -> str:
    # A formula that was never calculated would read as no link, or as position 0.
    unset = (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)
    if unset and twin.data_type == "f":
        return UNCALCULATED
    if cell.value is None:
        return ""
    if type(cell.value) in (int, float):
        return StoredNumber(repr(cell.value).removesuffix(".0"))
    return clean(str(cell.value))
