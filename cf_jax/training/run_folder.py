"""A run's folder: its card, best weights, log and Orbax checkpoints. Any write can be killed."""

import contextlib
import dataclasses
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import orbax.checkpoint as ocp
from jax.experimental import multihost_utils

from cf_jax.atomic import write_atomically
from cf_jax.errors import InputError
from cf_jax.models.card import CARD_FILE, WEIGHTS_FILE, Card, read_card
from cf_jax.models.store import Weights, weights_bytes

LOG_FILE, _LOCK_FILE, _CHECKPOINTS = "log.csv", ".lock", "checkpoints"
_HEADER = "step,loss,uplink_se,downlink_se,skipped\n"
_KEPT = 2


def _leads() -> bool:
    """Hosts share the folder, and the first one writes it."""
    return jax.process_index() == 0


@contextlib.contextmanager
def opened(folder: Path, card: Card) -> Iterator[None]:
    """Start a run in `folder` or join the one there, and keep other runs out meanwhile."""
    if (folder / CARD_FILE).exists():
        _check_same(folder, read_card(folder), card)
    elif folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
        raise InputError(f"{folder} is not a training run and is not an empty folder")
    multihost_utils.sync_global_devices("checked")
    with contextlib.ExitStack() as stack:
        if _leads():
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(folder / _LOCK_FILE, timeout=0))
            except filelock.Timeout:
                raise InputError(f"another process is training in {folder}") from None
            if not (folder / CARD_FILE).exists():
                write_atomically(folder / CARD_FILE, card.to_json().encode())
        yield


def _check_same(folder: Path, stored: Card, wanted: Card) -> None:
    def settings(card: Card) -> dict[str, Any]:
        fields = dataclasses.asdict(card)
        del fields["command"]
        return fields.pop("system") | fields

    old, new = settings(stored), settings(wanted)
    changes = [f"{name} was {old[name]}, now {new[name]}" for name in old if old[name] != new[name]]
    if changes:
        raise InputError(
            f"{folder} holds a run with other settings: {'; '.join(changes)[:300]}. To train "
            "further, start a run in a new folder with --start-from"
        )


def _checkpointer() -> Any:
    """Every host holds the whole state, so each reads and writes on its own."""
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _checkpoints(folder: Path) -> list[Path]:
    """Finished checkpoints, newest first. Orbax gives one its name only once it is whole."""
    paths = [path for path in (folder / _CHECKPOINTS).glob("*") if path.name.isdigit()]
    return sorted(paths, key=lambda path: -int(path.name))


def _named(tree: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        jax.tree_util.keystr(path, simple=True, separator="-").replace("/", "-"): np.asarray(leaf)
        for path, leaf in leaves
    }


def save(folder: Path, step: int, progress: Any, best: Weights) -> None:
    """Write a checkpoint and the best weights. Old checkpoints go only after that."""
    if not _leads():
        return
    (folder / _CHECKPOINTS).mkdir(exist_ok=True)
    target = folder / _CHECKPOINTS / str(step)
    if not target.exists():
        _checkpointer().save(target, args=ocp.args.StandardSave(_named(progress)))  # pyright: ignore[reportCallIssue]
    write_atomically(folder / WEIGHTS_FILE, weights_bytes(best))
    kept = _checkpoints(folder)[:_KEPT]
    for path in (folder / _CHECKPOINTS).iterdir():
        if path not in kept and path.name.split(".")[0].isdigit():
            _discard(path)


def _discard(path: Path) -> None:
    # Renamed first, so that a kill cannot leave half a checkpoint under a finished name.
    doomed = path.with_name(f"{path.name}.{os.getpid()}.old")
    shutil.rmtree(path.rename(doomed))


def restore(folder: Path, like: Any) -> Any | None:
    """The newest checkpoint that can be read, shaped `like` this; `None` if there is none."""
    target, damaged, found = _named(like), [], None
    for path in _checkpoints(folder):
        try:
            stored = _checkpointer().restore(path, args=ocp.args.StandardRestore(target))  # pyright: ignore[reportCallIssue]
            found = jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in target])
            break
        except Exception:  # Orbax and TensorStore raise many kinds for a damaged file.
            damaged.append(path)
    if damaged and found is None:
        raise InputError(f"the checkpoint {damaged[0]} is damaged, and no earlier one can be read")
    multihost_utils.sync_global_devices("restored")
    for path in damaged:
        warnings.warn(
            f"the checkpoint {path} is damaged; resuming from the one before", stacklevel=2
        )
        if _leads():
            _discard(path)
    return found


def rewind_log(folder: Path, step: int) -> None:
    """Keep the log's rows up to `step`, since later ones will be written again."""
    if _leads():
        path = folder / LOG_FILE
        rows = path.read_text(errors="replace").splitlines(True) if path.exists() else []
        whole = [row for row in rows if row.endswith("\n") and row.split(",")[0].isdigit()]
        kept = [row for row in whole if int(row.split(",")[0]) <= step]
        write_atomically(path, "".join([_HEADER, *kept]).encode())


def log(folder: Path, step: int, loss: float | None, scores: Any, skipped: int) -> None:
    """Add a row. A value that was not measured, or is not finite, is an empty cell."""
    if _leads():
        values = [loss, *((None, None) if scores is None else scores)]
        cells = ["" if x is None or not np.isfinite(x) else f"{x:.6g}" for x in values]
        with (folder / LOG_FILE).open("a") as file:
            file.write(",".join([str(step), *cells, str(skipped)]) + "\n")
