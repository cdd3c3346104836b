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


def start_up(checkout: Path) -> Iterator[Ratio]:
    """`cf-jax allocate` with an empty cache, then with a full one, and then for one UE fewer."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:

        def both(*flags: str) -> list[float]:
            command = "-m", "cf_jax", "allocate", *flags
            places = (ours, _HERE), (theirs, checkout)
            return [process(x, *command, place=place).seconds for x, place in places]

        # Python's own bytecode is no part of a first run.
        for cache, place in (ours, _HERE), (theirs, checkout):
            process(cache, "-c", _IMPORTS, place=place)
        yield Ratio("first cf-jax allocate", *both())
        yield Ratio("second cf-jax allocate", *map(min, zip(*(both() for _ in "123"), strict=True)))
        yield Ratio("then with 19 UEs in place of 20", *both("--num-ues=19"))


@contextlib.contextmanager
def _worker(place: Path) -> Iterator[Callable[[str], float]]:
    """A process with the cf-jax that is in `place`, which times one call of a case when asked."""
    command, pipe = [sys.executable, "-P", cases.__file__], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": str(place)}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as worker:

        def timed(name: str) -> float:
            assert worker.stdin is not None and worker.stdout is not None
            print(name, file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                raise SystemExit(f"{name} failed with the cf-jax in {place}")
            return float(answer)

        yield timed


def _part(part: str, checkout: Path) -> Iterator[Ratio]:
    """The shortest call of each case. The two take turns, so that both meet the same load."""
    with _worker(_HERE) as ours, _worker(checkout) as theirs:
        for name in cases.CASES[part]:
            times, start = [(ours(name), theirs(name))], time.perf_counter()
            while len(times) < _LEAST_CALLS or time.perf_counter() - start < _LEAST_S:
                times.append((ours(name), theirs(name)))
            yield Ratio(name, *map(min, zip(*times, strict=True)))


PARTS = {"start_up": start_up} | {part: partial(_part, part) for part in cases.CASES}
