"""The flags that name a user's files. This module imports no NumPy or JAX, for a fast `--help`."""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cf_jax.errors import InputError
from cf_jax.system import System

if TYPE_CHECKING:
    import numpy as np

    from cf_jax.files import Setup

# Each is a keyword of `read_setups`, which checks its value.
_FILES = {
    "aps": "table of AP positions: CSV, TSV, text, .xlsx or BOOK.xlsx:SHEET",
    "ues": "table of UE positions, in metres or as latitude and longitude",
    "gains": "table of gains in dB, a row for each UE; an empty cell is no link",
    "network": "an .npz or .mat file with one setup or many, in place of the tables",
}
_OPTIONS = {
    "gain_rows": ("ue|ap", "what a row of the gains is"),
    "gain_unit": ("UNIT", "db, linear, db-over-noise, linear-over-noise or loss-db"),
    "gain_variable": ("NAME", "the variable of --network that holds the gains"),
    "position_unit": ("UNIT", "m, km, ft, or degrees in the order lat-lon or lon-lat"),
    "decimal": ("point|comma", "the decimal mark, for numbers such as 1,234"),
    "encoding": ("NAME", "the code page of text that is not Unicode, such as cp1251"),
}


def flag(name: str) -> str:
    """The flag for a keyword or a field."""
    return "--" + name.replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for files, and those that settle what a file leaves open."""
    files = parser.add_argument_group("your own network")
    for name, about in _FILES.items():
        files.add_argument(flag(name), metavar="FILE", help=about)
    add_options(parser, _OPTIONS)


def add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add some of the flags that settle what a file leaves open."""
    options = parser.add_argument_group("when a file is ambiguous (a message says which to give)")
    for name in names:
        metavar, about = _OPTIONS[name]
        options.add_argument(flag(name), metavar=metavar, help=about)


def read(args: argparse.Namespace, system: System) -> "list[Setup] | None":
    """The setups in the files that `args` names, or `None` if it names none."""
    from cf_jax.files import read_setups

    given = _given(args, "--aps and --ues, --gains, or --network")
    return read_setups(system, **given) if given else None


def read_aps(args: argparse.Namespace) -> "np.ndarray | None":
    """The positions in the table of `--aps`, or `None` if `args` names none."""
    from cf_jax.files import read_ap_positions

    given = _given(args, "--aps")
    return read_ap_positions(**given) if given else None


def _given(args: argparse.Namespace, files: str) -> dict[str, str]:
    given = {name: vars(args).get(name) for name in (*_FILES, *_OPTIONS)}
    given = {name: value for name, value in given.items() if value is not None}
    if given and not given.keys() & _FILES.keys():
        raise InputError(f"{flag(next(iter(given)))} describes a file; give {files}")
    return given
