"""A trained model as a policy."""

from functools import partial

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.control.power import with_power
from cf_jax.models.card import Card
from cf_jax.models.store import Weights, propose
from cf_jax.radio.allocation import Allocation
from cf_jax.radio.network import Network
from cf_jax.system import System


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def learned(
    card: Card,
    system: System,
    rule: str | None,
    draws: int,
    weights: Weights,
    key: PRNGKeyArray,
    network: Network,
) -> Allocation:
    """The model's allocation, with its own powers or with those of `rule`."""
    own = propose(card, weights, system, network).allocation
    if rule is None:
        return own
    return with_power(key, system, network, own.serves, own.pilot, own.design_mw, rule, draws)
