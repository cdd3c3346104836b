"""What the other columns of a planner's tables say: demands, costs, and which APs must be on."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import StoredNumber, quoted, readings, words
from cf_jax.files.formats.columns import Columns, is_blank
from cf_jax.files.formats.source import notice
from cf_jax.files.records import Setup

_DIRECTIONS = {
    "uplink": "uplink|upload|upstream|ul|up",
    "downlink": "downlink|download|downstream|dl|down",
}
_DEMAND = (
    "demands?|demanded|required|requirement|requested|req|target|needs?|needed|guaranteed|bedarf"
)
_RATE = "rate|bitrate|datarate|throughput|traffic"
# Alone, these may be about something else.
_VAGUE = "speed|capacity|bandwidth|data|min|minimum|qos|in|per|ue|user"
_UNIT = "[kmg]?(?:bits?(?:per|p|/)?s(?:ec)?|bps|b/?s)|[kmg]bits?"
_MBPS = {"b": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_CURRENCY = "eur|euros?|usd|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|dkk|pln"
_OF_A_SITE = "site|ap|install|installation|build|deployment|total|annual|yearly|monthly|est|per|in"
_COST = f"({_OF_A_SITE})*(costs?|price|capex|opex|rent|kosten|preis|coût|prix|coste)"
_COST += f"({_OF_A_SITE}|cost|year|month|k|{_CURRENCY})*"
_FIXED = (
    "(is|already)?(fixed|forced?|existing|exists|built|installed|mandatory|required|keep|locked"
)
_FIXED += "|must(be|have)?|always)(on|site|ap)?(yn|yesno)?"
_YES, _NO = (
    {"1", "yes", "y", "true", "x", "on", "ja", "oui", "wahr", "✓"},
    {"0", "no", "n", "false"},
)
_NO |= {"off", "nein", "non", "falsch"}


class Requirements(NamedTuple):
    """What a setup's tables ask of a plan.

    Attributes:
        uplink_mbps: `[K]`, each UE's demand, like `downlink_mbps`.
        cost: `[L]`, or `None` with no such column.
        fixed_on: `[L]`, true for an AP that must be on.
        used: The heading of each column that was read, by the field that it filled.
        ignored: The other headings, by file.
    """

    uplink_mbps: Float[np.ndarray, " ue"]
    downlink_mbps: Float[np.ndarray, " ue"]
    cost: Float[np.ndarray, " ap"] | None
    fixed_on: Bool[np.ndarray, " ap"]
    used: dict[str, str]
    ignored: dict[str, list[str]]


def read_requirements(
    setup: Setup,
    *,
    uplink_mbps: float | None = None,
    downlink_mbps: float | None = None,
    uplink_column: str | None = None,
    downlink_column: str | None = None,
    cost_column: str | None = None,
    fixed_column: str | None = None,
) -> Requirements:
    """The demands, costs and fixed APs in the tables that a setup was read from.

    Args:
        setup: From `read_setups`.
        uplink_mbps: The demand of each UE whose cell is empty, or of all if there is no column.
        downlink_mbps: The same for the downlink.
        uplink_column: The heading of the uplink demands, if it is not a usual one, or `none`.
        downlink_column: The same for the downlink demands.
        cost_column: The same for the APs' costs.
        fixed_column: The same for whether each AP must be on.

    Returns:
        The `Requirements`, whose first four fields are arguments of `plan`.

    Example:
        >>> import cf_jax as cf
        >>> setup = Setup.unnamed(cf.make_network(cf.System(), gain_db=[[-90], [-95]]))
        >>> read_requirements(setup, downlink_mbps=20).downlink_mbps.tolist()
        [20.0, 20.0]
    """
    ues, aps = setup.ue_columns, setup.ap_columns
    used = {
        "uplink_mbps": _find(ues, uplink_column, "uplink", lambda x: _link_of(x) == "uplink"),
        "downlink_mbps": _find(
            ues, downlink_column, "downlink", lambda x: _link_of(x) == "downlink"
        ),
        "cost": _find(aps, cost_column, "cost", lambda x: re.fullmatch(_COST, words(x))),
        "fixed_on": _find(aps, fixed_column, "fixed", lambda x: re.fullmatch(_FIXED, words(x))),
    }
    if ues and downlink_column is None and used["downlink_mbps"] is None:
        plain = _find(
            ues, None, "downlink", lambda x: _link_of(x) == "" and x != used["uplink_mbps"]
        )
        if (used := used | {"downlink_mbps": plain})["downlink_mbps"]:
            notice(
                f"{ues.source}: took column {plain!r} as the downlink's demand; if it is the "
                "uplink's, name it with --uplink-column"
            )
    up, down = demands = [
        _demands(ues, used[f"{link}_mbps"], setup.ue, link, default)
        for link, default in zip(_DIRECTIONS, (uplink_mbps, downlink_mbps), strict=True)
    ]
    ignored = {
        table.source: rest
        for table, taken in ((aps, ("cost", "fixed_on")), (ues, ("uplink_mbps", "downlink_mbps")))
        if table and (rest := [x for x in table.headings if x not in map(used.get, taken)])
    }
    if not np.any(demands):
        others = ", ".join(map(quoted, ignored.get(ues.source, [])[:12])) if ues else ""
        raise InputError(
            "no UE has a demand: head a column of --ues downlink_mbps or uplink_mbps, or give "
            "--downlink-mbps or --uplink-mbps for all"
            + f". If one of {others} holds it, name that with --downlink-column"
            * bool(others)
        )
    cost = _costs(aps, used["cost"], setup.ap) if aps and used["cost"] else None
    fixed = np.zeros(len(setup.ap), bool)
    fixed = _flags(aps, used["fixed_on"], setup.ap) if aps and used["fixed_on"] else fixed
    return Requirements(up, down, cost, fixed, {k: v for k, v in used.items() if v}, ignored)


def _link_of(heading: str) -> str | None:
    """The link whose demand a heading names: empty if it names none, and `None` if no demand."""
    filler = f"(?:{_DEMAND}|{_RATE}|{_VAGUE}|{_UNIT})*"
    forms = _DIRECTIONS | {"": f"{_DEMAND}|{_RATE}|{_UNIT}"}
    text = words(heading)[:60]
    return next((x for x, y in forms.items() if re.fullmatch(f"{filler}({y}){filler}", text)), None)


def _find(
    table: Columns | None, given: str | None, flag: str, fits: Callable[[str], object]
) -> str | None:
    """The heading that the user gave, or else the one that fits."""
    if given == "none":
        return None
    headings = table.headings if table else ()
    if given is not None:
        found = [x for x in headings if x == given] or [
            x for x in headings if words(x) == words(given)
        ]
        if not found:
            listed = ", ".join(map(quoted, headings[:12])) or "none"
            raise InputError(f"--{flag}-column {given!r} is not among the other columns: {listed}")
    else:
        found = list(filter(fits, headings))
        # A plan's own table has each rate beside its demand.
        found = [x for x in found if re.search(_DEMAND, words(x))] or found
    if table and len(found) > 1:
        raise InputError(
            f"{table.source}: both {found[0]!r} and {found[1]!r} may be meant; name one with "
            f"--{flag}-column"
        )
    return found[0] if found else None


def _demands(
    table: Columns | None, heading: str | None, ue: Sequence[str], link: str, default: float | None
) -> np.ndarray:
    if default is not None and not 0 <= default < np.inf:
        raise InputError(f"--{link}-mbps must be 0 or more; got {default}")
    if table is None or heading is None:
        return np.full(len(ue), default or 0, float)
    cells = table.texts(heading)
    if any(re.search(r"[kMG]B(/s|ps)", text) for text in (heading, *cells)):
        raise InputError(
            f"{table.source}: column {heading!r} has a capital B, which may be bytes; write Mb/s "
            "for bits, or multiply by 8"
        )
    about = [f"the {link} demand of UE {name!r}" for name in ue]
    mbps, units = _amounts(table, heading, about, _UNIT)
    # The other words go first, since the m of `minimum bps` is no prefix.
    known = "|".join([_DEMAND, _RATE, _VAGUE, *_DIRECTIONS.values()]).split("|")
    rest = re.sub("|".join(sorted(known, key=len, reverse=True)), " ", words(heading))
    headed = next(iter(re.findall(_UNIT, rest)), "mbps")
    mbps *= [_MBPS[(unit or headed)[0]] for unit in units]
    blank = np.isnan(mbps)
    if default is None and blank.any():
        row = int(blank.argmax())
        raise InputError(
            f"{table.at(row, heading)}: {about[row]} is missing; write 0 for none, or give "
            f"--{link}-mbps for the empty cells"
        )
    if default is not None and not blank.any():
        notice(f"--{link}-mbps has no effect: every UE has a demand in column {heading!r}")
    return np.where(blank, default or 0, mbps)


def _amounts(
    table: Columns, heading: str, about: Sequence[str], unit: str
) -> tuple[np.ndarray, list[str]]:
    """The cells as numbers that are not negative, and the `unit` that each has beside it."""
    units, strip = [], ""
    for row, cell in enumerate(table.texts(heading)):
        found = re.search(f"(?i)^(?:{unit})|(?:{unit})$", cell)
        written = found[0] if found else ""
        if not (is_blank(cell) or isinstance(cell, StoredNumber)) and not readings(
            cell.strip(written + " ")
        ):
            raise InputError(
                f"{table.at(row, heading)}: {about[row]} is {quoted(cell)}, not a number"
            )
        units.append(written.casefold())
        strip += written
    values = table.numbers(heading, strip)
    if (negative := values < 0).any():
        row = int(negative.argmax())
        raise InputError(f"{table.at(row, heading)}: {about[row]} is negative ({values[row]:g})")
    return values, units


def _costs(table: Columns, heading: str, ap: Sequence[str]) -> np.ndarray:
    about = [f"the cost of AP {name!r}" for name in ap]
    cost, units = _amounts(table, heading, about, f"[€$£¥₹]|{_CURRENCY}")
    if len(kinds := sorted(set(units) - {""})) > 1:
        raise InputError(f"{table.source}: column {heading!r} has {' and '.join(kinds)}; use one")
    if np.isnan(cost).any():
        row = int(np.isnan(cost).argmax())
        raise InputError(
            f"{table.at(row, heading)}: {about[row]} is missing; write 0 if it is free"
        )
    return cost


def _flags(table: Columns, heading: str, ap: Sequence[str]) -> np.ndarray:
    cells = [re.sub(r"^([01])[.,]0*$", r"\1", cell.casefold()) for cell in table.texts(heading)]
    for row, cell in enumerate(cells):
        if cell not in _YES | _NO and not is_blank(cell):
            raise InputError(
                f"{table.at(row, heading)}: {quoted(cell)} does not say whether AP {ap[row]!r} "
                "must be on; write yes or no, or give --fixed-column none"
            )
    return np.array([cell in _YES for cell in cells])
