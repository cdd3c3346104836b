"""The columns of a table of APs or UEs that describe them: heights, power limits and antennas."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from cf_jax.files.formats.cells import StoredNumber, is_number, words
from cf_jax.files.formats.columns import is_blank, lengths
from cf_jax.files.formats.headings import KIND_WORDS, topic_of, unit_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Row, Table
from cf_jax.files.networks.options import METRES, Options
from cf_jax.system import System

_OWN = "ap_height_m", "ue_height_m", "ap_azimuth_deg", "ue_doppler"
_MILLIWATTS = {
    "mw": lambda value: value,
    "w": lambda value: 1e3 * value,
    "dbm": lambda value: 10 ** (value / 10),
    "dbw": lambda value: 1e3 * 10 ** (value / 10),
}
_UNIT = "mw|dbm|dbw|w(?:atts?)?"
_LIMIT = "max(?:imum)?|peak|limit|budget|cap"
_LINK = {"ap": "dl|downlink", "ue": "ul|uplink"}
_ANTENNAS = re.compile(
    r"(ap|site|tx)?((n|no|nr|num|number)(of)?(tx)?(ants?|antennas?)|antennas|ants?(count|num)|"
    r"antenna(count|number|elements)|antennen|antennes|antenas)(perap|count)?"
)


def read(
    table: Table, kind: str, position_unit: str | None, options: Options
) -> tuple[dict[str, np.ndarray], list[int]]:
    """Arguments of `make_network`, with NaN for a limit that is left blank, and their columns.

    A height or an azimuth is taken only under our own name, or if the user names its column. Any
    other may be above the sea, or from north.
    """

    def numbers(column: int) -> np.ndarray:
        parse = partial(lengths, columns=[column], decimal=options.decimal)
        return table.numbers([column], parse, options.decimal)[:, 0]

    own = {words(name): name for name in _OWN if name.startswith(kind)}
    found = {own[words(h)]: (c, numbers(c)) for c, h in enumerate(table.header) if words(h) in own}
    if (z := table.roles.get("z")) is not None:
        unit = unit_of(table.heading(z)) or position_unit
        found[f"{kind}_height_m"] = z, METRES.get(unit or "m", 1.0) * numbers(z)
    if options.reads in ("setups", "track") and not table.tail:
        found |= _power(table, kind, options) | _antennas(table, kind, options)
    used = [column for column, _ in found.values()]
    for column, heading in enumerate(table.header if "z" not in table.roles else ()):
        if (
            topic_of(heading.lower()) == "height"
            and column not in used
            and _has_numbers(table, column)
        ):
            notice_height(table, column, kind)
    guessed = {name: c for name, (c, _) in found.items() if c not in table.roles.values()}
    if guessed and options.reads in ("setups", "track"):
        columns = table.labels(list(guessed.values()))
        notice(f"{table.source}: took {' and '.join(guessed)} from its columns {columns}")
    return {name: values for name, (_, values) in found.items()}, used


def notice_height(table: Table, column: int, kind: str) -> None:
    notice(
        f"{table.source}: left out column {table.label(column)}; to use it as the height above the "
        f"ground, give --{kind}s-format z={table.label(column)}, or head it {kind}_height_m"
    )


def _has_numbers(table: Table, column: int) -> bool:
    return any(is_number(_split(cell)[0]) for cell in table.column(column))


def _split(cell: str) -> tuple[str, str]:
    """A cell such as `23 dBm`, as its number and its unit."""
    if isinstance(cell, StoredNumber) or not (match := re.fullmatch(f"(?i)(.*?) ?({_UNIT})", cell)):
        return cell, ""
    return match[1], re.sub("atts?", "", match[2].lower())


def _power(table: Table, kind: str, options: Options) -> dict[str, tuple[int, np.ndarray]]:
    stated = {role[4:]: c for role, c in table.roles.items() if role.startswith("max_")}
    columns = {c: unit for unit, c in stated.items() if c is not None}
    columns = columns if stated else _headed_as_power(table, kind, options)
    if not columns:
        return {}
    (column, unit), *others = columns.items()
    cells = list(map(_split, table.column(column)))
    if others or not all(unit or own or is_blank(cell) for cell, own in cells):
        notice(
            f"{table.source}: left out column {table.labels(list(columns))}; to use one as the "
            f"power limit, give its unit, as in --{kind}s-format max_mw={table.label(column)} (or "
            "max_w=, max_dbm=)"
        )
        return {}
    rows = [
        Row(row.number, [cell] * (column + 1))
        for row, (cell, _) in zip(table.rows, cells, strict=True)
    ]
    values = lengths(replace(table, rows=rows), [column], options.decimal, blanks=True)[:, 0]
    with np.errstate(over="ignore"):
        mw = np.array(
            [_MILLIWATTS[c[1] or unit or "mw"](v) for v, c in zip(values, cells, strict=True)]
        )
    # A UE's plain `power` that is this weak was received.
    is_plain = not (stated or re.search(f"{_LIMIT}|tx|trans", words(table.heading(column))))
    if kind == "ue" and is_plain and np.nanmin(mw) < 1:
        return {}
    for row in np.flatnonzero((mw < 1e-3) | (mw > 1e6))[:1].tolist():
        way = f"--{kind}s-format max_mw=none ignores the column"
        raise table.refuse(row, column, f"a power limit from 0.001 mW to 1 kW ({way})")
    return {f"{kind}_max_mw": (column, mw)}


def _headed_as_power(table: Table, kind: str, options: Options) -> dict[int, str]:
    """The columns whose headings say a limit on transmit power, each with any unit it names."""
    about = f"{KIND_WORDS[kind]}|{_LINK[kind]}|{_LIMIT}|total|tx|transmit|transmission|output|rf"
    form = f"(?:{about})*(?:power|pwr|p|{_LIMIT})(?:{about})*(?:in)?({_UNIT})?"
    # Our own results hold the power that was used, and a drive test that of each moment.
    used = "num_ues" in table.header or (options.reads == "track" and kind == "ue")
    found = {}
    for column, heading in enumerate(map(words, table.header)):
        match, is_limit = re.fullmatch(form, heading), re.search(_LIMIT, heading)
        if match and (is_limit or not used) and _has_numbers(table, column):
            has_units = any(_split(cell)[1] for cell in table.column(column))
            if match[1] or has_units or re.search("power|pwr", heading):
                found[column] = bool(is_limit), _split("0" + (match[1] or ""))[1]
    best = max((is_limit for is_limit, _ in found.values()), default=False)
    return {column: unit for column, (is_limit, unit) in found.items() if is_limit == best}


def _antennas(table: Table, kind: str, options: Options) -> dict[str, tuple[int, np.ndarray]]:
    headed = (c for c, heading in enumerate(table.header) if _ANTENNAS.fullmatch(words(heading)))
    column = table.roles.get("antennas", next((c for c in headed if _has_numbers(table, c)), None))
    if kind != "ap" or column is None:
        return {}
    counts = lengths(table, [column], options.decimal, blanks=True)[:, 0]
    for row in np.flatnonzero((counts < 1) | (counts % 1 > 0))[:1].tolist():
        way = "--aps-format antennas=none ignores the column"
        raise table.refuse(row, column, f"a whole number of antennas, 1 or more ({way})")
    return {"ap_antennas": (column, counts)}


def completed(system: System, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`arrays` with the `System`'s value for each limit that a table left blank."""
    usual = {"ap_max_mw": system.ap_max_mw, "ue_max_mw": system.uplink_max_mw}
    usual["ap_antennas"] = system.antennas
    filled = {name: np.nan_to_num(arrays[name], nan=usual[name]) for name in usual.keys() & arrays}
    if (most := np.real(filled.get("ap_antennas", np.ones(1))).max()) > system.antennas:
        notice(
            f"an AP has {most:g} antennas, but only {system.antennas} are simulated; "
            f"give --antennas {most:g} to use them all"
        )
        filled["ap_antennas"] = np.minimum(filled["ap_antennas"], system.antennas)
    return arrays | filled
