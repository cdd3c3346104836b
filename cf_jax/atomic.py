"""Writing a file, or several files of a folder, whole or not at all."""

import os
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK = ".cf-jax-lock"
# A run holds the lock only to check and rename files. One that keeps it this long was killed.
_STALE_S = 10.0


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path`. A kill at any moment leaves the old file or the new one."""
    path = Path(path)
    draft = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:12]}")
    try:
        draft.write_bytes(content)
        _sync(draft)
        draft.replace(path)
    finally:
        with _uninterrupted():
            draft.unlink(missing_ok=True)


@contextmanager
def replacing_files(
    folder: Path, names: Sequence[str], check: Callable[[], None]
) -> Iterator[Path]:
    """An empty folder to write `names` in. They move to `folder` only if the block succeeds.

    Old and new files are never seen together, nor those of two runs. The first name leaves last
    and arrives first, so it can vouch for the others. `check` may refuse to replace what is
    there, before the block and again after it. An old file goes even if no new one has its name.
    """
    check_writable(folder, check)
    folder, scratch = Path(os.path.realpath(folder)), _scratch_name(folder)
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir(parents=True)
        yield new
        for path in new.iterdir():
            _sync(path)
        with _uninterrupted():
            if not folder.exists():
                folder.parent.mkdir(parents=True, exist_ok=True)
                # Another run may come first, and a mounted bucket renames no folders.
                with suppress(OSError):
                    new.rename(folder)
            if new.exists():
                folder.mkdir(exist_ok=True)
                with _locked(folder):
                    check()
                    _swap(folder, names, new, old)
    finally:
        with _uninterrupted():
            # Old files that could not be put back stay here rather than be lost.
            if not (old.exists() and any(old.iterdir())):
                shutil.rmtree(scratch, ignore_errors=True)


def check_writable(folder: Path, check: Callable[[], None] | None = None) -> None:
    """Raise the `OSError` that writing to `folder` would, and run `check` on it if it exists."""
    with _uninterrupted():
        (scratch := _scratch_name(folder)).mkdir()
        scratch.rmdir()
        if check and folder.exists():
            with _locked(folder):
                check()


def _scratch_name(folder: Path) -> Path:
    """A hidden folder to be made on the same disk as `folder`, from which moving is atomic."""
    with suppress(FileNotFoundError, NotADirectoryError):
        folder.stat()  # A loop of links says so here.
    folder = Path(os.path.realpath(folder))
    base = next(path for path in (folder, *folder.parents) if path.exists())
    if not base.is_dir():
        raise NotADirectoryError(f"{base} is a file, not a folder")
    return base / f".cf-jax-{uuid.uuid4().hex[:12]}"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One run at a time. Making a folder is atomic on network disks too, where `flock` may fail."""
    lock, holder, since = folder / _LOCK, None, time.monotonic()
    while True:
        with suppress(FileExistsError):
            lock.mkdir()
            break
        with suppress(FileNotFoundError):
            if holder != (now := lock.lstat().st_mtime_ns):
                holder, since = now, time.monotonic()
            elif time.monotonic() - since > _STALE_S:
                lock.rmdir()
        time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            lock.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after the block."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for arguments in caught[:1]:
            handler(*arguments)


def _sync(path: Path) -> None:
    """Without this, a power cut can leave a renamed file empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _swap(folder: Path, names: Sequence[str], new: Path, old: Path) -> None:
    old.mkdir()
    moves = [(folder / name, old / name) for name in reversed(names) if (folder / name).exists()]
    moves += [(new / name, folder / name) for name in names if (new / name).exists()]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise
    shutil.rmtree(old, ignore_errors=True)
