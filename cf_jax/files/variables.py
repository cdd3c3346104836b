"""The variables of an `.npz` or `.mat` file. Only those asked for are unpacked."""

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.cells import words
from cf_jax.files.options import notice
from cf_jax.files.source import (
    MAX_VARIABLE_ENTRIES,
    MAX_WORKSPACE_BYTES,
    check_bytes,
    kind_of,
    opening,
)

_KIND = "an .npz or .mat file"
_MAX_VARIABLE_BYTES = 16 * MAX_VARIABLE_ENTRIES + 4096
_NOT_NUMBERS = {"cell", "struct", "object", "char", "function", "function_handle", "opaque"}
_MAT_HEADER_BYTES = 128


@dataclass(frozen=True)
class Variable:
    """An array that is not unpacked until `load` is called. `shape` is as its author saw it."""

    path: Path
    name: str
    shape: tuple[int, ...]
    numeric: bool
    unpack: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.shape)) or 'one value'})"

    def load(self) -> np.ndarray:
        if math.prod(self.shape) > MAX_VARIABLE_ENTRIES:
            raise InputError(
                f"{self.path}: {self} is past the limit of {MAX_VARIABLE_ENTRIES:,} values"
            )
        with opening(self.path, _KIND):
            return np.asarray(self.unpack())

    def check_numeric(self) -> None:
        if not self.numeric:
            raise InputError(
                f"{self.path}: {self.name} must be a plain array of numbers, "
                "not text, truth values, cells or pickled objects"
            )

    def numbers(self) -> np.ndarray:
        """The values as float64 or complex128."""
        self.check_numeric()
        if not (values := self.load()).size:
            raise InputError(f"{self.path}: {self.name} is empty")
        with opening(self.path, _KIND), np.errstate(all="ignore"):
            return values.astype(complex if values.dtype.kind == "c" else float)


@dataclass(frozen=True)
class Workspace:
    """A file's variables by name. `matlab` says that its author counts from 1."""

    path: Path
    variables: dict[str, Variable]
    matlab: bool

    def __str__(self) -> str:
        shown = ", ".join(map(str, list(self.variables.values())[:6])) or "nothing"
        return shown + (", ..." if len(self.variables) > 6 else "")

    def find(self, *names: str) -> list[Variable]:
        """The variables with these names, whatever their letter case and underscores."""
        alike = {words(name): variable for name, variable in self.variables.items()}
        found = (self.variables.get(name, alike.get(words(name))) for name in names)
        return [variable for variable in found if variable]

    def scalar(self, name: str) -> float | None:
        found = self.variables.get(name)
        if found and found.numeric and set(found.shape) <= {1}:
            return found.numbers().item().real
        return None

    def at(self, variable: Variable, *index: int) -> str:
        """An entry as its author would write it."""
        place = ", ".join(str(count + self.matlab) for count in index)
        return f"{self.path}, {variable.name}" + (f"({place})" if self.matlab else f"[{place}]")


@contextmanager
def open_workspace(path: Path) -> Iterator[Workspace]:
    with ExitStack() as stack:
        with opening(path, _KIND):
            file = stack.enter_context(path.open("rb"))
            check_bytes(path, path.stat().st_size, MAX_WORKSPACE_BYTES)
            kind = kind_of(path, start := file.read(1024))
            file.seek(0)
            if kind == "zip":
                found = _npz(path, stack.enter_context(zipfile.ZipFile(file)))
            elif kind == "hdf5":
                import h5py

                found = _mat73(path, stack.enter_context(h5py.File(file)))
            elif kind == "mat" or start[125:128] in (b"\x01IM", b"\x00MI"):
                found = _mat5(path, file)
            elif 0 in start[:4] and path.suffix.lower() == ".mat":
                found = _listed(path, file)  # Version 4 has no signature, and no compression.
            elif start.startswith(b"# Created by Octave"):
                raise InputError(f"{path} is in Octave's text format; save it with save -v7")
            else:
                raise InputError(f"{path} is not {_KIND}; tables go to --aps, --ues or --gains")
            variables = {variable.name: variable for variable in found}
        if kind == "hdf5" and not start.startswith(b"MATLAB"):
            notice(f"{path} is plain HDF5; read it as MATLAB 7.3, which reverses the axes")
        yield Workspace(path, variables, matlab=kind != "zip")


