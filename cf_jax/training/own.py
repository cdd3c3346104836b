"""The user's own loss and optimiser: putting them in a task, and naming them in errors."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models.config import Config
from cf_jax.models.losses import unsupervised_loss
from cf_jax.models.store import Weights, propose
from cf_jax.parts import naming
from cf_jax.phy.allocation import Allocation
from cf_jax.system import part_name
from cf_jax.training.task import Task

_TRIAL_UPDATES = 64


def part_names(loss: Any, optimizer: Any) -> dict[str, str | None]:
    """What a run stores of them, once they are seen to be of the right kind."""
    if loss is not None:
        try:
            inspect.signature(loss).bind(*range(4))
        except TypeError as error:
            raise InputError(
                f"the loss {part_name(loss)} must be a function of (key, system, network, "
                f"allocation): {error}"
            ) from None
    steps = (getattr(optimizer, name, None) for name in ("init", "update"))
    if optimizer is not None and not all(map(callable, steps)):
        raise InputError(
            f"the optimizer {part_name(optimizer)} must be an optax transformation, such as "
            "optax.adam(1e-3)"
        )
    return {
        "loss": None if loss is None else part_name(loss),
        "optimizer": None if optimizer is None else "the user's",
    }


def with_own_parts(task: Task, loss: Any, optimizer: Any) -> Task:
    """The task with the user's loss and optimiser, where they are not `None`."""
    if loss is unsupervised_loss:
        task = replace(task, loss=_UNSUPERVISED, validation_loss=_unsupervised, tolerance=0.0)
    elif loss is not None:
        # A new function for each run, or `jit` would miss a global that the user has changed.
        checked = functools.partial(_checked_loss, loss)
        of_weights = functools.partial(_of_weights, checked)
        task = replace(task, loss=of_weights, validation_loss=checked, tolerance=0.0)
    return task if optimizer is None else replace(task, optimizer=lambda _: _storable(optimizer))


def _of_weights(
    loss: Callable[..., Array],
    config: Config,
    weights: Weights,
    key: PRNGKeyArray,
    network: Network,
) -> Array:
    key, dropout_key = jax.random.split(key)
    allocation = propose(config, weights, config.system, network, dropout_key).allocation
    return loss(config, key, network, allocation)


def _unsupervised(
    config: Config, key: PRNGKeyArray, network: Network, allocation: Allocation
) -> Array:
    return unsupervised_loss(
        key, config.system, network, allocation, config.objective, config.draws
    )


_UNSUPERVISED = functools.partial(_of_weights, _unsupervised)


def _checked_loss(
    loss: Callable[..., Any], config: Config, key: PRNGKeyArray, *given: Any
) -> Array:
    with naming("loss", loss):
        value = loss(key, config.system, *given)
    is_array = isinstance(value, float | np.ndarray | np.generic | jax.Array)
    if not is_array or jnp.shape(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        got = f"{jnp.result_type(value)} of shape {jnp.shape(value)}" if is_array else None
        raise InputError(
            f"the loss {config.loss} must return one real number, a float, for one network; got "
            f"{got or type(value).__name__}"
        )
    return jnp.asarray(value, jnp.float32)


def _storable(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The optimiser with a state of plain arrays, in which random keys are their bits."""
    optimizer = optax.with_extra_args_support(optimizer)

    def is_key(leaf: Any) -> bool:
        return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)

    def packed(state: Any) -> list[Array]:
        leaves = jax.tree.leaves(state)
        return [jax.random.key_data(x) if is_key(x) else jnp.asarray(x) for x in leaves]

    def init(params: Any) -> list[Array]:
        with naming("optimizer", optimizer):
            return packed(optimizer.init(params))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        like, structure = jax.tree.flatten(jax.eval_shape(optimizer.init, params))
        pairs = zip(state, like, strict=True)
        leaves = [jax.random.wrap_key_data(x) if is_key(kind) else x for x, kind in pairs]
        with naming("optimizer", optimizer):
            updates, new = optimizer.update(updates, structure.unflatten(leaves), params, **extra)
            if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, params):
                raise InputError("the optimizer's updates must have the weights' shapes")
            if list(map(jnp.shape, new := packed(new))) != list(map(jnp.shape, state)):
                raise InputError("the optimizer's state must keep the shapes of its init")
        return updates, [x.astype(old.dtype) for x, old in zip(new, state, strict=True)]

    return optax.GradientTransformationExtraArgs(init, update)


def optimizer_fingerprint(optimizer: Any, weights: Weights) -> tuple[float, ...]:
    """The size of its updates for fixed gradients. An optimiser has no name to tell it by."""

    def trial() -> Array:
        start = jax.tree.map(lambda x: jnp.ones(x.shape, jnp.float32), weights)

        def update(state: Any, step: Array) -> tuple[Any, Array]:
            gradient = jax.tree.map(lambda x: x * (1.5 + jnp.cos(step)), start)
            updates, state = optimizer.update(gradient, state, start, value=jnp.float32(1))
            return state, sum(abs(x).mean() for x in jax.tree.leaves(updates)) + jnp.float32(0)

        steps = jnp.arange(_TRIAL_UPDATES, dtype=jnp.float32)
        return jax.lax.scan(update, optimizer.init(start), steps)[1].reshape(4, -1).mean(1)

    sizes = np.asarray(jax.jit(trial)())
    if not np.isfinite(sizes).all():
        raise InputError("the optimizer returned NaN or an infinity for a finite gradient")
    return tuple(sizes.tolist())
