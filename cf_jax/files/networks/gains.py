"""From gains in any unit to channel gains in dB."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cf_jax.errors import InputError

# Half of a real network's links are never this strong, but they are once divided by noise.
_STRONGEST_MEDIAN_DB = -40.0


@dataclass(frozen=True)
class Gains:
    """`[ue, ap]` channel gains in dB, with the names that came with them."""

    source: str
    gain_db: np.ndarray
    ue: tuple[str, ...] | None = None
    ap: tuple[str, ...] | None = None


def to_gain_db(
    source: str, values: np.ndarray, unit: str | None, noise_dbm: float, at: Callable[..., str]
) -> np.ndarray:
    """`values` in a `--gain-unit` as dB, with NaN as no link. `at(*index)` says where one is."""
    given = values[np.isfinite(values)]
    if not given.any():
        held = "only zeros, as if it was never filled in" if given.size else "no gains"
        raise InputError(f"{source} holds {held}")
    if unit in (None, "db"):
        _refuse_if_not_db(source, given, stated=unit is not None)
    unit = unit or "db"

    def refuse_where(bad: np.ndarray, why: str) -> None:
        if bad.any():
            index = tuple(np.argwhere(bad)[0].tolist())
            raise InputError(f"{at(*index)}: {values[index]:g} {why}")

    gain_db = -values if unit == "loss-db" else values
    if unit.startswith("linear"):
        refuse_where(values < 0, "is negative, which no linear gain is; see --gain-unit")
        with np.errstate(divide="ignore"):
            gain_db = 10 * np.log10(values)
    if unit.endswith("over-noise"):
        gain_db = gain_db + noise_dbm
    advice = "If gains are divided by noise, give --gain-unit db-over-noise"
    refuse_where(
        gain_db >= 0,
        f"is no channel gain, which is below 0 dB (no link is empty or -inf). {advice}"
        if unit == "db"
        else f"as {unit} is a channel gain of 0 dB or more; see --gain-unit",
    )
    return np.where(np.isnan(gain_db), -np.inf, gain_db)


def _refuse_if_not_db(source: str, given: np.ndarray, stated: bool) -> None:
    if given.min() >= 0:
        raise InputError(
            f"{source}: values from {given.min():g} to {given.max():g} are not gains in dB, and "
            "may be linear or losses. Give --gain-unit linear, linear-over-noise, loss-db or "
            "db-over-noise"
        )
    if not stated and given.max() < 0 and (median := np.median(given)) > _STRONGEST_MEDIAN_DB:
        raise InputError(
            f"{source}: a typical value of {median:.0f} dB is high for a channel gain, and may be "
            "divided by noise. Give --gain-unit db-over-noise or --gain-unit db"
        )
