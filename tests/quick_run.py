"""Training with a step that compiles nothing, for tests of all that surrounds the step.

As a script it is the command line. `PAUSE_S` in the environment slows each step down.
"""

import os
import sys
import time

import jax
import numpy as np

from cf_jax.cli.main import main
from cf_jax.training import loop, start
from cf_jax.training.validation import Score


def train_step(run, state):
    time.sleep(float(os.environ.get("PAUSE_S", 0)))
    state = jax.device_get(state)
    weights = {name: array + np.float32(1) for name, array in state.weights.items()}
    return state._replace(weights=weights, step=state.step + np.int32(1)), 1 / (state.step + 1)


class Validation:
    baseline = Score(np.ones(2, np.float32))

    def __init__(self, run):
        pass

    def __call__(self, weights):
        return Score(np.full(2, 1 + np.asarray(weights["mask/bias"])[0], np.float32))


def initial_weights(config, key):
    # Random, so that Orbax cannot pack them into next to nothing.
    rng = np.random.default_rng(0)
    return {"mask/bias": np.zeros(4, np.float32), "mask/kernel": rng.random(4096, np.float32)}


def install(set_attribute):
    for function in (train_step, Validation):
        set_attribute(loop, function.__name__, function)
    set_attribute(start, "initial_weights", initial_weights)
    set_attribute(loop, "check_steps", lambda *_: None)


if __name__ == "__main__":
    install(setattr)
    sys.exit(main())
