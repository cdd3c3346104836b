"""Where APs and UEs stand, and the path gain that follows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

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


def path_gain_db(system: System, ap_xy_m: Any, ue_xy_m: Any) -> Any:
    """`[ue, ap]` gain without shadowing. NumPy arrays stay in NumPy, and so compile nothing."""
    squared = (offsets_m(system, ue_xy_m, ap_xy_m) ** 2).sum(-1) + system.height_m**2
    log10 = squared.__array_namespace__().log10
    return system.gain_at_1m_db - 5 * system.path_loss_exponent * log10(squared)
