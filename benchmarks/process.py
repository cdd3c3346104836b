"""Measuring a whole Python process."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    """What a process took, and what it printed."""

    seconds: float
    mib: float
    output: str
    cpu_s: float


def process(cache: str, *arguments: str, place: Path | None = None) -> Run:
    """A new Python process's time and peak resident memory, with the cf-jax that is in `place`."""
    # A child inherits its parent's peak, so a small go-between starts it and reports.
    go_between = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True);"
        "use = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(time.perf_counter() - start, use.ru_maxrss, use.ru_utime + use.ru_stime)"
    )
    command = [sys.executable, "-c", go_between, sys.executable, *arguments]
    environment = os.environ | {"CF_JAX_CACHE": cache}
    # JAX would take this folder in place of `cache`, and a first run would not be one.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if place is not None:
        environment["PYTHONPATH"] = str(place)
    if cache:
        # Without cached bytecode `import jax` is slow, which would flatter a ratio against it.
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    done = subprocess.run(command, env=environment, cwd=place, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    output, _, last = done.stdout.rstrip().rpartition("\n")
    taken, peak, cpu_s = map(float, last.split())
    return Run(taken, peak / (2**20 if sys.platform == "darwin" else 2**10), output, cpu_s)
