"""The setups in an `.npz` or `.mat` file."""

import dataclasses
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.array_file import open_workspace
from cf_jax.files.formats.source import MAX_SETUPS, MAX_VARIABLE_ENTRIES, notice
from cf_jax.files.formats.variables import Variable, Workspace
from cf_jax.files.networks.assemble import assemble
from cf_jax.files.networks.coordinates import Points, to_metres
from cf_jax.files.networks.finding import (
    GAIN_UNITS,
    NAMES,
    around_gains,
    find_gains,
    find_positions,
    other_matrices,
)
from cf_jax.files.networks.gains import to_gain_db
from cf_jax.files.networks.layouts import GainLayout, choose, fit_together, gain_layouts
from cf_jax.files.networks.options import Options
from cf_jax.files.records import VERSIONS, Setup, check_version
from cf_jax.system import System


def read_workspace(path: Path, system: System, options: Options) -> list[Setup]:
    """Each setup in `path`, checked."""
    with open_workspace(path) as space:
        for name in VERSIONS:
            if space.find(name):
                check_version(path, name, space.scalar(name))
        space = around_gains(space, options.gain_variable)
        places = find_positions(space)
        gains = find_gains(space, options.gain_variable, has_positions=len(places) == 2)
        if len(places) == 1:
            notice(f"{path}: left out {places.pop().name}, as positions need both APs and UEs")
        _say_where(space, gains, places)
        xy, fits = fit_together(space, places, gains, _layouts(space, gains, options))
        if gains is None:
            gain_db, sizes = None, (1, xy[1].shape[1], xy[0].shape[1])
            for other in other_matrices(space):
                if set(sizes[1:]) <= set(other.shape):
                    notice(f"{path}: left out {other}; if it holds gains, give --gain-variable")
        else:
            layout = choose(space, gains, fits, known=gains.is_called(*GAIN_UNITS))
            gain_db, sizes = _gain_db(space, gains, layout, system, options), layout.sizes
        # Our own files hold the path gains that were simulated, even where the user gave none.
        marks = space.find("positions_only") if space.find(*VERSIONS) and places else []
        positions_only = gains is None or any(mark.numbers().all() for mark in marks)
        ue, ap = _names(space, "ue", sizes[1]), _names(space, "ap", sizes[2])
    count = max([sizes[0], *map(len, xy)])
    if count > MAX_SETUPS or count * sizes[1] * sizes[2] > MAX_VARIABLE_ENTRIES:
        raise InputError(
            f"{path} has {count:,} setup(s) of {sizes[1]:,} UEs and {sizes[2]:,} APs, past the "
            f"limit of {MAX_SETUPS:,} setups or {MAX_VARIABLE_ENTRIES:,} links"
        )
    if places:
        units = ["m" if place.name.endswith("_xy_m") else None for place in places]
        ap_points, ue_points = (Points(str(path), *pair) for pair in zip(xy, units, strict=True))
        xy = to_metres(ap_points, ue_points, options.position_unit)
        # A loop often leaves only its last setup in a variable.
        for variable, held in ((places[1], len(xy[1])), (gains, sizes[0])):
            if variable and held < count:
                notice(f"{path}: {variable.name} holds one setup; used it for all {count}")
    setups = [
        assemble(
            f"{path}, setup {index + space.matlab}" if count > 1 else str(path),
            system,
            (xy[0][index % len(xy[0])], xy[1][index % len(xy[1])]) if places else None,
            None if gain_db is None else gain_db[index % len(gain_db)],
            ue,
            ap,
        )
        for index in range(count)
    ]
    return [dataclasses.replace(setup, positions_only=positions_only) for setup in setups]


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
    space: Workspace, gains: Variable, layout: GainLayout, system: System, options: Options
) -> np.ndarray:
    """`[setup, ue, ap]` channel gains in dB."""
    values, source = gains.numbers(), f"{space.path}, {gains.name}"
    if np.iscomplexobj(values):
        raise InputError(f"{source} is complex; a gain is a real power ratio, not a channel")
    if (bad := np.argwhere(np.isnan(values))).size:
        raise InputError(f"{space.at(gains, *bad[0])} is NaN; no link is -inf dB, or 0 if linear")
    filled = layout.arrange(values).any(axis=(1, 2))
    if filled.any() and not filled.all():
        setup = filled.argmin() + space.matlab
        raise InputError(f"{source}: setup {setup} is all zeros, as if it was never filled in")
    unit = next((unit for name, unit in GAIN_UNITS.items() if gains.is_called(name)), None)
    if gains.is_called("pathlossdB") and (values > 1).all():
        unit = "loss-db"
    # Our own files give back the channel that was simulated, whatever the noise is now.
    noise_dbm = space.scalar("noiseVariancedBm") if space.find(*VERSIONS) else None
    gain_db = to_gain_db(
        source,
        values,
        options.gain_unit or unit,
        system.noise_dbm if noise_dbm is None else noise_dbm,
        lambda *index: space.at(gains, *index),
    )
    return layout.arrange(gain_db)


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
