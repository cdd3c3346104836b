"""The models that have a loss of their own learn from it, and keep what they borrowed."""

import dataclasses

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.models.config import read_card
from cf_jax.models.store import initial_weights, read_weights
from cf_jax.training import loop
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.validation import Score
from tests import quick_run
from tests.support import KEY, SMALL

RADIO = dataclasses.replace(SMALL, antennas=1)
SETTINGS = {"num_ues": [5], "num_aps": 4, "steps": 40, "batch_size": 2, "draws": 16}


@pytest.mark.parametrize(
    ("model", "operation", "learned", "kept"),
    [
        ("edge", "centralised", ("scorer/", "corrector/"), ("statistics/",)),
        ("edge-local", "distributed", ("uplink/", "downlink/"), ("statistics/",)),
        ("edge-temporal", "centralised", ("attention/",), ("edge/",)),
    ],
)
def test_a_short_run_lowers_a_held_out_loss(model, operation, learned, kept, tmp_path, monkeypatch):
    # Validation would compile the simulator and the solver once more. Each score beats the last.
    scores = (Score(np.full(2, value, np.float32)) for value in range(1, 100))
    monkeypatch.setattr(quick_run.Validation, "__call__", lambda *_: next(scores))
    monkeypatch.setattr(loop, "Validation", quick_run.Validation)
    before, run_in = {}, loop.run_in

    def noting(folder, run, weights):
        before.update(jax.device_get(weights))
        return run_in(folder, run, weights)

    monkeypatch.setattr(loop, "run_in", noting)
    cf.train(tmp_path, model, dataclasses.replace(RADIO, operation=operation), **SETTINGS)
    config = read_card(tmp_path)
    task, after = task_of(config), read_weights(tmp_path, config)

    @jax.jit
    def loss(weights, key):
        return task.loss(config, weights, key, task.sample(key, config, config.sizes[0]))

    keys = jax.random.split(jax.random.fold_in(KEY, 99), 32)
    gains = np.array([loss(before, key) - loss(after, key) for key in keys])
    assert gains.mean() > 2 * gains.std() / len(gains) ** 0.5
    moved = [name for name in before if (before[name] != after[name]).any()]
    assert all(any(name.startswith(part) for name in moved) for part in learned)
    assert not [name for name in moved if name.startswith(kept)]


def test_the_task_of_the_local_moments_can_validate():
    config = plan_run("edge-local", "any-system", cf.System(operation="distributed"), 0)
    task = task_of(config)

    def allocate(key):
        network = task.validation_sample(key, config, config.sizes[0])
        return task.allocate(config, initial_weights(config, key), network)

    assert jax.eval_shape(allocate, KEY).downlink_share.shape == (24, 12)
