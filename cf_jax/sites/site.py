"""`Site`: a radio map, and the networks and tracks on it."""

import hashlib
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cf_jax.channel import checks
from cf_jax.channel.network import Network, positions
from cf_jax.channel.tracks import check_length, present
from cf_jax.errors import InputError, RangeWarning
from cf_jax.limits import check_count, check_size
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.sites.grid import Grid
from cf_jax.sites.law import Law

MAX_SURVEY_ENTRIES = 2**28
# Nodes x APs.
MAX_MAP_ENTRIES = 2**26
GREATEST_GAIN_DB = -1.0
_AP_TOLERANCE_M = 2.0
_STATIC = {"static": True}
# No shift, then four whose mean is 0 and whose covariance is the identity.
_SHIFTS = 2**0.5 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)


class HeldOut(NamedTuple):
    """A map's error at places that were left out of its fit, in square blocks.

    Attributes:
        error_db: The root-mean-square error.
        law_error_db: That of the fitted path-loss law alone.
        within_two_sigma: The share of errors within twice the stated uncertainty; 0.95 if the
            errors are Gaussian and the uncertainty is right.
        ap_error_db: The error of each AP; NaN for one with no held-out measurement.
        block_m: The side of the blocks.
        points: How many points were predicted.
    """

    error_db: float
    law_error_db: float
    within_two_sigma: float
    ap_error_db: Float[Any, " ap"]
    block_m: float
    points: int


