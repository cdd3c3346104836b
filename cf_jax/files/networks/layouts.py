"""Which axis of a stored array runs over setups, which over UEs and which over APs."""

import itertools
from dataclasses import dataclass

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import words
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.variables import Variable, Workspace
from cf_jax.files.networks.finding import GAIN_UNITS


@dataclass(frozen=True)
class GainLayout:
    """One way to read a matrix of gains: `arrange` puts it in the order `[setup, ue, ap]`."""

    rows: str
    setups_first: bool
    shape: tuple[int, ...]

    def arrange(self, values: np.ndarray) -> np.ndarray:
        if values.ndim == 2:
            values = values[None]
        elif not self.setups_first:
            values = np.moveaxis(values, -1, 0)
        return values if self.rows == "ue" else values.swapaxes(1, 2)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of setups, UEs and APs."""
        return self.arrange(np.broadcast_to(0, self.shape)).shape

    def __str__(self) -> str:
        axes = ["APs", "UEs"] if self.rows == "ap" else ["UEs", "APs"]
        if len(self.shape) == 3:
            axes.insert(0 if self.setups_first else 2, "setups")
        return " x ".join(f"{size} {axis}" for size, axis in zip(self.shape, axes, strict=True))


def gain_layouts(gains: Variable, rows: list[str], setups_first: bool) -> list[GainLayout]:
    """Every way to read `gains` with one of `rows`, the likeliest first."""
    gains.check_numeric()
    if len(gains.shape) not in (2, 3):
        raise InputError(f"{gains.path}: {gains} must be a matrix, or one for each setup")
    ends = [setups_first, not setups_first] if len(gains.shape) == 3 else [setups_first]
    if gains.cells:
        ends = [False]
    return [GainLayout(row, end, gains.shape) for end in ends for row in rows]


def fit_together(
    space: Workspace, places: list[Variable], gains: Variable | None, layouts: list[GainLayout]
) -> tuple[list[np.ndarray], list[GainLayout]]:
    """AP and UE positions as `[setup, point, 2 or 3]`, and the `layouts` that fit them."""
    choices = list(itertools.product(*(_positions(space, place) for place in places)))
    for end, xy in itertools.product(
        [layout.setups_first for layout in layouts] or [True], choices
    ):
        counts, sizes = [len(stack) for stack in xy], tuple(stack.shape[1] for stack in xy[::-1])
        fits = [
            layout
            for layout in layouts
            if layout.setups_first == end
            and _agree(*counts, layout.sizes[0])
            and sizes in ((), layout.sizes[1:])
        ]
        if fits or (gains is None and _agree(*counts)):
            return list(xy), fits
    arrays = ", ".join(str(variable) for variable in (gains, *places) if variable)
    advice = "; see --gain-rows" if len({layout.rows for layout in layouts}) == 1 else ""
    raise InputError(f"{space.path}: the sizes of {arrays} do not fit together{advice}")


def choose(
    space: Workspace, gains: Variable, fits: list[GainLayout], named: bool, placed: bool
) -> GainLayout:
    """The layout that the workspace points to, else the textbook's.

    That is assumed only for a known name, or for a MATLAB variable that the user has `named`.
    """
    pilots, known = space.find("pilotIndex"), gains.is_called(*GAIN_UNITS)
    lengths = [size for size in pilots[0].shape if size > 1] if pilots else []
    hints = [(1, space.scalar("K")), (1, lengths[0] if lengths else None), (2, space.scalar("L"))]
    for axis, count in hints:
        fits = [layout for layout in fits if layout.sizes[axis] == count] or fits
    layout, is_cube = fits[0], len(gains.shape) == 3
    if len(fits) > 1 and not (known or (named and space.matlab)):
        raise InputError(
            f"{space.path}: nothing shows whether a row of {gains} is a UE or an AP; "
            + ("name its axes, as in --gains-format axes=setup,ap,ue or axes=ap,y,x; or " * is_cube)
            + "give --gain-rows ue or --gain-rows ap"
        )
    if len(fits) > 1:
        notice(
            f"{space.path}: read {gains.name} as {layout} (L x K, as in the textbook); "
            "if a row is a UE, give --gain-rows ue"
        )
    elif (
        is_cube
        and not (gains.cells or gains.axes or placed)
        and (not known or space.bare or (space.matlab and layout.setups_first))
    ):
        way = "if it is a map for each AP, give --gains-format axes=ap,y,x"
        way += ", or save array.reshape(len(array), -1)" * (not space.matlab)
        notice(f"{space.path}: read {gains.name} as {layout}; {way}")
    return layout


def _positions(space: Workspace, variable: Variable) -> list[np.ndarray]:
    """Every way to read `variable` as `[setup, point, 2 or 3]`, the likeliest first."""
    values = np.atleast_2d(variable.numbers())
    if (bad := np.argwhere(~np.isfinite(values))).size:
        raise InputError(f"{space.at(variable, *bad[0])}: a position must be a finite number")
    if variable.axes and values.shape[2] in (2, 3) and not np.iscomplexobj(values):
        return [values]
    setups_first, found = variable.name.endswith("_xy_m") and not variable.cells, []
    if not np.iscomplexobj(values) and values.ndim <= 3:
        stacks = [values[None]] if values.ndim == 2 else [np.moveaxis(values, -1, 0), values]
        stacks = stacks[::-1] if setups_first else stacks
        stacks += [stack.swapaxes(1, 2) for stack in stacks]
        # A third column is a height.
        for columns in (2, 3):
            found += [stack for stack in stacks if stack.shape[2] == columns]
    values = np.atleast_2d(values.squeeze()) if values.ndim > 2 else values
    # MATLAB saves x + iy as real when every y is 0.
    on_a_line = words(variable.name).endswith("positions") and 1 in values.shape
    if values.ndim == 2 and (np.iscomplexobj(values) or on_a_line):
        by_row = np.stack([np.real(values), np.imag(values)], axis=-1)
        by_column = by_row.swapaxes(0, 1)
        found += [by_row, by_column] if len(by_row) == 1 else [by_column, by_row]
    found = [stack for stack in found if variable.cells in (0, len(stack))]
    if not found:
        raise InputError(f"{space.path}: {variable} must be complex, or have columns x and y")
    return found


def _agree(*counts: int) -> bool:
    """Whether arrays with these numbers of setups each hold one for all, or one for each."""
    return len(set(counts) - {1}) <= 1
