"""What MATLAB's structs and cell arrays hold, as variables like any other."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_NESTED, MAX_SETUPS, notice, opening
from cf_jax.files.formats.variables import FILE_KIND, NOT_PLAIN, Variable, Workspace

# In MAT 7.3 a damaged struct can hold itself.
_DEEPEST = 16
INDEX = re.compile(r"[{(] ?(\d{1,9}(?:, ?\d{1,9})*) ?[)}]")


def flattened(
    space: Workspace, needed: Sequence[str], chosen: str, beside: Sequence[str]
) -> Workspace:
    """`space` with a variable for each field, in which a list of cells is one more axis.

    What cannot be opened is passed over with a notice, unless it has one of the `needed` names.
    A `chosen` name such as `beta{1,2}` or `runs(3).beta` leaves only that cell or struct, and
    the same cell of the variables named in `beside`.
    """
    room = MAX_NESTED
    picks = {INDEX.sub("", chosen[: m.start()]): m[1] for m in INDEX.finditer(chosen)}
    last = [*picks.values()][-1] if picks and chosen.endswith("}") else None

    def arrays(variable: Variable, depth: int, pick: str | None = None) -> list[Variable]:
        nonlocal room
        count = math.prod(variable.shape)
        pick = last if last and variable.is_called(*beside) else pick
        pick = picks.pop(variable.name, pick) if variable.inside else None
        if variable.inside is None or not count:
            return [variable]
        if not pick and count > min(max(variable.shape, default=1), MAX_SETUPS):
            fault = (
                f"must be one row or column of at most {MAX_SETUPS:,} cells, one for each setup; "
                f"or pick one, as in --gain-variable '{variable.name}{{1}}'"
            )
            return [dataclasses.replace(variable, fault=fault)]
        if depth > _DEEPEST or count > room:
            limit = f"{MAX_NESTED:,} fields and cells" if count > room else "nesting"
            raise InputError(f"{space.path}: {variable.name[:60]} is past the limit of {limit}")
        members = variable.inside()
        room -= len(members)
        if isinstance(members, dict):
            return [found for field in members.values() for found in arrays(field, depth + 1, pick)]
        if pick:
            return arrays(members[_place(variable, pick)], depth + 1)
        cells = [{found.name: found for found in arrays(cell, depth + 1)} for cell in members]
        names = dict.fromkeys(name for cell in cells for name in cell)
        return [_joined([cell.get(name) for cell in cells]) for name in names]

    variables = []
    for variable in space.variables:
        try:
            with opening(space.path, FILE_KIND):
                variables += arrays(variable, 0)
        except InputError as error:
            if variable.is_called(*needed) or re.split(r"[.({]", chosen)[0] == variable.name:
                raise
            notice(f"{error}; did not look inside {variable.name}")
            variables.append(variable)
    if picks:
        raise InputError(f"{space.path} has no cells called {next(iter(picks))!r}, only {space}")
    return dataclasses.replace(space, variables=variables)


def _place(variable: Variable, pick: str) -> int:
    """Where MATLAB's index, by axis or down the columns, is among cells listed by rows."""
    index: Any = [int(count) - 1 for count in pick.split(",")]
    try:
        index = np.unravel_index(index[0], variable.shape, "F") if len(index) == 1 else index
        return int(np.ravel_multi_index(index, variable.shape))
    except ValueError:
        raise InputError(f"{variable.path}: {variable} has no cell {{{pick}}}") from None


def _joined(cells: list[Variable | None]) -> Variable:
    """One variable from each cell's part of it, which is `None` where a cell has none."""
    parts = [cell for cell in cells if cell]
    first, count = parts[0], len(cells)
    if count == 1:
        return first
    if not any(part.numeric for part in parts):
        return Variable(first.path, first.name, (count,), lambda: _texts(parts), NOT_PLAIN)
    shape, fault = (*first.shape, count), ""
    for number, cell in enumerate(cells, 1):
        if cell is None or 0 in cell.shape:
            fault = f"is empty in setup {number}, as if it was never filled in"
        elif cell.fault:
            fault = f"in setup {number} {cell.fault}"
        elif cell.cells:
            fault = "has cells within cells; it must be one list, with a cell for each setup"
        elif cell.shape != first.shape:
            fault = (
                f"changes size in setup {number}; save setups of each size in a file of their own"
            )
        if fault:
            break

    def unpack() -> np.ndarray:
        return np.stack([part.load() for part in parts], axis=-1)

    return Variable(first.path, first.name, shape, tuple if fault else unpack, fault, cells=count)


def _texts(parts: list[Variable]) -> np.ndarray:
    texts = np.empty(len(parts), object)
    for index, part in enumerate(parts):
        texts[index] = part.load()
    return texts
