"""A survey: its checks, the path-loss law that fits it, and the shadowing that is left."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from cf_jax.channel import checks
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB
from cf_jax.errors import InputError, RangeWarning
from cf_jax.limits import MAX_APS, check_count
from cf_jax.numerics.tracing import is_traced
from cf_jax.sites.grid import Grid
from cf_jax.sites.kriging import Samples
from cf_jax.sites.law import Law
from cf_jax.sites.site import MAX_SURVEY_ENTRIES
from cf_jax.system import System

# Too faint to carry data, but an AP that is given such a link can still cancel interferers.
NO_PATH_OVER_NOISE_DB = -41.0
# Within this distance of the origin, float32 holds a position to half a millimetre.
_LOCAL_M = 8192.0
_FARTHEST_M = 1e5
_LAW_POINTS = 10_000
# The weight, in dB squared of distance, that holds an exponent to the usual one.
_EXPONENT_PRIOR = 200.0
_LEAST_SILL = 1e-4


class Survey(NamedTuple):
    """Checked measurements, with positions from `origin_m`.

    A value at or below `noise_floor_db` says only that the gain is no greater. `floor_db` is the
    least gain of the map.
    """

    origin_m: tuple[float, float]
    ap_xy_m: Float[np.ndarray, "ap 2"]
    xy_m: Float[np.ndarray, "point 2"]
    gain_db: Float[np.ndarray, "point ap"]
    noise_floor_db: Float[np.ndarray, " ap"]
    floor_db: Float[np.ndarray, " ap"]

    def values_db(self, points: np.ndarray, aps: slice = slice(None)) -> np.ndarray:
        """`[point, ap]` gains, raised to both floors."""
        return np.maximum(self.gain_db[points, aps], self.least_db[aps])

    @property
    def least_db(self) -> Float[np.ndarray, " ap"]:
        """Below this a measurement cannot tell gains apart."""
        return np.maximum(self.noise_floor_db, self.floor_db)


def checked_survey(
    system: System, ap_xy_m: Any, xy_m: Any, gain_db: Any, noise_floor_db: Any
) -> Survey:
    """Refuse what cannot be a survey. A large table of gains is not copied."""
    if is_traced(system, ap_xy_m, xy_m, gain_db, noise_floor_db):
        raise InputError("fit_site cannot run under jit, vmap or grad; the Site that it gives can")
    ap_xy_m, xy_m = checks.points("ap_xy_m", ap_xy_m), checks.points("xy_m", xy_m)
    check_count("the number of APs", len(ap_xy_m), MAX_APS)
    check_count("points x APs", len(xy_m) * len(ap_xy_m), MAX_SURVEY_ENTRIES)
    if np.ma.isMaskedArray(gain_db):
        gain_db = np.ma.filled(gain_db.astype(np.float32), np.nan)
    if getattr(gain_db, "dtype", None) != np.float32:
        gain_db = checks.matrix("gain_db", gain_db, "[points, APs]")
    gain_db = np.asarray(gain_db)
    checks.check_shape("gain_db", gain_db, "[points, APs]", (len(xy_m), len(ap_xy_m)))
    greatest_db, least_db = np.fmax.reduce(gain_db), np.fmin.reduce(gain_db)
    for ap in np.flatnonzero(greatest_db >= 0)[:1]:
        raise InputError(
            f"gain_db[{np.nanargmax(gain_db[:, ap])}, {ap}] is {greatest_db[ap]:g}; a channel gain "
            "is below 0 dB (about -100), not a loss and not linear. Write NaN where nothing was "
            "measured, and -inf where there is no path"
        )
    if not np.isfinite(greatest_db).any():
        raise InputError("the survey holds no gain: every value is NaN or -inf")
    for ap in np.flatnonzero(unmeasured := np.isnan(greatest_db))[:1]:
        warnings.warn(
            f"{unmeasured.sum()} APs were never measured, such as AP {ap} (counting from 0). "
            "They get the mean path-loss law of the others",
            RangeWarning,
            stacklevel=3,
        )
    noise_floor_db = _noise_floors(noise_floor_db, gain_db, greatest_db)
    no_path = (least_db == -np.inf) & (noise_floor_db == -np.inf)
    floor_db = system.noise_dbm + np.where(no_path, NO_PATH_OVER_NOISE_DB, FAINTEST_OVER_NOISE_DB)
    origin_m = _origin_m(ap_xy_m, xy_m)
    return Survey(origin_m, ap_xy_m - origin_m, xy_m - origin_m, gain_db, noise_floor_db, floor_db)


def _origin_m(ap_xy_m: np.ndarray, xy_m: np.ndarray) -> tuple[float, float]:
    centre_m = np.median(ap_xy_m, axis=0)
    away_m = np.abs(xy_m - centre_m).max(1)
    if away_m.max() > _FARTHEST_M + np.abs(ap_xy_m - centre_m).max():
        raise InputError(
            f"point {away_m.argmax()} (counting from 0) is {away_m.max() / 1e3:,.0f} km from the "
            "APs. Give both in metres on the same map, and leave out points with no position"
        )
    return (0.0, 0.0) if np.abs(centre_m).max() < _LOCAL_M else tuple(centre_m.round().tolist())


def estimate_noise_floor_db(gain_db: Float[np.ndarray, "point ap"]) -> Float[np.ndarray, " ap"]:
    """3 dB over each AP's tenth percentile, if a quarter of its values lie below that; else -inf.

    A receiver's noise gathers the faint values at one level, and a reading within 3 dB of that
    level is more noise than signal.
    """
    floors_db = np.full(gain_db.shape[1], -np.inf)
    for ap, values in enumerate(gain_db[:: -(-len(gain_db) // _LAW_POINTS)].T):
        if len(values := values[np.isfinite(values)]) >= 30:
            floor_db = np.percentile(values, 10) + 3
            if (values <= floor_db).mean() >= 1 / 4 and values.max() > floor_db + 10:
                floors_db[ap] = floor_db
    return floors_db


def _noise_floors(given: Any, gain_db: np.ndarray, greatest_db: np.ndarray) -> np.ndarray:
    if isinstance(given, str) and given == "auto":
        return estimate_noise_floor_db(gain_db)
    try:
        floors_db = np.broadcast_to(
            np.asarray(-np.inf if given is None else given, float), greatest_db.shape
        )
    except (TypeError, ValueError):
        floors_db = np.array([np.nan])
    if not (floors_db < 0).all():
        raise InputError(
            f"noise_floor_db must be a gain below 0 dB, one for each of the {len(greatest_db)} "
            f"APs, or 'auto'; got {given!r}"
        )
    if not (greatest_db > floors_db).any():
        raise InputError("no gain of the survey is above noise_floor_db")
    return floors_db


def below_floor(mean_db: Any, spread_db: Any, floor_db: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a Gaussian value, given that it is below the floor."""
    z = np.clip((floor_db - mean_db) / spread_db, -30, 30)
    mills = np.exp(-(z**2) / 2 - np.log(2 * np.pi) / 2 - log_ndtr(z))
    variance = spread_db**2 * np.maximum(1 - z * mills - mills**2, 0)
    return np.minimum(mean_db - spread_db * mills, floor_db), variance


