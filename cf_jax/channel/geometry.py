"""Where APs and UEs stand, and the path gain that follows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.mean_gain import mean_gain_db
from cf_jax.channel.path_loss import root
from cf_jax.system import System


def grid_xy_m(system: System, num_aps: int) -> Float[np.ndarray, "ap 2"]:
    """Cell centres of a near-square grid, row by row. Rows differ by at most one AP."""
    rows = np.array_split(np.arange(num_aps), round(math.sqrt(num_aps)))
    unit = [
        ((column + 0.5) / len(row), (level + 0.5) / len(rows))
        for level, row in enumerate(rows)
        for column in range(len(row))
    ]
    return np.array(unit, np.float32) * system.area_m


def uniform_xy_m(key: PRNGKeyArray, system: System, count: int) -> Float[Array, "count 2"]:
    """Points drawn uniformly on the square."""
    return jax.random.uniform(key, (count, 2), jnp.float32) * system.area_m


def offsets_m(system: System, to_xy_m: Any, from_xy_m: Any) -> Any:
    """`[to, from, 2]` vectors between points, the short way round. For NumPy or JAX arrays."""
    offset = to_xy_m[:, None, :] - from_xy_m[None, :, :]
    if system.wrap_around:
        offset = offset - system.area_m * (offset / system.area_m).round()
    return offset


class Paths(NamedTuple):
    """The straight line of each link. Heights are numbers, or broadcast against `[ue, ap]`."""

    offset_m: Any  # [ue, ap, 2], from the AP to the UE
    ap_height_m: Any
    ue_height_m: Any

    @property
    def rise_m(self) -> Any:
        """The height of the AP above the UE."""
        return self.ap_height_m - self.ue_height_m

    @property
    def ground_m(self) -> Any:
        """The distance along the ground."""
        return root((self.offset_m**2).sum(-1))

    @property
    def distance_m(self) -> Any:
        """The distance in three dimensions."""
        return root((self.offset_m**2).sum(-1) + self.rise_m**2)


def paths_between(
    system: System, ap_xy_m: Any, ue_xy_m: Any, ap_height_m: Any = None, ue_height_m: Any = None
) -> Paths:
    """The paths between these points, at the `System`'s heights where none are given."""
    return Paths(
        offsets_m(system, ue_xy_m, ap_xy_m),
        system.ue_height_m + system.height_m if ap_height_m is None else ap_height_m[None, :],
        system.ue_height_m if ue_height_m is None else ue_height_m[:, None],
    )


def path_gain_db(
    system: System, ap_xy_m: Any, ue_xy_m: Any, ap_height_m: Any = None, ue_height_m: Any = None
) -> Any:
    """`[ue, ap]` gain without shadowing. NumPy arrays stay in NumPy, and so compile nothing."""
    paths = paths_between(system, ap_xy_m, ue_xy_m, ap_height_m, ue_height_m)
    return mean_gain_db(system, paths.distance_m, paths.ap_height_m, paths.ue_height_m)
