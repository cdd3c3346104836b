"""Listing the variables of MATLAB's formats, and what their structs and cell arrays hold."""

import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cf_jax.files.formats.source import MAX_VARIABLE_BYTES, check_bytes
from cf_jax.files.formats.variables import NOT_PLAIN, Variable

_CONTAINERS = {"cell", "struct"}
# Plain HDF5 names no class. A string or a table is stored as integers, under its own class.
_NUMBERS = re.compile(r"double|single|u?int\d+|sparse|")
_HEADER_BYTES = 128


def version_4(path: Path, file: BinaryIO) -> Iterator[Variable]:
    """The variables of MAT 4, which has no compression, structs or cells."""
    for name, shape, kind in _listed(file):
        yield Variable(path, name, shape, partial(_load, file, name), _fault(kind))


def version_5(path: Path, file: BinaryIO) -> Iterator[Variable]:
    """The variables of MAT 5 to 7, where a struct can only be unpacked whole."""
    from scipy.io.matlab import varmats_from_mat

    held = 0

    def unpack(name: str, part: io.BytesIO) -> np.ndarray:
        check_bytes(f"{path}: {name}, once unpacked,", _unpacked_size(part), MAX_VARIABLE_BYTES)
        return _load(part, name)

    def inside(name: str, part: io.BytesIO) -> dict[str, Variable] | list[Variable]:
        # What is opened stays in memory, so all structs and cell arrays share one limit.
        nonlocal held
        total = held + _unpacked_size(part)
        what = "once unpacked with the others" if held else "once unpacked"
        check_bytes(f"{path}: {name}, {what},", total, MAX_VARIABLE_BYTES)
        held = total
        return _members(path, name, _load(part, name))

    for _, part in varmats_from_mat(file):
        # SciPy cannot list MATLAB's objects, such as strings and tables. None is a network.
        with suppress(TypeError):
            for name, shape, kind in _listed(part):
                members = partial(inside, name, part) if kind in _CONTAINERS else None
                yield Variable(
                    path, name, shape, partial(unpack, name, part), _fault(kind), members
                )


def _fault(kind: str) -> str:
    return "" if _NUMBERS.fullmatch(kind) else NOT_PLAIN


def _listed(file: BinaryIO) -> list[tuple[str, tuple[int, ...], str]]:
    from scipy.io import whosmat

    return [entry for entry in whosmat(file) if not entry[0].startswith("__")]


def _load(file: BinaryIO, name: str) -> np.ndarray:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        # Newer versions announce a change in the type of sparse matrices; either will do.
        warnings.simplefilter("ignore", DeprecationWarning)
        return _dense(loadmat(file, variable_names=[name])[name])


def _dense(values: Any) -> np.ndarray:
    return values.toarray() if hasattr(values, "toarray") else values


def _unpacked_size(part: io.BytesIO) -> int:
    """A cell array's shape says nothing of its size, so measure it, up to just past the limit."""
    data = part.getbuffer()[_HEADER_BYTES:]
    if bytes(data[:4]).strip(b"\0") != b"\x0f":  # The tag of a compressed variable.
        return len(data)
    stream, size = zlib.decompressobj(), 0
    for start in range(8, len(data), 2**14):
        if (
            size := size + len(stream.decompress(data[start : start + 2**14]))
        ) > MAX_VARIABLE_BYTES:
            break
    return size


def _members(path: Path, name: str, values: np.ndarray) -> dict[str, Variable] | list[Variable]:
    """What a loaded struct or cell array holds. A field has a cell for each struct of an array."""
    if fields := values.dtype.names:
        return {field: _loaded(path, f"{name}.{field}", values[field]) for field in fields}
    return [_loaded(path, name, cell) for cell in values.ravel()]


def _loaded(path: Path, name: str, values: Any) -> Variable:
    # MATLAB's objects and functions arrive as subclasses of `ndarray`.
    if type(values) is not np.ndarray and not hasattr(values, "toarray"):
        return Variable(path, name, (), fault=NOT_PLAIN)
    fault = "" if values.dtype.kind in "iufc" else NOT_PLAIN
    members = partial(_members, path, name, values) if values.dtype.hasobject else None
    return Variable(path, name, values.shape, partial(_dense, values), fault, members)


def version_73(path: Path, file: Any) -> list[Variable]:
    """The variables of MAT 7.3, which is HDF5."""
    return list(_fields(path, "", file).values())


def _fields(path: Path, prefix: str, group: Any) -> dict[str, Variable]:
    import h5py

    return {
        field: _stored(path, prefix + field, group[field])
        for field in group
        # A link may lead to any other file on the machine.
        if not field.startswith("#") and isinstance(group.get(field, getlink=True), h5py.HardLink)
    }


def _stored(path: Path, name: str, data: Any) -> Variable:
    import h5py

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
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
        return values

    def cells() -> list[Variable]:
        return [_stored(path, name, data.file[reference]) for reference in unpack().ravel()]

    shape = (data.shape or ())[::-1]
    if h5py.check_ref_dtype(data.dtype):
        return Variable(path, name, shape, tuple, NOT_PLAIN, cells)
    numeric = data.dtype.kind in "iufc" or data.dtype.names == ("real", "imag")
    return Variable(path, name, shape, unpack, _fault(kind) if numeric else NOT_PLAIN)
