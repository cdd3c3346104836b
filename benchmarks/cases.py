"""Timed cases on whichever cf-jax Python finds, for `benchmarks.speed --beside`.

It runs as a script under the last release too, so it uses only released names, and imports no other
benchmark. It reads a case's name from each line, and answers with one call's wall and CPU time.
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
import numpy as np

import cf_jax as cf

Times = tuple[float, float]
Timer = Callable[[], Times]
_LARGE = {"area_m": 1000, "ap_layout": "random"}


def _now() -> Times:
    return time.perf_counter(), time.process_time()


def _timer(function: Callable[..., Any], *given: Any) -> Timer:
    compiled = jax.jit(function)
    jax.block_until_ready(compiled(*given))

    def timed() -> Times:
        start = _now()
        jax.block_until_ready(compiled(*given))
        return tuple(np.subtract(_now(), start))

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
    moments: dict[int, Times] = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        train = partial(cf.train, Path(folder, "run"), "cosformer", cf.System())
        run = pool.submit(train, steps=30, num_ues=[20])
        while not run.done():
            if (log := Path(folder, "run", "log.csv")).exists():
                moments.setdefault(log.read_bytes().count(b"\n"), _now())
            time.sleep(0.005)
        run.result()
    # Spans of five steps; the shortest holds neither compiling nor validation.
    spans = [np.subtract(moments[x + 5], moments[x]) for x in moments if x + 5 in moments]
    return lambda: tuple(np.min(spans, 0) / 5)


CASES: dict[str, Callable[[], Timer]] = {
    "dcc_k10": partial(decision, "dcc", 10),
    "dcc_k40": partial(decision, "dcc", 40),
    "evaluate_k20": partial(score, "edge", 20),
    "centralised_l100": partial(decision, "textbook-dcc", 40, 100, 100, **_LARGE),
    "distributed_l100": partial(
        decision, "textbook-dcc", 40, 100, 100, operation="distributed", **_LARGE
    ),
    **{f"{name}_k40": partial(decision, name, 40) for name in ("cosformer", "edge", "joint")},
    "training_step": training,
}


def main() -> None:
    timer = cache(lambda name: CASES[name]())
    for line in sys.stdin:
        print(*timer(line.strip())(), flush=True)


if __name__ == "__main__":
    main()
