"""The smooth part of a radio map: for each AP, a straight line in log distance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cf_jax.channel.mean_gain import mean_gain_db
from cf_jax.channel.path_loss import namespace
from cf_jax.system import System


class Law(NamedTuple):
    """`gain_at_1m_db - 10 exponent log10(distance)`, for NumPy or JAX arrays.

    `period_m` is the side of a square whose opposite edges are joined, if they are.
    """

    ap_xy_m: Float[Any, "ap 2"]
    gain_at_1m_db: Float[Any, " ap"]
    exponent: Float[Any, " ap"]
    height_m: Float[Any, ""]
    period_m: Float[Any, ""] | None

    def distance_db(self, xy_m: Any, aps: slice = slice(None)) -> Float[Any, "point ap"]:
        """`10 log10` of the distance in three dimensions."""
        offset_m = xy_m[:, None] - self.ap_xy_m[None, aps]
        if self.period_m is not None:
            offset_m = offset_m - self.period_m * (offset_m / self.period_m).round()
        squared = offset_m[..., 0] ** 2 + offset_m[..., 1] ** 2 + self.height_m**2
        return 5 * namespace(squared).log10(squared)

    def gain_db(self, xy_m: Any, aps: slice = slice(None)) -> Float[Any, "point ap"]:
        """The line's gain at these points."""
        falls_db = self.exponent[None, aps] * self.distance_db(xy_m, aps)
        return self.gain_at_1m_db[None, aps] - falls_db


def nearest_line(system: System, ap_xy_m: Any, extent_m: float) -> Law:
    """The line that is nearest to the `System`'s path-loss model, out to `extent_m`."""
    ground_m = max(extent_m, 10) * np.geomspace(0.05, 1, 16)
    distance_m = np.hypot(ground_m, system.height_m)
    heights_m = system.ue_height_m + system.height_m, system.ue_height_m
    gain_db = np.asarray(mean_gain_db(system, distance_m[None], *heights_m))[0]
    exponent, at_1m_db = np.polyfit(-10 * np.log10(distance_m), gain_db, 1)
    each, period_m = np.ones(len(ap_xy_m)), system.area_m if system.wrap_around else None
    return Law(ap_xy_m, at_1m_db * each, exponent * each, float(system.height_m), period_m)
