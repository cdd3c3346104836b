"""The setups in an `.npz` or `.mat` file, under the names that published code gives them."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.assemble import assemble
from cf_jax.files.cells import words
from cf_jax.files.coordinates import Points, to_metres
from cf_jax.files.gains import to_gain_db
from cf_jax.files.layouts import GainLayout, gain_layouts, position_layouts, setups_in
from cf_jax.files.options import Options, notice
from cf_jax.files.records import Setup
from cf_jax.files.source import MAX_SETUPS
from cf_jax.files.stored import VERSION_VARIABLE, check_version
from cf_jax.files.variables import Variable, open_variables
from cf_jax.system import System

# In order of preference. The sign of `pathlossdB` differs from one author to the next.
_GAIN_UNITS = {
    "gain_db": "db",
    "gainOverNoisedB": "db-over-noise",
    "gainOverNoise": "linear-over-noise",
    "pathlossdB": None,
}
_POSITIONS = {
    "ap": ("ap_xy_m", "APpositions", "posAPs"),
    "ue": ("ue_xy_m", "UEpositions", "posUEs"),
}
_NAMES = {"ap": ("ap", "APnames"), "ue": ("ue", "UEnames")}
_NOT_GAINS = ("D", "serves", "pilotIndex", *_POSITIONS["ap"], *_POSITIONS["ue"])


@dataclass(frozen=True)
class _Workspace:
    path: Path
    variables: dict[str, Variable]
    matlab: bool

    def find(self, *names: str) -> list[Variable]:
        """The variables with these names, whatever their letter case and underscores."""
        alike = {words(name): variable for name, variable in self.variables.items()}
        return [
            found for name in names if (found := self.variables.get(name, alike.get(words(name))))
        ]

    def scalar(self, name: str) -> float | None:
        found = self.variables.get(name)
        if found and found.numeric and set(found.shape) <= {1}:
            return found.numbers().real.item()
        return None

    def at(self, variable: Variable, *index: int) -> str:
        """An entry as its author would write it."""
        place = ", ".join(str(count + self.matlab) for count in index)
        return f"{self.path}, {variable.name}" + (f"({place})" if self.matlab else f"[{place}]")

    def listing(self) -> str:
        shown = ", ".join(map(str, list(self.variables.values())[:6])) or "nothing"
        return shown + (", ..." if len(self.variables) > 6 else "")


def read_workspace(path: Path, system: System, options: Options) -> list[Setup]:
    with open_variables(path) as (variables, matlab):
        space = _Workspace(path, variables, matlab)
        if (version := space.scalar(VERSION_VARIABLE)) is not None:
            check_version(path, version)
        places = [found[0] for names in _POSITIONS.values() if (found := space.find(*names))]
        gains = _gain_variable(space, options, len(places) == 2)
        if len(places) == 1:
            notice(f"{path}: left out {places[0].name}, as positions need both APs and UEs")
            places = []
        xy, layout = _arrange(space, places, gains, options)
        gain_db = (
            layout.arrange(_gain_db(space, gains, system, options)) if gains and layout else None
        )
        stacks = xy if gain_db is None else [*xy, gain_db]
        count = max(map(len, stacks))
        if count > MAX_SETUPS:
            raise InputError(f"{path} has {count:,} setups, past the limit of {MAX_SETUPS:,}")
        num_ues, num_aps = layout.sizes[1:] if layout else (xy[1].shape[1], xy[0].shape[1])
        ue, ap = _names(space, "ue", num_ues), _names(space, "ap", num_aps)
    if places:
        units = ["m" if place.name.endswith("_xy_m") else None for place in places]
        points = (Points(str(path), *pair) for pair in zip(xy, units, strict=True))
        xy = to_metres(*points, unit=options.position_unit)
        if len(xy[1]) < count and units[1] is None:
            notice(f"{path}: {places[1].name} holds one setup; used it for all {count}")
    return [
        assemble(
            f"{path}, setup {index + matlab}" if count > 1 else str(path),
            system,
            (xy[0][index % len(xy[0])], xy[1][index % len(xy[1])]) if places else None,
            None if gain_db is None else gain_db[index % len(gain_db)],
            ue,
            ap,
        )
        for index in range(count)
    ]


def _gain_variable(space: _Workspace, options: Options, has_positions: bool) -> Variable | None:
    if options.gain_variable is not None:
        if not (named := space.find(options.gain_variable)):
            raise InputError(
                f"{space.path} has no variable {options.gain_variable!r}, only {space.listing()}"
            )
        return named[0]
    if known := space.find(*_GAIN_UNITS):
        chosen = known[0]
        if len(known) > 1:
            # Scripts make room for results that they never fill in.
            chosen = next((found for found in known if found.numbers().any()), chosen)
            notice(
                f"{space.path}: took the gains from {chosen.name}; --gain-variable picks another"
            )
        return chosen
    matrices = _other_matrices(space)
    if has_positions:
        return None
    if len(matrices) != 1:
        raise InputError(
            f"{space.path} has no {', '.join(_GAIN_UNITS)} or positions of both APs and UEs, only "
            f"{space.listing()}. Name the gains with --gain-variable"
        )
    notice(f"{space.path}: took the gains from {matrices[0].name}, its only matrix")
    return matrices[0]


def _other_matrices(space: _Workspace) -> list[Variable]:
    known = space.find(*_NOT_GAINS)
    return [
        variable
        for variable in space.variables.values()
        if variable.numeric
        and sum(n > 1 for n in variable.shape) in (2, 3)
        and variable not in known
    ]


def _arrange(
    space: _Workspace, places: list[Variable], gains: Variable | None, options: Options
) -> tuple[list[np.ndarray], GainLayout | None]:
    """AP and UE positions as `[setup, point, 2]`, and a layout of the gains that fits them."""
    layouts, usual = [], None
    if gains:
        if not gains.numeric:
            gains.numbers()  # Raises, with the reason.
        if len(gains.shape) not in (2, 3):
            raise InputError(f"{space.path}: {gains} must be a matrix, or one for each setup")
        if space.find("gain_db") == [gains]:
            usual, rows, setups_first = "ue", ["ue"], True
        else:
            usual = "ap" if gains in space.find(*_GAIN_UNITS) else None
            rows, setups_first = ["ap", "ue"], not space.matlab and usual is None
        rows = [options.gain_rows] if options.gain_rows else rows
        layouts = gain_layouts(gains.shape, rows, setups_first)
    for xy in itertools.product(*(_positions(space, place) for place in places)):
        counts, sizes = [len(stack) for stack in xy], tuple(s.shape[1] for s in xy[::-1])
        if gains is None and setups_in(*counts):
            for other in _other_matrices(space):
                if set(sizes) <= set(other.shape):
                    notice(f"{space.path}: left out {other}; for gains, give --gain-variable")
            return list(xy), None
        fits = [f for f in layouts if setups_in(*counts, f.sizes[0]) and sizes in ((), f.sizes[1:])]
        if gains and fits:
            return list(xy), _choose(space, gains, fits, usual)
    arrays = ", ".join(str(variable) for variable in (gains, *places) if variable)
    advice = "; see --gain-rows" if len({layout.rows for layout in layouts}) == 1 else ""
    raise InputError(f"{space.path}: the sizes of {arrays} do not fit together{advice}")


def _choose(
    space: _Workspace, gains: Variable, fits: list[GainLayout], usual: str | None
) -> GainLayout:
    """The layout that the rest of the workspace points to, else the usual one with a notice."""
    fits = [layout for layout in fits if layout.setups_first == fits[0].setups_first]
    pilots = space.find("pilotIndex")
    lengths = [size for size in pilots[0].shape if size > 1] if pilots else []
    hints = [(1, space.scalar("K")), (1, lengths[0] if lengths else None), (2, space.scalar("L"))]
    for axis, count in hints:
        fits = [layout for layout in fits if layout.sizes[axis] == count] or fits
    layout = fits[0]
    if len(fits) > 1 and VERSION_VARIABLE not in space.variables:
        if usual is None:
            raise InputError(
                f"{space.path}: nothing shows whether a row of {gains} is a UE or an AP; "
                "give --gain-rows ue or --gain-rows ap"
            )
        notice(
            f"{space.path}: read {gains.name} as {layout} (L x K, as in the textbook); "
            "if a row is a UE, give --gain-rows ue"
        )
    elif usual is None and len(gains.shape) == 3:
        notice(f"{space.path}: read {gains.name} as {layout}")
    return layout


def _positions(space: _Workspace, variable: Variable) -> list[np.ndarray]:
    values = variable.numbers()
    if (bad := np.argwhere(~np.isfinite(np.atleast_1d(values)))).size:
        raise InputError(f"{space.at(variable, *bad[0])}: a position must be a finite number")
    planar = words(variable.name).endswith("positions")
    if not (found := position_layouts(values, variable.name.endswith("_xy_m"), planar)):
        raise InputError(f"{space.path}: {variable} must be complex, or have columns x and y")
    return found


def _gain_db(space: _Workspace, gains: Variable, system: System, options: Options) -> np.ndarray:
    values, source = gains.numbers(), f"{space.path}, {gains.name}"
    if np.iscomplexobj(values):
        raise InputError(f"{source} is complex; a gain is a real power ratio, not a channel")
    if (bad := np.argwhere(np.isnan(values))).size:
        raise InputError(f"{space.at(gains, *bad[0])} is NaN; no link is -inf dB, or 0 if linear")
    unit = next((unit for name, unit in _GAIN_UNITS.items() if space.find(name) == [gains]), None)
    if space.find("pathlossdB") == [gains] and (values > 1).all():
        unit = "loss-db"
    # Our own files hold the channel that was simulated, whatever the noise is now.
    noise_dbm = space.scalar("noiseVariancedBm") if VERSION_VARIABLE in space.variables else None
    return to_gain_db(
        source,
        values,
        options.gain_unit or unit,
        system.noise_dbm if noise_dbm is None else noise_dbm,
        lambda *index: space.at(gains, *index),
    )


def _names(space: _Workspace, kind: str, count: int) -> tuple[str, ...] | None:
    for variable in space.find(*_NAMES[kind]):
        if variable.numeric:
            continue
        cells = [np.asarray(cell) for cell in variable.load().ravel()]
        if len(cells) == count and all(cell.dtype.kind in "US" for cell in cells):
            return tuple("".join(cell.astype(str).ravel()).rstrip() for cell in cells)
        notice(f"{space.path}: left out {variable.name}, which is not {count} names")
    return None
