"""What the user says about files that do not say it themselves."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.limits import MAX_SEED, MAX_UES, check_count

METRES = {"m": 1.0, "km": 1000.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
METRES |= {"ft": 0.3048, "in": 0.0254, "yd": 0.9144, "mi": 1609.344}
_CHOICES = {
    "gain_rows": ("ue", "ap"),
    "gain_unit": ("db", "linear", "db-over-noise", "linear-over-noise", "loss-db"),
    "position_unit": (*METRES, "lat-lon", "lon-lat"),
    "decimal": ("point", "comma"),
    "unheard": ("refuse", "drop"),
}
_PLACE, _POWER = ("x", "y", "lat", "lon"), ("max_mw", "max_w", "max_dbm")
# What a layout may say of each table or array.
_ROLES = {
    "ap": ("ap", *_PLACE, "z", *_POWER, "antennas", "unit", "axes", "variable"),
    "ue": ("ue", "time", *_PLACE, "z", *_POWER, "unit", "axes", "variable"),
    "gain": ("ue", "ap", "time", "gain", *_PLACE, "axes"),
}
_NO_COLUMNS = "unit", "axes", "variable", "gain"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(kw_only=True)
class Options:
    """The keywords of `read_setups` that settle ambiguity. `None` leaves it to the file.

    `reads` is `setups`, `track`, `survey` or `positions`. `name_columns` gathers the tables that
    have `name_column`, since one of them must.
    """

    gain_rows: str | None = None
    gain_unit: str | None = None
    gain_variable: str | None = None
    position_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = None
    no_path: Any = None
    transmit_dbm: float | None = None
    columns: Any = None
    name_column: str | None = None
    unheard: str | None = None
    aps_format: Any = None
    ues_format: Any = None
    gains_format: Any = None
    sample: int | None = None
    seed: int = 0
    reads: str = "setups"
    name_columns: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{flag(name)} must be one of {', '.join(choices)}; got {value!r}")
        for kind in _ROLES:
            setattr(self, f"{kind}s_format", _layout(kind, self.layout(kind)))
        self.columns = list(map(str, listed(self.columns) or listed(self.gains_format.get("gain"))))
        self.name_column = None if self.name_column is None else str(self.name_column)
        for name in "missing", "no_path":
            setattr(self, name, markers := listed(getattr(self, name)))
            if not all(isinstance(value, numbers.Real) for value in markers):
                raise InputError(f"{flag(name)} takes numbers; got {markers}")
        power = 0 if self.transmit_dbm is None else self.transmit_dbm
        if not (isinstance(power, numbers.Real) and abs(float(power)) <= 200):
            raise InputError(f"--transmit-dbm must be from -200 to 200; got {power!r}")
        if self.sample is not None:
            check_count("--sample", self.sample, MAX_UES)
            check_count("--seed", self.seed, MAX_SEED, least=0)
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252, cp1251 or gbk"
            ) from None

    @property
    def is_map(self) -> bool:
        """Whether there may be far more rows than a network has UEs."""
        return self.reads == "survey" or self.sample is not None

    def layout(self, kind: str) -> dict[str, str]:
        return getattr(self, f"{kind}s_format")

    def roles(self, kind: str) -> dict[str, str]:
        """The columns that the layout names, but for those of the gains."""
        return {role: name for role, name in self.layout(kind).items() if role not in _NO_COLUMNS}

    def refuse(self, why: str, *names: str) -> None:
        """Refuse these options, which would have no effect."""
        if given := [name for name in names if getattr(self, name) not in (None, [], {})]:
            raise InputError(f"{flag(given[0])} {why}")

    def refuse_roles(self, why: str, kind: str, *roles: str) -> None:
        if given := [role for role in roles if role in self.layout(kind)]:
            raise InputError(f"--{kind}s-format {given[0]}= {why}")

    def is_missing(self, values: np.ndarray, markers: list[float] | None = None) -> np.ndarray:
        """Where `values` hold a marker, which may have been stored in single precision."""
        found = np.zeros(values.shape, bool)
        for marker in self.missing + self.no_path if markers is None else markers:
            with np.errstate(over="ignore"):
                low, high = sorted(np.float64(marker) * np.array([1 - 1e-7, 1 + 1e-7]))
            found |= np.isnan(values) if np.isnan(marker) else (values >= low) & (values <= high)
        return found


def _layout(kind: str, given: Any) -> dict[str, str]:
    """A mapping, or words such as `x=2`, as a checked dict."""
    if isinstance(given, str):
        given = re.split(r"[, ]+(?=\w+=)", given)
    if not isinstance(given, Mapping):
        given = {word.partition("=")[0]: word.partition("=")[2] for word in map(str, listed(given))}
    layout = {role: ",".join(map(str, listed(value))) for role, value in given.items()}
    for role, value in layout.items():
        if role not in _ROLES[kind] or not value:
            raise InputError(
                f"--{kind}s-format takes ROLE=VALUE, as in x=2, where a role is one of "
                f"{', '.join(_ROLES[kind])}; got {role!r}"
            )
    if set(_PLACE) & layout.keys() not in (set(), {"x", "y"}, {"lat", "lon"}):
        raise InputError(f"--{kind}s-format needs x and y together, or else lat and lon")
    if "unit" in layout and ("lat" in layout or layout["unit"] not in _CHOICES["position_unit"]):
        raise InputError(
            f"--{kind}s-format unit= is that of x and y: {', '.join(_CHOICES['position_unit'])}"
        )
    return layout


def listed(value: Any) -> list[Any]:
    """None, one or several, as a list."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]
