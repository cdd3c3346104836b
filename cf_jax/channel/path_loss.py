"""Path-loss models: from the distance in three dimensions, in metres, to gain in dB.

A `System` fills in each keyword from its field of that name, and the heights from the network.
To add a model, write its function here and give it a row of defaults in `system.py`. It needs
a row in `TRAITS` only if it has a stated range, two states or its own kind of shadowing.

Args:
    distance_m: Distances, in an array of any shape.
    gain_at_1m_db: The gain at one metre.
    path_loss_exponent: The gain falls by ten times this in dB for each decade of distance.
    carrier_ghz: The carrier frequency.
    ap_height_m: The AP's height above the ground.
    ue_height_m: The UE's height above the ground.
    link_state: `line_of_sight`, `blocked`, or `random` for the mean in dB over both.

Returns:
    Gains in dB, in the shape of `distance_m`.

Example:
    >>> print(f"{umi(100.0, carrier_ghz=5, link_state='blocked'):.1f}")
    -107.9
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cf_jax.errors import InputError

__all__ = ["inh", "log_distance", "three_slope", "uma", "umi"]

LIGHT_M_PER_NS = 0.299792458


def log_distance(
    distance_m: Any, *, gain_at_1m_db: Any = -30.5, path_loss_exponent: Any = 3.67
) -> Any:
    """A straight line in log distance (textbook, section 2.5.2)."""
    return gain_at_1m_db - 10 * path_loss_exponent * _lg(distance_m)


def three_slope(
    distance_m: Any, *, carrier_ghz: Any = 1.9, ap_height_m: Any = 15.0, ue_height_m: Any = 1.65
) -> Any:
    """Ngo et al. (2017): along the ground, flat to 10 m, then exponent 2, and 3.5 past 50 m."""
    f = _lg(1000 * carrier_ghz)
    at_1km = 45.5 + 35.46 * f - 13.82 * _lg(_at_least(ap_height_m, 0.01))
    at_1km = at_1km - (1.1 * f - 0.7) * ue_height_m
    x = _along_ground_m(distance_m, ap_height_m - ue_height_m)
    return -(at_1km + 15 * _lg(_at_least(x, 50) / 1000) + 20 * _lg(_at_least(x, 10) / 1000))


def umi(
    distance_m: Any,
    *,
    carrier_ghz: Any = 3.5,
    ap_height_m: Any = 10.0,
    ue_height_m: Any = 1.5,
    link_state: str = "random",
) -> Any:
    """TR 38.901's urban street canyon. A `random` state gives the mean in dB over both states."""
    d, f = _lg(distance_m), _lg(carrier_ghz)
    far = _decades_past_breakpoint(distance_m, carrier_ghz, ap_height_m, ue_height_m)
    clear = 32.4 + 21 * d + 20 * f + 19 * far
    blocked = 22.4 + 35.3 * d + 21.3 * f - 0.3 * (ue_height_m - 1.5)
    chance = _umi_chance(_along_ground_m(distance_m, ap_height_m - ue_height_m))
    return _gain_in(link_state, clear, blocked, chance)


def uma(
    distance_m: Any,
    *,
    carrier_ghz: Any = 3.5,
    ap_height_m: Any = 25.0,
    ue_height_m: Any = 1.5,
    link_state: str = "random",
) -> Any:
    """TR 38.901's urban macrocell, without its further terms for UEs above 13 m. See `umi`."""
    d, f = _lg(distance_m), _lg(carrier_ghz)
    far = _decades_past_breakpoint(distance_m, carrier_ghz, ap_height_m, ue_height_m)
    clear = 28 + 22 * d + 20 * f + 18 * far
    blocked = 13.54 + 39.08 * d + 20 * f - 0.6 * (ue_height_m - 1.5)
    chance = _uma_chance(_along_ground_m(distance_m, ap_height_m - ue_height_m))
    return _gain_in(link_state, clear, blocked, chance)


def inh(
    distance_m: Any,
    *,
    carrier_ghz: Any = 3.5,
    ap_height_m: Any = 3.0,
    ue_height_m: Any = 1.0,
    link_state: str = "random",
) -> Any:
    """TR 38.901's indoor open office. See `umi`."""
    d, f = _lg(distance_m), _lg(carrier_ghz)
    clear = 32.4 + 17.3 * d + 20 * f
    blocked = 17.3 + 38.3 * d + 24.9 * f
    chance = _inh_chance(_along_ground_m(distance_m, ap_height_m - ue_height_m))
    return _gain_in(link_state, clear, blocked, chance)


