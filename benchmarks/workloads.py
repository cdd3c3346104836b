"""The pieces of work that the benchmarks time, each as a function and its arguments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

import cf_jax as cf
from cf_jax.models.card import Card
from cf_jax.models.cosformer import Encoder
from cf_jax.models.store import initial_weights
from cf_jax.training.recipes import plan_run
from cf_jax.training.step import initial_state, train_step

Workload = tuple[Callable[..., Any], *tuple[Any, ...]]
SYSTEM = cf.System()


def networks(num_ues: int, num_aps: int, batch: int) -> tuple[jax.Array, cf.Network]:
    """A batch of keys and of random networks."""
    place, decide = jax.random.split(jax.random.key(0), (2, batch))
    return decide, jax.vmap(lambda key: cf.random_network(key, SYSTEM, num_ues, num_aps))(place)


def encoder(attention: str, num_ues: int, num_aps: int, batch: int) -> Workload:
    """The paper's embedding and encoder."""
    graph, state = nnx.split(Encoder(num_aps, attention, True, rngs=nnx.Rngs(0)))
    features = jnp.ones((batch, num_ues, 2 * num_aps + 2), jnp.float32)
    return lambda state, features: jax.vmap(nnx.merge(graph, state))(features), state, features


def policy(name: str, draws: int, num_ues: int, num_aps: int, batch: int) -> Workload:
    """A policy, from networks to allocations."""
    return jax.vmap(cf.load_policy(name, SYSTEM, draws=draws)), *networks(num_ues, num_aps, batch)


def cosformer_run(num_ues: int, num_aps: int, batch: int) -> Card:
    """The default recipe at one size."""
    return plan_run("cosformer", "default", SYSTEM, 0, [num_ues], num_aps, batch_size=batch)


def training_step(num_ues: int, num_aps: int, batch: int) -> Workload:
    """One step of the default recipe."""
    card = cosformer_run(num_ues, num_aps, batch)
    state = initial_state(card, initial_weights(card, jax.random.key(0)))
    return partial(train_step, card, card.sizes[0]), state
