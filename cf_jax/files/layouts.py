"""Which axis of a stored array runs over setups, which over UEs and which over APs."""

from dataclasses import dataclass

import numpy as np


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


def gain_layouts(shape: tuple[int, ...], rows: list[str], setups_first: bool) -> list[GainLayout]:
    """Every way to read gains of `shape`, the likeliest first."""
    ends = [setups_first, not setups_first] if len(shape) == 3 else [setups_first]
    return [GainLayout(row, end, shape) for end in ends for row in rows]


def position_layouts(values: np.ndarray, setups_first: bool, planar: bool) -> list[np.ndarray]:
    """Every way to read `values` as `[setup, point, 2]`, the likeliest first.

    `planar` says that they should be x + iy, which MATLAB saves as real when every y is 0.
    """
    values = np.atleast_2d(values)
    found = []
    if not np.iscomplexobj(values) and values.ndim <= 3:
        stacks = [values[None]] if values.ndim == 2 else [np.moveaxis(values, -1, 0), values]
        stacks = stacks[::-1] if setups_first else stacks
        turned = [stack.swapaxes(1, 2) for stack in stacks]
        # A third column is a height.
        for columns in (2, 3):
            found += [stack[..., :2] for stack in stacks + turned if stack.shape[2] == columns]
    if values.ndim > 2:
        values = np.atleast_2d(values.squeeze())
    if values.ndim == 2 and (np.iscomplexobj(values) or (planar and 1 in values.shape)):
        points = np.stack([values.real, values.imag], axis=-1)
        by_row, by_column = points, points.swapaxes(0, 1)
        one_row = len(points) == 1 or (setups_first and points.shape[1] > 1)
        found += [by_row, by_column] if one_row else [by_column, by_row]
    return found


def setups_in(*counts: int) -> int | None:
    """The number of setups in arrays that each hold one for all or one for each."""
    return max(counts) if len(set(counts) - {1}) <= 1 else None
