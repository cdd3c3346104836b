"""What the command line sets up in JAX and the library must not: caches and other hosts."""

import argparse
import contextlib
import ipaddress
import itertools
import os
import re
import signal
import socket
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from cf_jax import InputError, System, __version__
from cf_jax.limits import MAX_SEED, check_count

_CACHE_BYTES = 2**30
_UNREAD_ENTRY = r"Error reading persistent compilation cache entry for '(.*?)'"
# Hosts may spell these differently. What the files hold is compared once they are read.
_EACH_HOSTS_OWN = ("process_id", "coordinator", "out", "system", "physics", "aps")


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
    if _join_hosts(args):
        given = {name: value for name, value in vars(args).items() if name not in _EACH_HOSTS_OWN}
        _agree({"the command or cf-jax's version": (args.command, __version__)})
        _agree({f"--{x.replace('_', '-')}": value for x, value in (given | vars(system)).items()})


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


def _join_hosts(args: argparse.Namespace) -> bool:
    hosts = [vars(args).get(name) for name in ("coordinator", "num_processes", "process_id")]
    if hosts == [None] * 3:
        return False
    if None in hosts:
        raise InputError("several hosts need --coordinator, --num-processes and --process-id")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT; got {args.coordinator!r}")
    check_count("--num-processes", args.num_processes, 2**16)
    check_count("--process-id", args.process_id, args.num_processes - 1, least=0)
    listen = _listening_address(host, port) if args.process_id == 0 else None
    # Gloo announces its peers on standard output, which must hold only our result.
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=listen,
    )
    # Take SIGTERM back from JAX's preemption service, which would swallow it.
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
    return True


def _listening_address(host: str, port: str) -> str:
    """The address as given, unless it is a name that only this host takes for loopback, as Debian
    does its own. Other hosts could not reach that, so it is then every interface."""
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(host.strip("[]"))
        return f"{host}:{port}"
    try:
        found = [entry[4][0] for entry in socket.getaddrinfo(host, None)]
    except (OSError, UnicodeError) as error:
        raise InputError(f"--coordinator: no host is called {host!r} ({error})") from None
    hidden = all(ipaddress.ip_address(address).is_loopback for address in found)
    meant = re.search(r"localhost|loopback", host, re.IGNORECASE)
    return f"[::]:{port}" if hidden and not meant else f"{host}:{port}"


def _agree(settings: dict[str, Any]) -> None:
    """Hosts that ran different programs would hang, or would mix their results in silence."""
    from jax.experimental.multihost_utils import process_allgather

    mine = np.array([zlib.crc32(ascii(value).encode()) for value in settings.values()], np.uint32)
    same = (process_allgather(mine) == mine).all(0)
    here = [f"{name} ({settings[name]} here)" for name in itertools.compress(settings, ~same)]
    if here:
        raise InputError(f"the hosts disagree on {', '.join(here)}: run the same command on each")
