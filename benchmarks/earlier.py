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


def simulator(num_ues: int, num_aps: int, draws: int, repeats: int) -> dict[str, float]:
    """Seconds for `evaluate` on `dcc`'s clusters, and the variance of each UE's log SE."""
    system = cf.System(area_m=125 * num_aps**0.5)
    # By NumPy, since a key's networks may differ between releases.
    rng, side = np.random.default_rng(0), round(num_aps**0.5)
    ap_xy_m = 125 * (np.indices((side, side)).reshape(2, -1).T + 0.5)
    plain = cf.make_network(system, ap_xy_m, rng.random((num_ues, 2)) * system.area_m)
    gain_db = np.asarray(plain.gain_db) + 4 * rng.standard_normal((num_ues, num_aps))
    network = cf.make_network(system, plain.ap_xy_m, plain.ue_xy_m, gain_db)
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


def training(draws: int) -> dict[str, float]:
    """Seconds for a step of `cosformer` at K=20, from how a run's log grows."""
    moments: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        settings = {"steps": 30, "num_ues": [20], "draws": draws}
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


WORKLOADS: dict[str, Callable[..., dict[str, float]]] = {
    "simulator": simulator,
    "training": training,
}

if __name__ == "__main__":
    print(json.dumps(WORKLOADS[sys.argv[1]](*map(int, sys.argv[2:]))))