def _umi_chance(x: Any, decay_m: float = 36) -> Any:
    near = 18 / _at_least(x, 18)
    return near + (1 - near) * namespace(x).exp(-x / decay_m)


def _uma_chance(x: Any) -> Any:
    return _umi_chance(x, 63)


def _inh_chance(x: Any) -> Any:
    xp = namespace(x)
    return xp.where(x <= 49, xp.exp((5 - _at_least(x, 5)) / 70.8), 0.54 * xp.exp((49 - x) / 211.7))


class LineOfSight(NamedTuple):
    """A model's LoS state. Its shadowing is relative to the NLoS link's, which `System` has."""

    probability: Callable[[Any], Any]  # of the distance along the ground
    shadowing: float
    shadowing_distance: float
    rician_mean_db: float
    rician_spread_db: float
    # The K-factor's correlation distance, and its correlation with shadowing (table 7.5-6).
    rician_distance_m: float
    rician_with_shadowing: float
    # How far a moving UE's state stays correlated (TR 38.901, table 7.6.3.1-2).
    state_distance_m: float = 50.0


class Traits(NamedTuple):
    """What a model says besides its mean gain."""

    # The least and the greatest value of each quantity for which it is stated.
    stated: tuple[tuple[str, float, float], ...] = ()
    line_of_sight: LineOfSight | None = None
    # Shadowing's correlation falls by this factor over `shadowing_distance_m`.
    shadowing_base: float = 2.0
    # Correlated between the UEs of each AP, or one term for each AP plus one for each UE.
    shadowing: str = "correlated"
    # Along the ground. Shorter links have no shadowing.
    shadowed_past_m: float = 0
    # The one height of the APs for which it is stated.
    ap_height_m: float | None = None


_CARRIER = ("carrier_ghz", 0.5, 100)
_OUTDOORS = (_CARRIER, ("ground distance", 10, 5000))
TRAITS = {
    "three_slope": Traits((("carrier_ghz", 1.5, 2),), shadowing="two_term", shadowed_past_m=50),
    "umi": Traits(
        (*_OUTDOORS, ("ue_height_m", 1.5, 22.5)),
        LineOfSight(_umi_chance, 4 / 7.82, 10 / 13, 9, 5, 15, 0.5),
        math.e,
        ap_height_m=10,
    ),
    "uma": Traits(
        (*_OUTDOORS, ("ue_height_m", 1.5, 13)),
        LineOfSight(_uma_chance, 4 / 6, 37 / 50, 9, 3.5, 12, 0),
        math.e,
        ap_height_m=25,
    ),
    "inh": Traits(
        (_CARRIER, ("distance", 1, 150)),
        LineOfSight(_inh_chance, 3 / 8.03, 10 / 6, 7, 4, 4, 0.5, 10),
        math.e,
    ),
}


def _gain_in(link_state: str, clear_loss: Any, blocked_loss: Any, chance: Any) -> Any:
    weights = {"random": chance, "line_of_sight": 1, "blocked": 0}
    if link_state not in weights:
        raise InputError(f"link_state must be one of {', '.join(weights)}; got {link_state!r}")
    return -clear_loss - (1 - weights[link_state]) * _at_least(blocked_loss - clear_loss, 0)


def _decades_past_breakpoint(distance_m: Any, carrier_ghz: Any, ap_m: Any, ue_m: Any) -> Any:
    """The standard's two line-of-sight formulas meet at the breakpoint, and differ by this term."""
    breakpoint_m = 4 * (ap_m - 1) * (ue_m - 1) * carrier_ghz / LIGHT_M_PER_NS
    return _at_least(_lg(distance_m) - _lg(root(breakpoint_m**2 + (ap_m - ue_m) ** 2)), 0)


def _along_ground_m(distance_m: Any, rise_m: Any) -> Any:
    return root(namespace(distance_m).square(distance_m) - rise_m**2)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is JAX's. Otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def root(squared_m: Any) -> Any:
    """A length from its square: at least a micrometre, so that its gradient is finite."""
    return namespace(squared_m).sqrt(_at_least(squared_m, 1e-12))


def _lg(value: Any) -> Any:
    return namespace(value).log10(value)


def _at_least(value: Any, least: float) -> Any:
    return namespace(value).maximum(value, least)
