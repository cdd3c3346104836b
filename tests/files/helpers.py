"""Files as users have them, made on the spot."""

import argparse
import re
import shlex
import warnings

import h5py
import numpy as np
import openpyxl
import pytest

from cf_jax import InputError, System
from cf_jax.cli import inputs
from cf_jax.files import read_setups

SYSTEM = System()


def write(name, content, encoding="utf-8"):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode(encoding))
    return name


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


def cell(values):
    cells = np.empty(len(values), object)
    for index, value in enumerate(values):
        cells[index] = value
    return cells


def mat73(name, **variables):
    """As MATLAB's `save -v7.3`: its own header, reversed axes, complex numbers as pairs."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            _store(file, key, value)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return name


def _store(group, key, value):
    """A dict is a struct, an array of objects a cell array, and one with fields a struct array."""
    if isinstance(value, dict):
        stored, kind = group.create_group(key), "struct"
        for field, member in value.items():
            _store(stored, field, member)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        stored, kind = group.create_dataset(key, data=codes[:, None]), "char"
    elif (value := np.atleast_2d(value).T).dtype.names:
        stored, kind = group.create_group(key), "struct"
        for field in value.dtype.names:
            _store(stored, field, value[field].T).attrs.clear()
    elif not value.size:
        stored, kind = group.create_dataset(key, data=np.uint64(value.shape)), "double"
        stored.attrs["MATLAB_empty"] = 1
    elif value.dtype == object:
        stored, kind = group.create_dataset(key, value.shape, h5py.ref_dtype), "cell"
        pool = group.file.require_group("#refs#")
        for index in np.ndindex(value.shape):
            stored[index] = _store(pool, str(len(pool)), value[index]).ref
    else:
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        stored, kind = group.create_dataset(key, data=value), "double"
    stored.attrs["MATLAB_class"] = np.bytes_(kind)
    return stored


def heard(read, **keywords):
    """What `read` returns, and all its notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = read(SYSTEM, **keywords)
    return found, "\n".join(str(each.message) for each in caught)


def read_one(**keywords):
    (setup,) = read_setups(SYSTEM, **keywords)
    return setup


def refusal(**keywords):
    """The message with which the files are refused, checked to be short."""
    with pytest.raises(InputError) as caught:
        read_setups(SYSTEM, **keywords)
    message = str(caught.value)
    assert "\n" not in message and len(message) < 260
    return message


def parse(*words):
    parser = argparse.ArgumentParser()
    inputs.add_arguments(parser)
    return parser.parse_args(words)


def run(line):
    """The first setup that these flags read, or `None`, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            setup, refused = inputs.read(parse(*shlex.split(line)), SYSTEM)[0], []
        except InputError as error:
            setup, refused = None, [str(error)]
    return setup, "\n".join([str(each.message) for each in caught] + refused)


def follow(line, pattern, rest=""):
    """Run `line`, and again with the flags that it advises, which `pattern` finds."""
    said = run(line)[1]
    advice = re.search(pattern, said)
    assert advice, said
    return run(f"{line} {advice[0]} {rest}")
