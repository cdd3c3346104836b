"""A column of times, however it is written, as seconds from the first."""

import re
from datetime import date

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import is_number, quoted, words
from cf_jax.files.formats.columns import lengths
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Table

_DAY_S = 86400
_UNITS = {
    "ns|nanos(ec(ond)?s?)?": 1e-9,
    "[uμ]s|micros(ec(ond)?s?)?": 1e-6,
    "ms|msec|millis(ec(ond)?s?)?": 1e-3,
    "min(ute)?s?": 60.0,
    "h|hours?": 3600.0,
}
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MOMENT = re.compile(
    r"(?:(?P<date>.{6,40}?)(?:T|,? (?:at )?|_))?(?P<first>\d{1,4}):(?P<second>\d\d)"
    r"(?::(?P<third>\d\d))?(?P<fraction>[.,]\d{1,12})? ?(?P<half>[AP]\.?M\.?)? ?"
    r"(?:Z|UTC|GMT)? ?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
# After a date, as in G-NetTrack's 2031.05.04_09.00.12, and wherever a time names a file.
_NO_COLONS = re.compile(
    r"^(\d{8}|\d{1,4}[-./]\d\d?[-./]\d{1,4})[T_ -](\d\d?)[-._]?(\d\d)[-._]?(\d\d)(?!\d)"
)
_EXPECTED = "a time, such as 12.5, 09:00:12.5 or 2031-05-04 09:00:12.5"


def seconds(
    table: Table, column: int, dates: int | None, decimal: str | None, frame_rate: float | None
) -> np.ndarray:
    """Each row's time. `dates` is a column that may hold the day of a time that has none."""
    cells = table.column(column)
    if 2 * sum(map(is_number, cells)) > len(cells):
        values = lengths(table, [column], decimal)[:, 0]
        if frame_rate:
            return (values - values.min()) / frame_rate
        return (values - values.min()) * _unit_s(table, column, values)
    if frame_rate:
        raise table.refuse(0, column, "the number of a frame, for --frame-rate")
    moments = []
    for row, cell in enumerate(cells):
        if (match := _MOMENT.fullmatch(_NO_COLONS.sub(r"\1 \2:\3:\4", cell))) is None or _of_day(
            match
        ) is None:
            raise table.refuse(row, column, _EXPECTED)
        moments.append(match)
    of_day = np.array([_of_day(match) for match in moments], float)
    days = [match["date"] or "" for match in moments]
    if not any(days) and dates is not None:
        column, days = dates, [cell.removesuffix(" 00:00:00") for cell in table.column(dates)]
    if any(days):
        day = _days(table, column, days)
        times = of_day + _DAY_S * (day - day.min())
    else:
        times = _past_midnight(table, of_day)
    return times - times.min()


def _unit_s(table: Table, column: int, values: np.ndarray) -> float:
    heading = words(table.heading(column))
    for form, unit_s in _UNITS.items():
        if re.search(rf"(time|stamp|^t|epoch|elapsed|^)(in)?({form})$", heading):
            return unit_s
    # As seconds these would be thousands of years after 1970.
    for least, name, unit_s in (1e17, "nano", 1e-9), (1e14, "micro", 1e-6), (1e11, "milli", 1e-3):
        if values.min() > least:
            notice(f"{table.source}: read column {table.label(column)} as Unix {name}seconds")
            return unit_s
    gaps = np.diff(np.unique(values))
    if 3e4 < values.min() < 8e4 and gaps.size and np.median(gaps) < 1e-3 and gaps.sum() < 2:
        notice(f"{table.source}: read column {table.label(column)} as a spreadsheet's days")
        return _DAY_S
    if is_counter(table.heading(column)) or not heading:
        notice(
            f"{table.source}: column {table.label(column)} has no unit; read it as seconds. If it "
            "counts frames, give --frame-rate"
        )
    return 1.0


def is_counter(heading: str) -> bool:
    """Whether a heading of times says that they are counted, not measured."""
    return bool(re.search("frame|tick|step(?!time)", words(heading)))


def _of_day(match: re.Match[str]) -> float | None:
    """Seconds since midnight, in UTC if the time names its zone."""
    hours, minutes, whole = (int(match[name] or 0) for name in ("first", "second", "third"))
    # A spreadsheet writes a time that has a fraction as minutes and seconds.
    if match["fraction"] and not match["third"]:
        hours, minutes, whole = 0, hours, minutes
    elif minutes > 59 or whole > 60:
        return None
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"][0] in "pP")
    zone = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    minutes += zone if match["sign"] == "-" else -zone
    return 3600 * hours + 60 * minutes + whole + float("0." + (match["fraction"] or ".0")[1:])


def _past_midnight(table: Table, of_day: np.ndarray) -> np.ndarray:
    ordered = np.unique(of_day)
    gaps = np.diff(ordered)
    if not gaps.size or gaps.max() <= _DAY_S / 2 or np.ptp(ordered) >= _DAY_S:
        return of_day
    notice(f"{table.source}: the times have no date; took them to run past midnight")
    return of_day + _DAY_S * (of_day <= ordered[gaps.argmax()])


def _days(table: Table, column: int, texts: list[str]) -> np.ndarray:
    """Each row's day. Whether the day or the month comes first matters only if the day changes."""
    distinct = list(dict.fromkeys(texts))
    if len(distinct) == 1:
        return np.zeros(len(texts))
    readings = [[_day(text, day_first) for text in distinct] for day_first in (True, False)]
    whole = [np.array(days, float) for days in readings if None not in days]
    if not whole:
        bad = min(readings, key=lambda days: days.count(None)).index(None)
        raise table.refuse(texts.index(distinct[bad]), column, "a date, such as 2031-05-04")
    if np.ptp(whole[0] - whole[-1]):
        raise InputError(
            f"{table.at(texts.index(distinct[1]), column)}: {quoted(distinct[1])} may have the day "
            "or the month first; write dates as 2031-05-04"
        )
    by_text = dict(zip(distinct, whole[0], strict=True))
    return np.array([by_text[text] for text in texts])


def _day(text: str, day_first: bool) -> int | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    numbers = [int(part) for part in re.findall(r"\d{1,8}", text)]
    named = [place + 1 for place, month in enumerate(_MONTHS) if month in text.casefold()]
    if len(named) == 1 and len(numbers) == 2:
        numbers, day_first = [numbers[0], *named, numbers[1]], True
    if len(numbers) != 3:
        return None
    first, second, third = numbers
    if first > 31:
        year, month, day = numbers
    else:
        year, month, day = (third, second, first) if day_first else (third, first, second)
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return None