def fit_law(
    survey: Survey, points: np.ndarray, usual: Law, usual_spread_db: float
) -> tuple[Law, Float[np.ndarray, " ap"]]:
    """Each AP's line through these points, and the variance about it.

    An exponent is drawn towards that of all APs, and theirs towards the usual one, which matters
    in a small survey. Values at the noise floor are censored, as in Tobit regression, solved by
    expectation-maximisation.
    """
    if len(points) > _LAW_POINTS:
        points = np.sort(np.random.default_rng(0).choice(points, _LAW_POINTS, replace=False))
    gain_db, x = survey.values_db(points), usual.distance_db(survey.xy_m[points])
    measured, censored = ~np.isnan(gain_db), np.nonzero(gain_db <= survey.noise_floor_db)
    count, aps = measured.sum(0), censored[1]
    y, hidden = np.where(measured, gain_db, 0), np.zeros(len(count))
    mean_x = (measured * x).sum(0) / np.maximum(count, 1)
    centred = measured * (x - mean_x)
    xx, law, sill = (centred**2).sum(0), usual, hidden
    for _ in range(40 if len(aps) else 1):
        xy = -(centred * y).sum(0)
        common = (xy.sum() + _EXPONENT_PRIOR * usual.exponent) / (xx.sum() + _EXPONENT_PRIOR)
        exponent = (xy + _EXPONENT_PRIOR * common) / (xx + _EXPONENT_PRIOR)
        at_1m_db = y.sum(0) / np.maximum(count, 1) + exponent * mean_x
        others_db = at_1m_db[count > 0].mean() if count.any() else usual.gain_at_1m_db
        at_1m_db = np.where(count > 0, at_1m_db, others_db)
        law = usual._replace(gain_at_1m_db=at_1m_db, exponent=exponent)
        line_db = at_1m_db - exponent * x
        squares = (measured * (y - line_db) ** 2).sum(0) + hidden
        # The line takes up two measurements, which the usual variance stands in for.
        all_aps = (squares.sum() + 2 * usual_spread_db**2) / (np.maximum(count - 2, 0).sum() + 2)
        sill = np.maximum((squares + 2 * all_aps) / np.maximum(count, 2), _LEAST_SILL)
        y[censored], variance = below_floor(
            line_db[censored], np.sqrt(sill)[aps], survey.noise_floor_db[aps]
        )
        hidden = np.bincount(aps, variance, len(count))
    return law, sill


def shadowing_samples(
    survey: Survey, points: np.ndarray, law: Law, sill: np.ndarray, grid: Grid
) -> Samples:
    """The gains less the law's, averaged over the points that share a cell of the grid."""
    xy_m = survey.xy_m[points]
    column, row = ((xy_m - grid.corner_m) / grid.cell_m).round().astype(np.int64).T
    _, cell = np.unique(row * (column.max() + 1) + column, return_inverse=True)
    centres_m = np.stack([np.bincount(cell, x) for x in xy_m.T], 1) / np.bincount(cell)[:, None]
    shadowing_db = np.empty((len(centres_m), len(sill)), np.float32, order="F")
    for ap, floor_db in enumerate(survey.noise_floor_db):
        one = slice(ap, ap + 1)
        gain_db, line_db = survey.values_db(points, one)[:, 0], law.gain_db(xy_m, one)[:, 0]
        censored, measured = gain_db <= floor_db, ~np.isnan(gain_db)
        gain_db[censored] = below_floor(line_db[censored], np.sqrt(sill[ap]), floor_db)[0]
        with np.errstate(invalid="ignore"):
            total_db = np.bincount(cell, np.where(measured, gain_db - line_db, 0))
            shadowing_db[:, ap] = total_db / np.bincount(cell, measured)
    return Samples(centres_m, shadowing_db, sill)
