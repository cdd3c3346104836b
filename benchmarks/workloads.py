"""The pieces of work that the benchmarks time, each as a function and its arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

import cf_jax as cf
from benchmarks.measure import Cost, training_cost

Workload = tuple[Callable[..., Any], *tuple[Any, ...]]
SYSTEM = cf.System()


def networks(num_ues: int, num_aps: int, batch: int) -> tuple[jax.Array, cf.Network]:
    """A batch of keys and of random networks."""
    place, decide = jax.random.split(jax.random.key(0), (2, batch))
    return decide, jax.vmap(lambda key: cf.random_network(key, SYSTEM, num_ues, num_aps))(place)


def encoder(attention: str, num_ues: int, num_aps: int, batch: int) -> Workload:
    """The paper's embedding and encoder."""
    graph, state = nnx.split(cf.models.Encoder(num_aps, attention, True, rngs=nnx.Rngs(0)))
    features = jnp.ones((batch, num_ues, 2 * num_aps + 2), jnp.float32)
    return lambda state, features: jax.vmap(nnx.merge(graph, state))(features), state, features


def policy(name: str, draws: int, num_ues: int, num_aps: int, batch: int) -> Workload:
    """A policy, from networks to allocations."""
    return jax.vmap(cf.load_policy(name, SYSTEM, draws=draws)), *networks(num_ues, num_aps, batch)


def training_step(num_ues: int, num_aps: int, batch: int) -> Cost:
    """One step of the default recipe, measured: only `cf.train` can run it."""
    return training_cost("cosformer", SYSTEM, num_ues=[num_ues], num_aps=num_aps, batch_size=batch)
