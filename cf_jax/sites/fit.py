"""Fitting a radio map to a survey, and checking it at held-out places."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cf_jax.errors import InputError
from cf_jax.numerics.tracing import check_array
from cf_jax.sites.grid import Grid
from cf_jax.sites.kriging import MANY_SYSTEMS, Covariance, fit_covariance, krige
from cf_jax.sites.law import Law, nearest_line
from cf_jax.sites.site import MAX_MAP_ENTRIES, HeldOut, Site, Spread, on_device
from cf_jax.sites.survey import Survey, below_floor, checked_survey, fit_law, shadowing_samples
from cf_jax.system import System

_NODES_PER_POINT, _SPARSE_NODES_PER_POINT, _LEAST_NODES, _MOST_NODES = 36, 4, 2**12, 2**19
_FOLDS, _HELD_OUT_POINTS = 5, 4000


def fit_site(
    system: System,
    ap_xy_m: Any,
    xy_m: Any,
    gain_db: Any,
    noise_floor_db: Any = None,
    block_m: float | None = None,
    ap_names: Sequence[str] | None = None,
    file_origin: Sequence[float | None] | None = None,
) -> Site:
    """A radio map from a survey, a drive test or a ray tracer's map.

    Each AP gets a path-loss law, and the shadowing about it is kriged. `Site.held_out` is the
    error at places that a second fit did not see.

    Args:
        system: Gives the APs' height, the noise, the UEs' power, which decides where there is
            coverage, and the law that a small survey leans on.
        ap_xy_m: `[ap, 2]` positions. The origin may be far away, as in UTM.
        xy_m: `[point, 2]`, where the gains were measured.
        gain_db: `[point, ap]`. NaN is not measured, and `-inf` is no path.
        noise_floor_db: A value at or below this says only that the gain is no greater. One number,
            one for each AP, or `"auto"` to find the level at which each AP's faint values gather.
        block_m: The side of the blocks that are held out; by default twice the points' spacing.
        ap_names: Kept with the site, so that files can name the APs.
        file_origin: `read_survey`'s `origin`, kept so that other files can be put on the same map.

    Returns:
        The `Site`.

    Example:
        >>> import jax, cf_jax as cf
        >>> system = cf.System(area_m=100)
        >>> truth = cf.random_site(jax.random.key(0), system, num_aps=4)
        >>> site = cf.fit_site(system, truth.ap_xy_m, *truth.survey(jax.random.key(1), 300))
        >>> site.held_out.error_db < site.held_out.law_error_db
        True
    """
    survey = checked_survey(system, ap_xy_m, xy_m, gain_db, noise_floor_db)
    labels = checked_labels(len(survey.ap_xy_m), ap_names, file_origin)
    if block_m is not None and check_array("block_m", block_m, (), "float32") < 1e-3:
        raise InputError(f"block_m must be a millimetre or more; got {block_m}")
    grid, shape, spacing_m = _grid_for(survey)
    extent_m = grid.cell_m * max(shape)
    usual = nearest_line(system, survey.ap_xy_m, extent_m), system.shadowing_db
    points = np.flatnonzero(~np.isnan(np.fmax.reduce(survey.gain_db, 1)))
    law, sill = fit_law(survey, points, *usual)
    samples = shadowing_samples(survey, points, law, sill, grid)
    covariance = fit_covariance(samples, grid.cell_m, extent_m)
    held_out = _held_out(survey, points, usual, covariance, grid, block_m or 2 * spacing_m)

    nodes_m = grid.nodes_m(shape).reshape(-1, 2)
    shadowing_db, spread_db = krige(samples, covariance, nodes_m)
    best_db = np.full(len(nodes_m), -np.inf)
    for ap in range(len(sill)):
        line_db = law.gain_db(nodes_m, slice(ap, ap + 1))[:, 0]
        node_db = line_db + shadowing_db[:, ap]
        best_db = np.maximum(best_db, node_db)
        # Under the noise floor the survey holds no values, only the law's guesses.
        under = node_db < survey.noise_floor_db[ap]
        hidden = below_floor(line_db[under], np.sqrt(sill[ap]), survey.noise_floor_db[ap])[1]
        spread_db[under, ap] = np.maximum(spread_db[under, ap], np.sqrt(hidden))

    gap_m = np.asarray(KDTree(samples.xy_m).query(nodes_m)[0])
    low_m, high_m = survey.xy_m.min(0) - grid.cell_m / 2, survey.xy_m.max(0) + grid.cell_m / 2
    surveyed = (gap_m <= max(1.5 * spacing_m, grid.cell_m)) & (
        (nodes_m >= low_m) & (nodes_m <= high_m)
    ).all(1)
    # There a UE at full power reaches one antenna with an SNR of 0 dB.
    covered = surveyed & (best_db >= system.noise_dbm - 10 * math.log10(system.uplink_max_mw))
    site = Site(
        law=law,
        grid=grid,
        shadowing_db=shadowing_db.reshape(*shape, -1),
        correlation_m=covariance.correlation_m,
        floor_db=survey.floor_db,
        gap_m=gap_m.reshape(shape),
        far_m=max(3 * spacing_m, min(3 * covariance.correlation_m, extent_m / 8), 3 * grid.cell_m),
        surveyed=surveyed.reshape(shape),
        covered=(covered if covered.any() else surveyed).reshape(shape),
        spread=Spread(spread_db.reshape(*shape, -1), np.sqrt(sill)),
        held_out=held_out,
        origin_m=survey.origin_m,
        **labels,
    )
    return on_device(site)


def checked_labels(num_aps: int, ap_names: Any, file_origin: Any) -> dict[str, Any]:
    """The fields of a `Site` that only label it."""
    if ap_names is not None:
        ap_names = tuple(map(str, [ap_names] if isinstance(ap_names, str) else ap_names))
        if len(ap_names) != num_aps:
            raise InputError(f"ap_names has {len(ap_names)} names for {num_aps} APs")
    if file_origin is not None:
        if np.shape(file_origin) != (4,):
            raise InputError(f"file_origin must be a files.Origin; got {file_origin!r}")
        file_origin = tuple(None if value is None else float(value) for value in file_origin)
    return {"ap_names": ap_names, "file_origin": file_origin}


def _grid_for(survey: Survey) -> tuple[Grid, tuple[int, int], float]:
    """A grid a little larger than the survey, its shape, and the points' spacing were they even."""
    count, low_m, span_m = len(survey.xy_m), survey.xy_m.min(0), np.ptp(survey.xy_m, axis=0)
    spacing_m = max(math.sqrt(span_m.prod() / count), span_m.max() / count, 0.1)
    margin_m = max(min(3 * spacing_m, span_m.max() / 4), span_m.max() / 32, 1)
    most = min(_MOST_NODES, 0.9 * MAX_MAP_ENTRIES / len(survey.ap_xy_m))
    if np.isnan(survey.gain_db.max(0)).any():
        # Each AP then has its own linear system at each node.
        most = min(most, max(_SPARSE_NODES_PER_POINT * count, MANY_SYSTEMS / len(survey.ap_xy_m)))
    nodes = min(max(_NODES_PER_POINT * count, _LEAST_NODES), most)
    cell_m = math.sqrt((span_m + 2 * margin_m).prod() / nodes)
    # A ray tracer's points lie on a lattice. With nodes on them, the map gives its values back.
    steps_m = np.diff(np.unique(survey.xy_m[:, 0].round(3)))
    if len(steps_m) > 2 and cell_m <= (step_m := np.median(steps_m)) < 2 * spacing_m:
        cell_m = float(step_m / (step_m // cell_m))
    margin = math.ceil(margin_m / cell_m)
    columns, rows = (np.ceil(span_m / cell_m) + 2 * margin + 1).astype(int).tolist()
    return Grid(low_m - margin * cell_m, cell_m), (rows, columns), spacing_m


def _held_out(
    survey: Survey,
    points: np.ndarray,
    usual: tuple[Law, float],
    covariance: Covariance,
    grid: Grid,
    block_m: float,
) -> HeldOut | None:
    """Cross-validation over blocks. Points along a track are nearly copies of each other, so
    holding out single ones would flatter the map. Only the covariance comes from all the points."""
    column, row = ((survey.xy_m[points] - grid.corner_m) // block_m).astype(np.int64).T
    blocks, block = np.unique(row * (column.max() + 1) + column, return_inverse=True)
    if len(blocks) < _FOLDS:
        return None
    random = np.random.default_rng(0)
    fold = (random.permutation(len(blocks)) % _FOLDS)[block]
    parts, predicted = [], 0
    for index in range(_FOLDS):
        seen, unseen = points[fold != index], points[fold == index]
        unseen = random.permutation(unseen)[:_HELD_OUT_POINTS]
        law, sill = fit_law(survey, seen, *usual)
        samples = shadowing_samples(survey, seen, law, sill, grid)
        shadowing_db, spread_db = krige(samples, covariance, survey.xy_m[unseen])
        line_db, true_db = law.gain_db(survey.xy_m[unseen]), survey.values_db(unseen)
        errors_db = np.maximum([line_db + shadowing_db, line_db], survey.least_db) - true_db
        parts.append([*errors_db, spread_db])
        if (predicted := predicted + len(unseen)) >= _HELD_OUT_POINTS:
            break
    error_db, law_error_db, spread_db = np.concatenate(parts, axis=1)
    measured = ~np.isnan(error_db)
    with np.errstate(invalid="ignore"):
        ap_error_db = np.sqrt(np.nansum(error_db**2, axis=0) / measured.sum(0))
    return HeldOut(
        error_db=math.sqrt(np.nanmean(error_db**2)),
        law_error_db=math.sqrt(np.nanmean(law_error_db**2)),
        within_two_sigma=float((np.abs(error_db) <= 2 * spread_db)[measured].mean()),
        ap_error_db=ap_error_db.astype(np.float32),
        block_m=float(block_m),
        points=predicted,
    )
