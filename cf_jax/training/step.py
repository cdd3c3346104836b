"""The compiled training step, for any model and task."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models.config import Config
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.numerics.sharding import sharded_gradient
from cf_jax.training.data import Data
from cf_jax.training.sampling import Size
from cf_jax.training.task import Task

_TRIAL_STEPS = 5


class Run(NamedTuple):
    """A task, its configuration, and the user's networks if the task is not to draw its own."""

    task: Task
    config: Config
    data: Data | None = None


class State(NamedTuple):
    """All that a step reads and writes. `skipped` counts the steps that were not finite."""

    weights: Weights
    optimiser: Any
    step: Array
    skipped: Array


def trainable(task: Task, config: Config, weights: Weights) -> Weights:
    """The parameters that are not frozen. A user's module may hold other arrays too."""
    stored, frozen = skeleton_of(config).stored, task.frozen(config)
    names = [x for x in weights if stored[x].kind == "learned" and not x.startswith(frozen)]
    return {name: weights[name] for name in names}


def initial_state(run: Run, weights: Weights) -> State:
    """The state before the first step."""
    optimiser = run.task.optimizer(run.config).init(trainable(run.task, run.config, weights))
    return State(weights, optimiser, jnp.int32(0), jnp.int32(0))


def train_step(run: Run, state: State) -> tuple[State, Array]:
    """Draw a batch, decide, take the loss and update. An update that is not finite is dropped."""
    return _train_step(*_arguments(run, int(state.step)), state)


def check_steps(run: Run, state: State) -> None:
    """Raise now what any step would raise. `train_step` uses these traces again."""
    for step in range(len(run.config.sizes)):
        _train_step.trace(*_arguments(run, step), state)
    if run.config.loss is None:
        return
    for _ in range(_TRIAL_STEPS):
        state, _ = train_step(run, state)
        if int(state.skipped) < int(state.step):
            return
    raise InputError(
        f"the loss {run.config.loss} or its gradient was NaN or infinite in each of the first "
        f"{_TRIAL_STEPS} steps. Look for a root, a log or a division at 0"
    )


def _arguments(run: Run, step: int) -> tuple[Task, Config, Size, Any, Network | None]:
    task, config, data = run
    index, batch = step % len(config.sizes), None if data is None else data.batch(config, step)
    shown = replace(config.unseeded, system=task.system_at(config, index))
    return task, shown, config.sizes[index], np.uint32(config.seed), batch


@partial(jax.jit, static_argnums=(0, 2))
def _train_step(
    task: Task, config: Config, size: Size, seed: Array, batch: Network | None, state: State
) -> tuple[State, Array]:
    def loss_of(learned: Weights, shared: Any, index: Array) -> Array:
        config, weights, seed, step, batch = shared
        sample_key, key = jax.random.split(task.sample_key(config, size, seed, step, index))
        given = jax.tree.map(lambda leaf: leaf[index], batch)
        sample = task.sample(sample_key, config, size) if given is None else given
        return task.loss(config, weights | learned, key, sample)

    learned = trainable(task, config, state.weights)
    shared = config, state.weights, seed, state.step, batch
    loss, gradient = sharded_gradient(loss_of, config.batch_size, learned, shared)
    optimizer = optax.with_extra_args_support(task.optimizer(config))
    updates, optimiser = optimizer.update(gradient, state.optimiser, learned, value=loss)
    old, new = (learned, state.optimiser), (optax.apply_updates(learned, updates), optimiser)
    # An optimiser's state may start with an infinity, such as the best loss so far.
    kept = jax.tree.map(lambda x, y: jnp.isfinite(x.sum()) | ~jnp.isfinite(y.sum()), new, old)
    finite = jnp.isfinite(loss) & jnp.stack(jax.tree.leaves(kept)).all()
    learned, optimiser = jax.tree.map(partial(jnp.where, finite), new, old)
    return State(state.weights | learned, optimiser, state.step + 1, state.skipped + ~finite), loss
