"""Files as users have them, made on the spot."""

import h5py
import numpy as np
import openpyxl
import pytest

from cf_jax import InputError, System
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


def mat73(name, **variables):
    """As MATLAB's `save -v7.3`: its own header, reversed axes, complex numbers as pairs."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file.create_dataset(key, data=value).attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return name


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
