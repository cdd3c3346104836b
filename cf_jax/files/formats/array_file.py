"""Opening an `.npz` or `.mat` file of any version."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats import matlab
from cf_jax.files.formats.source import (
    MAX_VARIABLE_BYTES,
    MAX_WORKSPACE_BYTES,
    check_bytes,
    kind_of,
    notice,
    opening,
)
from cf_jax.files.formats.variables import FILE_KIND, NOT_PLAIN, Variable, Workspace


@contextmanager
def open_workspace(path: Path) -> Iterator[Workspace]:
    with ExitStack() as stack:
        with opening(path, FILE_KIND):
            file = stack.enter_context(path.open("rb"))
            check_bytes(path, path.stat().st_size, MAX_WORKSPACE_BYTES)
            kind = kind_of(path, start := file.read(1024))
            file.seek(0)
            if kind == "zip":
                found = _npz(path, stack.enter_context(zipfile.ZipFile(file)))
            elif kind == "hdf5":
                import h5py

                found = matlab.version_73(path, stack.enter_context(h5py.File(file)))
            elif kind == "mat" or start[125:128] in (b"\x01IM", b"\x00MI"):
                found = matlab.version_5(path, file)
            elif 0 in start[:4] and path.suffix.lower() == ".mat":
                found = matlab.version_4(path, file)  # Version 4 has no signature.
            elif start.startswith(b"# Created by Octave"):
                raise InputError(f"{path} is in Octave's text format; save it with save -v7")
            else:
                raise InputError(f"{path} is not {FILE_KIND}; tables go to --aps, --ues or --gains")
            variables = list(found)
        if kind == "hdf5" and not start.startswith(b"MATLAB"):
            notice(f"{path} is plain HDF5; read it as MATLAB 7.3, which reverses the axes")
        yield Workspace(path, variables, matlab=kind != "zip")


def _npz(path: Path, archive: zipfile.ZipFile) -> Iterator[Variable]:
    def unpack(item: zipfile.ZipInfo, size: int) -> np.ndarray:
        check_bytes(f"{path}: {item.filename}, once unpacked,", size, MAX_VARIABLE_BYTES)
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
        fault = "" if dtype.kind in "iufc" else NOT_PLAIN
        yield Variable(path, item.filename[:-4], shape, load, fault)


def _refuse_pickle(path: Path, name: str) -> None:
    raise InputError(f"{path}: {name} is pickled, and is never opened; save it as a plain array")
