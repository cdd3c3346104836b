"""A run's folder: its configuration, best weights, log and checkpoints.

Any write can be killed, and nothing that might be whole is deleted before a later one is safe.
"""

import contextlib
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from cf_jax.atomic import check_writable, write_atomically
from cf_jax.errors import InputError
from cf_jax.models.config import CONFIG_FILE, WEIGHTS_FILE, Config, read_card
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import weights_bytes
from cf_jax.training import checkpoint, hosts

LOG_FILE, _LOCK_FILE, _CHECKPOINTS = "log.csv", ".lock", "checkpoints"
_HEADER = (
    "step,loss,uplink_se,downlink_se,skipped,validation_loss,"
    "baseline_uplink_se,baseline_downlink_se,baseline_loss\n"
)
# How far each fingerprint may move on another machine. A loss draws channels, so it moves most.
_TOLERANCE = {"networks": 1e-3, "optimizer": 1e-3, "loss": 2e-2}
_KEPT = 2
_SAME_FOLDER = "They must all see the same folder; nothing was changed"
_FINISHED = re.compile(r"([0-9]+)(\.aside-[0-9]+)?")
# What a kill left, in earlier releases, of a checkpoint that was being written or deleted.
_LEFT_OVER = re.compile(r"[0-9]+\.([0-9]+\.(new|old)|orbax-checkpoint-tmp.*)")


