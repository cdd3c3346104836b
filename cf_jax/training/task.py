"""A training task: all that differs from one model or recipe to another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models.any_system import unseen_settings
from cf_jax.models.config import Config, model_folder, read_card
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import propose, read_weights
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System
from cf_jax.training.sampling import Size, fresh_key, plain_network

# Validation has one size and the edge models serve many, so their later weights win a near tie.
NEAR_TIE = 0.01


class Settings(NamedTuple):
    """The numbers of a run that each task has defaults for."""

    steps: int
    batch_size: int
    draws: int
    learning_rate: float


def sizes_by_load(
    system: System, num_ues: Sequence[int] | None, num_aps: int | None
) -> tuple[Size, ...]:
    """The user's K and L; by default 16 APs at a low, a medium and a high load."""
    num_aps = 16 if num_aps is None else num_aps
    usual = [math.ceil(load * num_aps) for load in (0.625, 1.25, 2.5)]
    return tuple((count, num_aps, True) for count in (usual if num_ues is None else num_ues))


def shipped_weights(name: str, prefix: str = "") -> Weights:
    """The arrays of a shipped model whose names begin with `prefix`."""
    weights = read_weights(model_folder(name), read_card(name))
    return {path: array for path, array in weights.items() if path.startswith(prefix)}


def refuse_unseen_settings(config: Config) -> None:
    """For a task whose loss does not depend on estimators, impairments and the like."""
    for name, value in unseen_settings(config.system).items():
        raise InputError(
            f"the {config.recipe} recipe of {config.name} would learn nothing of {name}={value}: "
            "train without it, or train edge or edge-local by the default recipe"
        )


def _allocate(config: Config, weights: Weights, network: Network) -> Allocation:
    return propose(config, weights, config.system, network).allocation


def _adamw(config: Config) -> optax.GradientTransformation:
    warm_up = config.steps // 20
    rate = optax.warmup_cosine_decay_schedule(0, config.learning_rate, warm_up, config.steps + 1)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, b2=0.99))


@dataclass(frozen=True)
class Task:
    """What a run samples, minimises and validates on. A sample is usually a `Network`.

    Attributes:
        loss: Of one sample. Its key draws the channels and any dropout.
        sizes: From the user's K and L to the sizes that the steps take in turn. It refuses what
            the task cannot be run for.
        sample_key: The key of one sample in one step's batch.
        validation_sample: In place of `sample`, in validation.
        allocate: The model's allocation for a validation sample.
        network_of: The network on which that allocation is scored.
        tolerance: Later weights are kept if they score within this share of the best. With `None`
            the last are kept.
        pretrained: Arrays of shipped models that a new run starts with.
        frozen: How the names begin of the arrays that no step changes, not even by weight decay.
        system_at: The system of the steps that take `config.sizes[index]`.
        validation_loss: `(config, key, network, allocation)`, if the user chose the loss. It then
            picks the weights to keep.
        check: Refuses a run whose physics the loss does not model.
        own_samples: Why the task takes neither the user's networks nor a loss, if it does not.
    """

    defaults: Settings
    loss: Callable[[Config, Weights, PRNGKeyArray, Any], Array]
    sizes: Callable[[System, Sequence[int] | None, int | None], tuple[Size, ...]] = sizes_by_load
    sample: Callable[[PRNGKeyArray, Config, Size], Any] = plain_network
    sample_key: Callable[[Config, Size, Array, Array, Array], PRNGKeyArray] = fresh_key
    validation_sample: Callable[[PRNGKeyArray, Config, Size], Any] | None = None
    allocate: Callable[[Config, Weights, Any], Allocation] = _allocate
    network_of: Callable[[Any], Network] = lambda network: network
    tolerance: float | None = 0.0
    optimizer: Callable[[Config], optax.GradientTransformation] = _adamw
    pretrained: Callable[[], Weights] = dict
    frozen: Callable[[Config], tuple[str, ...]] = lambda config: ()
    system_at: Callable[[Config, int], System] = lambda config, index: config.system
    validation_loss: Callable[[Config, PRNGKeyArray, Network, Allocation], Array] | None = None
    check: Callable[[Config], None] = lambda config: None
    own_samples: str | None = None
