"""One cell of a table: its text, and the number that people mean by it."""

import re
import unicodedata

# What pandas, R, MATLAB and spreadsheets write for a missing value.
MISSING = {"nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
INFINITE = re.compile(r"[-+\u2212]?(inf|infinity|∞)", re.IGNORECASE)
# Where a formula could start. A spreadsheet that splits at semicolons, tabs or line ends does not
# see quotes that open in mid-cell, so each piece of a name is a cell of its own.
FORMULA = re.compile(r"""(^|[;\t\r\n])(?='*[ "]*[-=+@\t\r\n])""")
UNCALCULATED = "#formula with no saved value"
_REAL = r"(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
# x + iy, as MATLAB and NumPy write it.
COMPLEX = re.compile(rf"\(?([-+]?{_REAL}) ?\+?([-+]) ?({_REAL})[ijIJ]\)?")

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\ufeff]")
_MINUS = str.maketrans("\u2212\u2013\u2019", "--'")
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d+)?", re.ASCII),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d+)?", re.ASCII),
}
_DMS = re.compile(
    r"([-+NSEW]?) ?([\d.,]{1,24}) ?[°º]? ?(?:([\d.,]{1,24}) ?['\u2032] ?"
    r"(?:([\d.,]{1,24}) ?(?:''|[\"\u2033]))?)?"
    r" ?([NSEW]?)"
)


class StoredNumber(str):
    """A cell that a workbook holds as a number, so its decimal mark is never in doubt."""


def clean(text: str) -> str:
    """`text` without padding or invisible characters, and with accents in one form."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def quoted(text: str) -> str:
    """`text` for a message: in quotes, and not too long."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def words(text: str) -> str:
    """A heading's letters and digits in lower case, so `Site ID` and `site_id` are alike."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def readings(cell: str) -> dict[str, float]:
    """The cell's value with a decimal `point` and with a decimal `comma`, where it has one."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS)
    found = {}
    if _PLAIN.fullmatch(cell) and not cell.endswith(","):
        value = float(cell.replace(",", "."))
        if "," not in cell:
            found["point"] = value
        if "." not in cell:
            found["comma"] = value
    for mark, pattern in _GROUPED.items():
        if mark not in found and pattern.fullmatch(cell):
            thousands = r"[, ']" if mark == "point" else r"[. ']"
            found[mark] = float(re.sub(thousands, "", cell).replace(",", "."))
    return found


def number(cell: str) -> float | None:
    """The value of a cell too small to have thousands, in which either mark is the decimal one."""
    if _PLAIN.fullmatch(cell) and "," not in cell:  # Nearly every cell of a large table.
        return float(cell)
    return min(readings(cell).values(), key=abs, default=None)


def is_number(cell: str) -> bool:
    return number(cell) is not None


def is_no_link(cell: str) -> bool:
    return cell.casefold() in MISSING or bool(INFINITE.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Whether the cell is digits alone, as a name that is a number would be."""
    return cell.isascii() and cell.isdigit() and len(cell) < 30


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    values = [number(cell) for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))


def degrees(cell: str) -> float | None:
    """An angle written as 40.745, 40.745° N or 40°44'42"N."""
    if (value := number(cell)) is not None or not (match := _DMS.fullmatch(cell.translate(_MINUS))):
        return value
    before, *parts, after = match.groups()
    total = 0.0
    for place, part in enumerate(parts):
        value = number(part or "0")
        if value is None or (place and value >= 60) or (before and after):
            return None
        total += value / 60**place
    return -total if before + after in ("-", "S", "W") else total
