"""From bytes to tables and variables. A new file format is one more branch here."""

import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from cf_jax import npz
from cf_jax.errors import InputError
from cf_jax.files.formats import exports, hdf5, large, matlab, source
from cf_jax.files.formats.cells import StoredNumber, is_number, quoted, words
from cf_jax.files.formats.headings import KIND_WORDS
from cf_jax.files.formats.source import check_bytes, check_table_size, kind_of, notice, opening
from cf_jax.files.formats.table import PREAMBLE_ROWS, Row, Table
from cf_jax.files.formats.text import text_table
from cf_jax.files.formats.variables import FILE_KIND, NOT_PLAIN, Variable, Workspace
from cf_jax.files.formats.workbook import sheet_tables

_TITLES = KIND_WORDS | {"gain": "gain|channel|pathloss|link"}
_ARRAY_ROWS = 1000


def _split_name(path: Path) -> tuple[Path, str | None]:
    """A file, and the sheet or variable that is named after a colon."""
    match = re.fullmatch(r"(.*\.(?:xls[xm]|mat|npz)):(.+)", str(path), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match else (path, None)


def _holds_arrays(path: Path) -> bool:
    """Whether `path` is a NumPy or MATLAB file."""
    with opening(path, "a table"), path.open("rb") as file:
        start = file.read(1024)
    is_npz = re.match(rb"(?s)PK\x03\x04.{26}[ -~]{1,200}\.npy", start)
    return kind_of(path, start) in ("npy", "mat", "hdf5") or bool(is_npz)


def open_table(
    path: Path,
    kind: str,
    encoding: str | None,
    from_array: Callable[[Workspace, Variable], Table],
    any_array: bool = False,
    is_map: bool = False,
) -> Table:
    """The table of `kind` (`ap`, `ue` or `gain`) in `path`, which may end in `.xlsx:SHEET`.

    `from_array` makes it from an `.npy` file, from the variable that `.mat:NAME` or `.npz:NAME`
    names, or with `any_array` from a workspace's only matrix. With `is_map` it may have a tail.
    """
    path, title = _split_name(path)
    if _holds_arrays(path):
        with open_workspace(path, is_map) as space:
            if any_array or title or space.bare:
                return from_array(space, _only_array(space, kind, title))
        raise InputError(f"{path} is a MATLAB or NumPy file, not a table; give it to --network")
    with opening(path, "a table"), path.open("rb") as file:
        data = file.read(source.MAX_TABLE_BYTES + 1)
    is_text = kind_of(path, data) != "zip"
    cut = is_map and is_text and not exports.is_markup(data[:1000].decode("utf-8-sig", "ignore"))
    if cut and (table := large.first_rows(path, data, encoding)):
        return table
    check_bytes(path, len(data), source.MAX_TABLE_BYTES)
    if is_text:
        return text_table(path, data, encoding, kind)
    sheets = sheet_tables(path, data)
    if not sheets:
        raise InputError(f"{path} is empty")
    titles = _likely(sheets, kind)
    if title is not None:
        titles = [name for name in sheets if name.casefold() == title.casefold()]
    if len(titles) != 1:
        problem = "has several tables" if titles else f"has no table on a sheet {title!r}"
        listed = ", ".join(map(quoted, (titles or list(sheets))[:8]))
        raise InputError(f"{path} {problem}; choose from {listed} with --{kind}s {path}:SHEET")
    return sheets[titles[0]]


def _likely(sheets: dict[str, Table], kind: str) -> list[str]:
    """The titles left by a run of tests, each skipped if it would leave none."""

    def most_numbers(title: str) -> int:
        return max(sum(map(is_number, row.cells)) for row in sheets[title].rows[:PREAMBLE_ROWS])

    named = f"({_TITLES[kind]})s?(db|positions?|locations?|list)?"
    titles = list(sheets)
    for test in (
        lambda title: most_numbers(title) > 0,
        lambda title: re.fullmatch(named, words(title)),
        lambda title: most_numbers(title) > 1,
        lambda title: (sheets[title].coordinates_at() is None) == (kind == "gain"),
    ):
        titles = [title for title in titles if test(title)] or titles
    return titles


def _only_array(space: Workspace, kind: str, name: str | None) -> Variable:
    found = space.find(name) if name else space.variables
    found = [v for v in found if v.numeric and not v.is_scalar] or found
    if len(found) != 1:
        raise InputError(f"{space.path} has {space}; choose with --{kind}s {space.path}:NAME")
    return found[0]


def array_table(variable: Variable, values: np.ndarray, is_map: bool) -> Table:
    """A table with no header, of `values` that come from `variable`."""
    if values.ndim not in (1, 2):
        raise InputError(
            f"{variable.path}: {variable} is not a table; give it to --network, or name its axes, "
            "as in --gains-format axes=ap,y,x or, for a track, --ues-format axes=time,ue,xyz"
        )
    values = values.reshape(len(values), -1)
    cut = _ARRAY_ROWS if is_map and values.dtype.kind == "f" else len(values)
    first, rest = values[:cut], values[cut:]
    check_table_size(variable.path, rows=len(first), columns=first.shape[1], cells=first.size)
    cell = StoredNumber if values.dtype.kind == "f" else "{0.real}{0.imag:+}i".format
    cells = [[cell(v) if np.isfinite(v) else str(v) for v in row] for row in first.tolist()]
    tail = (lambda _, columns, *__: iter([rest[:, columns]])) if rest.size else None
    return Table(str(variable.path), list(itertools.starmap(Row, enumerate(cells, 1))), tail=tail)


@contextmanager
def open_workspace(path: Path, is_map: bool = False) -> Iterator[Workspace]:
    """The variables of an `.npy`, `.npz` or `.mat` file. A bare array is called `gain_db`."""
    most = source.MAX_MAP_ENTRIES if is_map else source.MAX_VARIABLE_ENTRIES
    with ExitStack() as stack:
        with opening(path, FILE_KIND):
            file = stack.enter_context(path.open("rb"))
            most_bytes = source.MAX_MAP_BYTES if is_map else source.MAX_WORKSPACE_BYTES
            check_bytes(path, path.stat().st_size, most_bytes)
            kind = kind_of(path, start := file.read(1024))
            file.seek(0)
            if kind == "npy":
                found = [_npy(path, "gain_db", lambda: nullcontext(file))]
            elif kind == "zip":
                found = _npz(path, stack.enter_context(zipfile.ZipFile(file)))
            elif kind == "hdf5":
                found = stack.enter_context(hdf5.version_73(path))
            elif kind == "mat":
                found = matlab.version_5(path, file)
            elif 0 in start[:4] and path.suffix.lower() == ".mat":
                found = matlab.version_4(path, file)  # Version 4 has no signature.
            elif start.startswith(b"# Created by Octave"):
                raise InputError(f"{path} is in Octave's text format; save it with save -v7")
            else:
                raise InputError(f"{path} is not {FILE_KIND}; tables go to --aps, --ues or --gains")
            found = itertools.islice(found, source.MAX_NESTED + 1)
            variables = [replace(variable, most=most) for variable in found]
        if len(variables) > source.MAX_NESTED:
            raise InputError(f"{path} is past the limit of {source.MAX_NESTED:,} variables")
        if kind == "hdf5" and not start.startswith(b"MATLAB"):
            notice(f"{path} is plain HDF5; read it as MATLAB 7.3, which reverses the axes")
        yield Workspace(path, variables, matlab=kind not in ("npy", "zip"), bare=kind == "npy")


def _npz(path: Path, archive: zipfile.ZipFile) -> Iterator[Variable]:
    if "[Content_Types].xml" in archive.namelist():
        raise InputError(f"{path} is a workbook; tables go to --aps, --ues or --gains")
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        raise InputError(f"{path} is PyTorch's pickle, which is never opened; use numpy.savez")
    for item in archive.infolist():
        if item.filename.endswith(".npy"):
            yield _npy(path, item.filename[:-4], partial(npz.open_member, path, archive, item))


def _npy(
    path: Path, name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]]
) -> Variable:
    with opened() as stream:
        shape, dtype = npz.read_header(stream)

    def unpack() -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{path}: {name} is pickled, and is never opened; save a plain array")
        # Whoever loads it has checked the number of values, but a text may be of any length.
        most = source.MAX_WORKSPACE_BYTES if dtype.kind in "iuf" else source.MAX_VARIABLE_BYTES
        check_bytes(f"{path}: {name}, once unpacked,", npz.size_of(shape, dtype), most)
        with opened() as stream:
            return npz.read_array(stream)

    return Variable(path, name, shape, unpack, "" if dtype.kind in "iufc" else NOT_PLAIN)
