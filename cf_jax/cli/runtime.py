"""What the command line sets up in JAX and the library must not: caches and other hosts."""

import argparse
import contextlib
import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax import export

from cf_jax.atomic import write_atomically
from cf_jax.errors import InputError
from cf_jax.limits import MAX_SEED, check_count

_KEPT_PROGRAMS = 200


def _cache_folder() -> Path | None:
    """`CF_JAX_CACHE` or the user's cache folder; none if that is empty or cannot be written."""
    name = os.environ.get("CF_JAX_CACHE", platformdirs.user_cache_dir("cf-jax"))
    with contextlib.suppress(OSError):
        if name:
            Path(name, "traced").mkdir(parents=True, exist_ok=True)
            return Path(name) if os.access(name, os.W_OK) else None
    return None


def start(args: argparse.Namespace) -> None:
    """Check the seed, turn on the compilation cache, and join the other hosts, if any."""
    check_count("--seed", args.seed, MAX_SEED, least=0)
    _cache_compiled()
    _join_hosts(args)


def _cache_compiled() -> None:
    if (folder := _cache_folder()) and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A cache that fails costs time and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _join_hosts(args: argparse.Namespace) -> None:
    hosts = [vars(args).get(name) for name in ("coordinator", "num_processes", "process_id")]
    if hosts == [None] * 3:
        return
    if None in hosts:
        raise InputError("several hosts need --coordinator, --num-processes and --process-id")
    if not args.coordinator.rpartition(":")[2].isdigit() or ":" not in args.coordinator:
        raise InputError(f"--coordinator must be HOST:PORT; got {args.coordinator!r}")
    check_count("--num-processes", args.num_processes, 2**16)
    check_count("--process-id", args.process_id, args.num_processes - 1, least=0)
    # Gloo announces its peers on standard output, which must hold only our result.
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=args.coordinator,
    )


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    # For one network on a CPU, LLVM's deeper passes cost far more time than they save.
    on_cpu = jax.default_backend() == "cpu"
    options = {"xla_backend_optimization_level": 1} if on_cpu else None
    return jax.jit(function, compiler_options=options)


def traced_once(
    identity: Any, build: Callable[[], Callable[..., Any]], *args: Any
) -> Callable[..., Any]:
    """`build()` as a compiled function of arrays like `args`.

    JAX's cache spares the compiler, but tracing and importing Flax would still take seconds. So the
    traced program is kept too, under `identity`, the arrays' shapes and the package's source.
    """
    folder = _cache_folder()
    if folder is None:
        return _jit(build())
    shapes = [None if arg is None else (arg.shape, str(arg.dtype)) for arg in args]
    settings = [jax.config.values[x] for x in ("jax_enable_x64", "jax_default_prng_impl")]
    about = identity, shapes, jax.__version__, jax.default_backend(), settings
    digest = hashlib.sha256(repr(about).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    path = folder / "traced" / digest.hexdigest()
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return _jit(export.deserialize(bytearray(content[32:])).call)
    content = bytes(export.export(jax.jit(build()))(*args).serialize())
    with contextlib.suppress(OSError):
        write_atomically(path, hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_KEPT_PROGRAMS]:
            old.unlink()
    # Read back, so that the first run compiles the very program that later runs will ask for.
    return _jit(export.deserialize(bytearray(content)).call)
