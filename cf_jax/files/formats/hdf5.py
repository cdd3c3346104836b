"""MAT 7.3, which is HDF5."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_VARIABLE_BYTES, NETCDF, check_bytes
from cf_jax.files.formats.variables import NOT_PLAIN, Variable, text_rows

# Plain HDF5 names no class. A string or a table is stored as integers, under its own class.
_NUMBERS = re.compile(r"double|single|u?int\d+|")


def _fault(kind: str) -> str:
    return "" if _NUMBERS.fullmatch(kind) else NOT_PLAIN


def version_73(path: Path, file: Any) -> list[Variable]:
    """The variables of MAT 7.3, which is HDF5."""
    if "_NCProperties" in file.attrs:
        raise InputError(f"{path} is {NETCDF}")
    return list(_fields(path, "", file).values())


def _fields(path: Path, prefix: str, group: Any) -> dict[str, Variable]:
    return {
        field: _stored(path, prefix + field, group[field])
        for field in group
        # A link may lead to any other file on the machine.
        if not field.startswith("#") and isinstance(group.get(field, getlink=True), h5py.HardLink)
    }


def _stored(path: Path, name: str, data: Any) -> Variable:
    if "MATLAB_sparse" in data.attrs:
        return Variable(path, name, (), fault=f"is sparse; save full({name}), or save with -v7")
    if isinstance(data, h5py.Group):
        return Variable(
            path, name, (1, 1), tuple, NOT_PLAIN, partial(_fields, path, f"{name}.", data)
        )
    if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
        return Variable(path, name, (), fault=NOT_PLAIN)
    kind = np.asarray(data.attrs.get("MATLAB_class", "")).astype(str).item()
    if data.attrs.get("MATLAB_empty"):
        return Variable(path, name, (0, 0), fault=_fault(kind))

    def unpack() -> np.ndarray:
        size = max(data.size or 0, math.prod(data.chunks or ())) * data.dtype.itemsize
        check_bytes(f"{path}: {name}, once unpacked,", size, MAX_VARIABLE_BYTES)
        values = np.asarray(data[()])
        # MATLAB stores columns first, so HDF5 sees the axes reversed.
        values = (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
        return text_rows(values) if kind == "char" else values

    def cells() -> list[Variable]:
        return [_stored(path, name, data.file[reference]) for reference in unpack().ravel()]

    shape = (data.shape or ())[::-1]
    if h5py.check_ref_dtype(data.dtype):
        return Variable(path, name, shape, tuple, NOT_PLAIN, cells)
    numeric = data.dtype.kind in "iufc" or data.dtype.names == ("real", "imag")
    return Variable(path, name, shape, unpack, _fault(kind) if numeric else NOT_PLAIN)
