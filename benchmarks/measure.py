"""Timing, memory and output, shared by the benchmarks."""

import gc
import io
import itertools
import json
import os
import platform
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.backend import get_backend
from matplotlib.figure import Figure

import cf_jax as cf
from cf_jax.files import write_atomically


class Cost(NamedTuple):
    """Seconds to trace and compile, and to run; XLA's peak buffer bytes; each run's seconds."""

    compile_s: float
    run_s: float
    memory_bytes: int
    runs_s: Sequence[float] = ()


class Ratio(NamedTuple):
    """Two measurements in one unit."""

    what: str
    numerator: float
    denominator: float
    unit: str = "s"


def matrix_product_peak() -> float:
    """The float32 operations a second that this device reaches on a large matrix product."""
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jax.numpy.ones((size, size), "float32")
    return 2 * size**3 / cost(lambda x: jax.numpy.matmul(x, x, precision="highest"), matrix).run_s


def seconds(call: Callable[[], Any], budget_s: float = 1.0, least: int = 3) -> float:
    """The shortest of several calls. Other work on the machine can only add to a time."""
    return min(_timed(call, budget_s, least))


def _timed(call: Callable[[], Any], budget_s: float, least: int) -> list[float]:
    times: list[float] = []
    while len(times) < least or sum(times) < budget_s:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return times


def cost(function: Callable[..., Any], *args: Any, budget_s: float = 1.0) -> Cost:
    """Compile `function` and time it. Memory counts arguments, outputs and temporaries."""
    make_room()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    compile_s = time.perf_counter() - start
    runs_s = _timed(lambda: compiled(*args), budget_s, 3)
    return Cost(compile_s, min(runs_s), _bytes(compiled.memory_analysis()), runs_s)


def training_cost(model: str, system: cf.System, **settings: Any) -> Cost:
    """The cost of one step of `cf.train`, from the moments at which its log grows.

    The run has ten steps, and validates only before the first and after the last. The first
    compiles, and the next eight are timed. Memory is 0 if an earlier run compiled the step.
    """
    make_room()
    moments: dict[int, float] = {}
    before, finished = get_backend().live_executables(), threading.Event()

    def watch(log: Path) -> None:
        while not finished.wait(5e-4):
            if log.exists():
                # Less the heading and step 0.
                moments.setdefault(log.read_bytes().count(b"\n") - 2, time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        watcher = threading.Thread(target=watch, args=(Path(folder, "run", "log.csv"),))
        watcher.start()
        try:
            cf.train(Path(folder, "run"), model, system, steps=10, **settings)
        finally:
            finished.set()
            watcher.join()
    first, *_, last = seen = [step for step in moments if 1 <= step <= 9]
    runs_s = [(moments[b] - moments[a]) / (b - a) for a, b in itertools.pairwise(seen)]
    run_s = (moments[last] - moments[first]) / (last - first)
    sizes = [
        _bytes(program.get_compiled_memory_stats())
        for program in get_backend().live_executables()
        if program not in before and "step" in program.hlo_modules()[0].name
    ]
    return Cost(moments[first] - moments[0] - first * run_s, run_s, max(sizes, default=0), runs_s)


def _bytes(memory: Any) -> int:
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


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
