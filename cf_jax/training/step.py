"""The compiled training step and validation, for any model and recipe."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from cf_jax.channel.network import Network
from cf_jax.control.objectives import objective_value
from cf_jax.evaluation.scoring import evaluate
from cf_jax.models.card import Card
from cf_jax.models.own import check_values
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.numerics.sharding import sharded_gradient, sharded_map
from cf_jax.parts import own_parts, refuse_nan
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training.sampling import VALIDATION, Size, stream
from cf_jax.training.task import Task

_VALIDATION_NETWORKS, _VALIDATION_DRAWS = 24, 200
# A key for scoring, a network, and the model's allocation.
_Decided = tuple[Array, Network, Allocation]


class State(NamedTuple):
    """All that a step reads and writes. `skipped` counts the steps that were not finite."""

    weights: Weights
    optimiser: Any
    step: Array
    skipped: Array


def _learned(task: Task, card: Card, weights: Weights) -> Weights:
    """The parameters that are not frozen. A user's module may hold other arrays too."""
    stored, frozen = skeleton_of(card).stored, task.frozen(card)
    names = [x for x in weights if stored[x].kind == "learned" and not x.startswith(frozen)]
    return {name: weights[name] for name in names}


def initial_state(task: Task, card: Card, weights: Weights) -> State:
    """The state before the first step."""
    optimiser = task.optimizer(card).init(_learned(task, card, weights))
    return State(weights, optimiser, jnp.int32(0), jnp.int32(0))


def train_step(task: Task, card: Card, size: Size, state: State) -> tuple[State, Array]:
    """Draw a batch of networks and channels, decide, solve for labels and update. Returns the
    loss too. An update that is not finite is dropped."""
    return _train_step(task, card.unseeded, size, np.uint32(card.seed), state)


@partial(jax.jit, static_argnums=(0, 2))
def _train_step(
    task: Task, card: Card, size: Size, seed: Array, state: State
) -> tuple[State, Array]:
    def loss_of(
        learned: Weights, shared: tuple[Card, Weights, Array, Array], index: Array
    ) -> Array:
        card, weights, seed, step = shared
        sample_key, key = jax.random.split(task.sample_key(card, size, seed, step, index))
        return task.loss(card, weights | learned, key, task.sample(sample_key, card, size))

    learned, shared = _learned(task, card, state.weights), (card, state.weights, seed, state.step)
    loss, gradient = sharded_gradient(loss_of, card.batch_size, learned, shared)
    updates, optimiser = task.optimizer(card).update(gradient, state.optimiser, learned)
    new = optax.apply_updates(learned, updates), optimiser
    finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((loss, new))))
    learned, optimiser = jax.tree.map(partial(jnp.where, finite), new, (learned, state.optimiser))
    return State(state.weights | learned, optimiser, state.step + 1, state.skipped + ~finite), loss


def trace_step(task: Task, card: Card, size: Size, state: State) -> None:
    """Raise now what the step would raise. `train_step` uses this trace again."""
    _train_step.trace(task, card.unseeded, size, np.uint32(card.seed), state)


def validate(task: Task, card: Card, weights: Weights) -> Array:
    """The objective's value on the uplink and on the downlink, averaged over fixed networks that
    training never sees. They have the run's middle size."""
    # Two programs, so that all models share the second, which takes longer to compile.
    decided = _decided(task, card.unseeded, np.uint32(card.seed), weights)
    return _mean_value(card.objective, card.system, decided)


def check_own_code(task: Task, card: Card, weights: Weights) -> None:
    """Try the user's module and functions, so that a fault in them is named before a run begins."""
    if not card.family.own and not own_parts(card.system):
        return
    decided = _, networks, allocations = _decided(
        task, card.unseeded, np.uint32(card.seed), weights
    )
    refuse_nan(card.system, "path_loss", networks.gain_db)
    check_values(card.name, card.system, allocations)
    refuse_nan(card.system, "combiner", _mean_value(card.objective, card.system, decided))


@partial(jax.jit, static_argnums=0)
def _decided(task: Task, card: Card, seed: Array, weights: Weights) -> _Decided:
    sizes = sorted({size for size in card.sizes if size[2]} or card.sizes)
    size = sizes[(len(sizes) - 1) // 2]

    def decide(shared: tuple[Card, Array, Weights], index: Array) -> _Decided:
        card, seed, weights = shared
        network_key, key = jax.random.split(jax.random.fold_in(stream(seed, VALIDATION), index))
        sample = (task.validation_sample or task.sample)(network_key, card, size)
        return key, task.network_of(sample), task.allocate(card, weights, sample)

    return sharded_map(decide, _VALIDATION_NETWORKS, (card, seed, weights))


@partial(jax.jit, static_argnums=0)
def _mean_value(objective: str, system: System, decided: _Decided) -> Array:
    def value(shared: tuple[System, _Decided], index: Array) -> Array:
        key, network, allocation = jax.tree.map(lambda leaf: leaf[index], shared[1])
        result = evaluate(key, shared[0], network, allocation, _VALIDATION_DRAWS)
        return objective_value(objective, jnp.stack([result.uplink_se, result.downlink_se]))

    return sharded_map(value, _VALIDATION_NETWORKS, (system, decided)).mean(0)
