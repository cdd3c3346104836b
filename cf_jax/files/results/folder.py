"""A folder of results: changed whole or not at all, and never at the cost of a user's file."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from cf_jax.atomic import replacing_files, scratch_folder
from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_TABLE_BYTES
from cf_jax.files.records import RESULTS_FORMAT, check_version

SETTINGS = "settings.json"
FILES = ("ues.csv", "aps.csv", "links.csv", "results.npz", "results.mat", "allocation.png")


def check_destination(folder: str | PathLike[str]) -> None:
    """Raise now the `InputError` that `write_results` would raise for `folder`. Creates nothing."""
    folder = local_path(folder)
    with writing(folder):
        _check_ours(folder)
        scratch_folder(folder).rmdir()


def local_path(name: str | PathLike[str]) -> Path:
    """Where to write. `Path` would quietly turn gs://bucket into a local folder called gs:."""
    if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(name)):
        raise InputError(
            f"{name} is an address, and cf-jax writes only to local paths; give a local or mounted "
            "one, and copy from there"
        )
    return Path(os.path.expanduser(name))


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_record(folder: Path) -> dict[str, Any] | None:
    """The folder's `settings.json`, if it is one of ours."""
    path = folder / SETTINGS
    if not path.is_file() or path.stat().st_size > MAX_TABLE_BYTES:
        return None
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or RESULTS_FORMAT not in record:
        return None
    check_version(path, RESULTS_FORMAT, record[RESULTS_FORMAT])
    return record if isinstance(record.get("sha256"), dict) else None


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to write in. Its files move to `folder` only if the block succeeds."""
    with writing(folder):
        _check_ours(folder)
        with replacing_files(folder, (SETTINGS, *FILES)) as new:
            yield new
            # The user may have saved a file there meanwhile.
            _check_ours(folder)


def _check_ours(folder: Path) -> None:
    """Refuse to replace any file but one that an earlier run wrote and nobody has changed."""
    record = read_record(folder)
    for name in (SETTINGS, *FILES):
        path = folder / name
        if not os.path.lexists(path):
            continue
        if record is None or path.is_symlink() or not path.is_file():
            why = "was not written by cf-jax"
        elif name != SETTINGS and digest(path) != record["sha256"].get(name):
            why = "was changed after cf-jax wrote it"
        else:
            continue
        raise InputError(f"{path} {why}, and would be replaced; move it or choose another --out")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
