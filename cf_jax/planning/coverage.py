"""`coverage`: the rate that one more UE would get at each point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from cf_jax.channel import checks
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import Network, only_aps, positions
from cf_jax.errors import InputError
from cf_jax.evaluation.scoring import checked, evaluate
from cf_jax.limits import MAX_DRAWS, check_count
from cf_jax.numerics.tracing import check_array
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.planning.admission import prelogs
from cf_jax.planning.inputs import on_site, setups_of
from cf_jax.planning.newcomer import Newcomer, usual_height_m
from cf_jax.planning.subsets import needs_all_aps
from cf_jax.sites import Site
from cf_jax.system import System

_GRID_POINTS = 10_000
_BLOCK_ENTRIES = 2**19
_LEAST_SAMPLES, _MOST_SAMPLES = 4, 10**5


@dataclass(frozen=True)
class Coverage:
    """What one more UE would get at each point.

    Attributes:
        xy_m: `[P, 2]`, the points; `None` if only their gains were given.
        uplink_mbps: `[P]`, like `downlink_mbps`.
        uplink_error_mbps: The root-mean-square error against `evaluate` at the sampled points, each
            left out of the fit in turn; like `downlink_error_mbps`.
    """

    xy_m: Float[np.ndarray, "point 2"] | None
    uplink_mbps: Float[np.ndarray, " point"]
    downlink_mbps: Float[np.ndarray, " point"]
    uplink_error_mbps: float
    downlink_error_mbps: float


def coverage(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    xy_m: Any = None,
    *,
    gain_db: Any = None,
    site: Site | None = None,
    downlink_mw: float | None = None,
    samples: int = 24,
    draws: int = 256,
) -> Coverage:
    """The rates of one more UE at each point, while the present UEs keep their powers.

    The new UE sends at full power, on the pilot that is quietest at its strongest AP. Its cluster
    is as large as the largest present one, and all receivers reckon with it. The rates come from a
    closed-form approximation that is fitted to `evaluate` at some of the points.

    Args:
        key: Fixes the channel realisations.
        system: The radio's parameters.
        network: The APs and the present UEs.
        allocation: The present load, such as a `Plan`'s. APs that serve nobody stay off.
        xy_m: `[P, 2]` points. By default, a grid of about 10,000 over the network or the site.
        gain_db: `[P, L]`, the gains at the points. By default they are path gains, with no
            shadowing.
        site: Take all gains from this map.
        downlink_mw: The new UE's power. By default it is an equal share of the budgets of the APs
            that are on, and at most one AP's. As in `evaluate`, all powers are scaled down if an AP
            passes its budget.
        samples: How many points to simulate. With no more points than this, all are simulated.
        draws: Channel realisations for each of them.

    Returns:
        A `Coverage`.

    Example:
        >>> import cf_jax as cf
        >>> system, key = cf.System(operation="distributed", combiner="mr"), jax.random.key(0)
        >>> network = cf.make_network(system, [[0, 0], [90, 0]], [[20, 20]])
        >>> load = cf.Allocation(np.ones((1, 2)), np.zeros(1, int), np.ones(1), np.ones(1))
        >>> near, far = cf.coverage(key, system, network, load, [[80, 10], [900, 0]]).uplink_mbps
        >>> bool(near > 10 > 1 > far)
        True
    """
    (network, *others), _ = setups_of(system, network)
    if others:
        raise InputError("coverage is for one network; take one setup and its allocation")
    if network.correlation is not None or network.line_of_sight is not None:
        raise InputError(
            "this network has its own correlation or line_of_sight, which a new UE lacks; make it "
            "without them for a map"
        )
    check_count("samples", samples, _MOST_SAMPLES, _LEAST_SAMPLES)
    check_count("draws", draws, MAX_DRAWS)
    network = network if site is None else on_site(site, network)
    xy_m, count, gains_db = _points(system, network, xy_m, gain_db, site)
    newcomer, aps = _newcomer(key, system, network, allocation, downlink_mw, draws)

    size = max(_BLOCK_ENTRIES // network.gain_db.shape[1], 1)
    rough = np.empty((2, count))
    for first in range(0, count, size):
        block = slice(first, first + size)
        gain = 10 ** ((gains_db(block)[:, aps].astype(float) - system.noise_dbm) / 10)
        rough[:, block] = newcomer.approximate_sinr(gain)

    # Evenly through the order of the rates, so that the fit sees their whole range.
    order = np.argsort(rough.prod(0))
    order = order[rough[0, order] > 0]
    samples = min(samples, len(order))
    picked = order[((np.arange(samples) + 0.5) * len(order) / max(samples, 1)).astype(int)]
    scale, nats = prelogs(system).clip(1e-30), np.zeros((2, len(picked)))
    for number, (point, own_db) in enumerate(zip(picked, gains_db(picked), strict=True)):
        joined = newcomer.joined(own_db[aps], None if xy_m is None else xy_m[point])
        result = evaluate(jax.random.fold_in(key, number), system, *joined, draws)
        nats[:, number] = np.array([result.uplink_se, result.downlink_se])[:, -1] / scale[:, 0]
    rates, errors = np.zeros((2, count)), np.zeros((2, 1))
    if len(picked) == len(order):
        rates[:, picked] = nats
    else:
        for link in range(2):
            rates[link], errors[link] = _fitted(rough[link], picked, nats[link])
    mbps = scale * system.bandwidth_hz / 1e6
    return Coverage(xy_m, *(mbps * rates).astype(np.float32), *(mbps * errors)[:, 0].tolist())


def _points(
    system: System, network: Network, xy_m: Any, gain_db: Any, site: Site | None
) -> tuple[Any, int, Callable[[Any], np.ndarray]]:
    """The points, their number, and a function from some of their indices to their gains."""
    if xy_m is not None:
        positions(network, "a map at xy_m")
        xy_m = np.asarray(checks.points("xy_m", xy_m), float)
    if gain_db is not None:
        gain_db = np.asarray(checks.matrix("gain_db", gain_db, "[points, APs]"))
        shape = len(gain_db if xy_m is None else xy_m), network.gain_db.shape[1]
        if site is not None:
            raise InputError("give the points' gains as gain_db or by a site, not both")
        if gain_db.shape != shape or not (gain_db < 0).all():
            raise InputError(f"gain_db must be [points, APs], here {shape}, in dB and below 0")
        if xy_m is None and network.ue_xy_m is not None:
            raise InputError("this network has positions, so give the points' xy_m with gain_db")
        return xy_m, len(gain_db), gain_db.__getitem__
    ap_xy_m, ue_xy_m = (np.asarray(x, float) for x in positions(network, "a map without gain_db"))
    ap_xy_m = ap_xy_m + (0 if network.ap_rounding_m is None else network.ap_rounding_m)
    if site is not None:
        shift_m = site.ap_xy_m[:1] - ap_xy_m[:1]
        xy_m = site.places(_GRID_POINTS) - shift_m if xy_m is None else xy_m
        return xy_m, len(xy_m), lambda some: np.asarray(site.gain_db(xy_m[some] + shift_m))
    xy_m = _grid(np.concatenate([ap_xy_m, ue_xy_m])) if xy_m is None else xy_m

    def path_gains_db(some: Any) -> np.ndarray:
        height_m = usual_height_m(network)
        heights = network.ap_height_m, None if height_m is None else height_m[None]
        return np.asarray(path_gain_db(system, ap_xy_m, xy_m[some], *heights))

    return xy_m, len(xy_m), path_gains_db


def _grid(around_m: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 2"]:
    margin_m = max(0.05 * np.ptp(around_m, axis=0).max(), 5)
    low_m, high_m = around_m.min(0) - margin_m, around_m.max(0) + margin_m
    step_m = np.sqrt((high_m - low_m).prod() / _GRID_POINTS)
    axes = (
        np.arange(low, high + step_m / 2, step_m) for low, high in zip(low_m, high_m, strict=True)
    )
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)


def _newcomer(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    downlink_mw: float | None,
    draws: int,
) -> tuple[Newcomer, np.ndarray]:
    """The present load on the APs that are on, and their indices."""
    given = jax.device_get(checked(system, network, allocation))
    if not (on := given.serves.any(0)).any():
        raise InputError("this allocation has no AP on, so nothing is covered")
    budget_mw = np.asarray(budgets_of(system, network).ap_mw)[on]
    if downlink_mw is None:
        downlink_mw = min(budget_mw.sum() / (given.serves.any(1).sum() + 1), budget_mw.mean())
    downlink_mw = float(check_array("downlink_mw", downlink_mw, (), "float32"))
    aps = np.flatnonzero(on | needs_all_aps(system))
    by_ap = {x: getattr(given, x) for x in ("serves", "downlink_share", "downlink_design_noise")}
    given = replace(given, **jax.tree.map(lambda values: values[..., aps], by_ap))
    network = only_aps(network, aps)
    # With a silent UE at the end, the program that simulates the points also scores the load.
    silent = Newcomer(system, network, given, np.zeros(len(aps)), 0.0, 0.0)
    place_m = None if network.ue_xy_m is None else np.asarray(network.ue_xy_m[0])
    nowhere_db = np.full(len(aps), -np.inf)
    result = jax.device_get(evaluate(key, system, *silent.joined(nowhere_db, place_m), draws))
    given = replace(given, downlink_mw=result.downlink_mw[:-1])
    return Newcomer(
        system, network, given, result.ap_power_mw, system.uplink_max_mw, downlink_mw
    ), aps


def _fitted(rough: np.ndarray, picked: np.ndarray, nats: np.ndarray) -> tuple[np.ndarray, float]:
    """Every point's log(1 + SINR) by a line through the picked ones' log SINRs, and its error."""
    if not nats.any():
        return np.zeros_like(rough), 0.0
    x, y = np.log(rough.clip(1e-30)), np.log(np.expm1(nats).clip(1e-30))

    def predicted(kept: np.ndarray, at: np.ndarray) -> np.ndarray:
        # An error in the log SINR moves the rate by this much.
        weight = -np.expm1(-nats[kept]) + 1e-9
        terms = np.stack([weight, weight * x[picked[kept]]], 1)
        # The last row draws the slope towards 1, which settles it if the points are all alike.
        rows, values = np.vstack([terms, [0, 1]]), np.append(weight * y[kept], 1)
        offset, slope = np.linalg.lstsq(rows, values)[0]
        return np.logaddexp(0, offset + slope * x[at]) * (rough[at] > 0)

    each = np.arange(len(picked))
    held_out = np.array([predicted(each[each != one], picked[one]) for one in each])
    return predicted(each, np.arange(len(x))), float(np.sqrt(np.mean((held_out - nats) ** 2)))
