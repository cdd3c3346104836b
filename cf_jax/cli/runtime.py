"""What the command line sets up in JAX and the library must not: caches and other hosts."""

import argparse
import contextlib
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

from cf_jax import System
from cf_jax.cli import hosts
from cf_jax.limits import MAX_SEED, check_count

_CACHE_BYTES = 2**30
_UNREAD_ENTRY = r"Error reading persistent compilation cache entry for '(.*?)'"


def cache_folder() -> Path | None:
    """`CF_JAX_CACHE` or the user's cache folder; none if that is empty or cannot be written."""
    name = os.path.expanduser(os.environ.get("CF_JAX_CACHE", platformdirs.user_cache_dir("cf-jax")))
    with contextlib.suppress(OSError):
        if name:
            Path(name, "traced").mkdir(parents=True, exist_ok=True)
            return Path(name) if os.access(name, os.W_OK) else None
    return None


def start(args: argparse.Namespace, system: System) -> None:
    """Check the seed, turn on the compilation cache, and join the other hosts, if any."""
    check_count("--seed", args.seed, MAX_SEED, least=0)
    # Source locations serve only a profiler, and slow down tracing and lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    _cache_compiled()
    hosts.join(args, system)


def _cache_compiled() -> None:
    # A cache that fails costs time and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not (folder := cache_folder()):
        return
    _trim(folder)
    compiled = folder / "compiled"
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(compiled))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] != str(compiled):
        return
    show = warnings.showwarning

    # JAX never writes over an entry. It warns of a bad one just before it compiles and stores.
    def repair_or_show(message: Warning | str, *rest: Any, **named: Any) -> None:
        if unread := re.match(_UNREAD_ENTRY, str(message)):
            _drop_damaged(compiled, unread[1])
        else:
            show(message, *rest, **named)

    warnings.filterwarnings("always", _UNREAD_ENTRY)
    warnings.showwarning = repair_or_show


def _drop_damaged(folder: Path, program: str) -> None:
    """Delete the entries of this name that do not unpack; all of them, if that finds none."""

    def damaged(path: Path) -> bool:
        try:
            zlib.decompress(path.read_bytes())
        except (OSError, zlib.error):
            return True
        return False

    with contextlib.suppress(OSError):
        entries = [path for path in folder.iterdir() if path.name.startswith(f"{program}-")]
        for path in list(filter(damaged, entries)) or entries:
            path.unlink(missing_ok=True)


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
