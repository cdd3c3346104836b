"""Warnings for a path-loss model that is used outside its stated range."""

import warnings
from typing import Any

import numpy as np

from cf_jax.channel.geometry import Paths
from cf_jax.channel.mean_gain import traits_of
from cf_jax.errors import RangeWarning
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System

# Any random network has a few UEs next to an AP, or in the far corner from it.
_USUAL_SHARE_OUTSIDE = 0.1
# Past about this correlation at half the side, wrapped distances give no valid correlation matrix.
_MOST_AROUND = 0.2
# A model for one height is commonly used near it.
_HEIGHT_FACTOR = 3


def warn_for_paths(system: System, paths: Paths) -> None:
    """Warn if the carrier, a height or any link's length is out of range."""
    if traits_of(system).stated:
        lengths = {"ground distance": paths.ground_m, "distance": paths.distance_m}
        _warn(system, paths[1:], lengths, 0, "the links")


def warn_for_area(system: System) -> None:
    """Warn if the carrier, the height or many of a random network's links are out of range.

    It depends on the `System` alone, so it is the same for every key.
    """
    _warn_for_wrapping(system)
    if not traits_of(system).stated:
        return
    lengths, links = {}, "the links"
    if not is_traced(system.area_m, system.height_m):
        # Quantiles of the gap between two uniform points, along one side.
        level = (np.arange(64) + 0.5) / 64
        gap_m = system.area_m * (level / 2 if system.wrap_around else 1 - np.sqrt(level))
        ground_m = np.hypot(gap_m[:, None], gap_m[None, :])
        lengths = {"ground distance": ground_m, "distance": np.hypot(ground_m, system.height_m)}
        links = f"the links in a square of area_m={system.area_m:g}"
    heights_m = system.ue_height_m + system.height_m, system.ue_height_m
    _warn(system, heights_m, lengths, _USUAL_SHARE_OUTSIDE, links)


def _warn_for_wrapping(system: System) -> None:
    reach_m = system.shadowing_distance_m
    if not system.wrap_around or is_traced(system.area_m, reach_m, system.shadowing_db):
        return
    least_m = 2 * reach_m * np.log(1 / _MOST_AROUND) / np.log(traits_of(system).shadowing_base)
    if system.shadowing_db and system.area_m < least_m:
        message = (
            f"with wrap_around, shadowing_distance_m={reach_m:g} needs an area_m of {least_m:.0f} "
            f"or more; at {system.area_m:g}, shadowing may be far from its stated correlation"
        )
        warnings.warn(message, RangeWarning, stacklevel=4)


def _warn(
    system: System, heights_m: Any, lengths: dict[str, Any], allowed: float, links: str
) -> None:
    values = {"carrier_ghz": system.carrier_ghz, "ue_height_m": heights_m[1]} | lengths
    faults, stated_m = [], traits_of(system).ap_height_m
    if stated_m and not is_traced(heights_m[0]):
        ap_m = np.ravel(heights_m[0])
        far_m = ap_m[(ap_m > _HEIGHT_FACTOR * stated_m) | (ap_m < stated_m / _HEIGHT_FACTOR)]
        faults += [f"APs at a height of {stated_m:g} m, not {x:g}" for x in far_m[:1]]
    for name, least, most in traits_of(system).stated:
        if name not in values or is_traced(values[name]):
            continue
        value = np.asarray(values[name])
        outside = (value < least * (1 - 1e-6)) | (value > most * (1 + 1e-6))
        if name in lengths and outside.mean() > allowed:
            share = f"{100 * outside.mean():.3g}%"
            faults.append(f"a {name} of {least:g} to {most:g} m, which {share} of {links} miss")
        elif name not in lengths and outside.any():
            faults.append(f"{name} from {least:g} to {most:g}, not {value[outside][0]:g}")
    if faults:
        message = f"path_loss {system.path_loss} is stated for {'; and for '.join(faults)}"
        warnings.warn(f"{message}. Its formulas are used as they are", RangeWarning, stacklevel=4)
