"""Timed cases on whichever cf-jax Python finds, for `benchmarks.speed --beside`.

It runs as a script under the last release too, so it uses only released names, and imports no other
benchmark. It reads a case's name from each line, and answers with the seconds of one call.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax

import cf_jax as cf

Timer = Callable[[], float]
_LARGE = {"area_m": 1000, "ap_layout": "random"}


def _timer(function: Callable[..., Any], *given: Any) -> Timer:
    compiled = jax.jit(function)
    jax.block_until_ready(compiled(*given))

    def timed() -> float:
        start = time.perf_counter()
        jax.block_until_ready(compiled(*given))
        return time.perf_counter() - start

    return timed


def decision(name: str, num_ues: int, num_aps: int = 16, draws: int = 1000, **fields: Any) -> Timer:
    """A policy on one network. A classical one is mostly the simulator and the solver."""
    key, system = jax.random.key(0), cf.System(**fields)
    network = cf.random_network(key, system, num_ues, num_aps)
    return _timer(cf.load_policy(name, system, draws=draws), key, network)


def score(name: str, num_ues: int) -> Timer:
    """`evaluate` of a policy's allocation."""
    key, system = jax.random.key(0), cf.System()
    network = cf.random_network(key, system, num_ues)
    allocation = jax.jit(cf.load_policy(name, system))(key, network)
    return _timer(cf.evaluate, key, system, network, allocation)


def training() -> Timer:
    """A step of `cosformer` at K=20, from how a run's log grows."""
    moments: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        train = partial(cf.train, Path(folder, "run"), "cosformer", cf.System())
        run = pool.submit(train, steps=30, num_ues=[20])
        while not run.done():
            if (log := Path(folder, "run", "log.csv")).exists():
                moments.setdefault(log.read_bytes().count(b"\n"), time.perf_counter())
            time.sleep(0.002)
        run.result()
    # Spans of five steps; the shortest holds neither compiling nor validation.
    spans = [moments[step + 5] - moments[step] for step in moments if step + 5 in moments]
    return lambda: min(spans) / 5


CASES: dict[str, dict[str, Callable[[], Timer]]] = {
    "simulator": {
        "dcc, K=10": partial(decision, "dcc", 10),
        "dcc, K=40": partial(decision, "dcc", 40),
        "evaluate of edge's allocation, K=20": partial(score, "edge", 20),
    },
    "published": {
        "textbook-dcc, L=100, K=40": partial(decision, "textbook-dcc", 40, 100, 100, **_LARGE),
        "the same, distributed": partial(
            decision, "textbook-dcc", 40, 100, 100, operation="distributed", **_LARGE
        ),
    },
    "models": {f"{x}, K=40": partial(decision, x, 40) for x in ("cosformer", "edge", "joint")},
    "training": {"training step of cosformer, K=20": training},
}


def main() -> None:
    makers = {name: make for part in CASES.values() for name, make in part.items()}
    timer = cache(lambda name: makers[name]())
    for line in sys.stdin:
        print(timer(line.strip())(), flush=True)


if __name__ == "__main__":
    main()
