"""Opening a user's file: what kind it is, and whether it is small enough."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cf_jax.errors import InputError

MB = 2**20
MAX_TABLE_BYTES = 32 * MB
MAX_TABLE_ROWS = 100_000
MAX_TABLE_COLUMNS = 2**14
MAX_TABLE_CELLS = 2**22
MAX_WORKSPACE_BYTES = 1024 * MB
MAX_VARIABLE_ENTRIES = 2**24
MAX_VARIABLE_BYTES = 16 * MAX_VARIABLE_ENTRIES + 4096
# A survey or a radio map, which is read as numbers alone.
MAX_MAP_BYTES = 4096 * MB
MAX_MAP_POINTS = 2**23
MAX_MAP_ENTRIES = 2**27
MAX_SETUPS = 10_000
MAX_NESTED = 50_000

_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x89HDF": "hdf5",
    b"MATLAB 5.0 MAT": "mat",
    b"\x93NUMPY": "npy",
}
NETCDF = "NetCDF, which is not read; convert it with xarray.open_dataset and numpy.save"
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or a workbook with a password; save it as .xlsx",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\(\xb5/\xfd": "an archive; unpack it first",
    rb"%PDF": "a PDF; save the table as CSV or .xlsx",
    rb"\x80[\x04\x05]\x95": "a pickle, which is never opened; use numpy.savez",
    rb"CDF[\x01\x02\x05]": NETCDF,
    rb"PAR1\x15": "Parquet, which is not read; convert it with pandas.read_parquet and to_csv",
    rb"ARROW1\0": "Feather, which is not read; convert it with pandas.read_feather and to_csv",
    rb"SQLite format|\0\0'\n\0": "a database or a shapefile; export the table as CSV",
    rb"II\*\0|MM\0\*|\x89PNG": "a picture or a raster; numpy.save its values",
}


def kind_of(path: Path, start: bytes) -> str:
    """`zip`, `hdf5`, `mat`, `npy` or `other`, by the first bytes: extensions are often wrong."""
    if not start:
        raise InputError(f"{path} is empty")
    for signature, what in _UNREADABLE.items():
        if re.match(signature, start):
            raise InputError(f"{path} is {what}")
    if start.startswith(b"\x89HDF", 512):  # MAT 7.3 is HDF5 after MATLAB's own header.
        return "hdf5"
    other = "mat" if start[124:128] in (b"\0\x01IM", b"\x01\0MI") else "other"
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), other)


class TooLargeError(InputError):
    """A file is past a limit that a survey does not have."""


def check_bytes(what: object, size: int, most: int) -> None:
    if size > most:
        raise TooLargeError(f"{what} is past the limit of {most // MB:,} MB")


def check_table_size(what: object, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """`rows` leaves out empty ones, each of which counts as a cell."""
    for count, most, unit in (
        (rows, MAX_TABLE_ROWS, "rows"),
        (columns, MAX_TABLE_COLUMNS, "columns"),
        (cells, MAX_TABLE_CELLS, "cells"),
    ):
        if count > most:
            raise TooLargeError(f"{what} is past the limit of {most:,} {unit}")


def check_map_size(what: object, points: int, values: int) -> None:
    if points > MAX_MAP_POINTS or values > MAX_MAP_ENTRIES:
        raise InputError(
            f"{what} is past the limit of {MAX_MAP_POINTS:,} points or {MAX_MAP_ENTRIES:,} values"
        )


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Name the file in the errors of checks that know nothing of files."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None


@contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a missing or damaged file makes a library raise into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a file") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:
        why = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path} is damaged or is not {kind} ({why})") from error


def notice(message: str) -> None:
    """Tell the user what was assumed or left out."""
    warnings.warn(message, stacklevel=2)
