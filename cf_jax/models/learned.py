"""Loading a stored model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from cf_jax.channel.network import Network
from cf_jax.models.card import OWN, Card, model_folder, read_card
from cf_jax.models.own import check_values, handed_back
from cf_jax.models.skeleton import Skeleton, Weights
from cf_jax.models.store import proposal_of, read_weights, skeleton_of
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System

_STATIC = {"static": True}


# Hashed by identity, since `jax.jit` hashes its function and weights have no hash.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Loaded:
    """A function from a network to the model's allocation.

    It is a pytree of its weights and the `System`'s numbers, so that models of one kind, and a
    sweep over those numbers, share one compiled program.
    """

    skeleton: Skeleton = field(metadata=_STATIC)
    own: bool = field(metadata=_STATIC)
    system: System
    weights: Weights

    def __call__(self, network: Network) -> Allocation:
        allocation = self._decide(network)
        self.check(allocation)
        return allocation

    def check(self, allocation: Allocation) -> None:
        """Blame a user's module for NaN or values out of range. `jit` passes them on."""
        if self.own:
            check_values(self.skeleton.name, self.system, allocation)

    @jax.jit
    def _decide(self, network: Network) -> Allocation:
        return proposal_of(self.skeleton, self.weights, self.system, network).allocation


def _read(name_or_folder: str | Path, model: Any) -> tuple[Card, Weights]:
    folder = model_folder(name_or_folder)
    card = handed_back(read_card(folder), model)
    return card, jax.device_put(read_weights(folder, card))


def load_model(name_or_folder: str | Path, system: System, model: Any = None) -> Loaded:
    """A stored model, for `system`. `model` is the user's module, if it was trained with one."""
    card, weights = _read(name_or_folder, model)
    return Loaded(skeleton_of(card), card.model == OWN, system, weights)


def load_module(name_or_folder: str | Path, model: Any = None) -> Any:
    """A shipped or trained model as a Flax module, to look into or to build on.

    For a folder of your own module, `model` is one that is built alike. It is left as it is.
    """
    card, weights = _read(name_or_folder, model)
    return skeleton_of(card).filled(weights)
