"""Loading a stored model."""

from pathlib import Path
from typing import Any

import jax

from cf_jax.models.config import model_folder, read_card
from cf_jax.models.own import with_module
from cf_jax.models.skeleton import Skeleton, Weights
from cf_jax.models.store import read_weights, skeleton_of


def read_model(name_or_folder: str | Path, model: Any = None) -> tuple[Skeleton, Weights]:
    """A stored model's structure and weights. `model` is the user's module, if it had one."""
    folder = model_folder(name_or_folder)
    config = with_module(read_card(folder), model)
    return skeleton_of(config), jax.device_put(read_weights(folder, config))


def load_module(name_or_folder: str | Path, model: Any = None) -> Any:
    """A shipped or trained model as a Flax module, to look into or to build on.

    Args:
        name_or_folder: A shipped model's name, or a folder that `train` wrote.
        model: For a folder of your own module, one that is built alike. It is left as it is.

    Returns:
        An `nnx.Module` that is called as `module(system, network)`.

    Example:
        >>> type(load_module("edge")).__name__
        'PricedEdge'
    """
    skeleton, weights = read_model(name_or_folder, model)
    return skeleton.build(weights)
