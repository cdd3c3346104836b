"""From the bytes of a text file to rows: its encoding, separator and comments."""

import codecs
import csv
import io
import itertools
import re
from pathlib import Path

from cf_jax.errors import InputError
from cf_jax.files.formats import exports
from cf_jax.files.formats.cells import COMPLEX, clean, degrees, is_number
from cf_jax.files.formats.source import check_table_size, notice
from cf_jax.files.formats.table import Row, Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
# In order of preference: a comma may also be a decimal mark, and a space may be anywhere.
_SEPARATORS = "\t;,| "
_COMMENT = re.compile(r"[#%]+( |$)|//")
# Excel's separator line, and the fences and rules of Markdown.
_DECORATION = re.compile(r'^("?sep=.*|```.*|(?=.*---)[-=+|: ]+)$', re.MULTILINE | re.IGNORECASE)


def text_table(path: Path, data: bytes, encoding: str | None, kind: str = "") -> Table:
    text = decode(path, data, encoding)
    if exports.is_markup(text):
        return exports.markup_table(path, text, kind)
    check_table_size(path, cells=text.count("\n") + max(map(text.count, _SEPARATORS[:-1])))
    if text.lstrip()[:1] in ("{", "<") and text.rstrip()[-1:] in ("}", ">"):
        raise InputError(f"{path} is JSON or markup, not a table; save it as CSV or .xlsx")
    text = _DECORATION.sub("", text)
    text = re.sub(r"(?<=\d) ([-+]) (?=[\d.eE+-]{1,40}[ij]\b)", r"\1", text)  # 50 + 20i
    separator = _separator(path, text)
    if not (rows := rows_of(path, text, separator, strict=True)):
        raise InputError(f"{path} is empty")
    return Table(str(path), rows, separator).without_spaced_title()


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    return _characters(path, data, encoding).replace("\r\n", "\n").replace("\r", "\n")


def _characters(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[len(codecs.BOM_UTF8) :], None
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if not marked and max(even, odd) > len(data[:4096]) / 4:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    controls = re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4096])
    if not marked and len(controls) > 4 + len(data[:4096]) / 20:
        raise InputError(f"{path} is not a table of text or an .xlsx workbook")
    try:
        # One `encoding` serves every file, so a file that shows its own keeps it.
        return data.decode(marked or "utf-8")
    except UnicodeError:
        encoding = marked or encoding
        try:
            return data.decode(encoding) if encoding else _guess(path, data)
        except UnicodeError:
            raise InputError(f"{path} is not {encoding} text; check --encoding") from None


def _guess(path: Path, data: bytes) -> str:
    """Text in an old code page. A wrong guess can spoil names, but never numbers."""
    escaped = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\x80-\ud7ff]", escaped)) > 2 * len(stray.findall(escaped)):
        name = "UTF-8 with stray cp1252 bytes"
        text = stray.sub(lambda s: bytes([ord(s[0]) & 255]).decode("cp1252", "replace"), escaped)
    # Western text has accents here and there; other scripts have long runs of high bytes.
    elif not re.search(rb"[\x80-\xff]{3}|([\x80-\x9f][@-~]){2}", data):
        name, text = "cp1252", data.decode("cp1252", "replace")
    else:
        from charset_normalizer import from_bytes

        # Numbers would drown the little text there is.
        sample = b" ".join(re.findall(rb"[@-\xff]*[\x80-\xff][@-\xff]*", data[: 2**16]))
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        name = best.encoding if best else "cp1252"
        text = data.decode(name, "replace")
    notice(f"{path} is not UTF-8; read it as {name}. If names look wrong, give --encoding")
    return text


def _separator(path: Path, text: str) -> str:
    """The separator that sets numbers apart in most rows and leaves the fewest run together."""
    numbered = (line[:2000] for line in reversed(text.split("\n")) if re.search(r"\d", line))
    sample = "\n".join(reversed(list(itertools.islice(numbered, 60)))) or text[:2000]
    found, broken = {}, {}
    for separator in _SEPARATORS:
        rows = [row for row in rows_of(path, sample, separator, strict=False) if not row.comment]
        rows = [row for row in rows if len(row.cells) > 1 and any(map(_is_value, row.cells))]
        found[separator] = len(rows)
        spoilt = [any(_runs_together(cell, separator) for cell in row.cells) for row in rows]
        broken[separator] = sum(spoilt) > len(rows) / 4
    if not any(found.values()):
        return max(_SEPARATORS[:-1], key=sample.count)
    likely = [mark for mark in _SEPARATORS if 2 * found[mark] >= max(found.values())]
    return min(likely, key=broken.__getitem__)


def _is_value(cell: str) -> bool:
    return degrees(cell) is not None or bool(COMPLEX.fullmatch(cell))


def _runs_together(cell: str, separator: str) -> bool:
    parts = re.split(r"[,;]" if separator == " " else r"[,; ]", cell)
    if len(parts) == 1 or is_number(cell):
        return False
    return separator == " " or all(is_number(part) for part in parts if part)


def rows_of(path: Path, text: str, separator: str, strict: bool, first: int = 1) -> list[Row]:
    if separator == " ":
        # Columns may be lined up with any white space, and `x (m)` is one heading.
        text = re.sub(r"(?m)^ | $", "", re.sub(r"[^\S\n]+", " ", text))
        text = re.sub(r" (?=[(\[](?:[^\W\d]|[./°]){1,12}[)\]])", "\N{NO-BREAK SPACE}", text)
        check_table_size(path, cells=text.count(" "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, number = [], first
    try:
        for raw in reader:
            if strict and any(cell.count("\n") and _swallows(cell, separator) for cell in raw):
                raise csv.Error("a quote is never closed")
            if any(raw):
                check_table_size(path, rows=len(rows), columns=len(raw))
                row = _row(number, [clean(cell) for cell in raw], separator)
                if any(row.cells):
                    rows.append(row)
            number = reader.line_num + first
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {number}: not a row of a table ({error})") from None
    return rows


def _swallows(cell: str, separator: str) -> bool:
    """Whether a quoted cell of several lines holds what must have been later rows."""
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(sum(is_number(part.strip()) for part in line) > 1 for line in later)


def _row(number: int, cells: list[str], separator: str) -> Row:
    first = cells[0] if cells else ""
    marker = _COMMENT.match(first)
    if marker and (rest := first[marker.end() :].strip()):
        return Row(number, [rest, *cells[1:]], comment=True)
    if marker and separator == " ":
        return Row(number, cells[1:], comment=True)
    return Row(number, cells, comment=len(cells) == 1 and first.startswith(("#", "%")))
