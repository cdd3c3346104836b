import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import cf_jax as cf

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
SYSTEM = cf.System()
KEY = jax.random.key(0)
# Small enough to compile quickly, and with few pilots, so that the cap binds.
SMALL = cf.System(antennas=2, pilot_symbols=3, area_m=250)


def assert_feasible(system, allocation):
    serves = np.asarray(allocation.serves)
    assert serves.any(-1).all()
    assert serves.sum(-2).max() <= system.pilot_symbols
    assert np.isin(allocation.pilot, np.arange(system.pilot_symbols)).all()
    assert np.all((allocation.uplink_mw > 0) & (allocation.uplink_mw <= system.uplink_max_mw))
    assert np.all((allocation.downlink_mw > 0) & np.isfinite(allocation.downlink_mw))


def reordered(network, ues, aps=slice(None)):
    return cf.Network(network.ap_xy_m[aps], network.ue_xy_m[ues], network.gain_db[ues][:, aps])


def start(*arguments, **environment):
    """`python ARGUMENTS` in a new process."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
    )


def output_of(*processes):
    """The first process's standard output, once all have succeeded."""
    try:
        streams = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, streams, strict=True):
        assert process.returncode == 0, errors
    return streams[0][0]
