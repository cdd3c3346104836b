"""The compiled training step and validation, for any model and recipe."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from cf_jax.channel.network import Network
from cf_jax.link.allocation import Allocation
from cf_jax.link.evaluation import evaluate
from cf_jax.models.card import Card
from cf_jax.models.store import Weights, propose
from cf_jax.numerics.sharding import sharded_gradient, sharded_map
from cf_jax.system import System
from cf_jax.training.loss import network_loss
from cf_jax.training.sampling import VALIDATION, Size, sample_key, sample_network, stream

_VALIDATION_NETWORKS, _VALIDATION_DRAWS = 24, 200
# A key for scoring, a network, and the model's allocation.
_Decided = tuple[Array, Network, Allocation]


class State(NamedTuple):
    """All that a step reads and writes. `skipped` counts the steps that were not finite."""

    weights: Weights
    optimiser: Any
    step: Array
    skipped: Array


def _optimiser(card: Card) -> optax.GradientTransformation:
    if card.recipe == "published":
        # PyTorch's default decay, since the paper names none.
        return optax.adamw(card.learning_rate, weight_decay=0.01)
    warm_up = card.steps // 20
    rate = optax.warmup_cosine_decay_schedule(0, card.learning_rate, warm_up, card.steps + 1)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, b2=0.99))


def initial_state(card: Card, weights: Weights) -> State:
    """The state before the first step."""
    return State(weights, _optimiser(card).init(weights), jnp.int32(0), jnp.int32(0))


def train_step(card: Card, size: Size, state: State) -> tuple[State, Array]:
    """Draw a batch of networks and channels, decide, solve for labels and update. Returns the
    loss too. An update that is not finite is dropped."""
    return _train_step(card.unseeded, size, np.uint32(card.seed), state)


@partial(jax.jit, static_argnums=(0, 1))
def _train_step(card: Card, size: Size, seed: Array, state: State) -> tuple[State, Array]:
    def loss_of(weights: Weights, moment: tuple[Array, Array], index: Array) -> Array:
        network_key, key = jax.random.split(sample_key(card, size, *moment, index))
        return network_loss(card, weights, key, sample_network(network_key, card, size))

    loss, gradient = sharded_gradient(loss_of, card.batch_size, state.weights, (seed, state.step))
    updates, optimiser = _optimiser(card).update(gradient, state.optimiser, state.weights)
    new = optax.apply_updates(state.weights, updates), optimiser
    finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((loss, new))))
    weights, optimiser = jax.tree.map(partial(jnp.where, finite), new, state[:2])
    return State(weights, optimiser, state.step + 1, state.skipped + ~finite), loss


def validate(card: Card, weights: Weights) -> Array:
    """The worst UE's uplink and downlink SE, averaged over fixed networks that training never
    sees. They have the run's middle size."""
    # Two programs, so that all models share the second, which takes longer to compile.
    return _mean_worst_se(card.system, _decided(card.unseeded, np.uint32(card.seed), weights))


@partial(jax.jit, static_argnums=0)
def _decided(card: Card, seed: Array, weights: Weights) -> _Decided:
    sizes = sorted({size for size in card.sizes if size[2]})
    size = sizes[(len(sizes) - 1) // 2]

    def decide(shared: tuple[Array, Weights], index: Array) -> _Decided:
        seed, weights = shared
        network_key, key = jax.random.split(jax.random.fold_in(stream(seed, VALIDATION), index))
        network = sample_network(network_key, card, size)
        return key, network, propose(card, weights, card.system, network).allocation

    return sharded_map(decide, _VALIDATION_NETWORKS, (seed, weights))


@partial(jax.jit, static_argnums=0)
def _mean_worst_se(system: System, decided: _Decided) -> Array:
    def worst(decided: _Decided, index: Array) -> Array:
        key, network, allocation = jax.tree.map(lambda leaf: leaf[index], decided)
        result = evaluate(key, system, network, allocation, _VALIDATION_DRAWS)
        return jnp.stack([result.uplink_se.min(), result.downlink_se.min()])

    return sharded_map(worst, _VALIDATION_NETWORKS, decided).mean(0)
