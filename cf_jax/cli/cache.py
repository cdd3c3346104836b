"""The folder in which the commands keep traced and compiled programs."""

import contextlib
import importlib
import os
import stat
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

_CACHE_BYTES = 2**30
_PARTS = "compiled", "traced"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def cache_folder() -> Path | None:
    """`CF_JAX_CACHE` or the user's cache folder. None if that is empty or cannot be written, or if
    others could write to it, since JAX runs what the cache holds."""
    name = os.path.expanduser(os.environ.get("CF_JAX_CACHE", platformdirs.user_cache_dir("cf-jax")))
    if not name:
        return None
    folder = Path(os.path.realpath(name))
    with contextlib.suppress(OSError):
        for path in folder, *(folder / part for part in _PARTS):
            path.mkdir(0o700, parents=True, exist_ok=True)
            if (exposed := _exposed(path.resolve())) is not None:
                warnings.warn(
                    f"other users can write to {exposed}, so no compiled program is kept in "
                    f"{folder}: set CF_JAX_CACHE to a folder of your own",
                    stacklevel=1,
                )
                return None
        return folder if os.access(folder, os.W_OK) else None
    return None


def _exposed(folder: Path) -> Path | None:
    """The folder, or one above it, through which another user could change what it holds."""
    if os.name != "posix":
        return None
    for path in folder, *folder.parents:
        status = path.stat()
        group = stat.S_IWGRP * (not _is_own_group(status.st_gid))
        # In a sticky folder such as /tmp, others can add an entry but replace none.
        sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (os.geteuid(), 0) or (
            status.st_mode & (group | stat.S_IWOTH) and not sticky
        ):
            return path
    return None


def _is_own_group(gid: int) -> bool:
    """Whether it is the group that many systems give each user alone."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group = grp.getgrgid(gid)
        return {group.gr_name, *group.gr_mem} == {pwd.getpwuid(os.geteuid()).pw_name}
    return False


def use_cache() -> None:
    """Have JAX keep compiled programs in `cache_folder`, unless it was given another."""
    if (folder := cache_folder()) is None:
        return
    _trim(folder)
    compiled = folder / "compiled"
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(compiled))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] != str(compiled):
        return
    show, compiler = warnings.showwarning, Path(jax.__file__).parent / "_src" / "compiler.py"

    # JAX's compiler warns of an entry that it cannot read or write, which costs only time. It never
    # writes over an entry, so a damaged one is deleted here, just before JAX stores it again.
    def repair_or_show(
        message: Any, category: Any, filename: str, *rest: Any, **named: Any
    ) -> None:
        if category is UserWarning and Path(filename) == compiler:
            _drop_damaged(compiled, str(message))
        else:
            show(message, category, filename, *rest, **named)

    warnings.filterwarnings("always", category=UserWarning, module=r"jax\._src\.compiler$")
    warnings.showwarning = repair_or_show


def _drop_damaged(folder: Path, message: str) -> None:
    """Among the entries of the program that `message` names, delete those that do not unpack."""
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            if path.name.rsplit("-", 2)[0] in message and _is_damaged(path.read_bytes()):
                path.unlink()


def _is_damaged(entry: bytes) -> bool:
    """JAX packs an entry with zstd where that is installed, and else with zlib."""
    codecs = ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",)
    for name in codecs:
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
            try:
                codec.decompress(entry)
            except getattr(codec, "ZstdError", zlib.error):
                return True
            return False
    # Another installation wrote it, and only that one can tell.
    return False


def _trim(folder: Path) -> None:
    """Keep the entries that were last used. JAX's own bound fails on entries made without it."""
    entries = []
    for path in (*folder.glob("compiled/*-cache"), *folder.glob("traced/*")):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    room = _CACHE_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
