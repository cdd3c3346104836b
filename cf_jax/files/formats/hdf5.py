"""MAT 7.3, which is HDF5. A damaged file can crash that library, so another process runs it."""

import io
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_VARIABLE_BYTES, NETCDF, check_bytes
from cf_jax.files.formats.variables import NOT_PLAIN, Variable, text_rows

# Plain HDF5 names no class. A string or a table is stored as integers, under its own class.
_NUMBERS = re.compile(r"double|single|u?int\d+|")
WORKER = Path(__file__).with_name("hdf5_worker.py")


@contextmanager
def version_73(path: Path) -> Iterator[list[Variable]]:
    """The variables, which can be loaded until the block ends."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command, pipe = [sys.executable, "-P", WORKER, path], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env
    ) as worker:
        try:
            if (fields := _ask(worker, "list", 0, 0)) == "netcdf":
                raise InputError(f"{path} is {NETCDF}")
            yield [_variable(worker, path, name, about) for name, about in fields.items()]
        finally:
            worker.kill()


def _ask(worker: Any, verb: str, node: int, size: int) -> Any:
    os.write(worker.stdin.fileno(), f"{verb} {node} {size}\n".encode())
    if not (line := worker.stdout.readline()):
        raise ValueError("the HDF5 library crashed on it, or did not finish")
    if "error" in (reply := json.loads(line)):
        raise ValueError(reply["error"])
    return reply["answer"]


def _variable(worker: Any, path: Path, name: str, about: dict[str, Any]) -> Variable:
    holds, shape = about["holds"], tuple(about["shape"])

    def ask(verb: str) -> Any:
        check_bytes(f"{path}: {name}, once unpacked,", about["bytes"], MAX_VARIABLE_BYTES)
        return _ask(worker, verb, about["node"], about["bytes"])

    def unpack() -> np.ndarray:
        values = np.load(io.BytesIO(worker.stdout.read(ask("load"))), allow_pickle=False)
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return text_rows(values) if holds == "char" else values

    def inside() -> dict[str, Variable] | list[Variable]:
        if isinstance(members := ask("list"), list):
            return [_variable(worker, path, name, cell) for cell in members]
        return {key: _variable(worker, path, f"{name}.{key}", m) for key, m in members.items()}

    if holds == "sparse":
        return Variable(path, name, (), fault=f"is sparse; save full({name}), or save with -v7")
    if holds in ("fields", "cells"):
        return Variable(path, name, shape, tuple, NOT_PLAIN, inside)
    fault = "" if _NUMBERS.fullmatch(holds) else NOT_PLAIN
    return Variable(path, name, shape, tuple if holds == "other" or 0 in shape else unpack, fault)
