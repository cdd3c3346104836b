"""A square grid of nodes: reading values between them, and placing UEs on a part of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

# A UE's heading drifts, and its correlation falls by e over this length of path.
_STRAIGHT_M = 100.0
# The turns that a UE tries, in order, when its next step would leave the allowed nodes.
_TURNS = np.pi / 4 * np.array([0, 1, -1, 2, -2, 3, -3, 4], np.float32)


class Grid(NamedTuple):
    """Node `[row, column]` lies at `corner_m + cell_m * (column, row)`."""

    corner_m: Float[Any, " 2"]
    cell_m: Float[Any, ""]

    def nodes_m(self, shape: tuple[int, ...]) -> Float[np.ndarray, "row column 2"]:
        """Where the nodes are."""
        index = np.stack(np.meshgrid(np.arange(shape[1]), np.arange(shape[0])), -1)
        return np.asarray(self.corner_m, np.float64) + float(self.cell_m) * index

    def locate(self, shape: tuple[int, ...], xy_m: Array) -> tuple[Float[Array, "point 2"], Array]:
        """The nearest point of the grid, as a fractional column and row, and how far off it is."""
        place = (xy_m - self.corner_m[None]) / self.cell_m
        inside = jnp.clip(place, 0, np.array([[shape[1] - 1, shape[0] - 1]], np.float32))
        return inside, jnp.abs(place - inside).max(1) * self.cell_m

    def interpolate(self, values: Array, xy_m: Array) -> Float[Array, "point ap"]:
        """Bilinear interpolation of `[row, column, ap]` values; past the edge, the edge's."""
        place, _ = self.locate(values.shape, xy_m)
        last = np.array([[values.shape[1] - 2, values.shape[0] - 2]], np.int32)
        low = jnp.minimum(place.astype(jnp.int32), last)
        (column, row), (x, y) = low.T, (place - low).T[:, :, None]
        south = (1 - x) * values[row, column] + x * values[row, column + 1]
        north = (1 - x) * values[row + 1, column] + x * values[row + 1, column + 1]
        return (1 - y) * south + y * north

    def nearest(self, values: Array, xy_m: Array) -> Array:
        """The values at each point's nearest node."""
        column, row = jnp.round(self.locate(values.shape, xy_m)[0]).astype(jnp.int32).T
        return values[row, column]

    def uniform_xy_m(
        self, key: PRNGKeyArray, allowed: Bool[Array, "row column"], count: int
    ) -> Float[Array, "count 2"]:
        """Points drawn uniformly over the cells around the allowed nodes."""
        node_key, shift_key = jax.random.split(key)
        total = jnp.cumsum(allowed.ravel(), dtype=jnp.int32)
        rank = jax.random.randint(node_key, (count,), 0, total[-1], jnp.int32)
        row, column = jnp.divmod(jnp.searchsorted(total, rank, side="right"), allowed.shape[1])
        shift = jax.random.uniform(shift_key, (count, 2), jnp.float32, -0.499, 0.499)
        last = np.array([[allowed.shape[1] - 1, allowed.shape[0] - 1]], np.float32)
        place = last - jnp.abs(last - jnp.abs(jnp.stack([column, row], 1) + shift))
        return self.corner_m[None] + self.cell_m * place

    def walk(
        self,
        key: PRNGKeyArray,
        allowed: Bool[Array, "row column"],
        stride_m: Float[Array, " ue"],
        steps: int,
        period_m: Array | None,
    ) -> Float[Array, "step ue 2"]:
        """Paths that turn gradually, and sharply where they would leave the allowed nodes."""
        start_key, heading_key, drift_key = jax.random.split(key, 3)
        count = len(stride_m)

        def step(state: tuple[Array, Array], drift: Array) -> tuple[tuple[Array, Array], Array]:
            xy_m, heading = state
            tried = (heading + jnp.sqrt(2 * stride_m / _STRAIGHT_M) * drift)[:, None] + _TURNS[None]
            direction = jnp.stack([jnp.cos(tried), jnp.sin(tried)], -1)
            ends_m = xy_m[:, None] + stride_m[:, None, None] * direction
            ends_m = ends_m if period_m is None else ends_m % period_m
            flat_m = ends_m.reshape(-1, 2)
            free = self.nearest(allowed, flat_m) & (self.locate(allowed.shape, flat_m)[1] == 0)
            free = free.reshape(tried.shape)
            first = jnp.arange(count), free.argmax(1)
            return (jnp.where(free.any(1)[:, None], ends_m[first], xy_m), tried[first]), xy_m

        heading = jax.random.uniform(heading_key, (count,), jnp.float32, 0, 2 * np.pi)
        start = self.uniform_xy_m(start_key, allowed, count), heading
        return jax.lax.scan(step, start, jax.random.normal(drift_key, (steps, count), "float32"))[1]
