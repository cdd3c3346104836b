"""NumPy's files, read in bounded memory whatever they claim. Nothing is unpickled. No JAX."""

import io
import math
import zipfile
from os import PathLike
from pathlib import Path
from typing import IO

import numpy as np

from cf_jax.errors import InputError

_HEADER_BYTES = 2**14


def read_npz(path: str | PathLike[str], most_bytes: int) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file by name, if they take at most `most_bytes` together."""
    arrays, room = {}, most_bytes
    too_large = InputError(f"{path} is past the limit of {most_bytes / 2**20:,.4g} MB, unpacked")
    try:
        if Path(path).stat().st_size > 2 * most_bytes + 2**20:
            raise too_large
        with zipfile.ZipFile(path) as archive:
            for item in archive.infolist():
                with open_member(path, archive, item) as member:
                    shape, dtype = read_header(member)
                    if (room := room - size_of(shape, dtype)) < 0:
                        raise too_large
                    arrays[item.filename.removesuffix(".npy")] = read_array(member)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except Exception as error:  # zipfile, zlib and NumPy's parser raise a dozen kinds.
        why = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path} is damaged or is not an .npz file ({why})") from error
    return arrays


def open_member(path: object, archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> IO[bytes]:
    """A member whose `read(n)` unpacks no more than n bytes. Never call `read()` on it."""
    if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks a block of these whole, and a few hundred bytes can hold gigabytes.
        raise InputError(
            f"{path} is packed with bzip2, LZMA or the like, whose size cannot be checked; "
            "open it in the program that it is for, and save it again"
        )
    return archive.open(item)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that an `.npy` stream declares."""
    start = io.BytesIO(stream.read(_HEADER_BYTES))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    if min(shape, default=0) < 0:
        raise ValueError("a negative size")
    return shape, dtype


def size_of(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Bytes. An empty axis or an empty type cannot hide how long the other axes are."""
    return math.prod(max(size, 1) for size in shape) * max(dtype.itemsize, 1)


def read_array(stream: IO[bytes]) -> np.ndarray:
    """The array of an `.npy` stream whose header has been checked."""
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    # Reaching a member's end is what makes zipfile compare its checksum.
    if stream.read(1):
        raise ValueError("there is more data than its header declares")
    if array.dtype.kind == "U":  # NumPy would hand Python codes that are no characters.
        array.tobytes().decode("utf-32-be" if array.dtype.str[0] == ">" else "utf-32-le")
    return array
