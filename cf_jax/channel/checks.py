"""Checks on the arrays that a user makes a network from. Traced ones show only their shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cf_jax.channel.path_loss import namespace
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System

_FARTHEST_M = 1e8
_HIGHEST_M = 1e5
# Lets through matrices that were saved with four digits.
_TOLERANCE = 1e-3


def _numbers(name: str, value: Any, kind: type = np.float64) -> Any:
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if kind is np.float64 and array.dtype.kind == "c":
            raise TypeError("it is complex")
        if is_traced(array):
            return array.astype(jnp.float32 if kind is np.float64 else jnp.complex64)
        return np.asarray(value, kind)
    except (TypeError, ValueError) as error:
        numbers = "real numbers" if kind is np.float64 else "numbers"
        raise InputError(f"{name} must be a table of {numbers}: {error}") from None


def _refuse_where(bad: np.ndarray, name: str, values: np.ndarray, why: str) -> None:
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        value = "NaN" if np.isnan(values[index]) else f"{values[index]:g}"
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{place} is {value}; {why}")


def matrix(name: str, value: Any, layout: str) -> Any:
    """A table of real numbers."""
    value = _numbers(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} must be {layout}; got shape {value.shape}")
    return value


def points(name: str, value: Any) -> Any:
    """`[points, 2]` positions."""
    value = matrix(name, value, "[points, 2]")
    if value.shape[1] != 2:
        raise InputError(f"{name} must be [points, 2]; got shape {value.shape}")
    if not is_traced(value):
        why = f"a position is a finite number of metres, within {_FARTHEST_M:g} of the origin"
        _refuse_where(~(np.abs(value) <= _FARTHEST_M), name, value, why)
    return value


def one_for_each(name: str, value: Any, xy_m: Any) -> Any:
    """A height or an azimuth for each point, from one number or from as many as there are."""
    if value is None:
        return None
    if xy_m is None:
        raise InputError(f"{name} has an effect only with positions (ap_xy_m and ue_xy_m)")
    if name.endswith("_deg"):
        return _each(name, value, len(xy_m), (-1e6, 1e6), "an azimuth is a number of degrees")
    why = f"a height is from 0 to {_HIGHEST_M:g} m above the ground"
    return _each(name, value, len(xy_m), (0, _HIGHEST_M), why)


def hardware(
    system: System, shape: tuple[int, ...], ap_mw: Any, ue_mw: Any, antennas: Any, doppler: Any
) -> tuple[Any, ...]:
    """Each AP's budget, UE's limit, AP's antennas and UE's Doppler shift, where they are given."""
    (num_ues, num_aps), power = shape, ((1e-3, 1e6), "a power limit is from 0.001 to 1e+06 mW")
    why = f"an AP has a whole number of antennas, from 1 to the System's {system.antennas}"
    antennas = _each("ap_antennas", antennas, num_aps, (1, system.antennas), why)
    if antennas is not None and not is_traced(antennas):
        _refuse_where(antennas % 1 != 0, "ap_antennas", antennas, why)
    why = "the Doppler shift times the length of a symbol is from 0 to 0.5"
    return (
        _each("ap_max_mw", ap_mw, num_aps, *power),
        _each("ue_max_mw", ue_mw, num_ues, *power),
        antennas,
        _each("ue_doppler", doppler, num_ues, (0, 0.5), why),
    )


def _each(name: str, value: Any, count: int, bounds: tuple[float, float], why: str) -> Any:
    if value is None:
        return None
    value = _numbers(name, value)
    if value.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {count} {name[:2].upper()}s; "
            f"got shape {value.shape}"
        )
    if not is_traced(value):
        _refuse_where(~((value >= bounds[0]) & (value <= bounds[1])), name, value, why)
    return namespace(value).broadcast_to(value, (count,))


def check_gains(gain_db: np.ndarray, faintest_db: Any, from_positions: bool) -> None:
    """Refuse what cannot be gains in dB, and a UE with no link."""
    _refuse_where(np.isnan(gain_db), "gain_db", gain_db, "write -inf where there is no link")
    why = "a channel gain is below 0 dB (about -100), not linear and not divided by noise"
    _refuse_where(gain_db >= 0, "gain_db", gain_db, why)
    if is_traced(faintest_db):
        return
    unheard = np.flatnonzero((gain_db < faintest_db).all(axis=1))
    if unheard.size:
        why = (
            "its position puts all its gains" if from_positions else "all its gains are missing or"
        )
        raise InputError(
            f"no AP hears UE {unheard[0]} (counting from 0): {why} below {faintest_db:g} dB"
        )


def check_shape(name: str, value: Any, layout: str, shape: tuple[int, ...]) -> None:
    """Refuse an array, if there is one, of another shape."""
    if value is not None and np.shape(value) != shape:
        raise InputError(f"{name} must be {layout}, here {shape}; got shape {np.shape(value)}")


def own_fading(correlation: Any, line_of_sight: Any, missing: Any, size: int) -> tuple[Any, Any]:
    """A user's correlation and mean, with plain Rayleigh fading put on the `missing` links."""
    if line_of_sight is not None:
        line_of_sight = _numbers("line_of_sight", line_of_sight, np.complex128)
        check_shape("line_of_sight", line_of_sight, "[UEs, APs, antennas]", (*missing.shape, size))
        xp = namespace(missing, line_of_sight)
        line_of_sight = xp.where(missing[..., None], 0, line_of_sight)
    if correlation is not None:
        correlation = _numbers("correlation", correlation, np.complex128)
        layout = "[UEs, APs, antennas, antennas]"
        check_shape("correlation", correlation, layout, (*missing.shape, size, size))
        identity = np.eye(size, dtype=np.float32)[None, None]
        xp = namespace(missing, correlation)
        correlation = xp.where(missing[..., None, None], identity, correlation)
    for name, value in (("correlation", correlation), ("line_of_sight", line_of_sight)):
        if value is not None and not is_traced(value):
            why = "only a missing link (a gain of -inf) may hold anything but finite numbers"
            _refuse_where(~np.isfinite(value), name, np.asarray(value), why)
    if correlation is not None and not is_traced(correlation):
        correlation = _covariances(np.asarray(correlation))
    if not is_traced(correlation, line_of_sight):
        _check_power(correlation, line_of_sight, size)
    return correlation, line_of_sight


