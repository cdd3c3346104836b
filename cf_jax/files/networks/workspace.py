"""The setups in an `.npy`, `.npz` or `.mat` file."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import open_workspace
from cf_jax.files.formats.headings import RECEIVED
from cf_jax.files.formats.source import MAX_SETUPS, MAX_VARIABLE_ENTRIES, notice
from cf_jax.files.formats.variables import Variable, Workspace
from cf_jax.files.networks import finding
from cf_jax.files.networks.coordinates import Points, to_metres
from cf_jax.files.networks.finding import GAIN_UNITS, NAMES, OTHERS
from cf_jax.files.networks.found import Found
from cf_jax.files.networks.gains import to_gain_db
from cf_jax.files.networks.layouts import GainLayout, choose, fit_together, gain_layouts
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.settings import notice_settings
from cf_jax.files.records import VERSIONS, check_version
from cf_jax.system import System


def read_workspace(path: Path, system: System, options: Options) -> Found:
    """The setups in `path`."""
    with open_workspace(path) as space:
        for name in VERSIONS:
            if space.find(name):
                check_version(path, name, space.scalar(name))
        space = finding.around_gains(space, options.gain_variable)
        places = finding.find_positions(space)
        gains = finding.find_gains(space, options.gain_variable, has_positions=len(places) == 2)
        if len(places) == 1:
            notice(f"{path}: left out {places.pop().name}, as positions need both APs and UEs")
        _say_where(space, gains, places)
        if gains and not places:
            gains, options = _from_ray_tracer(gains, options)
        xy, fits = fit_together(space, places, gains, _layouts(space, gains, options))
        arrays, read_as = {}, []
        if gains is None:
            options.refuse(
                f"describes gains, and none are read from {path}", "missing", "transmit_dbm"
            )
            sizes = 1, xy[1].shape[1], xy[0].shape[1]
            for other in [] if options.gain_variable else finding.other_matrices(space):
                if set(sizes[1:]) <= set(other.shape):
                    notice(f"{path}: left out {other}; if it holds gains, give --gain-variable")
        else:
            layout = choose(
                space, gains, fits, gains.is_called(*GAIN_UNITS), bool(options.gain_variable)
            )
            sizes = layout.sizes
            arrays["gain_db"], *read_as = _gain_db(
                space, gains, layout, system, options, bool(places)
            )
        count = max([sizes[0], *map(len, xy)])
        if count > MAX_SETUPS or count * sizes[1] * sizes[2] > MAX_VARIABLE_ENTRIES:
            raise InputError(
                f"{path} has {count:,} setup(s) of {sizes[1]:,} UEs and {sizes[2]:,} APs, past "
                f"the limit of {MAX_SETUPS:,} setups or {MAX_VARIABLE_ENTRIES:,} links"
            )
        arrays |= _others(
            space, count, {"K": sizes[1], "L": sizes[2], "N": system.antennas}, bool(places)
        )
        # Our own files hold the path gains that were simulated, even where the user gave none.
        marks = space.find("positions_only") if space.find(*VERSIONS) and places else []
        positions_only = any(mark.numbers().all() for mark in marks)
        names = _names(space, "ue", sizes[1]), _names(space, "ap", sizes[2])
        notice_settings(space, system)
    if places:
        points = []
        for place, stack in zip(places, xy, strict=True):
            points.append(
                Points(str(path), stack[..., :2], "m" if place.name.endswith("_xy_m") else None)
            )
            if stack.shape[2] == 3:
                notice(f"{path}: left out the heights in {place.name}; see --height-m")
        arrays["ap_xy_m"], arrays["ue_xy_m"], unit = to_metres(
            points[0], points[1], options.position_unit
        )
        read_as.append(unit)
        # A loop often leaves only its last setup in a variable.
        for variable, held in ((places[1], len(xy[1])), (gains, sizes[0])):
            if variable and held < count:
                notice(f"{path}: {variable.name} holds one setup; used it for all {count}")
    return Found(str(path), arrays, *names, read_as, positions_only, first=int(space.matlab))


def _from_ray_tracer(gains: Variable, options: Options) -> tuple[Variable, Options]:
    """Two ray tracers' arrays, which by shape and values alone would pass for something else."""
    if gains.field.startswith("PL_array"):
        raise InputError(
            f"{gains.path}: {gains} is DeepMIMO's distance and path loss for one transmitter. "
            "Give --gains one such file for each AP, with --columns 2 --gain-unit loss-db"
        )
    if gains.name not in ("path_gain", "rss") or len(gains.shape) != 3 or options.gain_rows == "ue":
        return gains, options
    notice(
        f"{gains.path}: read {gains} as a Sionna radio map (transmitter, y, x), with a UE in each "
        "cell, row by row; if an axis is setups, give the variable another name"
    )
    shape = gains.shape[0], gains.shape[1] * gains.shape[2]
    flat = dataclasses.replace(gains, shape=shape, unpack=lambda: gains.load().reshape(shape))
    return flat, dataclasses.replace(
        options, gain_rows="ap", gain_unit=options.gain_unit or "linear"
    )


