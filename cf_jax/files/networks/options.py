"""What the user says about files that do not say it themselves."""

from dataclasses import dataclass

from cf_jax.errors import InputError

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_CHOICES = {
    "gain_rows": ("ue", "ap"),
    "gain_unit": ("db", "linear", "db-over-noise", "linear-over-noise", "loss-db"),
    "position_unit": (*METRES, "lat-lon", "lon-lat"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_setups` that settle ambiguity. `None` leaves it to the file."""

    gain_rows: str | None = None
    gain_unit: str | None = None
    gain_variable: str | None = None
    position_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} must be one of {', '.join(choices)}; got {value!r}")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252, cp1251 or gbk"
            ) from None
