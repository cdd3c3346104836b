"""The variables of an `.npz` or `.mat` file. Only those asked for are unpacked."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import words
from cf_jax.files.formats.source import MAX_VARIABLE_ENTRIES, TooLargeError, opening
from cf_jax.limits import MAX_APS

FILE_KIND = "an .npy, .npz or .mat file"
NOT_PLAIN = "must be a plain array of numbers, not text, truth values, cells or pickled objects"
_words = functools.lru_cache(2**17)(words)


def text_rows(codes: np.ndarray) -> np.ndarray:
    """MATLAB's matrix of character codes as a string for each row."""
    rows = (
        row.astype("<u4").tobytes().decode("utf-32-le", "surrogatepass")
        for row in codes[: MAX_APS + 1]
    )
    return np.array([row.encode("utf-16", "surrogatepass").decode("utf-16") for row in rows])


@dataclass(frozen=True, eq=False)
class Variable:
    """An array that is not unpacked until `load` is called. `shape` is as its author saw it.

    Attributes:
        name: `results.beta` for a field of a struct.
        fault: Why it cannot be read as numbers, if it cannot.
        inside: Lists a struct's fields by name, or a cell array's cells in order.
        cells: How many cells were joined along its last axis, or 0.
        most: The most values that are loaded.
        axes: What each axis runs over, once they have been put in our own order.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    unpack: Callable[[], Any] = tuple
    fault: str = ""
    inside: "Callable[[], dict[str, Variable] | list[Variable]] | None" = None
    cells: int = 0
    most: int = MAX_VARIABLE_ENTRIES
    axes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.shape)) or 'one value'})"

    @property
    def numeric(self) -> bool:
        return not self.fault

    @property
    def is_scalar(self) -> bool:
        """Whether it is one number, or one in each cell."""
        return self.numeric and math.prod(self.shape) == (self.cells or 1)

    @property
    def struct(self) -> tuple[str, ...]:
        """The structs around it, outermost first."""
        return tuple(self.name.split(".")[:-1])

    @property
    def field(self) -> str:
        return self.name.rpartition(".")[2]

    def is_called(self, *names: str) -> bool:
        """Whether it has one of these names, whatever the letter case and underscores."""
        return not {_words(self.name), _words(self.field)}.isdisjoint(map(_words, names))

    def load(self) -> np.ndarray:
        if math.prod(self.shape) > self.most:
            raise TooLargeError(f"{self.path}: {self} is past the limit of {self.most:,} values")
        with opening(self.path, FILE_KIND), np.errstate(all="ignore"):
            return np.asarray(self.unpack())

    def check_numeric(self) -> None:
        if self.fault:
            raise InputError(f"{self.path}: {self.name} {self.fault}")

    def numbers(self) -> np.ndarray:
        """The values as float64 or complex128, or as float32 if only a map may have so many."""
        self.check_numeric()
        if not (values := self.load()).size:
            raise InputError(f"{self.path}: {self.name} is empty")
        with opening(self.path, FILE_KIND), np.errstate(all="ignore"):
            real = float if values.size <= MAX_VARIABLE_ENTRIES else np.float32
            return values.astype(complex if values.dtype.kind == "c" else real, copy=False)


@dataclass(frozen=True)
class Workspace:
    """A file's variables. `matlab` says that its author counts from 1, and `bare` that it is
    one array with no name.

    Of variables with one name, those nearest to the struct `home` hide the others.
    """

    path: Path
    variables: list[Variable]
    matlab: bool
    bare: bool = False
    home: tuple[str, ...] = ()

    def __str__(self) -> str:
        # What could be gains comes first, in case the list is cut.
        ranked = sorted(self.variables, key=lambda v: sum(size > 1 for size in v.shape) < 2)
        more = f", and {len(ranked) - 100:,} more" if len(ranked) > 100 else ""
        return (", ".join(map(str, ranked[:100])) or "nothing") + more

    def find(self, *names: str) -> list[Variable]:
        """The nearest variables with these names, in the names' order and exact spellings first."""

        def distance(variable: Variable) -> tuple[int, int]:
            pairs = zip(variable.struct, self.home, strict=False)
            shared = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
            return -shared, len(variable.struct)

        found = []
        for name in names:
            alike = [variable for variable in self.variables if variable.is_called(name)]
            found += sorted(alike, key=lambda variable: name not in (variable.name, variable.field))
        least = min(map(distance, found), default=None)
        return [variable for variable in found if distance(variable) == least]

    def scalar(self, name: str) -> float | None:
        """The one number that is called exactly `name`, if there is one. `k` is not `K`."""
        values = {
            value
            for found in self.find(name)
            if found.field == name and found.is_scalar
            for value in np.real(found.numbers()).ravel().tolist()
        }
        return values.pop() if len(values) == 1 else None

    def at(self, variable: Variable, *index: int) -> str:
        """An entry as its author would write it."""
        counts = [str(count + self.matlab) for count in index]
        if variable.axes:
            pairs = zip(variable.axes, counts, variable.shape, strict=True)
            place = [f"{axis} {count}" for axis, count, size in pairs if size > 1]
            return ", ".join([str(self.path), variable.name, *place])
        cell = f" of setup {counts.pop()}" if variable.cells else ""
        place = f"({', '.join(counts)})" if self.matlab else f"[{', '.join(counts)}]"
        return f"{self.path}, {variable.name}{place}{cell}"
