"""From gains, losses or received powers in any unit to channel gains in dB."""

from collections.abc import Callable

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import notice
from cf_jax.files.networks.options import Options

# Half of a real network's links are never this strong, but they are once divided by noise.
_STRONGEST_MEDIAN_DB = -40.0
# Free space at one metre and 750 MHz.
STRONGEST_DB = -30.0
# A whole map is checked, but only this many values are sorted to look for what is typical.
_MOST = 2**24
_UNITS = {
    "db": "gains in dB",
    "linear": "linear gains",
    "db-over-noise": "gains over noise in dB",
    "linear-over-noise": "linear gains over noise",
    "loss-db": "losses in dB",
}
_RECEIVED_UNITS = {"db": "received power in dBm", "linear": "received power in watts"}


def to_gain_db(
    source: str,
    values: np.ndarray,
    unit: str | None,
    options: Options,
    noise_dbm: float,
    at: Callable[..., str],
    received: str = "",
) -> tuple[np.ndarray, str]:
    """`values` in a `--gain-unit` as dB, and what they were. NaN and markers are no link, but for
    a survey, where they stay NaN unless they mark no path.

    `at(*index)` says where a value is. `received` is a heading or name that says received power.
    """
    no_path, power = options.is_missing(values, options.no_path), options.transmit_dbm
    values = np.where(options.is_missing(values), np.nan, values)
    given = values[np.isfinite(values)]
    if not given.any():
        held = "only zeros, as if it was never filled in" if given.size else "no gains"
        raise InputError(f"{source} holds {held}")
    given = np.append(given[:: _stride(given)], [given.min(), given.max()] * (given.size > _MOST))
    if unit in (None, "db"):
        _refuse_if_not_db(source, given, stated=unit is not None or power is not None)
    stated, unit = unit, unit or "db"
    if power is not None and unit not in _RECEIVED_UNITS:
        raise InputError(f"--transmit-dbm is for received power, but {source} holds {_UNITS[unit]}")

    def refuse_where(bad: np.ndarray, why: str, advice: str) -> None:
        if bad.any():
            value = values[index := tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))]
            if (values[bad] == value).all():
                advice = f"if it marks no measurement, give --missing={value:.8g}; else {advice}"
            raise InputError(f"{at(*index)}: {value:g} {why}; {advice}")

    gain_db = -values if unit == "loss-db" else values
    if unit.startswith("linear"):
        refuse_where(values < 0, "is negative, which no linear gain is", "see --gain-unit")
        with np.errstate(divide="ignore"):
            gain_db = 10 * np.log10(values)
    if unit.endswith("over-noise"):
        gain_db = gain_db + noise_dbm
    if power is not None:
        gain_db = gain_db - power + 30 * (unit == "linear")
    advice = "see --gain-unit and --transmit-dbm"
    if unit == "db" and power is None and not received and given.max() + noise_dbm < 0:
        advice = "for gains divided by noise, give --gain-unit db-over-noise"
    why = "is no channel gain" if unit == "db" else f"as {unit} is no channel gain"
    refuse_where(gain_db >= 0, f"{why}, which is below 0 dB", advice)
    some, some_db = values[:: _stride(values)], gain_db[:: _stride(values)]
    _notice_marker(source, some[np.isfinite(some_db)], some_db[np.isfinite(some_db)], options)
    if power is None and unit in _RECEIVED_UNITS and stated != "db":
        if received:
            sign = f"read {received!r:.60} as channel gains, but it sounds like"
        else:
            sign = (
                f"{given.max():g} is too strong for a path gain, and may be a marker (--missing) or"
            )
        if received or (gain_db > STRONGEST_DB).any():
            what = _RECEIVED_UNITS[unit]
            notice(f"{source}: {sign} {what}; if so, give the transmitter's with --transmit-dbm")
    what = _UNITS[unit] if power is None else f"{_RECEIVED_UNITS[unit]} from {power:g} dBm"
    gain_db[no_path if options.reads == "survey" else np.isnan(gain_db)] = -np.inf
    return gain_db, what


def _stride(values: np.ndarray) -> int:
    return 1 + values.size // _MOST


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
            "divided by noise or be received power. Give --gain-unit db-over-noise, "
            "--transmit-dbm, or --gain-unit db"
        )


def _notice_marker(source: str, values: np.ndarray, gain_db: np.ndarray, options: Options) -> None:
    """A weakest value that repeats, far below the rest or far more often, is no measurement."""
    levels, counts = np.unique(gain_db, return_counts=True)
    if len(levels) < 3 or counts[0] < 2:
        return
    if levels[1] - levels[0] >= 20 or counts[0] >= max(2 * counts[1:].max(), 4):
        marker = f"{values[gain_db.argmin()]:.8g}"
        notice(
            f"{source}: {marker} stands apart and is there {counts[0]:,} times; if it marks no "
            f"measurement, give --missing={marker}"
            + f", or if no path, --no-path={marker}"
            * (options.reads == "survey")
        )
