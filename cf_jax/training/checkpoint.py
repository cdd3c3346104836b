"""One checkpoint: Orbax's files, a copy of the log, and a digest of each.

Orbax only ever works in a temporary folder, and we carry the bytes. It would read a run's path as
a pattern, would not notice a flipped bit, and reports a full disk in hundreds of lines.
"""

import contextlib
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from cf_jax.atomic import write_atomically

# As `sha256sum` writes it. A checkpoint of format 1 has neither file.
_DIGESTS, _LOG = "SHA256SUMS", "log.csv"
# An empty file of this suffix, beside a checkpoint that is being written or deleted.
UNFINISHED = ".unfinished"
_OVERHEAD_BYTES = 2**18

Files = dict[str, bytes]


class Unusable(Exception):
    """A checkpoint that cannot be used now. The message ends a sentence that names it."""


class Checkpoint(NamedTuple):
    """The run's state and its log until then, with a digest by which hosts compare them."""

    tree: Any
    log: bytes | None
    digest: str


def _checkpointer() -> Any:
    """Every host holds the whole state, so each reads and writes on its own."""
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _named(tree: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        jax.tree_util.keystr(path, simple=True, separator="-").replace("/", "-"): np.asarray(leaf)
        for path, leaf in leaves
    }


@contextlib.contextmanager
def _workspace() -> Iterator[Path]:
    """A place for Orbax, whose failures we report ourselves."""
    loggers = [logging.getLogger(name) for name in ("absl", "asyncio")]
    disabled = [logger.disabled for logger in loggers]
    with tempfile.TemporaryDirectory(prefix="cf-jax-", ignore_cleanup_errors=True) as folder:
        try:
            for logger in loggers:
                logger.disabled = True
            yield Path(folder, "state")
        except OSError as error:
            error.filename = folder
            raise
        finally:
            for logger, was in zip(loggers, disabled, strict=True):
                logger.disabled = was


def _files_in(folder: Path) -> Files:
    def fail(error: OSError) -> None:
        raise error

    paths = [Path(at, name) for at, _, names in os.walk(folder, onerror=fail) for name in names]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in sorted(paths)}


def _put(folder: Path, files: Files) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content)


def _digests(files: Files) -> bytes:
    lines = (f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items())
    return "".join(lines).encode(errors="replace")


def _take_room(place: Path, size: int) -> None:
    """Meet a lack of room before Orbax does, so that it is a plain error."""
    place.write_bytes(bytes(size))
    place.unlink()


def write(path: Path, tree: Any, log: bytes) -> None:
    """Write a checkpoint, which counts only once it is whole and on the disk."""
    arrays = _named(tree)
    with _workspace() as place:
        _take_room(place, sum(array.nbytes for array in arrays.values()) + _OVERHEAD_BYTES)
        try:
            _checkpointer().save(place, args=ocp.args.StandardSave(arrays))  # pyright: ignore[reportCallIssue]
        except ValueError as error:  # TensorStore's word for any failure to write.
            raise OSError(None, " ".join(str(error).split())[:600]) from error
        files = _files_in(place) | {_LOG: log}
    with unfinished(path):
        _put(path, files | {_DIGESTS: _digests(files)})


@contextlib.contextmanager
def unfinished(path: Path) -> Iterator[None]:
    """Mark `path` as no checkpoint until the block ends, and delete it if the block fails.

    Renaming the folder would be simpler, but a mounted bucket refuses that.
    """
    marker = path.with_name(path.name + UNFINISHED)
    path.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()
    try:
        shutil.rmtree(path, ignore_errors=True)
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            delete(path)
        raise
    marker.unlink()


def delete(path: Path) -> None:
    """A kill leaves the whole checkpoint, or a marked part of it."""
    marker = path.with_name(path.name + UNFINISHED)
    marker.touch()
    if path.exists():
        shutil.rmtree(path)
    marker.unlink()


def move(path: Path, target: Path) -> None:
    """Rename a checkpoint or a file; on a mounted bucket, copy a checkpoint and delete it."""
    try:
        path.rename(target)
    except OSError:
        if not path.is_dir():
            raise
        with unfinished(target):
            _put(target, _files_in(path))
        delete(path)


def _verified(found: Files) -> Files:
    """The files that the digests list. Others, such as a file browser leaves, are ignored."""
    if _DIGESTS not in found and _LOG not in found:
        return found
    listed = found.get(_DIGESTS, b"")
    names = [line.partition("  ")[2] for line in listed.decode(errors="replace").splitlines()]
    files = {name: found[name] for name in names if name in found}
    if _LOG not in files or _digests(files) != listed:
        raise Unusable("is damaged")
    return files


def read(path: Path, like: Any) -> Checkpoint:
    """The checkpoint at `path`, shaped `like` this."""
    try:
        files = _verified(_files_in(path))
    except OSError as error:
        raise Unusable(f"cannot be read ({error.strerror or error})") from error
    digest, log = hashlib.sha256(_digests(files)).hexdigest(), files.pop(_LOG, None)
    target = _named(like)
    with _workspace() as place:
        _put(place, files)
        try:
            stored = _checkpointer().restore(place, args=ocp.args.StandardRestore(target))  # pyright: ignore[reportCallIssue]
            tree = jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in target])
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            why = "is damaged" if log is None else f"cannot be read ({type(error).__name__})"
            raise Unusable(why) from error
    return Checkpoint(tree, log, digest)