def _refuse_link(bad: np.ndarray, values: np.ndarray, message: str) -> None:
    if bad.any():
        ue, ap = np.argwhere(bad)[0]
        raise InputError(message.format(link=f"[{ue}, {ap}]", value=f"{values[ue, ap]:.4g}"))


def _covariances(correlation: np.ndarray) -> np.ndarray:
    adjoint = correlation.conj().swapaxes(2, 3)
    slack = _TOLERANCE * np.maximum(np.abs(correlation).max((2, 3)), _TOLERANCE)
    skew = np.abs(correlation - adjoint).max((2, 3))
    message = "correlation{link} must be Hermitian; it is {value} from its conjugate transpose"
    _refuse_link(skew > slack, skew, message)
    correlation = (correlation + adjoint) / 2
    least = np.linalg.eigvalsh(correlation)[..., 0]
    message = "correlation{link} must be positive semi-definite; it has the eigenvalue {value}"
    _refuse_link(least < -slack, least, message)
    # A strong link would turn what rounding left below zero into a large negative power.
    return correlation - np.minimum(least, 0)[..., None, None] * np.eye(correlation.shape[2])


def _check_power(correlation: Any, line_of_sight: Any, size: int) -> None:
    direct = 0 if line_of_sight is None else (np.abs(line_of_sight) ** 2).sum(2)
    why = f"{size}, the number of antennas, since gain_db holds the link's gain; got {{value}}"
    if correlation is not None:
        total = np.trace(correlation, axis1=2, axis2=3).real + direct
        plus = "" if line_of_sight is None else " plus the squared norm of line_of_sight{link}"
        message = f"the trace of correlation{{link}}{plus} must be {why}"
        _refuse_link(np.abs(total / size - 1) > 2 * _TOLERANCE, total, message)
    elif line_of_sight is not None:
        message = f"the squared norm of line_of_sight{{link}} must be at most {why}"
        _refuse_link(np.asarray(direct / size > 1 + _TOLERANCE), np.asarray(direct), message)


def other_ues(ues: Any, count: int) -> np.ndarray:
    """The indices of the UEs that `ues`, as indices or as a mask, does not name."""
    if is_traced(ues):
        raise InputError("the UEs to leave out set a shape, so choose them outside jit and vmap")
    ues = np.atleast_1d(sorted(ues) if isinstance(ues, set | frozenset) else ues)
    if ues.dtype == bool:
        check_shape("a mask of UEs", ues, "[UEs]", (count,))
        ues = np.flatnonzero(ues)
    if ues.ndim != 1 or (ues.size and ues.dtype.kind not in "iu"):
        raise InputError(f"ues must be indices or a mask; got {ues.dtype} of shape {ues.shape}")
    ues = ues.astype(np.int64)
    why = f"this network's UEs are 0 to {count - 1}"
    _refuse_where((ues < -count) | (ues >= count), "ues", ues, why)
    kept = np.delete(np.arange(count), ues)
    if not kept.size:
        raise InputError(f"that leaves out all {count} UEs, and a network needs one")
    return kept
