"""What every folder of results holds: tables, arrays, and a record that vouches for them."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_WORKSPACE_BYTES, opening
from cf_jax.files.records import VERSIONS, Setup, Track
from cf_jax.files.results import stored
from cf_jax.files.results.folder import FILES, SETTINGS, digest, local_path, read_record, replacing
from cf_jax.files.results.tables import write_table
from cf_jax.npz import read_npz
from cf_jax.parts import system_from_record
from cf_jax.system import System

T = TypeVar("T")


@contextmanager
def saving(
    folder: str | PathLike[str],
    kind: str,
    system: System,
    settings: Mapping[str, Any],
    names: Setup | Track,
    arrays: dict[str, np.ndarray],
    tables: dict[str, dict[str, np.ndarray]],
) -> Iterator[Path]:
    """Write all but the pictures, which the block draws in the folder that it is given."""
    version = {kind: VERSIONS[kind]}
    record = version | stored.record_of(system, settings)
    variables = arrays | {"ue": np.array(names.ue), "ap": np.array(names.ap)} | version
    variables |= stored.origin_of(names.origin)
    with replacing(local_path(folder), kind) as new:
        for name, columns in tables.items():
            write_table(new / name, columns)
        for suffix, encode in stored.ENCODERS.items():
            (new / f"results{suffix}").write_bytes(encode(system, variables))
        with warnings.catch_warnings():
            # A name in a script that no installed font has is still right in the tables.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            yield new
        record["sha256"] = {
            name: digest(new / name) for name in FILES[kind] if (new / name).exists()
        }
        (new / SETTINGS).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def saved(
    folder: str | PathLike[str], kind: str, unpack: Callable[[Mapping[str, np.ndarray]], T]
) -> tuple[System, T, dict[str, Any]]:
    """A folder's system, what `unpack` makes of its arrays, and its settings."""
    folder = Path(folder).expanduser()
    path = folder / "results.npz"
    with opening(folder / SETTINGS, "a record of results"):
        if (record := read_record(folder, kind)) is None:
            raise InputError(f"{folder} holds no results: it has no {SETTINGS} written by cf-jax")
        system, settings = system_from_record(record["system"]), record["settings"]
    with opening(path, "a file of results"):
        if digest(path) != record["sha256"].get(path.name):
            raise InputError(f"{path} was changed after cf-jax wrote it; --network may read it")
        return system, unpack(read_npz(path, 2 * MAX_WORKSPACE_BYTES)), settings
