"""MAT 4 to 7, as MathWorks' "MAT-File Format" lays them out.

SciPy's reader trusts a file's tags, sizes and indices, so one wrong bit can crash the process.
Here each is checked against the bytes that are there, and only what is asked for is unpacked.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_NESTED, MAX_VARIABLE_BYTES, check_bytes
from cf_jax.files.formats.variables import NOT_PLAIN, Variable, text_rows

# The tags of data elements, and the classes of arrays.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 14: "u1", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17
_LOGICAL, _COMPLEX = 0x200, 0x800
_Elements = Iterator[tuple[int, np.ndarray]]


def version_4(path: Path, file: BinaryIO) -> Iterator[Variable]:
    """The variables of MAT 4, which has no compression, structs or cells."""

    def unpack(at: int, dtype: np.dtype, shape: tuple[int, ...], form: int) -> np.ndarray:
        file.seek(at)
        values = np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype)
        real, *imaginary = np.moveaxis(values.reshape(shape, order="F"), -1, 0)
        if form == 2:  # Rows of (row, column, value), counting from 1; the last is the size.
            row, column = real[:-1, :2].T.astype(int) - 1
            entries = real[:-1, 2] + 1j * real[:-1, 3] if real.shape[1] > 3 else real[:-1, 2]
            return _dense(tuple(map(int, real[-1, :2])), row, column, entries)
        return text_rows(real) if form else real + 1j * imaginary[0] if imaginary else real

    at, end = 0, file.seek(0, 2)
    while file.seek(at) < end:
        order = "<" if not any((head := file.read(20))[1:4]) else ">"
        kind, rows, columns, is_complex, length = struct.unpack(order + "5I", head)
        dtype = np.dtype(order + ("f8", "f4", "i4", "i2", "u2", "u1")[kind // 10 % 10])
        start, stored, form = at + 20 + length, (rows, columns, 1 + bool(is_complex)), kind % 10
        if (at := start + math.prod(stored) * dtype.itemsize) > end or length > 4096 or form > 2:
            raise ValueError("a variable is cut short")
        name, load = _name(file.read(length)), partial(unpack, start, dtype, stored, form)
        variable = Variable(path, name, (rows, columns), load, NOT_PLAIN if form == 1 else "")
        yield Variable(path, name, variable.load().shape, load) if form == 2 else variable


def version_5(path: Path, file: BinaryIO) -> Iterator[Variable]:
    """The variables of MAT 5 to 7, where a struct can only be unpacked whole."""
    order, held = "<" if file.read(128)[126:] == b"IM" else ">", 0

    def whole(read: Callable[[int], memoryview], size: int, name: str, kept: bool) -> memoryview:
        # What is opened stays in memory, so all structs and cell arrays share one limit.
        nonlocal held
        what = "once unpacked with the others" if kept and held else "once unpacked"
        check_bytes(f"{path}: {name}, {what},", size + held * kept, MAX_VARIABLE_BYTES)
        held += size * kept
        # Asking for a byte too many makes zlib compare its checksum.
        if len(data := read(size + 9)[8:]) > size:
            raise ValueError(f"{name} is longer than it says")
        return data

    at, end = 128, file.seek(0, 2)
    while file.seek(at) < end:
        kind, count = struct.unpack(order + "II", file.read(8))
        read = partial(_read, file, at, count, kind == _COMPRESSED)
        if (at := at + 8 + count) > end:
            raise ValueError("a variable is cut short")
        kind, size = struct.unpack_from(order + "II", head := read(1024))
        if kind != _MATRIX:
            raise ValueError(f"a variable has the unknown tag {kind}")
        if (variable := _array(path, "", order, head[8:], partial(whole, read, size))).name:
            yield variable


def _read(file: BinaryIO, at: int, count: int, compressed: bool, most: int) -> memoryview:
    """Up to `most` bytes of the variable at `at`, from its tag on."""
    file.seek(at + 8 * compressed)
    if not compressed:
        return memoryview(file.read(min(most, 8 + count)))
    stream, data = zlib.decompressobj(), bytearray()
    while count and len(data) < most and not stream.eof:
        count -= (step := min(count, 2**14))
        data += stream.decompress(file.read(step), most - len(data))
    return memoryview(data)


def _elements(order: str, data: memoryview) -> _Elements:
    """Each tag with its values. One of up to four bytes shares a word with its tag."""
    at = 0
    while at < len(data):
        kind, count = struct.unpack_from(order + "II", data, at)
        start, at = at + 8, at + 8 + count + -count % 8
        if kind >> 16:
            kind, count, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
        if kind not in _TYPES or start + count > min(at, len(data)):
            raise ValueError(f"an element with tag {kind} and {count} bytes does not fit")
        yield kind, np.frombuffer(data[start : start + count], order + _TYPES[kind])
    raise ValueError("an array is cut short")


def _array(
    path: Path, name: str, order: str, head: memoryview, whole: Callable[[str, bool], memoryview]
) -> Variable:
    """The array that starts with `head`. `whole(name, kept)` gives all of its bytes."""
    if not len(head):
        return Variable(path, name, (0, 0))
    flags, sizes, label = (values for _, values in itertools.islice(_elements(order, head), 3))
    if (kind := int(flags[0]) & 0xFF) == _OPAQUE:  # A string or a table: its name, and no size.
        return Variable(path, name or _name(sizes.tobytes()), (), fault=NOT_PLAIN)
    name, shape = name or _name(label.tobytes()), tuple(map(int, sizes[:33]))
    if not 2 <= len(shape) <= 32 or min(shape) < 0:
        raise ValueError(f"{name} has no possible size")

    def body(kept: bool) -> _Elements:
        return itertools.islice(_elements(order, whole(name, kept)), 3, None)

    def unpack() -> np.ndarray:
        return _values(body(False), kind, shape, bool(int(flags[0]) & _COMPLEX))

    def inside() -> dict[str, Variable] | list[Variable]:
        return _members(path, name, order, shape, body(True), kind == _STRUCT)

    if kind in (_CELL, _STRUCT):
        return Variable(path, name, shape, tuple, NOT_PLAIN, inside)
    if _SPARSE <= kind <= _LAST_NUMERIC and not int(flags[0]) & _LOGICAL:
        return Variable(path, name, shape, unpack)
    return Variable(path, name, shape, unpack if kind == _CHAR else tuple, NOT_PLAIN)


def _values(body: _Elements, kind: int, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    index = [next(body)[1] for _ in range(2 * (kind == _SPARSE))]
    tag, values = next(body)
    if kind == _CHAR:
        if tag == _UTF8:
            values = np.frombuffer(
                values.tobytes().decode(errors="replace").encode("utf-32-le"), "<u4"
            )
        return text_rows(values.reshape(shape[0] if values.size else 1, -1, order="F"))
    values = values + 1j * next(body)[1] if is_complex else values
    if not index:
        return values.reshape(shape, order="F")
    rows, starts = index[0], index[1].astype(int)
    if len(starts) != shape[1] + 1 or starts[0] or starts.max() > len(rows):
        raise ValueError("a sparse matrix has impossible columns")
    columns = np.repeat(np.arange(shape[1]), np.diff(starts))
    return _dense(shape, rows[: len(columns)], columns, values[: len(columns)])


def _dense(
    shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    if math.prod(shape) * 16 > MAX_VARIABLE_BYTES:
        raise ValueError(f"a sparse matrix claims the size {shape}")
    dense = np.zeros(shape, np.result_type(values, float))
    dense.put(np.ravel_multi_index((rows, columns), shape), values)
    return dense


def _members(
    path: Path, name: str, order: str, shape: tuple[int, ...], body: _Elements, is_struct: bool
) -> dict[str, Variable] | list[Variable]:
    """A cell array's cells, or a struct's fields, each with a cell for each struct of an array."""
    labels = np.zeros((1, 0))
    if is_struct:
        width = max(int(next(body)[1][0]), 1)
        labels = next(body)[1].reshape(-1, width)
    if (count := math.prod(shape) * len(labels)) > MAX_NESTED:
        raise InputError(f"{path}: {name} is past the limit of {MAX_NESTED:,} fields and cells")
    stored = [next(body)[1].data for _ in range(count)]
    places = np.arange(count).reshape((len(labels), *shape), order="F")

    def cells(name: str, place: np.ndarray) -> list[Variable]:
        parts = (stored[index] for index in place.ravel())
        return [_array(path, name, order, part, lambda *_, part=part: part) for part in parts]

    if not is_struct:
        return cells(name, places[0])
    fields = {}
    for label, place in zip(labels, places, strict=True):
        full = f"{name}.{_name(label.tobytes())}"
        several = Variable(path, full, shape, tuple, NOT_PLAIN, partial(cells, full, place))
        fields[full] = several if place.size > 1 else cells(full, place)[0]
    return fields


def _name(label: bytes) -> str:
    return "".join(filter(str.isprintable, label.split(b"\0")[0][:256].decode("latin-1")))
