"""Where a network's local metres lie on the Earth, or on the grid of the user's map."""

from typing import Any, NamedTuple

import numpy as np

from cf_jax.errors import InputError

_WGS84_RADIUS_M = 6378137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


class Origin(NamedTuple):
    """The point that a reader made (0, 0).

    Attributes:
        x_m: With `y_m`, what was subtracted from each position, in metres.
        lon_deg: With `lat_deg`, where the plane of x (east) and y (north) touches the WGS 84
            ellipsoid. They are `None` if the files were not in degrees.

    Example:
        >>> origin = Origin(lon_deg=9.2, lat_deg=47.1)
        >>> origin.to_degrees(origin.to_metres([9.2015, 47.101])).round(7).tolist()
        [9.2015, 47.101]
    """

    x_m: float = 0.0
    y_m: float = 0.0
    lon_deg: float | None = None
    lat_deg: float | None = None

    @property
    def in_degrees(self) -> bool:
        """Whether the files were in degrees, so that positions can be turned back into them."""
        return self.lon_deg is not None

    def to_metres(self, lon_lat_deg: Any) -> np.ndarray:
        """Local `[..., 2]` x and y, of `[..., 2]` longitudes and latitudes."""
        return earth_centred(np.asarray(lon_lat_deg, float)) @ self._axes()[:2].T - self[:2]

    def to_degrees(self, xy_m: Any) -> np.ndarray:
        """`[..., 2]` longitudes and latitudes, of local `[..., 2]` x and y."""
        axes = self._axes()
        below = (np.asarray(xy_m, float) + self[:2]) @ axes[:2]
        # Straight up from there to the ellipsoid: the larger root of a quadratic.
        weight = np.array([1, 1, 1 / (1 - _WGS84_ECCENTRICITY_SQUARED)])
        a, b = axes[2] ** 2 @ weight, below * axes[2] @ weight
        up = (np.sqrt(b**2 - a * (below**2 @ weight - _WGS84_RADIUS_M**2)) - b) / a
        return lon_lat_of(below + up[..., None] * axes[2])

    def _axes(self) -> np.ndarray:
        """East, north and up."""
        if not self.in_degrees:
            raise InputError("these positions were not given in degrees, so they have none")
        lon, lat = np.radians(np.array(self[2:], float))
        east = [-np.sin(lon), np.cos(lon), 0]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return np.array([east, north, np.cross(east, north)])


def earth_centred(lon_lat_deg: np.ndarray) -> np.ndarray:
    lon, lat = np.moveaxis(np.radians(lon_lat_deg), -1, 0)
    radius = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    z = radius * (1 - _WGS84_ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([radius * np.cos(lat) * np.cos(lon), radius * np.cos(lat) * np.sin(lon), z], -1)


def lon_lat_of(earth_m: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(earth_m, -1, 0)
    lat = np.arctan2(z, np.hypot(x, y) * (1 - _WGS84_ECCENTRICITY_SQUARED))
    return np.degrees(np.stack([np.arctan2(y, x), lat], -1))
