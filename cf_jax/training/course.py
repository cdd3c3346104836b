"""What a model brings to the shared training step, if the paper's loss does not suit it."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.models.card import Card, model_folder, read_card
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import initial_weights, read_weights
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System

# K, L, and whether the network has positions.
Size = tuple[int, int, bool]

# The module of each model and revision that has a `COURSE`.
_HOME = {("edge", 2): "edge", ("edge-local", 1): "local", ("edge-temporal", 1): "temporal"}


class Course(NamedTuple):
    """One model's training.

    Attributes:
        settings: The default `steps`, `batch_size`, `draws` and `learning_rate`.
        sizes: From the recipe, the system and the user's K and L to the sizes that steps take in
            turn. It refuses what the model cannot be trained for.
        sample: One item of a batch, usually a network.
        loss: The loss on such an item. Its key draws the channels.
        decided: A network of this size, and the model's allocation, which validation scores.
        first_weights: The weights before the first step.
        system_at: The system of the steps that take `card.sizes[index]`.
        frozen: How the names begin of the arrays that no step changes, not even by weight decay.
    """

    settings: dict[str, Any]
    sizes: Callable[[str, System, Sequence[int] | None, int | None], tuple[Size, ...]]
    sample: Callable[[PRNGKeyArray, Card, Size], Any]
    loss: Callable[[Card, Weights, PRNGKeyArray, Any], Array]
    decided: Callable[[Card, Weights, PRNGKeyArray, Size], tuple[Network, Allocation]]
    first_weights: Callable[[Card, PRNGKeyArray], Weights] = initial_weights
    system_at: Callable[[Card, int], System] = lambda card, index: card.system
    frozen: Callable[[Card], tuple[str, ...]] = lambda card: ()


def shipped_part(name: str, prefix: str = "") -> Weights:
    """The arrays of a shipped model whose names begin with `prefix`, for a run to start from."""
    weights = read_weights(model_folder(name), read_card(name))
    return {path: array for path, array in weights.items() if path.startswith(prefix)}


def course_of(model: str, revision: int) -> Course | None:
    """The model's own course, if it has one."""
    home = _HOME.get((model, revision))
    return None if home is None else importlib.import_module(f"cf_jax.training.{home}").COURSE
