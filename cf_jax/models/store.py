"""Building a model from its card, and its weights as a flat table of arrays."""

import functools
import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx, traverse_util
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models.card import WEIGHTS_FILE, Card
from cf_jax.models.cosformer import CosFormer
from cf_jax.models.edge import EdgeModel
from cf_jax.models.proposal import Proposal
from cf_jax.names import ENCODERS
from cf_jax.system import System

Weights = dict[str, Array]


def _build(card: Card, key: PRNGKeyArray) -> CosFormer | EdgeModel:
    if card.model not in ENCODERS:
        return EdgeModel(positions_only=card.model == "edge-positions", rngs=nnx.Rngs(key))
    return CosFormer(
        card.num_aps,
        attention=ENCODERS[card.model],
        published=card.recipe == "published",
        downlink_head=card.downlink_head,
        rngs=nnx.Rngs(key),
    )


def _flat(state: Any) -> Any:
    return traverse_util.flatten_dict(nnx.to_pure_dict(state), sep="/")


def initial_weights(card: Card, key: PRNGKeyArray) -> Weights:
    """The untrained weights."""
    return _flat(nnx.state(_build(card, key)))


@functools.cache
def _skeleton(card: Card) -> Any:
    return nnx.split(nnx.eval_shape(lambda: _build(card, jax.random.key(0))))


def propose(
    card: Card,
    weights: Weights,
    system: System,
    network: Network,
    dropout_key: PRNGKeyArray | None = None,
) -> Proposal:
    """The model's output: a pure function of its weights."""
    graph, shapes = _skeleton(card)
    state = jax.tree.map(lambda leaf: leaf, shapes)
    nnx.replace_by_pure_dict(state, traverse_util.unflatten_dict(weights, sep="/"))
    return nnx.merge(graph, state)(system, network, dropout_key)


def weights_bytes(weights: Weights) -> bytes:
    """The content of `weights.npz`."""
    buffer = io.BytesIO()
    np.savez(buffer, **jax.device_get(weights))
    return buffer.getvalue()


def read_weights(folder: Path, card: Card) -> Weights:
    """The weights in `folder`, checked against the model that `card` describes."""
    path = folder / WEIGHTS_FILE
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            weights = {name: stored[name].astype(np.float32) for name in stored.files}
    except FileNotFoundError:
        raise InputError(f"the checkpoint in {folder} has no {WEIGHTS_FILE}") from None
    except (OSError, ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"the checkpoint's {path} is damaged and cannot be read") from None
    expected = {name: leaf.shape for name, leaf in _flat(_skeleton(card)[1]).items()}
    if {name: array.shape for name, array in weights.items()} != expected:
        raise InputError(
            f"the checkpoint's {path} does not fit a {card.model} for L={card.num_aps} APs"
        )
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise InputError(f"the checkpoint's {path} is damaged: it holds NaN or an infinity")
    return weights
