"""What the axes of an array of positions or gains are: as the user says, or as a tool has them."""

import math
import re
from dataclasses import replace

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import array_table
from cf_jax.files.formats.headings import unit_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Row, Table
from cf_jax.files.formats.variables import Variable, Workspace
from cf_jax.files.networks.options import Options

CELL_CENTRES = "cell_centers", "cell_centres"
# The name of a file of one transmitter's paths to one set of receivers.
DEEPMIMO = re.compile(r"power_t\d+_tx\d+_r(\d+)")
_HIGHEST_M = 40
# The axes of a grid count UEs, row by row, and a track's steps are its setups.
_ALIKE = {"x": "ue", "y": "ue", "z": "ue", "time": "setup", "xy": "xyz"}


def _arranged(variable: Variable, axes: str, order: tuple[str, ...], kind: str) -> Variable:
    """`variable`, whose axes are `axes`, with one axis for each name in `order`."""
    names = [_ALIKE.get(name, name) for name in re.split(r"[,; ]+", axes)]
    if len(names) != len(variable.shape) or not set(names) <= set(order):
        raise InputError(
            f"--{kind}s-format axes={axes} must name each axis of {variable} in {variable.path}, "
            f"as one of {', '.join(order)}{', x, y' * ('ue' in order)}"
        )
    groups = [[axis for axis, name in enumerate(names) if name == wanted] for wanted in order]
    shape = tuple(math.prod(variable.shape[axis] for axis in group) for group in groups)
    moved = [axis for group in groups for axis in group]
    return replace(
        variable,
        shape=shape,
        cells=0,
        axes=order,
        unpack=lambda: variable.load().transpose(moved).reshape(shape),
    )


def stated_positions(
    variable: Variable, kind: str, options: Options, sure: bool = True
) -> Variable:
    """`variable` as `[setup, point, coordinate]`, if the user names its axes or it is a grid.

    Unless its name makes us `sure` of its conventions, so is a plain matrix.
    """
    axes, shape = options.layout(kind).get("axes"), variable.shape
    if axes is None and len(shape) == 3 and variable.is_called(*CELL_CENTRES):
        axes = "y,x,xyz"
    if axes is None and not sure and len(shape) == 2 and {2, 3} & set(shape):
        values = variable.numbers()
        if not np.iscomplexobj(values):
            axes = f"xyz,{kind}" if _is_turned(variable, values, kind) else f"{kind},xyz"
    return _arranged(variable, axes, ("setup", kind, "xyz"), kind) if axes else variable


def position_table(kind: str, options: Options, _: Workspace, variable: Variable) -> Table:
    """An array as a table with a row for each point."""
    return replace(
        _position_table(variable, kind, options), unit=unit_in_name(variable), is_matrix=True
    )


def unit_in_name(variable: Variable) -> str | None:
    """The unit of a name such as `ap_pos_mm`. In one such as `ue_in`, that is a mere word."""
    return unit if (unit := unit_of(variable.field)) in ("mm", "cm", "dm", "km", "ft") else None


def _position_table(variable: Variable, kind: str, options: Options) -> Table:
    stated = stated_positions(variable, kind, options)
    values, layout = stated.numbers(), options.layout(kind)
    is_log = kind == "ue" and options.reads == "track"
    if stated.axes and is_log and re.search("time|setup", layout.get("axes", "")):
        return _log(variable, values)
    if stated.axes and len(values) == 1:
        values = values[0]
    named = {"x", "lat", kind} & layout.keys() or (options.name_column or "").isdigit()
    if is_log or named or np.iscomplexobj(values) or values.ndim not in (1, 2):
        return array_table(variable, values, options.is_map)
    if not stated.axes:
        values = values.reshape(len(values), -1)
        values = values.T if _is_turned(variable, values, kind) else values
    table = array_table(variable, values, options.is_map)
    if table.width != 3 or (not stated.axes and _is_numbered(values)):
        return table
    if "z" not in layout:
        notice_heights(variable, kind)
    return replace(table, roles={"x": 0, "y": 1} | ({} if "z" in layout else {"unused": 2}))


def _log(variable: Variable, values: np.ndarray) -> Table:
    """`[step, ue, coordinate]` as a track's table."""
    steps, count, size = values.shape
    table = array_table(variable, values.reshape(-1, size), False)
    labels = ([str(step), f"ue{ue}"] for step, ue in np.ndindex(steps, count))
    rows = [Row(r.number, r.cells + more) for r, more in zip(table.rows, labels, strict=True)]
    return replace(
        table, rows=[Row(0, [*["x", "y", "z", *[""] * size][:size], "step", "ue"]), *rows]
    )


def notice_heights(variable: Variable, kind: str) -> None:
    name = "" if variable.name == "gain_db" else f" in {variable.name}"  # A bare array has none.
    notice(
        f"{variable.path}: left out the heights{name}; if z is above the ground, give "
        f"--{kind}s-format z=3, or see --height-m"
    )


