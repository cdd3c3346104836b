"""Programs that are traced once for all runs, and compiled while the next one is traced."""

import contextlib
import functools
import gc
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import export

from cf_jax.cli.cache import cache_folder

_compilers = ThreadPoolExecutor(2)


class Program(NamedTuple):
    """A program that may still be compiling, and zeros in the shape of what it returns."""

    compiled: Future[Any]
    zeros: Any

    def __call__(self, *given: Any) -> Any:
        return jax.device_get(self.compiled.result()(*_arrays(given)))


class Programs:
    """One command's programs. Each takes pytrees, and returns arrays in plain containers."""

    def __init__(self) -> None:
        self._started: dict[str, Program] = {}

    def start(
        self, identity: Any, light: bool, function: Callable[..., Any], *given: Any
    ) -> Program:
        """Start to compile `function` for arguments like `given`.

        A `light` one has so little work that optimising it would take longer than running it.
        """
        arrays, structure = _arrays(given), jax.tree.structure(given)

        def flat(*arrays: Any) -> Any:
            # The caller gives every warning, on each run and with the numbers in sight.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return function(*jax.tree.unflatten(structure, arrays))

        about = repr((identity, structure, [(x.shape, str(x.dtype)) for x in arrays]))
        # A function's address differs from run to run, and its name tells it well enough.
        about = re.sub(r" at 0x[0-9a-fA-F]+", "", about)
        if about not in self._started:
            with _no_collecting():
                lowered = jax.jit(_traced(about, flat, arrays)).lower(*arrays)
            compiled = _compilers.submit(lowered.compile, _options(light))
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)
            self._started[about] = Program(compiled, zeros)
        return self._started[about]


def _arrays(given: Any) -> list[Any]:
    kinds = {float: np.float32, int: np.int32}
    return [kinds[type(x)](x) if type(x) in kinds else x for x in jax.tree.leaves(given)]


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """Tracing makes many objects that all stay alive, and Python would keep scanning them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _options(light: bool) -> dict[str, Any] | None:
    """For one network on a CPU, LLVM's deeper passes cost far more time than they save. A
    level that the user has set is kept."""
    if jax.default_backend() != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return None
    # Where it still exists, the older code generator takes half the time, for code as quick.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 0 if light else 1} | older


@functools.cache
def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _traced(about: str, function: Callable[..., Any], arrays: list[Any]) -> Callable[..., Any]:
    """JAX's cache spares the compiler, but tracing and importing Flax would still take seconds. So
    the traced program is kept too, under `about` and the package's source."""
    if (folder := cache_folder()) is None:
        return function
    settings = [jax.config.values[x] for x in ("jax_enable_x64", "jax_default_prng_impl")]
    text = repr((about, jax.__version__, jax.default_backend(), settings))
    path = folder / "traced" / hashlib.sha256(text.encode() + _source_digest()).hexdigest()
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return export.deserialize(bytearray(content[32:])).call
    content = bytes(export.export(jax.jit(function))(*arrays).serialize())
    with contextlib.suppress(OSError):
        # Half an entry fails its digest, and is written again.
        path.write_bytes(hashlib.sha256(content).digest() + content)
    # Read back, so that the first run compiles the very program that later runs will ask for.
    return export.deserialize(bytearray(content)).call
