"""Whether a trained model suits a system and a network."""

import warnings
from typing import Any

import jax
import numpy as np

from cf_jax.channel.geometry import grid_xy_m, path_gain_db
from cf_jax.channel.network import Network, positions
from cf_jax.errors import InputError, RangeWarning
from cf_jax.models import any_system
from cf_jax.models.config import Config
from cf_jax.models.local_access import check_operation
from cf_jax.numerics.tracing import is_traced
from cf_jax.parts import own_parts, system_record
from cf_jax.system import System

# The median UE's best gain over the noise, in dB per mW, in the edge models' training networks.
_BEST_GAIN_DB = (-25.0, 15.0)
# These change how SE is reported, and no decision.
_REPORTING = (
    "uplink_bound",
    "coherence_symbols",
    "uplink_symbols",
    "downlink_symbols",
    "bandwidth_hz",
)
# The fields of a network that override one of the System's.
OVERRIDES = {
    "ap_max_mw": "ap_max_mw",
    "ue_max_mw": "uplink_max_mw",
    "ap_antennas": "antennas",
    "ue_doppler": "doppler",
}


def _warn(message: str) -> None:
    warnings.warn(f"{message}; its allocations may be poor", RangeWarning, stacklevel=4)


def check_system(config: Config, system: System, objective: str = "max_min") -> None:
    """Ask for the user's functions that the weights were trained with, and warn if they were
    trained for other physics or another objective. Traced numbers cannot be compared."""
    for name, function in own_parts(config.system).items():
        if name not in own_parts(system):
            raise InputError(
                f"{config.name} was trained with the user's own {name} {function}, and functions "
                f"are not stored: hand it back from Python, as in System({name}={function})"
            )
    if config.family.local:
        check_operation(system)
    if config.family.any_system and (cause := any_system.weak_setting(system)):
        _warn(f"{config.name} is weak with {cause}")
    if changes := _changes(config, system):
        _warn(f"{config.name} was trained for a System with {'; '.join(changes)}")
    if objective != config.objective:
        _warn(f"{config.name} was trained for the objective {config.objective}, not {objective}")


def _changes(config: Config, system: System) -> list[str]:
    # The edge models see many areas and layouts; their range is checked on each network.
    free = [
        *_REPORTING,
        *["ap_layout"] * config.family.varied_layouts,
        *["area_m"] * config.any_area,
    ]
    trained, given = (system_record(each) | own_parts(each) for each in (config.system, system))
    # A direction that had no data was not trained.
    free = [name for name in free if trained[name] != 0]
    if config.family.any_system:
        unseen = any_system.unseen_settings(system) | any_system.unseen_settings(config.system)
        free = given.keys() - unseen.keys()
    return [
        f"{name}={trained[name]}, not {value}"
        for name, value in given.items()
        if name not in free and not is_traced(value) and not _same(value, trained[name])
    ]


def _same(value: Any, trained: Any) -> bool:
    # A System that has been through `jit` holds its numbers in float32.
    return value == trained if isinstance(trained, str) else np.allclose(value, trained, 1e-6, 0)


def check_fit(config: Config, system: System, network: Network) -> None:
    """Refuse a network that the model cannot read, and warn of one unlike those it knows."""
    if config.family.reads_positions:
        positions(network, config.model)
    if own := _unseen_hardware(config, system, network):
        _warn(f"{config.name} was not trained for networks with their own {' and '.join(own)}")
    if config.family.fixed_aps:
        _check_layout(config, network)
    elif config.family.any_system:
        if cause := any_system.weak_network(system, network):
            _warn(f"{config.name} is weak with {cause}")
    else:
        _check_range(config, system, network)


def _unseen_hardware(config: Config, system: System, network: Network) -> list[str]:
    """The network's fields that differ from the System's, where training saw no such thing."""
    found = []
    for name, field in OVERRIDES.items():
        values, usual = getattr(network, name), getattr(system, field)
        if values is None or name in config.hardware or is_traced(values, usual):
            continue
        # The any-system recipe varies the budgets, though not within a network.
        if config.family.any_system and name.endswith("_mw"):
            usual = np.asarray(values)[0]
        if not _same(np.asarray(values), usual):
            found.append(name)
    return found


def _check_layout(config: Config, network: Network) -> None:
    num_aps = network.gain_db.shape[1]
    if num_aps != config.num_aps:
        raise InputError(
            f"this {config.model} checkpoint was made for L={config.num_aps} APs and the network "
            f"has {num_aps}: train one for it, or use edge-positions"
        )
    if is_traced(network.ap_xy_m, network.ue_xy_m):
        return
    ap_xy_m, ue_xy_m = np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m)
    area_m, known = config.system.area_m, config.ap_xy_m
    if known is None and config.data is None and config.system.ap_layout == "grid":
        known = grid_xy_m(config.system, num_aps)
    shift = np.zeros(2) if known is None else ap_xy_m.mean(0) - np.mean(known, 0)
    if known is not None and np.abs(ap_xy_m - shift - known).max() > 0.01 * area_m:
        return _warn(f"{config.model} was trained for another AP layout, or order of APs")
    centre, reach_m = shift + area_m / 2, area_m / 2
    if config.reach_m is not None:
        centre, reach_m = ap_xy_m.mean(0), config.reach_m
    if np.abs(ue_xy_m - centre).max() > 1.1 * reach_m:
        _warn(f"{config.model} was trained for UEs within a square of {2 * reach_m:g} m")


def _check_range(config: Config, system: System, network: Network) -> None:
    outside = []
    for axis, name in enumerate(("UEs", "APs")):
        counts, count = [size[axis] for size in config.sizes], network.gain_db.shape[axis]
        if not min(counts) <= count <= max(counts):
            outside.append(f"{min(counts)} to {max(counts)} {name}, not {count}")
    if config.any_area and config.data is None and not is_traced(system, network):
        gain_db = np.asarray(network.gain_db)
        if config.family.reads_positions:
            places = network.ap_xy_m, network.ue_xy_m, network.ap_height_m, network.ue_height_m
            with jax.ensure_compile_time_eval():
                gain_db = np.asarray(path_gain_db(system, *jax.tree.map(np.asarray, places)))
        best = np.median(gain_db.max(1))
        least, most = (bound + system.noise_dbm for bound in _BEST_GAIN_DB)
        if not least <= best <= most:
            outside.append(f"a median best gain of {least:g} to {most:g} dB, not {best:.0f}")
    if outside:
        _warn(f"{config.name} is outside its range: it was trained on {'; '.join(outside)}")
