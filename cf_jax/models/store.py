"""Building a model from its config, and its weights as a flat table of arrays."""

import functools
import io
import math
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models._flax import nnx
from cf_jax.models.config import WEIGHTS_FILE, Config, read_card
from cf_jax.models.cosformer import CosFormer
from cf_jax.models.edge import EdgeModel
from cf_jax.models.local import LocalEdge
from cf_jax.models.own import call_module
from cf_jax.models.priced_edge import PricedEdge
from cf_jax.models.proposal import BuiltIn, Proposal
from cf_jax.models.skeleton import Skeleton, Weights, split_module, weights_of
from cf_jax.models.temporal import TemporalEdge
from cf_jax.names import ENCODERS
from cf_jax.npz import read_npz
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System


class _Design(NamedTuple):
    """All of a config that shapes its model."""

    model: str
    revision: int
    num_aps: int
    recipe: str
    downlink_head: str
    amendments: tuple[str, ...]
    objective: str


def _design(config: Config) -> _Design:
    return _Design(*(getattr(config, name) for name in _Design._fields))


def _encoder(design: _Design, rngs: nnx.Rngs) -> BuiltIn:
    return CosFormer(
        design.num_aps,
        attention=ENCODERS[design.model],
        published=design.recipe == "published",
        downlink_head=design.downlink_head,
        rngs=rngs,
        revision=design.revision,
        amendments=design.amendments,
    )


# By model and revision.
_BUILDERS = {(model, revision): _encoder for model in ENCODERS for revision in (1, 2)} | {
    ("edge", 1): lambda design, rngs: EdgeModel(rngs=rngs),
    ("edge", 2): lambda design, rngs: PricedEdge(objective=design.objective, rngs=rngs),
    ("edge-positions", 1): lambda design, rngs: EdgeModel(positions_only=True, rngs=rngs),
    ("edge-local", 1): lambda design, rngs: LocalEdge(rngs=rngs),
    ("edge-temporal", 1): lambda design, rngs: TemporalEdge(objective=design.objective, rngs=rngs),
}


def _build(design: _Design, key: Any) -> BuiltIn:
    return _BUILDERS[design.model, design.revision](design, nnx.Rngs(key))


def initial_weights(config: Config, key: PRNGKeyArray) -> Weights:
    """A built-in model's untrained weights."""
    return weights_of(_build(_design(config), key))


@functools.cache
def _built_in_skeleton(design: _Design) -> Skeleton:
    return split_module(nnx.eval_shape(lambda: _build(design, jax.random.key(0))))[0]


def skeleton_of(config: Config) -> Skeleton:
    """The structure of the config's model."""
    return config.skeleton if config.family.own else _built_in_skeleton(_design(config))


@full_precision
def proposal_of(
    skeleton: Skeleton,
    weights: Weights,
    system: System,
    network: Network,
    dropout_key: PRNGKeyArray | None = None,
) -> Proposal:
    """The model's output: a pure function of its weights. Only training gives a key."""
    module = skeleton.build(weights, dropout_key)
    if type(module).__call__ is BuiltIn.__call__:
        return module.propose(system, network, dropout_key)
    return Proposal(call_module(skeleton, module, system, network))


def propose(
    config: Config,
    weights: Weights,
    system: System,
    network: Network,
    dropout_key: PRNGKeyArray | None = None,
) -> Proposal:
    """`proposal_of` for the config's model."""
    return proposal_of(skeleton_of(config), weights, system, network, dropout_key)


def count_parameters(model: Any) -> int:
    """The number of a model's learned parameters.

    Args:
        model: A Flax module, a shipped model's name, or the folder of a built-in model.

    Returns:
        The count.

    Example:
        >>> count_parameters("cosformer")
        104353
    """
    if isinstance(model, str | Path):
        config = read_card(model)
        if config.family.own:
            raise InputError(f"{model} holds the user's own {config.module}: pass that module")
        skeleton = skeleton_of(config)
    else:
        skeleton = split_module(model)[0]
    return sum(math.prod(leaf.shape) for leaf in skeleton.leaves if leaf.kind == "learned")


def weights_bytes(weights: Weights) -> bytes:
    """The content of `weights.npz`."""
    buffer = io.BytesIO()
    # Not `np.savez`, whose own arguments a user's array could be named after.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in jax.device_get(weights).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def read_weights(folder: Path, config: Config) -> dict[str, Any]:
    """The weights in `folder`, checked against the model that `config` describes."""
    path, expected = folder / WEIGHTS_FILE, skeleton_of(config).stored
    if not path.exists():
        raise InputError(f"the checkpoint in {folder} has no {WEIGHTS_FILE}")
    # Room for float64, and for another model's file to be named as such.
    most_bytes = 8 * sum(math.prod(leaf.shape) for leaf in expected.values()) + 2**23
    try:
        weights = read_npz(path, most_bytes)
    except InputError as error:
        raise InputError(f"the checkpoint's weights cannot be used: {error}") from None
    if weights.keys() != expected.keys() or not all(
        weights[name].shape == leaf.shape
        and np.can_cast(weights[name].dtype, leaf.dtype, "same_kind")
        for name, leaf in expected.items()
    ):
        raise InputError(
            f"the checkpoint's {path} does not fit a {config.name} for L={config.num_aps} APs"
        )
    with np.errstate(over="ignore"):
        weights = {name: weights[name].astype(leaf.dtype) for name, leaf in expected.items()}
    learned = (weights[name] for name, leaf in expected.items() if leaf.kind == "learned")
    if not all(np.isfinite(array).all() for array in learned):
        raise InputError(f"the checkpoint's {path} is damaged: it holds NaN or an infinity")
    return weights