def _say_where(space: Workspace, gains: Variable | None, places: list[Variable]) -> None:
    """Say what had to be assumed about structs and cells."""
    used = [variable for variable in (gains, *places) if variable]
    if len({variable.struct for variable in used}) > 1:
        names = ", ".join(variable.name for variable in used)
        notice(f"{space.path}: took {names} as one network")
    # A vector in each cell could as well be a UE or an AP. Gains settle it for the positions.
    for variable in [gains] if gains else places:
        if variable.cells and variable.numeric and 1 in variable.shape[:-1]:
            notice(f"{space.path}: read each cell of {variable.name} as a setup")


def _layouts(space: Workspace, gains: Variable | None, options: Options) -> list[GainLayout]:
    """The ways to read `gains` that its name and the user leave open."""
    if gains is None:
        return []
    if gains.is_called("gain_db"):
        rows, setups_first = ["ue"], True
    else:
        rows = ["ap"] if space.find(*VERSIONS) else ["ap", "ue"]
        setups_first = not space.matlab and not gains.is_called(*GAIN_UNITS)
    return gain_layouts(gains, [options.gain_rows] if options.gain_rows else rows, setups_first)


def _gain_db(
    space: Workspace,
    gains: Variable,
    layout: GainLayout,
    system: System,
    options: Options,
    has_positions: bool,
) -> tuple[np.ndarray, str]:
    """`[setup, ue, ap]` channel gains in dB, and what they were."""
    values, source = gains.numbers(), f"{space.path}, {gains.name}"
    if np.iscomplexobj(values):
        raise InputError(f"{source} is complex; a gain is a real power ratio, not a channel")
    if (bad := np.isnan(values) & ~options.is_missing(values)).any():
        at = space.at(gains, *map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise InputError(f"{at} is NaN; if that is no link, give --missing=nan")
    if not (filled := layout.arrange(values).any(axis=(1, 2))).all():
        what = f": setup {filled.argmin() + space.matlab}" if filled.any() else ""
        way = "; --gain-variable none uses the positions alone" * has_positions
        raise InputError(f"{source}{what} is all zeros, as if it was never filled in{way}")
    unit = next((unit for name, unit in GAIN_UNITS.items() if gains.is_called(name)), None)
    unit = None if space.bare else unit
    if gains.is_called("pathlossdB") and ((values > 1) | options.is_missing(values)).all():
        unit = "loss-db"
    # Our own files give back the channel that was simulated, whatever the noise is now.
    noise_dbm = space.scalar("noiseVariancedBm") if space.find(*VERSIONS) else None
    gain_db, read_as = to_gain_db(
        source,
        values,
        options.gain_unit or unit,
        options,
        system.noise_dbm if noise_dbm is None else noise_dbm,
        lambda *index: space.at(gains, *index),
        gains.name if RECEIVED.search(gains.name) else "",
    )
    return layout.arrange(gain_db), read_as


def _others(
    space: Workspace, count: int, sizes: dict[str, int], placed: bool
) -> dict[str, np.ndarray]:
    """The other fields of `Network`, from our own files or from an `.npz` that has their shapes."""
    arrays, ours = {}, bool(space.find(*VERSIONS))
    for variable in (v for v in space.variables if v.name in OTHERS):
        name, shape = variable.name, tuple(sizes[axis] for axis in OTHERS[variable.name])
        if ours:
            if (values := variable.numbers()).size != count * math.prod(shape):
                raise InputError(
                    f"{space.path}: {variable} is for other --antennas than {sizes['N']}"
                )
            values = values.T if space.matlab else values
            arrays[name] = values.reshape(count, *shape)
            if space.matlab and name == "correlation":
                arrays[name] = arrays[name].swapaxes(-1, -2)
            continue
        fits = variable.shape in (shape, (count, *shape)) or (
            len(shape) == 1 and not variable.shape
        )
        if fits and variable.numeric and not space.matlab and (placed or len(shape) > 1):
            arrays[name] = np.broadcast_to(variable.numbers(), (count, *shape))
            notice(f"{space.path}: took {name} as make_network does")
        else:
            notice(
                f"{space.path}: left out {variable}; it is read only from an .npz file, "
                "in the shape that make_network takes"
            )
    return arrays


def _names(space: Workspace, kind: str, count: int) -> tuple[str, ...] | None:
    for variable in space.find(*NAMES[kind]):
        if variable.numeric:
            continue
        cells = variable.load().ravel()[: count + 1]
        parts = [np.ravel(cell).tolist() for cell in cells]
        if all(isinstance(part, str) for name in parts for part in name):
            # MATLAB pads the rows of a character matrix with spaces.
            names = tuple("".join(name).rstrip() for name in parts)
            if len(set(names)) == len(names) == count:
                return names
        notice(f"{space.path}: left out {variable.name}, which is not {count} different names")
    return None
