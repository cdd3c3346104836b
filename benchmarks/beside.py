"""This cf-jax over the last release, side by side, for `benchmarks.speed --beside`."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import cf_jax as cf
from benchmarks import cases
from benchmarks.measure import Ratio
from benchmarks.process import process

_HERE = Path(cf.__file__).parents[1]
_LEAST_CALLS, _LEAST_S = 5, 3.0
_IMPORTS = (
    "import cf_jax.cli.main, cf_jax.cli.allocate, cf_jax.cli.report, cf_jax as cf;"
    "cf.load_policy('edge', cf.System()), cf.beside_solver, cf.fronthaul_load"
)


def _ratios(name: str, pairs: list[list[cases.Times]]) -> Iterator[Ratio]:
    """From repeated pairs of our times and theirs. On a busy machine, trust only the CPU time."""
    ours, theirs = np.min(pairs, 0).tolist()
    yield Ratio(name, ours[0], theirs[0])
    yield Ratio("  CPU time", ours[1], theirs[1])


def start_up(checkout: Path) -> Iterator[Ratio]:
    """`cf-jax allocate` with an empty cache, then with a full one, and then for one UE fewer."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:

        def both(*flags: str) -> list[cases.Times]:
            command = "-m", "cf_jax", "allocate", *flags
            places = (ours, _HERE), (theirs, checkout)
            runs = [process(x, *command, place=place) for x, place in places]
            return [(run.seconds, run.cpu_s) for run in runs]

        # Python's own bytecode is no part of a first run.
        for cache, place in (ours, _HERE), (theirs, checkout):
            process(cache, "-c", _IMPORTS, place=place)
        yield from _ratios("first cf-jax allocate", [both()])
        yield from _ratios("second cf-jax allocate", [both() for _ in range(3)])
        yield from _ratios("then with 19 UEs in place of 20", [both("--num-ues=19")])


@contextlib.contextmanager
def _worker(place: Path) -> Iterator[Callable[[str], cases.Times]]:
    """A process with the cf-jax that is in `place`, which times one call of a case when asked."""
    command, pipe = [sys.executable, "-P", cases.__file__], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": str(place)}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as worker:

        def timed(name: str) -> cases.Times:
            assert worker.stdin is not None and worker.stdout is not None
            print(name, file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                raise SystemExit(f"{name} failed with the cf-jax in {place}")
            wall_s, cpu_s = map(float, answer.split())
            return wall_s, cpu_s

        yield timed


def _case(name: str, checkout: Path) -> Iterator[Ratio]:
    """Its shortest call. The two take turns, so that both meet the same load."""
    with _worker(_HERE) as ours, _worker(checkout) as theirs:
        pairs, start = [[ours(name), theirs(name)]], time.perf_counter()
        while len(pairs) < _LEAST_CALLS or time.perf_counter() - start < _LEAST_S:
            pairs.append([ours(name), theirs(name)])
    yield from _ratios(name, pairs)


PARTS = {"start_up": start_up} | {name: partial(_case, name) for name in cases.CASES}
