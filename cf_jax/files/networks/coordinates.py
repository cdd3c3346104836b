"""From positions in any unit, or in degrees, to local metres."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.columns import Columns
from cf_jax.files.formats.source import notice
from cf_jax.files.networks.options import METRES
from cf_jax.files.origin import Origin, earth_centred, lon_lat_of

# Beyond this float32 rounds a position by centimetres, and a flat map starts to stretch.
_LOCAL_M = 1e5


@dataclass(frozen=True)
class Points:
    """`[..., point, 2]` values in a `--position-unit`, or in `None` if the file names no unit.

    `others` are further fields of `Network`. `has_grid` says that x and y stand beside degrees.
    `origin` is set if the values are local metres already, as a site's are.
    """

    source: str
    values: np.ndarray
    unit: str | None
    names: tuple[str, ...] | None = None
    others: dict[str, np.ndarray] = field(default_factory=dict)
    has_grid: bool = False
    columns: Columns | None = None
    origin: Origin | None = None


def to_metres(
    aps: Points, ues: Points, unit: str | None
) -> tuple[np.ndarray, np.ndarray, Origin, str]:
    """Both sets on one map, its origin, and what they were. `unit` is for points that name none."""
    if aps.origin is not None:
        return aps.values, *_on_site(aps, aps.origin, ues, ues.unit or unit)
    both = aps.source if aps.source == ues.source else f"{aps.source} and {ues.source}"
    values = [aps.values, ues.values]
    if (farthest := np.abs(_together(*values)).max()) > 1e12:
        raise InputError(f"{both}: {farthest:g} is no position on any map")
    units = [points.unit or unit for points in (aps, ues)]
    if units == ["lon-lat", "lon-lat"] and unit in METRES:
        units = [unit, unit]
    if None in units and not {"lat-lon", "lon-lat"} & set(units):
        _refuse_if_tiny(both, aps, ues, units)
    lengths = [METRES.get(name or "m") for name in units]
    if lengths[0] and lengths[1]:
        xy_m = _near_origin(both, aps.values * lengths[0], ues.values * lengths[1], None in units)
        return *xy_m, f"positions in {' and '.join(dict.fromkeys(name or 'm' for name in units))}"
    if any(lengths):
        angular, flat = (ues, aps) if lengths[0] else (aps, ues)
        ways = ["lon-lat or lat-lon if x and y are degrees"] * (
            not flat.unit and unit not in METRES
        )
        ways += ["m, km or ft to use the x and y of both"] * angular.has_grid
        raise InputError(
            f"{angular.source} has latitude and longitude, but {flat.source} has x and y. Give "
            f"both alike{', or give --position-unit ' * bool(ways)}{', or '.join(ways)}"
        )
    values = [v[..., ::-1] if u == "lat-lon" else v for v, u in zip(values, units, strict=True)]
    return *_project(both, values[0], values[1]), "positions in degrees"


def _on_site(
    aps: Points, origin: Origin, ues: Points, unit: str | None
) -> tuple[np.ndarray, Origin, str]:
    in_degrees = unit in ("lat-lon", "lon-lat")
    if in_degrees != origin.in_degrees:
        ours, theirs = ("degrees", "x and y")[:: 1 if in_degrees else -1]
        if in_degrees or unit is None:
            way = "" if in_degrees else "; if they are its local metres, give --position-unit m"
            raise InputError(f"{ues.source} has {ours}, but the site was made from {theirs}{way}")
        return ues.values * METRES[unit], origin, f"positions in the site's local {unit}"
    if not in_degrees:
        xy_m = ues.values * METRES[unit or "m"] - origin[:2]
        return xy_m, origin, f"positions in {unit or 'm'}"
    lon_lat = ues.values[..., ::-1] if unit == "lat-lon" else ues.values
    _project(f"{ues.source} and the site", origin.to_degrees(aps.values), lon_lat)  # Its checks.
    return origin.to_metres(lon_lat), origin, "positions in degrees"


def _together(*arrays: np.ndarray) -> np.ndarray:
    """All the points that have a position."""
    points = np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])
    return points[~np.isnan(points).any(1)]


def _refuse_if_tiny(source: str, aps: Points, ues: Points, units: Sequence[str | None]) -> None:
    """A network that fits in a metre was written in degrees or kilometres."""
    suspects = [(source, _together(aps.values, ues.values), 1.0)]
    for points, unit in zip((aps, ues), units, strict=True):
        if unit is None:
            suspects.append((points.source, _together(points.values), 0.1))
    for where, values, least in suspects:
        span = np.ptp(values, axis=0).max()
        if 0 < span <= least and np.abs(values).max() <= 360 and (values % 1).any():
            raise InputError(
                f"{where}: the positions span only {span:.2g}, so they may be degrees and not "
                "metres. Say which with --position-unit lat-lon, lon-lat, km or m"
            )


def _near_origin(
    source: str, ap_m: np.ndarray, ue_m: np.ndarray, assumed: bool
) -> tuple[np.ndarray, np.ndarray, Origin]:
    corner = np.floor(_together(ap_m, ue_m).min(axis=0))
    if np.abs(corner).max() < _LOCAL_M:
        return ap_m, ue_m, Origin()
    feet = "; if the map's grid is in feet, give --position-unit ft" * assumed
    notice(
        f"{source}: positions are now metres from x = {corner[0]:.10g}, y = {corner[1]:.10g}{feet}"
    )
    return ap_m - corner, ue_m - corner, Origin(*corner.tolist())


def _project(
    source: str, ap_deg: np.ndarray, ue_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Origin]:
    """East and north on the plane that touches the Earth mid-network, from its south-west."""
    lon_lat = _together(ap_deg, ue_deg)
    advice = "Check which column is which; if they are metres, give --position-unit m"
    if (np.abs(lon_lat) > (360, 90)).any():
        raise InputError(f"{source}: a latitude is past 90 or a longitude past 360. {advice}")
    earth = earth_centred(lon_lat)
    if (span := np.linalg.norm(np.ptp(earth, axis=0))) > 3 * _LOCAL_M:
        raise InputError(f"{source}: as degrees the positions span {span / 1e3:,.0f} km. {advice}")
    middle = lon_lat_of((earth.min(axis=0) + earth.max(axis=0)) / 2).tolist()
    corner = Origin(0, 0, *middle).to_metres(lon_lat).min(axis=0).tolist()
    origin = Origin(*corner, *middle)
    return origin.to_metres(ap_deg), origin.to_metres(ue_deg), origin
