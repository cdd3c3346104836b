"""What the user says about files that do not say it themselves."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cf_jax.errors import InputError

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_CHOICES = {
    "gain_rows": ("ue", "ap"),
    "gain_unit": ("db", "linear", "db-over-noise", "linear-over-noise", "loss-db"),
    "position_unit": (*METRES, "lat-lon", "lon-lat"),
    "decimal": ("point", "comma"),
    "unheard": ("refuse", "drop"),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(kw_only=True)
class Options:
    """The keywords of `read_setups` that settle ambiguity. `None` leaves it to the file.

    `name_columns` gathers the tables that have `name_column`, since one of them must.
    """

    gain_rows: str | None = None
    gain_unit: str | None = None
    gain_variable: str | None = None
    position_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = None
    transmit_dbm: float | None = None
    columns: Any = None
    name_column: str | None = None
    unheard: str | None = None
    name_columns: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{flag(name)} must be one of {', '.join(choices)}; got {value!r}")
        self.missing, self.columns = listed(self.missing), list(map(str, listed(self.columns)))
        self.name_column = None if self.name_column is None else str(self.name_column)
        if not all(isinstance(value, numbers.Real) for value in self.missing):
            raise InputError(f"--missing takes numbers; got {self.missing}")
        power = 0 if self.transmit_dbm is None else self.transmit_dbm
        if not (isinstance(power, numbers.Real) and abs(float(power)) <= 200):
            raise InputError(f"--transmit-dbm must be from -200 to 200; got {power!r}")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252, cp1251 or gbk"
            ) from None

    def refuse(self, why: str, *names: str) -> None:
        """Refuse these options, which would have no effect."""
        if given := [name for name in names if getattr(self, name) not in (None, [])]:
            raise InputError(f"{flag(given[0])} {why}")

    def is_missing(self, values: np.ndarray) -> np.ndarray:
        """Where `values` hold a marker, which may have been stored in single precision."""
        found = np.zeros(values.shape, bool)
        for marker in self.missing:
            found |= np.isclose(values, marker, rtol=1e-7, atol=0, equal_nan=True)
        return found


def listed(value: Any) -> list[Any]:
    """None, one or several, as a list."""
    return (
        []
        if value is None
        else list(value)
        if np.iterable(value) and not isinstance(value, str)
        else [value]
    )
