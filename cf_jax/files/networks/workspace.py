"""The setups in an `.npy`, `.npz` or `.mat` file."""

import math
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import open_workspace
from cf_jax.files.formats.headings import RECEIVED
from cf_jax.files.formats.source import (
    MAX_MAP_ENTRIES,
    MAX_SETUPS,
    MAX_VARIABLE_ENTRIES,
    TooLargeError,
    notice,
)
from cf_jax.files.formats.variables import Variable, Workspace
from cf_jax.files.networks import finding
from cf_jax.files.networks.arrays import (
    notice_heights,
    stated_gains,
    stated_positions,
    unit_in_name,
)
from cf_jax.files.networks.coordinates import Points, to_metres
from cf_jax.files.networks.finding import GAIN_UNITS, NAMES, OTHERS
from cf_jax.files.networks.found import Found
from cf_jax.files.networks.gains import to_gain_db
from cf_jax.files.networks.layouts import GainLayout, choose, fit_together, gain_layouts
from cf_jax.files.networks.options import METRES, Options
from cf_jax.files.networks.settings import notice_settings
from cf_jax.files.origin import Origin
from cf_jax.files.records import VERSIONS, check_version
from cf_jax.system import System


def read_workspace(path: Path, system: System, options: Options) -> Found:
    """The setups in `path`."""
    options.refuse("is for tables; give the file to --gains instead", "columns", "name_column")
    for kind in "ap", "ue", "gain":
        columns = options.roles(kind).keys() - {"z"}
        options.refuse_roles("names a column, and --network has none", kind, *sorted(columns))
    with open_workspace(path, options.is_map) as space:
        for name in VERSIONS:
            if space.find(name):
                check_version(path, name, space.scalar(name))
        named = [options.layout(kind).get("variable") for kind in ("ap", "ue")]
        space = finding.around_gains(space, options.gain_variable, named)
        places, sure = finding.find_positions(space, named)
        gains = finding.find_gains(space, options.gain_variable, places, sure)
        if not places and (unknown := finding.maybe_positions(space, gains)):
            notice(
                f"{path}: left out {', '.join(map(str, unknown[:6]))}; name any positions with "
                "--aps-format variable=NAME and --ues-format variable=NAME"
            )
        if len(places) == 1:
            notice(f"{path}: left out {places.pop().name}, as positions need both APs and UEs")
        if gains and gains.field.startswith("PL_array") and not (places or options.gains_format):
            raise InputError(
                f"{path}: {gains} is DeepMIMO's distance and path loss for one transmitter. Give "
                "--gains one such file for each AP, with --columns 2 --gain-unit loss-db "
                "--missing=250"
            )
        if gains and (options.gains_format or not (places and sure)):
            gains, options = stated_gains(space, gains, options)
        layouts = _layouts(space, gains, options)
        try:
            pairs = zip(places, ("ap", "ue"), strict=False)
            places = [stated_positions(*pair, options, sure) for pair in pairs]
            xy, fits = fit_together(space, places, gains, layouts)
            placed = _in_metres(space, places, xy, options) if places else None
        except InputError as error:
            if sure or gains is None:
                raise
            notice(f"left out {' and '.join(place.name for place in places)}: {error}")
            places, placed, (xy, fits) = [], None, fit_together(space, [], gains, layouts)
        _say_where(space, gains, places, sure)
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
            layout = choose(space, gains, fits, bool(options.gain_variable), bool(places))
            sizes = layout.sizes
            arrays["gain_db"], *read_as = _gain_db(
                space, gains, layout, system, options, bool(places)
            )
        count = max([sizes[0], *map(len, xy)])
        most = MAX_MAP_ENTRIES if options.is_map else MAX_VARIABLE_ENTRIES
        if count > MAX_SETUPS or count * sizes[1] * sizes[2] > most:
            raise (InputError if count > 1 else TooLargeError)(
                f"{path} has {count:,} setup(s) of {sizes[1]:,} UEs and {sizes[2]:,} APs, past "
                f"the limit of {MAX_SETUPS:,} setups or {most:,} links"
            )
        arrays |= _others(
            space, count, {"K": sizes[1], "L": sizes[2], "N": system.antennas}, bool(places)
        )
        # Our own files hold the path gains that were simulated, even where the user gave none.
        marks = space.find("positions_only") if space.find(*VERSIONS) and places else []
        positions_only = any(mark.numbers().all() for mark in marks)
        names = _names(space, "ue", sizes[1]), _names(space, "ap", sizes[2])
        notice_settings(space, system)
    origin = Origin()
    if not placed:
        options.refuse(
            f"describes positions, and none are read from {path}", "aps_format", "ues_format"
        )
    if placed:
        for place, stack, kind in zip(places, xy, ("ap", "ue"), strict=True):
            if (z := options.layout(kind).get("z")) not in (
                None,
                "none",
                *["3"] * (stack.shape[2] == 3),
            ):
                raise InputError(f"{path}: {place} has no coordinate {z} for --{kind}s-format z=")
            if z == "3":
                scale = METRES.get(_unit(place, kind, options) or options.position_unit or "m", 1.0)
                arrays[f"{kind}_height_m"] = scale * stack[..., 2]
            elif z is None and stack.shape[2] == 3:
                notice_heights(place, kind)
        arrays["ap_xy_m"], arrays["ue_xy_m"], origin, unit = placed
        read_as.append(unit)
        # A loop often leaves only its last setup in a variable.
        for variable, held in ((places[1], len(xy[1])), (gains, sizes[0])):
            if variable and held < count:
                notice(f"{path}: {variable.name} holds one setup; used it for all {count}")
    return Found(str(path), arrays, *names, read_as, positions_only, int(space.matlab), origin)


def _in_metres(
    space: Workspace, places: list[Variable], xy: list[np.ndarray], options: Options
) -> tuple[np.ndarray, np.ndarray, Origin, str]:
    points = []
    for place, stack, kind in zip(places, xy, ("ap", "ue"), strict=True):
        for rounding in space.find(f"{kind}_rounding_m") if space.find(*VERSIONS) else ():
            if rounding.shape == place.shape:
                stack = stack + rounding.numbers()
        points.append(Points(str(space.path), stack[..., :2], _unit(place, kind, options)))
    return to_metres(points[0], points[1], options.position_unit)


def _unit(place: Variable, kind: str, options: Options) -> str | None:
    named = "m" if place.name.endswith("_xy_m") else unit_in_name(place)
    return options.layout(kind).get("unit", named)


def _say_where(
    space: Workspace, gains: Variable | None, places: list[Variable], sure: bool
) -> None:
    """Say what had to be assumed about names, structs and cells."""
    if places and not sure:
        notice(f"{space.path}: took the positions from {places[0].name} and {places[1].name}")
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
    if gains.axes:
        return [GainLayout("ue", True, gains.shape)]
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
    if options.reads != "survey" and (bad := np.isnan(values) & ~options.is_missing(values)).any():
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
        if (
            fits
            and variable.numeric
            and not space.matlab
            and (placed or not name.endswith(("_m", "_deg")))
        ):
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
