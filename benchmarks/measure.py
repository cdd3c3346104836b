"""Timing, memory and output, shared by the benchmarks."""

import gc
import io
import json
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from matplotlib.figure import Figure

from cf_jax.atomic import write_atomically


class Cost(NamedTuple):
    """Seconds to trace and compile, seconds to run, and XLA's peak buffer bytes."""

    compile_s: float
    run_s: float
    memory_bytes: int


def seconds(call: Callable[[], Any], budget_s: float = 1.0, least: int = 3) -> float:
    """The shortest of several calls. Other work on the machine can only add to a time."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget_s:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def cost(function: Callable[..., Any], *args: Any, budget_s: float = 1.0) -> Cost:
    """Compile `function` and time it. Memory counts arguments, outputs and temporaries."""
    make_room()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    compile_s = time.perf_counter() - start
    memory: Any = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Cost(compile_s, seconds(lambda: compiled(*args), budget_s), size)


def make_room() -> None:
    """Drop JAX's compiled programs before their code fills the 65,530 memory maps that Linux
    allows a process, which a few hundred programs do."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


def machine() -> dict[str, Any]:
    """What the figures were measured on."""
    return {
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "cpus": os.cpu_count(),
    }


def save(folder: Path, name: str, report: dict[str, Any], figure: Figure | None = None) -> None:
    """Write `NAME.json`, and `NAME.png` if there is a figure."""
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"machine": machine(), **report}, indent=1)
    write_atomically(folder / f"{name}.json", text.encode())
    if figure is not None:
        save_picture(folder / f"{name}.png", figure)
    print(f"\nWritten to {folder / name}.*")


def save_picture(path: Path, figure: Figure) -> None:
    """Write a PNG file, whole or not at all."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    write_atomically(path, picture.getvalue())
