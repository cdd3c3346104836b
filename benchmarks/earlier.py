"""One workload on whichever cf-jax Python finds, for `benchmarks.speed --beside`.

It is run as a script under an earlier release too. So it uses only names that every release has,
and imports no other benchmark.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf


def grid_network(num_ues: int, num_aps: int, seed: int) -> tuple[cf.System, cf.Network]:
    """By NumPy, since a key's networks may differ between releases."""
    system = cf.System(area_m=125 * num_aps**0.5)
    rng, side = np.random.default_rng(seed), round(num_aps**0.5)
    ap_xy_m = 125 * (np.indices((side, side)).reshape(2, -1).T + 0.5)
    plain = cf.make_network(system, ap_xy_m, rng.random((num_ues, 2)) * system.area_m)
    gain_db = np.asarray(plain.gain_db) + 4 * rng.standard_normal((num_ues, num_aps))
    return system, cf.make_network(system, plain.ap_xy_m, plain.ue_xy_m, gain_db)


def simulator(num_ues: int, num_aps: int, draws: int, repeats: int) -> dict[str, float]:
    """Seconds for `evaluate` on `dcc`'s clusters, and the variance of each UE's log SE."""
    system, network = grid_network(num_ues, num_aps, 0)
    gain_db = np.asarray(network.gain_db)
    serves: Any = gain_db >= np.sort(gain_db)[:, [-8]]
    pilot: Any = np.arange(num_ues)
    for ue in range(10, num_ues):
        pilot[ue] = np.bincount(
            pilot[:ue], 10 ** (gain_db[:ue, gain_db[ue].argmax()] / 10)
        ).argmin()
    weight = (10 ** (gain_db / 10) * serves).sum(1) ** -0.5
    allocation = cf.Allocation(
        serves, pilot, 100 * weight / weight.max(), 50 * weight / weight.max()
    )
    times, se = [], []
    for seed in range(repeats):
        start, key = time.perf_counter(), jax.random.key(seed)
        result = cf.evaluate(key, system, network, allocation, draws)
        se.append(np.log([result.uplink_se, result.downlink_se]))
        times.append(time.perf_counter() - start)
    return {"seconds": min(times[1:]), "variance": float(np.var(se, axis=0, ddof=1).mean())}


def training() -> dict[str, float]:
    """Seconds for a step of `cosformer` at K=20, from how a run's log grows."""
    moments: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        settings = {"steps": 30, "num_ues": [20]}
        run = pool.submit(
            partial(cf.train, Path(folder, "run"), "cosformer", cf.System(), **settings)
        )
        while not run.done():
            if (log := Path(folder, "run", "log.csv")).exists():
                moments.setdefault(log.read_bytes().count(b"\n") - 2, time.perf_counter())
            time.sleep(0.002)
        run.result()
    # Spans of five steps; the shortest holds neither compiling nor validation.
    spans = [moments[step + 5] - moments[step] for step in moments if step + 5 in moments]
    return {"seconds": min(spans) / 5}


def decisions(name: str, num_ues: int, networks: int) -> dict[str, Any]:
    """A policy's median seconds for a network, at its default draws, and its allocations."""
    policy = jax.jit(cf.load_policy(name, grid_network(num_ues, 16, 0)[0]))
    times, chosen = [], []
    for seed in range(networks):
        inputs = jax.random.key(seed), grid_network(num_ues, 16, seed)[1]
        start = time.perf_counter()
        allocation = jax.device_get(policy(*inputs))
        times.append(time.perf_counter() - start)
        chosen.append({x: y.tolist() for x, y in vars(allocation).items() if y is not None})
    return {"seconds": float(np.median(times[1:])), "allocations": chosen}


WORKLOADS: dict[str, Callable[..., dict[str, Any]]] = {
    "simulator": simulator,
    "training": training,
    "decisions": decisions,
}

if __name__ == "__main__":
    workload, *arguments = (int(x) if x.isdigit() else x for x in sys.argv[1:])
    print(json.dumps(WORKLOADS[str(workload)](*arguments)))
