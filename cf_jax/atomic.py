"""Writing a file, or several files of a folder, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path`. A kill at any moment leaves the old file or the new one."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content)
        _sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """An empty folder to write `names` in. They move to `folder` only if the block succeeds.

    Old and new files are never seen together. The first name leaves last and arrives first, so
    it can vouch for the others.
    """
    scratch = scratch_folder(folder)
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        yield new
        for name in names:
            _sync(new / name)
        if folder.exists():
            _swap(folder, names, new, old)
        else:
            folder.resolve().parent.mkdir(parents=True, exist_ok=True)
            new.rename(folder.resolve())
    finally:
        # Old files that could not be put back stay here rather than be lost.
        if not (old.exists() and any(old.iterdir())):
            shutil.rmtree(scratch, ignore_errors=True)


def scratch_folder(folder: Path) -> Path:
    """A new hidden folder on the same disk as `folder`, from which moving is atomic."""
    folder = folder.resolve()
    base = next(path for path in (folder, *folder.parents) if path.exists())
    if not base.is_dir():
        raise NotADirectoryError(f"{base} is a file, not a folder")
    return Path(tempfile.mkdtemp(prefix=".cf-jax-", dir=base))


def _sync(path: Path) -> None:
    """Without this, a power cut can leave a renamed file empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _swap(folder: Path, names: Sequence[str], new: Path, old: Path) -> None:
    old.mkdir()
    moves = [(folder / name, old / name) for name in reversed(names) if (folder / name).exists()]
    moves += [(new / name, folder / name) for name in names]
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
