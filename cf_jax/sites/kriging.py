"""Kriging of shadowing from each place's nearest measurements, in NumPy.

The covariance of an AP's shadowing at a distance d is `sill * (1 - nugget) * exp(-d / D)`, and the
nugget is the share of a measurement's variance that is its own: fast fading, or a position's error.
D and the nugget are the same for all APs, so APs that were measured at the same points share one
small linear system at each place.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

_NEIGHBOURS = 12
# Past this many linear systems they have half the size, which is a third of the work.
MANY_SYSTEMS = 2**21
_CHUNK_ENTRIES = 2**20
_SAME_PLACE_M = 1e-3
# An AP's variance over the whole site counts as this many neighbours in its variance at a place.
_PRIOR_NEIGHBOURS = 6
_NO_SHADOWING, _NUGGET_COST = 0.25, 0.1
_NUGGETS = (0.002, 0.02, 0.06, 0.12, 0.2, 0.35, 0.5, 0.7, 0.9)


class Covariance(NamedTuple):
    """D, and the nugget."""

    correlation_m: float
    nugget: float


class Samples(NamedTuple):
    """Measured shadowing, NaN where there is none, and its variance for each AP."""

    xy_m: Float[np.ndarray, "point 2"]
    shadowing_db: Float[np.ndarray, "point ap"]
    sill: Float[np.ndarray, " ap"]


def krige(
    samples: Samples, covariance: Covariance, xy_m: Float[np.ndarray, "place 2"]
) -> tuple[Float[np.ndarray, "place ap"], Float[np.ndarray, "place ap"]]:
    """The mean and the standard deviation of a new measurement at each place.

    The variance is scaled by how rough the neighbours are, as in a Student-t process, so that it is
    large at a street corner and small in the open.
    """
    mean_db = np.zeros((len(xy_m), len(samples.sill)), np.float32)
    spread_db = mean_db + np.sqrt(samples.sill, dtype=np.float32)
    groups = _groups(samples)
    most = _NEIGHBOURS // (1 + (len(groups) * len(xy_m) > MANY_SYSTEMS))
    for aps in groups:
        points = np.flatnonzero(~np.isnan(samples.shadowing_db[:, aps[0]]))
        known_m, count = samples.xy_m[points], min(most, len(points))
        tree, values = _tree(known_m), samples.shadowing_db[np.ix_(points, aps)]
        size = _CHUNK_ENTRIES // (count * max(count, len(aps)))
        for start in range(0, len(xy_m), size):
            part = slice(start, start + size)
            distance_m, near = _nearest(tree, xy_m[part], count)
            near_db = values[near]
            inverse, weights, share = _system(covariance, _apart_m(known_m[near]), distance_m)
            mean_db[part, aps] = (weights[:, None] @ near_db)[:, 0]
            roughness = np.einsum("pna,pna->pa", inverse @ near_db, near_db)
            sill = samples.sill[aps]
            local = (_PRIOR_NEIGHBOURS * sill + roughness) / (_PRIOR_NEIGHBOURS + count)
            # Where the neighbours say nothing of the value, they say nothing of its variance.
            local += share[:, None] ** 8 * (sill - local)
            spread_db[part, aps] = np.sqrt(share[:, None] * np.maximum(local, 0))
    return mean_db, spread_db


def fit_covariance(samples: Samples, cell_m: float, extent_m: float) -> Covariance:
    """The covariance under which measurements are likeliest, given their neighbours."""
    cases = list(_cases(samples))
    if not cases:
        return Covariance(extent_m / 20, _NUGGETS[1])

    def cost(covariance: Covariance) -> float:
        squares = logs = count = 0
        for apart_m, distance_m, near, wanted in cases:
            _, weights, share = _system(covariance, apart_m, distance_m)
            squares += ((wanted - (weights[:, None] @ near)[:, 0]) ** 2 / share[:, None]).sum()
            logs, count = logs + np.log(share).sum() * wanted.shape[1], count + wanted.size
        # Points that are far apart hardly show a nugget. With none, the map keeps their values.
        return float((squares + logs) / count) + _NUGGET_COST * covariance.nugget

    distances_m = np.geomspace(cell_m, max(extent_m / 2, cell_m), 16).tolist()
    best = Covariance(distances_m[0], _NUGGETS[1])
    for _ in range(3):
        best = min((best._replace(correlation_m=d) for d in distances_m), key=cost)
        best = min((best._replace(nugget=nugget) for nugget in _NUGGETS), key=cost)
        distances_m = (best.correlation_m * np.geomspace(1 / 1.5, 1.5, 7)).tolist()
    return best


def _cases(samples: Samples) -> Iterator[tuple[np.ndarray, ...]]:
    """Some measurements with their neighbours, in units of their AP's deviation. The neighbours
    come from ever thinner parts of the survey, or a drive test would show only short lags."""
    random = np.random.default_rng(0)
    shadowed = (aps[samples.sill[aps] > _NO_SHADOWING] for aps in _groups(samples))
    groups = [aps for aps in shadowed if len(aps)][:16]
    for aps, thinning in itertools.product(groups, (1, 4, 16)):
        points = random.permutation(np.flatnonzero(~np.isnan(samples.shadowing_db[:, aps[0]])))
        points = points[: len(points) // thinning]
        if (count := min(_NEIGHBOURS, len(points) - 1)) < 3:
            continue
        known_m, wanted = samples.xy_m[points], max(600 // (len(groups) * thinning), 30)
        distance_m, near = _nearest(_tree(known_m), known_m[:wanted], count + 1)
        values = samples.shadowing_db[points[near][..., None], aps] / np.sqrt(samples.sill[aps])
        yield _apart_m(known_m[near[:, 1:]]), distance_m[:, 1:], values[:, 1:], values[:, 0]


def _groups(samples: Samples) -> list[np.ndarray]:
    """The APs that were measured at all, grouped by where."""
    groups: dict[bytes, list[int]] = {}
    for ap, values in enumerate(samples.shadowing_db.T):
        if (measured := ~np.isnan(values)).any():
            groups.setdefault(np.packbits(measured).tobytes(), []).append(ap)
    return [np.array(aps) for aps in groups.values()]


def _tree(xy_m: np.ndarray) -> KDTree:
    return KDTree(xy_m, balanced_tree=False, compact_nodes=False)


def _nearest(tree: KDTree, xy_m: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    found: Any = tree.query(xy_m, count)
    return found[0].reshape(-1, count).astype(np.float32), found[1].reshape(-1, count)


def _apart_m(xy_m: Float[np.ndarray, "place near 2"]) -> Float[np.ndarray, "place near near"]:
    x, y = np.moveaxis(xy_m - xy_m[:, :1], -1, 0).astype(np.float32)
    return np.sqrt((x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2)


def _system(
    covariance: Covariance, apart_m: np.ndarray, distance_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse of the neighbours' correlation, their weights, and the variance that is left."""
    reach_m, nugget = np.float32(covariance.correlation_m), np.float32(covariance.nugget)
    among, to_place = ((1 - nugget) * np.exp(-d / reach_m) for d in (apart_m, distance_m))
    # At a measured point itself the map keeps the value, as a ray tracer's map should.
    to_place += nugget * (distance_m < _SAME_PLACE_M)
    inverse = np.linalg.inv(among + nugget * np.eye(among.shape[1], dtype=np.float32))
    weights = (inverse @ to_place[..., None])[..., 0]
    return inverse, weights, np.maximum(1 - (weights * to_place).sum(1), nugget)
