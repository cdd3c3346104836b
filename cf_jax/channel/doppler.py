"""Each UE's Doppler shift, from its speed."""

from dataclasses import replace
from typing import Any

import numpy as np

from cf_jax.channel.network import Network, positions
from cf_jax.channel.tracks import present
from cf_jax.errors import InputError
from cf_jax.system import System

_LIGHT_MPS = 299_792_458


def doppler_of(speed_mps: Any, carrier_ghz: float, symbol_s: float) -> Any:
    """The Doppler shift times the length of a symbol."""
    if not (0 < symbol_s < np.inf and 0 < carrier_ghz < np.inf and np.min(speed_mps) >= 0):
        raise InputError(
            "ageing needs a symbol's length and a carrier above 0, and a speed of 0 or more"
        )
    doppler = speed_mps * carrier_ghz * 1e9 / _LIGHT_MPS * symbol_s
    if np.max(doppler) > 0.5:
        raise InputError(
            f"at {np.max(speed_mps):.4g} m/s and {carrier_ghz:g} GHz, a UE moves over half a "
            f"wavelength in a symbol of {symbol_s:g} s: check the units"
        )
    return doppler


def with_doppler(
    system: System, track: Network, time_s: Any, symbol_s: float, carrier_ghz: float | None = None
) -> Network:
    """A track whose channels age within each coherence block, as fast as its UEs move.

    A UE's speed is that since the step before or, if it has just arrived, that up to the next.

    Args:
        system: Gives the carrier frequency, and says whether the square wraps around.
        track: A network with a leading axis of steps, and with positions. Not under `jit`.
        time_s: Each step's time, or one number for the time between steps.
        symbol_s: The length of a symbol.
        carrier_ghz: In place of the `system`'s.

    Returns:
        The track with `ue_doppler`: speed x carrier frequency / speed of light x `symbol_s`.

    Example:
        >>> xy_m = np.float32([[[0, 0]], [[30, 0]]])
        >>> track = Network(0 * xy_m, xy_m, np.full((2, 1, 1), -90.0))
        >>> print(with_doppler(System(), track, time_s=1, symbol_s=1e-5).ue_doppler.round(4))
        [[0.002]
         [0.002]]
    """
    xy_m = np.asarray(positions(track, "ageing from the UEs' speed")[1], float)
    if xy_m.ndim != 3 or len(xy_m) < 2:
        raise InputError(
            "a speed needs a track of two steps or more; make_network takes ue_doppler"
        )
    if track.ue_rounding_m is not None:
        xy_m = xy_m + np.asarray(track.ue_rounding_m)
    gap_s = np.diff(time_s) if np.ndim(time_s) else np.full(len(xy_m) - 1, time_s)
    if gap_s.shape != (len(xy_m) - 1,) or not (gap_s > 0).all():
        raise InputError(f"time_s must be a number above 0, or {len(xy_m)} rising times")
    move_m = np.diff(xy_m, axis=0)
    if system.wrap_around:
        move_m -= system.area_m * np.round(move_m / system.area_m)
    here = present(np.asarray(track.gain_db))
    stays = np.pad(here[1:] & here[:-1], ((1, 1), (0, 0)))
    speed_mps = stays * np.pad(np.linalg.norm(move_m, axis=2) / gap_s[:, None], ((1, 1), (0, 0)))
    speed_mps = np.where(stays[:-1], speed_mps[:-1], speed_mps[1:])
    carrier_ghz = system.carrier_ghz if carrier_ghz is None else carrier_ghz
    doppler = doppler_of(speed_mps, carrier_ghz, symbol_s)
    return replace(track, ue_doppler=doppler.astype(np.float32))