class Spread(NamedTuple):
    """The standard deviation of a fitted map's error at the nodes, and far from the survey."""

    node_db: Float[Any, "row column ap"]
    far_db: Float[Any, " ap"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """A radio map: each AP's gain, and its uncertainty, at any point.

    `fit_site`, `random_site` and `load_site` make one. It is a pytree, and its methods work under
    `jit`, `vmap` and `grad`. It can be large, so give it to a jitted function as an argument.

    Attributes:
        held_out: The error at held-out places; `None` for a random site, or too small a survey.
        origin_m: (0, 0), unless the survey's coordinates are large. The methods take and give the
            survey's coordinates; the positions in the site's networks count from this point.
        ap_names: The APs' names, if the survey has any.
        file_origin: If the survey came from files, the numbers of its `files.Origin`.

    The other fields are the map's own, and `docs/theory/sites.md` explains them.

    Example:
        >>> import cf_jax as cf
        >>> site = cf.random_site(jax.random.key(0), cf.System(area_m=100), num_aps=4)
        >>> site.gain_db([[20, 30], [50, 50]]).shape
        (2, 4)
    """

    law: Law
    grid: Grid
    shadowing_db: Float[Any, "row column ap"]
    correlation_m: Float[Any, ""]
    floor_db: Float[Any, " ap"]
    gap_m: Float[Any, "row column"]
    far_m: Float[Any, ""]
    surveyed: Bool[Any, "row column"]
    covered: Bool[Any, "row column"]
    spread: Spread | None = None
    rician_factor: Float[Any, "row column ap"] | None = None
    held_out: HeldOut | None = None
    origin_m: tuple[float, float] = field(default=(0.0, 0.0), metadata=_STATIC)
    ap_names: tuple[str, ...] | None = field(default=None, metadata=_STATIC)
    file_origin: tuple[float | None, ...] | None = field(default=None, metadata=_STATIC)

    def __repr__(self) -> str:
        *_, rows, columns, aps = np.shape(self.shadowing_db) or (0, 0, 0)
        return f"Site({aps} APs, {columns} x {rows} nodes)"

    @property
    def num_aps(self) -> int:
        """How many APs it has."""
        return self.shadowing_db.shape[-1]

    @property
    def ap_xy_m(self) -> Float[Any, "ap 2"]:
        """Where the APs are, in the survey's coordinates."""
        return self._in_survey_coordinates(self.law.ap_xy_m)

    def gain_db(self, xy_m: Any) -> Float[Array, "*point ap"]:
        """The channel gain from each AP.

        Args:
            xy_m: `[..., 2]` points. One that is far outside the survey gets a `RangeWarning`.

        Returns:
            `[..., ap]`, always finite. A link with no path has a gain 41 dB below the noise.
        """
        return _gain_db(self, self._local(xy_m))

    def uncertainty_db(self, xy_m: Any, position_error_m: Any = 0.0) -> Float[Array, "*point ap"]:
        """The standard deviation of the error of `gain_db`.

        Args:
            xy_m: `[..., 2]` points.
            position_error_m: The standard deviation of each coordinate's error.

        Returns:
            `[..., ap]`. A random site is exact, so only the position's error counts there.
        """
        error_m = check_array("position_error_m", position_error_m, (), "float32", 1e6)
        return _uncertainty_db(self, self._local(xy_m), error_m)

    def network(self, ue_xy_m: Any) -> Network:
        """A network with the map's gains.

        Args:
            ue_xy_m: `[ue, 2]` positions, or `[step, ue, 2]` for a track.

        Returns:
            The network or track, whose positions count from `origin_m`.
        """
        xy_m = self._local(ue_xy_m)
        if xy_m.ndim < 2:
            raise InputError(f"ue_xy_m must be [UEs, 2] or [steps, UEs, 2]; got {xy_m.shape}")
        check_size(xy_m.shape[-2], self.num_aps, 1)
        return _network(self, xy_m)

    def predict(self, network: Network) -> Network:
        """A network as its UEs' positions and the map tell it.

        Args:
            network: One network, a stack or a track, with the site's APs. Its origin may be any,
                since the UEs are placed relative to the APs.

        Returns:
            It with the map's gains, and without its own fading. An absent UE stays absent.
        """
        self.check(network)
        gain_db = _predicted_gain_db(self, network)
        unknown = dict.fromkeys(("correlation", "line_of_sight", "rician_factor"))
        return replace(network, gain_db=gain_db, **unknown)

    def check(self, network: Network) -> None:
        """Refuse a network that is not on this site, and warn of UEs far outside the survey.

        Under `jit` only shapes can be checked, so call this first.
        """
        if not isinstance(network, Network):
            raise InputError(f"expected a network from make_network; got {type(network).__name__}")
        ap_xy_m, ue_xy_m = positions(network, "a site")
        if (count := ap_xy_m.shape[-2]) != self.num_aps:
            raise InputError(f"the site has {self.num_aps} APs, and the network has {count}")
        if is_traced(self, ap_xy_m, ue_xy_m, network.gain_db):
            return
        shift_m = np.asarray(ap_xy_m, np.float64) - np.asarray(self.law.ap_xy_m)
        off_m = np.linalg.norm(shift_m - np.median(shift_m, -2, keepdims=True), axis=-1)
        if (off_m := off_m.reshape(-1, count).max(0)).max() > _AP_TOLERANCE_M:
            raise InputError(
                f"the network's APs are not the site's: AP {off_m.argmax()} (counting from 0) is "
                f"{off_m.max():.3g} m from its place among the others. Give them in the same order"
            )
        xy_m = np.asarray(ue_xy_m) - shift_m[..., :1, :]
        self._warn_if_far(xy_m[present(np.asarray(network.gain_db))])

    def random_network(self, key: PRNGKeyArray, num_ues: int) -> Network:
        """A network whose UEs are uniform over the places that are surveyed and have coverage."""
        check_size(num_ues, self.num_aps, 1)
        return _random_network(key, self, int(num_ues))

    def random_track(
        self,
        key: PRNGKeyArray,
        num_ues: int,
        steps: int = 60,
        step_s: float = 1.0,
        speed_mps: Any = 1.5,
    ) -> Network:
        """Moving UEs, as `cf_jax.random_track` gives them, that keep to those places."""
        check_size(num_ues, self.num_aps, 1)
        check_length(steps, num_ues, self.num_aps)
        step_s = check_array("step_s", step_s, (), "float32", 1e6)
        shape = (num_ues,) * bool(np.ndim(speed_mps))
        stride_m = step_s * check_array("speed_mps", speed_mps, shape, "float32", 1e4)
        return _random_track(key, self, stride_m * np.ones(num_ues, np.float32), int(steps))

    def survey(self, key: PRNGKeyArray, points: int) -> tuple[Any, Float[Array, "point ap"]]:
        """A simulated survey for `fit_site`: that many random places, and the gains there."""
        check_count("points", points, MAX_SURVEY_ENTRIES // self.num_aps)
        network = _random_network(key, self, int(points))
        return self._in_survey_coordinates(network.ue_xy_m), network.gain_db

    def places(self, most: int = 4096) -> Float[np.ndarray, "point 2"]:
        """At most that many points, on an even grid over the surveyed area. Not for `jit`."""
        check_count("most", most, MAX_MAP_ENTRIES)
        inside = np.asarray(self.surveyed)
        row, column = np.nonzero(inside)
        stride = max(int(np.sqrt(len(row) / most)), 1)
        middle = len(row) // 2
        while True:
            kept = ((row - row[middle]) % stride == 0) & ((column - column[middle]) % stride == 0)
            if kept.sum() <= most:
                return self.grid.nodes_m(inside.shape)[row[kept], column[kept]] + self.origin_m
            stride += 1

    def digest(self) -> str:
        """A hash of the map, which saving and loading keep."""
        digest = hashlib.sha256(repr(self.origin_m).encode())
        for array in jax.tree.leaves(replace(self, held_out=None)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the site to an `.npz` file for `load_site`, whole or not at all."""
        from cf_jax.sites.store import save_site

        save_site(path, self)

    def _in_survey_coordinates(self, xy_m: Any) -> Any:
        if not is_traced(xy_m):
            return np.asarray(xy_m, np.float64) + self.origin_m
        return xy_m + np.broadcast_to(self.origin_m, xy_m.shape)

    def _local(self, xy_m: Any) -> Any:
        """Checked points, from `origin_m`. It is subtracted before they become float32."""
        if is_traced(xy_m):
            xy_m = jnp.asarray(xy_m)
        elif not isinstance(xy_m, np.ndarray):
            xy_m = np.array(xy_m, object if isinstance(xy_m, list | tuple) else None)
        if xy_m.shape[-1:] != (2,):
            raise InputError(f"points must be [..., 2]; got shape {xy_m.shape}")
        if not is_traced(xy_m):
            xy_m = checks.points("xy_m", xy_m.reshape(-1, 2)).reshape(xy_m.shape)
        xy_m = (xy_m - np.broadcast_to(self.origin_m, xy_m.shape)).astype(np.float32)
        if not is_traced(self, xy_m):
            self._warn_if_far(xy_m.reshape(-1, 2))
        return xy_m

    def _warn_if_far(self, xy_m: Float[np.ndarray, "point 2"]) -> None:
        if self.law.period_m is not None:
            xy_m = xy_m % float(self.law.period_m)
        gap_m, cell_m = np.asarray(self.gap_m), float(self.grid.cell_m)
        place = (xy_m - np.asarray(self.grid.corner_m)) / cell_m
        node = np.clip(place.round(), 0, np.array(gap_m.shape[::-1]) - 1).astype(int)
        away_m = gap_m[node[:, 1], node[:, 0]] + cell_m * np.linalg.norm(place - node, axis=1)
        if (far := away_m > float(self.far_m)).any():
            warnings.warn(
                f"{far.sum():,} of {len(far):,} points lie far outside the site's survey, up to "
                f"{away_m.max():,.0f} m from it. Their gains are mostly the path-loss law's",
                RangeWarning,
                stacklevel=4,
            )


def on_site(site: Site, network: Network) -> Float[Array, "*step ue 2"]:
    """The UEs' positions from the site's origin, whatever the network's is."""
    ap_xy_m, ue_xy_m = positions(network, "a site")
    from_first_m = (ue_xy_m - ap_xy_m[..., :1, :]).astype(jnp.float32)
    return from_first_m + jnp.broadcast_to(site.law.ap_xy_m[0], from_first_m.shape)


def _flat(site: Site, xy_m: Array) -> tuple[Float[Array, "point 2"], Float[Array, "point 1"]]:
    """The points in a list, and shadowing's correlation between each and the grid."""
    xy_m = xy_m.reshape(-1, 2)
    xy_m = xy_m if site.law.period_m is None else xy_m % site.law.period_m
    outside_m = site.grid.locate(site.gap_m.shape, xy_m)[1]
    return xy_m, jnp.exp(-outside_m / site.correlation_m)[:, None]


@jax.jit
def _gain_db(site: Site, xy_m: Array) -> Array:
    flat_m, known = _flat(site, xy_m)
    gain_db = site.law.gain_db(flat_m) + known * site.grid.interpolate(site.shadowing_db, flat_m)
    gain_db = jnp.clip(gain_db, site.floor_db[None], GREATEST_GAIN_DB)
    return gain_db.reshape(*xy_m.shape[:-1], site.num_aps)


@jax.jit
def _uncertainty_db(site: Site, xy_m: Array, position_error_m: Array) -> Array:
    flat_m, known = _flat(site, xy_m)
    moved_db = _gain_db(site, flat_m[None] + position_error_m * _SHIFTS[:, None])
    variance = ((moved_db[1:] - moved_db[:1]) ** 2).mean(0)
    if site.spread is not None:
        near_db = site.grid.interpolate(site.spread.node_db, flat_m)
        variance += (known * near_db) ** 2 + (1 - known**2) * site.spread.far_db[None] ** 2
    return jnp.sqrt(variance + 1e-12).reshape(*xy_m.shape[:-1], site.num_aps)


@jax.jit
def _predicted_gain_db(site: Site, network: Network) -> Array:
    gain_db = _gain_db(site, on_site(site, network))
    absent = (network.gain_db == -jnp.inf).all(-1, keepdims=True)
    return jnp.where(absent, -jnp.inf, gain_db)


@jax.jit
def _network(site: Site, xy_m: Array) -> Network:
    gain_db, factor = _gain_db(site, xy_m), site.rician_factor
    if factor is not None:
        factor = site.grid.nearest(factor, _flat(site, xy_m)[0]).reshape(gain_db.shape)
    ap_xy_m = jnp.broadcast_to(site.law.ap_xy_m, (*xy_m.shape[:-2], site.num_aps, 2))
    return Network(ap_xy_m, xy_m, gain_db, rician_factor=factor)


@partial(jax.jit, static_argnames="num_ues")
def _random_network(key: PRNGKeyArray, site: Site, num_ues: int) -> Network:
    return _network(site, site.grid.uniform_xy_m(key, site.covered, num_ues))


@partial(jax.jit, static_argnames="steps")
def _random_track(key: PRNGKeyArray, site: Site, stride_m: Array, steps: int) -> Network:
    return _network(site, site.grid.walk(key, site.covered, stride_m, steps, site.law.period_m))


def on_device(site: Site) -> Site:
    """The site with its map as JAX arrays of single precision."""

    def single(value: Any) -> Array:
        value = value if isinstance(value, jax.Array) else np.asarray(value)
        return jax.device_put(
            value if value.dtype in (bool, np.float32) else value.astype("float32")
        )

    return replace(jax.tree.map(single, replace(site, held_out=None)), held_out=site.held_out)