def _npz(path: Path, archive: zipfile.ZipFile) -> Iterator[Variable]:
    def unpack(item: zipfile.ZipInfo, size: int) -> np.ndarray:
        check_bytes(f"{path}: {item.filename}, once unpacked,", size, _MAX_VARIABLE_BYTES)
        with archive.open(item) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    if "[Content_Types].xml" in archive.namelist():
        raise InputError(f"{path} is a workbook; tables go to --aps, --ues or --gains")
    for item in archive.infolist():
        if not item.filename.endswith(".npy"):
            continue
        with archive.open(item) as member:
            header = io.BytesIO(member.read(2**14))
        if np.lib.format.read_magic(header) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(header)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(header)
        load = partial(unpack, item, math.prod(shape) * dtype.itemsize)
        if dtype.hasobject:
            load = partial(_refuse_pickle, path, item.filename[:-4])
        yield Variable(path, item.filename[:-4], shape, dtype.kind in "iufc", load)


def _refuse_pickle(path: Path, name: str) -> None:
    raise InputError(f"{path}: {name} is pickled, and is never opened; save it as a plain array")


def _mat5(path: Path, file: BinaryIO) -> Iterator[Variable]:
    from scipy.io.matlab import varmats_from_mat

    for _, part in varmats_from_mat(file):
        # SciPy cannot list MATLAB's objects, such as strings and tables. None is a network.
        with suppress(TypeError):
            yield from _listed(path, part)


def _listed(path: Path, file: BinaryIO) -> Iterator[Variable]:
    from scipy.io import loadmat, whosmat

    def unpack(name: str) -> np.ndarray:
        if isinstance(file, io.BytesIO):
            _check_inflated(f"{path}: {name}, once unpacked,", file.getvalue())
        with warnings.catch_warnings():
            # Newer versions announce a change in the type of sparse matrices; either will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            values: Any = loadmat(file, variable_names=[name])[name]
        return values.toarray() if hasattr(values, "toarray") else values

    for name, shape, kind in whosmat(file):
        if not name.startswith("__"):
            numeric = kind not in _NOT_NUMBERS and kind != "logical"
            yield Variable(path, name, shape, numeric, partial(unpack, name))


def _check_inflated(what: str, part: bytes) -> None:
    """A cell array's shape says nothing of its size, so measure one compressed variable."""
    tag, body = part[_MAT_HEADER_BYTES : _MAT_HEADER_BYTES + 4], part[_MAT_HEADER_BYTES + 8 :]
    if tag.strip(b"\0") == b"\x0f":
        stream, size = zlib.decompressobj(), 0
        for start in range(0, len(body), 2**14):
            size += len(stream.decompress(body[start : start + 2**14]))
            check_bytes(what, size, _MAX_VARIABLE_BYTES)


def _mat73(path: Path, file: Any) -> Iterator[Variable]:
    import h5py

    def unpack(data: Any) -> np.ndarray:
        size = max(data.size, math.prod(data.chunks or ())) * data.dtype.itemsize
        check_bytes(f"{path}: {data.name[1:]}, once unpacked,", size, _MAX_VARIABLE_BYTES)
        if data.attrs.get("MATLAB_empty"):
            return np.empty(0)
        values = np.asarray(data[()])
        # MATLAB stores columns first, so HDF5 sees the axes reversed.
        return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T

    for name in file:
        # A link may lead to any other file on the machine.
        if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
            continue
        data = file[name]
        if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
            yield Variable(path, name, (), False, tuple)
            continue
        kind = np.asarray(data.attrs.get("MATLAB_class", "")).astype(str).item()
        numeric = data.dtype.kind in "iufc" or data.dtype.names == ("real", "imag")
        numeric = numeric and kind not in _NOT_NUMBERS and kind != "logical"
        yield Variable(path, name, (data.shape or ())[::-1], numeric, partial(unpack, data))
