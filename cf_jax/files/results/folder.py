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

from cf_jax.atomic import check_writable, replacing_files
from cf_jax.errors import InputError
from cf_jax.files.formats.source import MAX_TABLE_BYTES
from cf_jax.files.records import PLAN_FORMAT, RESULTS_FORMAT, TRACK_FORMAT, check_version

SETTINGS = "settings.json"
_SHARED = "ues.csv", "aps.csv", "links.csv", "results.npz", "results.mat"
# The files that each kind of folder may hold, by the name of its format.
FILES = {
    RESULTS_FORMAT: (*_SHARED, "allocation.png"),
    TRACK_FORMAT: ("steps.csv", *_SHARED, "over_time.png", "clusters.gif"),
    PLAN_FORMAT: ("report.html", *_SHARED, "curve.csv", "plan.geojson"),
}
_HOLDS = {
    RESULTS_FORMAT: "`cf-jax allocate`",
    TRACK_FORMAT: "`cf-jax follow`",
    PLAN_FORMAT: "`cf-jax plan`",
}


def check_destination(folder: str | PathLike[str], track: bool = False) -> None:
    """Raise now the `InputError` that `write_results` would raise for `folder`, or with `track`,
    `write_track_results`. Creates nothing."""
    check_folder(folder, TRACK_FORMAT if track else RESULTS_FORMAT)


def check_folder(folder: str | PathLike[str], kind: str) -> None:
    folder = local_path(folder)
    with writing(folder):
        check_writable(folder, lambda: _check_ours(folder, kind))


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


def read_record(folder: Path, kind: str) -> dict[str, Any] | None:
    """The folder's `settings.json`, if it is one of ours."""
    path = folder / SETTINGS
    if not path.is_file() or path.stat().st_size > MAX_TABLE_BYTES:
        return None
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or not (found := [name for name in FILES if name in record]):
        return None
    if kind not in found:
        raise InputError(
            f"{folder} holds the results of {_HOLDS[found[0]]}, not of {_HOLDS[kind]}; each kind "
            "has a folder and a reader of its own"
        )
    check_version(path, kind, record[kind])
    return record if isinstance(record.get("sha256"), dict) else None


@contextmanager
def replacing(folder: Path, kind: str) -> Iterator[Path]:
    """An empty folder to write in. Its files move to `folder` only if the block succeeds."""
    names = SETTINGS, *FILES[kind]
    with writing(folder), replacing_files(folder, names, lambda: _check_ours(folder, kind)) as new:
        yield new


def _check_ours(folder: Path, kind: str) -> None:
    """Refuse to replace any file but one that an earlier run wrote and nobody has changed."""
    record = read_record(folder, kind)
    for name in (SETTINGS, *FILES[kind]):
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