def _is_turned(variable: Variable, values: np.ndarray, kind: str) -> bool:
    """Whether each point is a column. Heights show which way round a small array is."""
    (rows, columns), turned = values.shape, values.T
    if rows in (2, 3) and (columns == 1 or (columns > 3 and not _is_numbered(values))):
        return True
    if rows == 3 and variable.field in ("tx_position", "rx_position"):  # QuaDRiGa's are 3 x N.
        return True
    by_row = ends_in_heights(values) or (columns == 3 and not values[:, 2].any())
    by_column, is_level = ends_in_heights(turned), rows == 3 and not np.ptp(values[2])
    if columns == 3 and _is_numbered(values):
        doubt = by_row and rows > 2 and np.ptp(values[:, 2]) == 0
    elif columns == 3 and rows > 3:  # It may hold a time or a name, x and y.
        doubt = (np.diff(values[:, 0]) >= 0).all() and 2 * np.ptp(values[:, 2]) > np.ptp(turned[1])
    else:
        doubt = not by_row and (by_column or (columns == 3 and rows == 2))
        doubt = doubt or (is_level and columns == 3 and np.ptp(values[:, 2]) > 0)
    if doubt:
        way = "x=2 y=3 if the last two columns are the position"
        way = way if rows > 3 or _is_numbered(values) else f"axes=xyz,{kind} if a column is"
        raise InputError(
            f"{variable.path}: nothing shows where x and y are in {variable}. Give "
            f"--{kind}s-format axes={kind},xyz if a row is x, y and any z, or "
            f"--{kind}s-format {way}"
        )
    if is_level and columns == 2 and 0 <= values[2, 0] <= _HIGHEST_M:
        notice(
            f"{variable.path}: read three points; if the last row holds the heights of two, give "
            f"--{kind}s-format axes=xyz,{kind}"
        )
    return False


def _is_numbered(values: np.ndarray) -> bool:
    counts = values[:, 0] - np.arange(len(values))
    return len(values) > 1 and values[0, 0] in (0, 1) and not np.ptp(counts)


def ends_in_heights(values: np.ndarray) -> bool:
    """Whether the last of three columns is low and level beside the others."""
    if values.shape[1] != 3:
        return False
    span, z = np.ptp(values[:, :2], axis=0).max(), values[:, 2]
    return bool(
        z.min() >= 0 and 0 < z.max() <= min(span / 2.5, _HIGHEST_M) and np.ptp(z) <= span / 8
    )


def stated_gains(space: Workspace, gains: Variable, options: Options) -> tuple[Variable, Options]:
    """`gains` as `[setup, ue, ap]`, if the user names its axes or it is a ray tracer's.

    By shape and values alone, those would pass for something else.
    """
    axes, unit, what = options.layout("gain").get("axes"), options.gain_unit, ""
    if axes is None and options.gain_rows != "ue":
        grid = [centres.shape[:-1] for centres in space.find(*CELL_CENTRES)]
        is_sionnas = gains.name in ("path_gain", "rss")
        shapes = {"ap,y,x": gains.shape[1:], "y,x,ap": gains.shape[:-1], "y,x": gains.shape}
        shapes["ap,ue"] = gains.shape[1:]  # The cells of a mesh.
        fits = [k for k, v in shapes.items() if v in grid and len(v) == 1 + ("x" in k)]
        axes = next(iter(fits), "ap,y,x" if is_sionnas and len(gains.shape) == 3 else None)
        if axes:
            what = f"a radio map ({axes}), with a UE in each cell"
            unit = unit or ("linear" if is_sionnas else None)
    if axes is None and _holds_paths(gains):
        axes, what = "ue,path", "DeepMIMO's power in dBW on each path, and summed the paths"
    if axes is None:
        return gains, options
    if what:
        notice(f"{gains.path}: read {gains} as {what}; if not, give --gains-format axes=...")
    by_path = _arranged(gains, axes, ("setup", "ue", "ap", "path"), "gain")
    stated = replace(
        by_path,
        shape=by_path.shape[:3],
        axes=by_path.axes[:3],
        unpack=lambda: _sum(by_path, options) if "path" in axes else by_path.load()[..., 0],
    )
    return stated, replace(options, gain_unit=unit, gain_rows="ue")


def _holds_paths(gains: Variable) -> bool:
    """DeepMIMO 4 lists each receiver's paths from the strongest on, and pads them with NaN."""
    if not (gains.numeric and len(gains.shape) == 2):
        return False
    if DEEPMIMO.search(gains.path.name) or not gains.is_called("power"):
        return bool(DEEPMIMO.search(gains.path.name))
    values = np.real(gains.numbers())
    ranked = np.where(np.isnan(values), -np.inf, values)
    # The gains of a few APs may fall from left to right by chance.
    telling = np.isnan(values).any() or len(values) * math.lgamma(values.shape[1] + 1) > 5
    return bool(telling and (ranked[:, 1:] <= ranked[:, :-1]).all())


def _sum(by_path: Variable, options: Options) -> np.ndarray:
    """The power of all paths, in the unit of each. Missing paths add nothing."""
    if np.iscomplexobj(values := by_path.numbers()):
        raise InputError(f"{by_path.path}: {by_path.name} is complex; save each path's power")
    values = np.where(options.is_missing(values), np.nan, values)
    if (options.gain_unit or "").startswith("linear"):
        return np.nansum(values, -1)
    scale = -10 if options.gain_unit == "loss-db" else 10
    return scale * np.log10(np.nansum(10 ** (values / scale), -1))


def gain_table(options: Options, space: Workspace, variable: Variable) -> Table:
    """An array as a table with a row for each UE, unless its axes are left to the table's rules."""
    stated, told = stated_gains(space, variable, options)
    values = stated.numbers()
    values = values[0] if stated.axes and len(values) == 1 else values
    table = array_table(variable, values, options.is_map)
    return replace(table, unit=told.gain_unit, is_matrix=bool(stated.axes))
