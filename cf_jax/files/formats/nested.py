"""What MATLAB's structs and cell arrays hold, as variables like any other."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_NESTED, MAX_SETUPS, notice, opening
from cf_jax.files.formats.variables import FILE_KIND, NOT_PLAIN, Variable, Workspace

# In MAT 7.3 a damaged struct can hold itself.
_DEEPEST = 16


def flattened(space: Workspace, needed: Sequence[str]) -> Workspace:
    """`space` with a variable for each field, in which a list of cells is one more axis.

    What cannot be opened is passed over with a notice, unless it has one of the `needed` names.
    """
    room = MAX_NESTED

    def arrays(variable: Variable, depth: int) -> list[Variable]:
        nonlocal room
        count = math.prod(variable.shape)
        if variable.inside is None or not count:
            return [variable]
        if count > min(max(variable.shape), MAX_SETUPS):
            fault = f"must be one row or column of at most {MAX_SETUPS:,} cells, one for each setup"
            return [dataclasses.replace(variable, fault=fault)]
        if depth > _DEEPEST or count > room:
            limit = f"{MAX_NESTED:,} fields and cells" if count > room else "nesting"
            raise InputError(f"{space.path}: {variable.name[:60]} is past the limit of {limit}")
        members = variable.inside()
        room -= len(members)
        if isinstance(members, dict):
            return [found for member in members.values() for found in arrays(member, depth + 1)]
        cells = [{found.name: found for found in arrays(cell, depth + 1)} for cell in members]
        names = dict.fromkeys(name for cell in cells for name in cell)
        return [_joined([cell.get(name) for cell in cells]) for name in names]

    variables = []
    for variable in space.variables:
        try:
            with opening(space.path, FILE_KIND):
                variables += arrays(variable, 0)
        except InputError as error:
            if variable.is_called(*needed):
                raise
            notice(f"{error}; did not look inside {variable.name}")
            variables.append(variable)
    return dataclasses.replace(space, variables=variables)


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
