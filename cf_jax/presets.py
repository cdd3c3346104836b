"""Published setups, as fields of `System`. No JAX, for `--help`."""

import numbers
from typing import Any

from cf_jax.errors import InputError

_UPLINK, _DOWNLINK = "uplink_symbols", "downlink_symbols"
_WRAPPED_KM = {"area_m": 1000, "wrap_around": True, "ap_layout": "random"}
_LOCAL_MR = {"operation": "distributed", "combiner": "mr"}

# A field that is not listed has its default. Blocks are 200 symbols long, and bands 20 MHz wide.
PRESETS: dict[str, dict[str, Any]] = {
    # Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO (2021).
    "textbook": _WRAPPED_KM | {"pilot_symbols": 10, "uplink_bound": "instantaneous"},
    # Ngo, Ashikhmin, Yang, Larsson and Marzetta, Cell-Free Massive MIMO Versus Small Cells.
    "ngo-2017": _WRAPPED_KM
    | _LOCAL_MR
    | {
        "antennas": 1,
        "path_loss": "three_slope",
        "fading": "uncorrelated",
        "noise_dbm": -91.965,
        "pilot_symbols": 20,
        "lsfd": "none",
    },
    # Björnson and Sanguinetti, Making Cell-Free Massive MIMO Competitive With MMSE Processing and
    # Centralized Implementation.
    "bjornson-2020": _WRAPPED_KM
    | {
        "antennas": 1,
        "ap_layout": "grid",
        "elevation_spread_deg": 0,
        "noise_dbm": -95.99,
        "pilot_symbols": 10,
        "uplink_bound": "instantaneous",
    },
    # Özdogan, Björnson and Zhang, Performance of Cell-Free Massive MIMO With Rician Fading and
    # Phase Shifts.
    "ozdogan-2019": _WRAPPED_KM
    | _LOCAL_MR
    | {
        "antennas": 1,
        "height_m": 11,
        "ue_height_m": 1.5,
        "gain_at_1m_db": -30.18,
        "path_loss_exponent": 2.6,
        "shadowing": "two_term",
        "shadowing_db": 8,
        "shadowing_distance_m": 100,
        "fading": "rician",
        "los_phase": "random",
        "noise_dbm": -93.99,
        "pilot_symbols": 5,
        "pilot_mw": 200,
        "uplink_max_mw": 200,
    },
    # Zheng, Zhang, Björnson and Ai, Impact of Channel Aging on Cell-Free Massive MIMO Over
    # Spatially Correlated Channels. Their pilot is one symbol of 100 mW, so ten of 10 mW here.
    "zheng-2021": _WRAPPED_KM
    | _LOCAL_MR
    | {
        "antennas": 2,
        "area_m": 500,
        "path_loss": "three_slope",
        "azimuth_spread_deg": 30,
        "elevation_spread_deg": 0,
        "noise_dbm": -91.99,
        "pilot_symbols": 10,
        "pilot_mw": 10,
        "doppler": 0.002,
    },
}
# The others give a block's data to one direction at a time.
_BOTH_DIRECTIONS = ("ngo-2017",)
# A preset's fields that are dropped with its operation, or with its path-loss model.
_GO_WITH = {
    "operation": ("lsfd", "uplink_bound"),
    "path_loss": (
        "gain_at_1m_db",
        "path_loss_exponent",
        "height_m",
        "ue_height_m",
        "shadowing",
        "shadowing_db",
        "shadowing_distance_m",
    ),
}


def preset_fields(name: str, changes: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """The fields of a published setup with these `changes`, given the `defaults` of `System`."""
    if not isinstance(name, str) or name not in PRESETS:
        raise InputError(f"a published setup is one of {', '.join(PRESETS)}; got {name!r}")
    fields = dict(PRESETS[name])
    for choice, dependents in _GO_WITH.items():
        if choice in changes and changes[choice] != (defaults | fields)[choice]:
            fields = {key: value for key, value in fields.items() if key not in dependents}
    fields |= changes
    return fields | _data_lengths(fields, defaults, name in _BOTH_DIRECTIONS)


def _data_lengths(fields: dict[str, Any], defaults: dict[str, Any], both: bool) -> dict[str, Any]:
    """The lengths that are not given, which fill the block."""
    free = [name for name in (_UPLINK, _DOWNLINK) if name not in fields]
    block = fields.get("coherence_symbols", defaults["coherence_symbols"])
    used = [fields[name] for name in ("pilot_symbols", _UPLINK, _DOWNLINK) if name in fields]
    if not all(isinstance(x, numbers.Real) or hasattr(x, "shape") for x in (block, *used)):
        return {}  # `System` names the bad value.
    room = block - sum(used)
    if len(free) < 2:
        return dict.fromkeys(free, room * (room > 0))
    if isinstance(room, numbers.Real) and room < 1:
        raise InputError(f"pilot_symbols ({used[0]}) leaves no data in coherence_symbols ({block})")
    downlink = room // 2 if both else 0
    return {_UPLINK: room - downlink, _DOWNLINK: downlink}