def local_folder(folder: str | Path) -> Path:
    """`folder` as a full path. `Path` would take a URL for a folder called `gs:`."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", str(folder)):
        raise InputError(
            f"{folder} is a URL, and a run is kept in a folder: mount the bucket or drive, and "
            "give a path in it"
        )
    return Path(os.path.expanduser(folder)).absolute()


def _names(folder: Path) -> list[str]:
    """Unlike `glob`, this does not take a folder that cannot be read for an empty one."""
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = error.filename or folder
        told = OSError(
            f"cannot write to {where}: {error.strerror or error}. What was saved in {folder} is "
            "whole: cure that, and run the same command again to resume"
        )
        told.errno = error.errno
        raise told from error


def settings(config: Config) -> dict[str, Any]:
    """All that must be equal for two runs to be one."""
    record = config.record()
    # Rounding moves what was measured on the user's data and functions.
    for name in ("command", "fingerprints", "reach_m", *["ap_xy_m"] * bool(config.data)):
        del record[name]
    arrays = {f"the shape of {name}": shape for name, shape in record.pop("arrays") or ()}
    return record.pop("system") | record | arrays


def check_free(folder: Path, config: Config) -> None:
    """Refuse at once what `opened` would refuse after all the compiling."""
    with _writing(folder):
        if check(folder, config) and hosts.leads():
            _lock(folder).release()
        if hosts.leads():
            check_writable(folder)


def _lock(folder: Path) -> Any:
    lock = filelock.FileLock(folder / _LOCK_FILE, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another process is training in {folder}") from None
    return lock


@contextlib.contextmanager
def opened(folder: Path, config: Config) -> Iterator[None]:
    """Start a run in `folder` or join the one there, and keep other runs out meanwhile."""
    with contextlib.ExitStack() as stack:
        with hosts.together(), _writing(folder):
            if hosts.leads():
                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(_lock(folder).release)
                # Again, since another run may have come and gone before the lock was ours.
                if not check(folder, config):
                    write_atomically(folder / CONFIG_FILE, config.to_json().encode())
        yield


def check(folder: Path, config: Config) -> bool:
    """Whether `folder` holds this run already. Anything else in it is refused."""
    names = [folder.name] if folder.is_file() else _names(folder)
    if CONFIG_FILE not in names or folder.is_file():
        if folder.is_file() or any(not name.startswith(".") for name in names):
            raise InputError(f"{folder} is not a training run and is not an empty folder")
        return False
    stored = read_card(folder)
    old, new = settings(stored), settings(config)
    changes = [
        f"{name} was {old.get(name)}, now {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    before = dict(stored.fingerprints)
    changes += [
        f"what was given as {name} now gives other values"
        for name, now in config.fingerprints
        if not _alike(before.get(name, now), now, _TOLERANCE[name])
    ]
    if changes:
        raise InputError(
            f"{folder} holds a run with other settings: {'; '.join(changes)[:300]}. To train "
            "further, start a run in a new folder with --start-from"
        )
    return True


def _alike(old: Any, new: Any, tolerance: float) -> bool:
    return len(old) == len(new) and np.allclose(
        old, new, tolerance, 1e-2 * tolerance * min(1, max(old))
    )


def _checkpoints(folder: Path) -> list[tuple[int, Path]]:
    """Finished checkpoints with their steps, newest first. Those set aside lose a tie."""
    names = _names(folder / _CHECKPOINTS)
    whole = (name for name in names if name + checkpoint.UNFINISHED not in names)
    matches = filter(None, map(_FINISHED.fullmatch, whole))
    found = [(int(match[1]), folder / _CHECKPOINTS / match[0]) for match in matches]
    return sorted(found, key=lambda each: (-each[0], each[1]))


def has_checkpoint(folder: Path) -> bool:
    """Whether a run in `folder` would resume rather than start."""
    return folder.is_dir() and bool(_checkpoints(folder))


def resumes(folder: Path) -> bool:
    """`has_checkpoint`, once all hosts agree on it. Any that did not would wait for ever."""
    with hosts.together():
        step = _checkpoints(folder)[0][0] if has_checkpoint(folder) else None
    hosts.agree({"the step to resume from": step}, _SAME_FOLDER)
    return step is not None


def _set_aside(path: Path) -> Path:
    """Give `path` a name that is never written over or deleted."""
    taken = _names(path.parent)
    names = (f"{path.stem}.aside-{count}{path.suffix}" for count in itertools.count(1))
    target = path.with_name(next(name for name in names if name not in taken))
    checkpoint.move(path, target)
    return target


def save(folder: Path, step: int, progress: Any, best: Weights) -> None:
    """Write a checkpoint and the best weights. Old checkpoints go only after that."""
    if not hosts.leads():
        return
    with _writing(folder):
        target = folder / _CHECKPOINTS / str(step)
        if (step, target) in _checkpoints(folder):
            _set_aside(target)
        checkpoint.write(target, progress, (folder / LOG_FILE).read_bytes())
    save_weights(folder, step, best)
    passed = [path for at, path in _checkpoints(folder) if at <= step and path.name.isdigit()]
    marked = [x.with_suffix("") for x in target.parent.glob(f"*{checkpoint.UNFINISHED}")]
    for path in (*passed[_KEPT:], *marked):
        with contextlib.suppress(OSError):
            checkpoint.delete(path)
    for name in filter(_LEFT_OVER.fullmatch, _names(target.parent)):
        shutil.rmtree(target.parent / name, ignore_errors=True)


def save_weights(folder: Path, step: int, best: Weights) -> None:
    """Write the best weights, unless those that are there come from further on in the run."""
    behind = any(at > step for at, _ in _checkpoints(folder))
    if hosts.leads() and not (behind and WEIGHTS_FILE in _names(folder)):
        with _writing(folder):
            write_atomically(folder / WEIGHTS_FILE, weights_bytes(best))


def restore(folder: Path, like: Any) -> Any | None:
    """The newest checkpoint that can be used, shaped `like` this, with the log put back to it.

    `None` if the run has none, and the log is then begun.
    """
    step, found, failed = -1, None, {}
    with hosts.together():
        for at, path in _checkpoints(folder):
            try:
                step, found = at, checkpoint.read(path, like)
                break
            except checkpoint.Unusable as error:
                failed[path] = error
        if failed and found is None:
            path, error = next(iter(failed.items()))
            raise InputError(
                f"the checkpoint {path} {error}, and no earlier one can be used. Nothing was "
                f"changed: try again, or start a run in a new folder with --start-from {folder}"
            )
    seen = {"the step to resume from": step, "its digest": found.digest[:12]} if found else {}
    hosts.agree(seen, _SAME_FOLDER)
    told = []
    with hosts.together(), _writing(folder):
        if hosts.leads():
            for path, error in failed.items():
                kept = path
                # A drive that fails to read may fail to rename; `save` then tries again.
                with contextlib.suppress(OSError):
                    kept = _set_aside(path) if path.name.isdigit() else path
                told.append(
                    f"the checkpoint {path} {error}; resuming from the one before, at step "
                    f"{step}. It is kept as {kept.name}, and a later run will try it again"
                )
            if found is None and WEIGHTS_FILE in (names := _names(folder)):
                kept = [_set_aside(folder / x).name for x in (LOG_FILE, WEIGHTS_FILE) if x in names]
                told.append(
                    f"{folder} has weights but no checkpoint, so the run starts again; what was "
                    f"there is kept as {' and '.join(kept)}"
                )
            log = found.log if found and found.log else _log_until(folder, step)
            write_atomically(folder / LOG_FILE, log)
    for message in told:
        warnings.warn(message, stacklevel=2)
    return None if found is None else found.tree


def _log_until(folder: Path, step: int) -> bytes:
    """The log's rows up to `step`, since later ones will be written again."""
    text = (folder / LOG_FILE).read_text(errors="replace") if LOG_FILE in _names(folder) else ""
    whole = [row for row in text.splitlines(True) if re.fullmatch(r"[0-9]+,.*\n", row)]
    header = text.partition("\n")[0] + "\n" if whole and text.startswith("step,") else _HEADER
    return "".join([header, *(row for row in whole if int(row.split(",")[0]) <= step)]).encode()


def log(folder: Path, row: dict[str, Any]) -> None:
    """Add a row, under the log's own headings: a run of an older format has fewer."""

    def cell(value: Any) -> str:
        if isinstance(value, int):
            return str(value)
        return "" if value is None or not np.isfinite(value) else f"{value:.6g}"

    if hosts.leads():
        with _writing(folder), (folder / LOG_FILE).open("r+", errors="replace") as file:
            headings = file.readline().strip().split(",")
            file.seek(0, os.SEEK_END)
            file.write(",".join(cell(row.get(name)) for name in headings) + "\n")
