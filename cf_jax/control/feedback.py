"""Closed-loop max-min power control, from the SINRs that the UEs report.

A round divides each power by the UE's SINR, to an exponent of at most 1. The exponent is the share
of the reports' spread that their error cannot explain, so balanced powers stay as they are.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cf_jax.control.problem import checked_weights
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import at_tightest
from cf_jax.system import System

_USUAL_ERROR_DB = 0.5
# Standard normal quantiles: of a spread that is more than error, and of one report that is.
_SPREAD_QUANTILE, _OUTLIER_QUANTILE = 1.645, 3.0
# The usual length, in dB of SE, of a step that is harmless even if the reports are only error.
_HARMLESS_DB = 0.03
_LONGEST_STEP_DB, _LEAST_SHARE = 30.0, 1e-12


def feedback_power(
    system: System,
    allocation: Allocation,
    uplink_sinr: Any,
    downlink_sinr: Any,
    step: Any,
    report_error_db: Any = None,
    weights: Any = None,
    ue_max_mw: Any = None,
    ap_max_mw: Any = None,
) -> Allocation:
    """One round of closed-loop power control towards max-min. It sees no network.

    Args:
        system: Gives the power limits.
        allocation: The one under which the SINRs were measured.
        uplink_sinr: `[ue]`, linear. A UE with 0 or NaN has no report, and keeps its power
            relative to the others.
        downlink_sinr: The same for the downlink.
        step: The round, counting from 0. From the third, steps are shorter, down to 0.6.
        report_error_db: The standard deviation of a report's error. By default 0.5 dB, or less if
            the two directions' reports agree better than independent errors of that size allow.
        weights: `[ue]`; the SEs are steered into this proportion.
        ue_max_mw: The network's own uplink limits, one number or `[ue]`, if it has any.
        ap_max_mw: Its own downlink budgets, one number or `[ap]`.

    Returns:
        The allocation with new powers, scaled to the tightest limit. Without a `downlink_share`
        only the channels tell each AP's load. The downlink powers then add up to all the budgets,
        and `evaluate` scales them down to the limit, as the APs would.

    Example:
        >>> import cf_jax as cf
        >>> full_mw = np.full(2, 100.0)
        >>> allocation = cf.Allocation(np.ones((2, 1), bool), np.arange(2), full_mw, full_mw)
        >>> new = feedback_power(cf.System(), allocation, [2, 8], [2, 8], 0, report_error_db=0)
        >>> np.round(new.uplink_mw).tolist()
        [100.0, 25.0]
    """
    if not isinstance(allocation, Allocation) or np.ndim(allocation.serves) != 2:
        raise InputError("feedback_power takes one network's Allocation; use vmap for a stack")
    num_ues, num_aps = links = np.shape(allocation.serves)
    names, share = ("uplink_mw", "downlink_mw"), allocation.downlink_share
    power_mw = [check_array(x, getattr(allocation, x), (num_ues,), "float32") for x in names]
    if report_error_db is not None:
        report_error_db = check_array("report_error_db", report_error_db, (), "float32", 100)
    uplink_mw, downlink_mw = _round(
        power_mw,
        [
            _checked_sinr("uplink_sinr", uplink_sinr, num_ues),
            _checked_sinr("downlink_sinr", downlink_sinr, num_ues),
        ],
        check_array("step", step, (), "int32", 2**31 - 1),
        report_error_db,
        checked_weights(weights, num_ues),
        _checked_limit("ue_max_mw", ue_max_mw, system.uplink_max_mw, num_ues),
        _checked_limit("ap_max_mw", ap_max_mw, system.ap_max_mw, num_aps),
        None if share is None else check_array("downlink_share", share, links, "float32"),
    )
    return dataclasses.replace(allocation, uplink_mw=uplink_mw, downlink_mw=downlink_mw)


def _checked_sinr(name: str, sinr: Any, num_ues: int) -> Any:
    try:
        sinr = jnp.asarray(sinr) if is_traced(sinr) else np.asarray(sinr, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold one number for each UE; got {sinr!r}") from None
    if not is_traced(sinr):
        if (sinr < 0).any():
            raise InputError(f"{name} must be linear, not in dB; got {sinr[sinr < 0][0]:g}")
        sinr = np.where(np.isnan(sinr), 0, sinr)
    return check_array(name, sinr, (num_ues,), "float32")


def _checked_limit(name: str, given: Any, usual: Any, count: int) -> Any:
    limit_mw = usual if given is None else given
    limit_mw = check_array(name, limit_mw, (count,) * bool(np.ndim(limit_mw)), "float32")
    return limit_mw * np.ones(count, np.float32)


@jax.jit
def _round(
    power_mw: list[Array],
    sinr: list[Array],
    step: Array,
    error_db: Array | None,
    weights: Array | None,
    ue_max_mw: Float[Array, " ue"],
    ap_max_mw: Float[Array, " ap"],
    share: Float[Array, "ue ap"] | None,
) -> tuple[Array, Array]:
    (up_db, up), (down_db, down) = (_excess_db(reports, weights) for reports in sinr)
    if error_db is None:
        # What the two directions have in common is no error, so their difference bounds it.
        both = up & down
        bound = _variance(up_db - down_db, both) / (2 * _variance_quantile(both, -2.0))
        noise = jnp.minimum(jnp.where(both.sum() > 3, bound, jnp.inf), _USUAL_ERROR_DB**2)
    else:
        noise = error_db**2
    # With full steps two co-pilot UEs would swap roles for ever.
    longest = jnp.minimum(1, 0.6 + 0.8 / (step.astype(jnp.float32) + 1))
    uplink = _corrected(power_mw[0], sinr[0], up_db, up, noise, longest)
    downlink = _corrected(power_mw[1], sinr[1], down_db, down, noise, longest)
    uplink_mw = uplink / jnp.maximum((uplink / ue_max_mw.clip(1e-20)).max(), 1e-30)
    if share is None:
        limits = jnp.ones_like(downlink)[None] / ap_max_mw.sum()
    else:
        limits = share.T / ap_max_mw.clip(1e-20)[:, None]
    return jnp.minimum(uplink_mw, ue_max_mw), at_tightest(limits, downlink)


def _excess_db(sinr: Array, weights: Array | None) -> tuple[Array, Bool[Array, " ue"]]:
    """How far each report lies above the mean one, for its weight, and which UEs have one."""
    reported = (sinr > 0) & jnp.isfinite(sinr)
    if weights is not None:
        reported &= weights > 0
        level = jnp.where(reported, jnp.log1p(sinr), 0).sum() / (reported * weights).sum()
        sinr = sinr / jnp.expm1((level * weights).clip(1e-12, 30))
    sinr_db = 10 * jnp.log10(jnp.where(reported, sinr, 1))
    return reported * (sinr_db - sinr_db.sum() / reported.sum().clip(1)), reported


def _corrected(
    power_mw: Array, sinr: Array, excess_db: Array, reported: Array, noise: Array, longest: Array
) -> Float[Array, " ue"]:
    """The new powers as shares of the greatest, by James-Stein shrinkage of the reports."""
    spread = _variance(excess_db, reported).clip(1e-12)
    of_all = 1 - noise * _variance_quantile(reported, _SPREAD_QUANTILE) / spread
    # One UE that is far off hardly shows in the spread of many.
    of_one = 1 - noise * _OUTLIER_QUANTILE**2 / (excess_db**2).clip(1e-12)
    # Short steps average the error over the rounds, and so remove a spread that it hides.
    least = jnp.where(reported, sinr, 1e6).min().clip(1e-3)
    elasticity = least / ((1 + least) * jnp.log1p(least))
    shortest = _HARMLESS_DB**2 / (elasticity**2 * noise).clip(1e-12)
    change_db = -jnp.maximum(of_all, of_one).clip(shortest).clip(max=longest) * excess_db
    new = power_mw * 10 ** (change_db.clip(-_LONGEST_STEP_DB, _LONGEST_STEP_DB) / 10)
    return jnp.maximum(new / new.max().clip(1e-30), _LEAST_SHARE * (power_mw > 0))


def _variance(values: Array, counted: Bool[Array, " ue"]) -> Float[Array, ""]:
    mean = (counted * values).sum() / counted.sum().clip(1)
    return (counted * (values - mean) ** 2).sum() / (counted.sum() - 1).clip(1)


def _variance_quantile(counted: Bool[Array, " ue"], z: float) -> Float[Array, ""]:
    """A quantile of the sample variance of standard normal values (Wilson and Hilferty, 1931)."""
    ninth = 2 / (9 * (counted.sum() - 1).clip(1).astype(jnp.float32))
    return (1 - ninth + z * jnp.sqrt(ninth)).clip(0.01) ** 3
