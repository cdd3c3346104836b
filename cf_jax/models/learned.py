"""A trained model as a policy."""

from dataclasses import dataclass, field

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.power import with_power
from cf_jax.link.allocation import Allocation
from cf_jax.models.card import Card
from cf_jax.models.store import Weights, propose
from cf_jax.system import System

_STATIC = {"static": True}


# Hashed by identity, since `jax.jit` hashes its function and weights have no hash.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Learned:
    """The model's allocation, with its own powers or with those of `rule`.

    It is a pytree of its weights, so that models of one kind share one compiled program.
    """

    card: Card = field(metadata=_STATIC)
    system: System
    rule: str | None = field(metadata=_STATIC)
    draws: int = field(metadata=_STATIC)
    weights: Weights

    @jax.jit
    def __call__(self, key: PRNGKeyArray, network: Network) -> Allocation:
        own = propose(self.card, self.weights, self.system, network).allocation
        if self.rule is None:
            return own
        fixed = own.serves, own.pilot, own.design_mw
        return with_power(key, self.system, network, *fixed, self.rule, self.draws)
