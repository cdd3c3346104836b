"""The loss on one network: the model decides, the simulator scores, the solver gives labels."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise, with_position_error
from cf_jax.control.clusters import capped, log_share
from cf_jax.control.power import solved
from cf_jax.link.allocation import Allocation, Result
from cf_jax.link.evaluation import result_of
from cf_jax.link.links import Links
from cf_jax.link.statistics import links_of
from cf_jax.models.card import Card
from cf_jax.models.proposal import Proposal
from cf_jax.models.store import Weights, propose
from cf_jax.names import ENCODERS

_PUBLISHED_SE_WEIGHT = 0.01
_PUBLISHED_ERROR_M = 1.0
# A soft minimum blurs SEs that are within about 1 / sharpness of each other.
_ENCODER_SHARPNESS, _EDGE_SHARPNESS = 20.0, 80.0
_LABEL_WEIGHT = 0.02
_MASK_WEIGHT = 0.2

Labels = tuple[Array, Array]


def labelled(
    key: PRNGKeyArray, card: Card, network: Network, allocation: Allocation
) -> tuple[Links, Labels]:
    """The statistics of the model's clusters and receivers, and the solver's powers for them.

    No gradient passes through either. On the uplink none is lost: receivers that match the powers
    are optimal, so a small change to them does nothing.
    """
    fixed = jax.lax.stop_gradient(allocation)
    links = links_of(key, card.system, network, fixed, card.draws)
    return links, jax.lax.stop_gradient(solved(links))


def network_loss(card: Card, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    """The loss of the card's recipe. `key` draws the channels and any noise."""
    draw_key, noise_key, dropout_key = jax.random.split(key, 3)
    published = card.recipe == "published"
    seen = with_position_error(noise_key, network, _PUBLISHED_ERROR_M) if published else network
    proposal = propose(card, weights, card.system, seen, dropout_key if published else None)
    allocation = proposal.allocation
    links, labels = labelled(draw_key, card, network, allocation)
    result = result_of(card.system, links, allocation.uplink_mw, allocation.downlink_mw)
    if published:
        return _published(card, allocation, labels, result)
    return _default(card, network, proposal, labels, result)


def _published(card: Card, allocation: Allocation, labels: Labels, result: Result) -> Array:
    """The paper's loss, with each power divided by its limit, or the downlink's by its range."""
    uplink = (allocation.uplink_mw - labels[0]) / card.system.uplink_max_mw
    downlink = (allocation.downlink_mw - labels[1]) / card.system.ap_max_mw
    if card.downlink_head == "per-ap-min-max":
        downlink = _min_max(allocation.downlink_mw) - _min_max(labels[1])
    worst = result.uplink_se.min() + result.downlink_se.min()
    return (uplink**2 + downlink**2).sum() - _PUBLISHED_SE_WEIGHT * worst


def _min_max(values: Array) -> Array:
    return (values - values.min()) / (values.max() - values.min() + 1e-3)


def _default(
    card: Card, network: Network, proposal: Proposal, labels: Labels, result: Result
) -> Array:
    """A soft minimum of log SE, the labels in the log domain, and a lesson for the mask."""
    loss = jnp.float32(0)
    sharpness = _ENCODER_SHARPNESS if card.model in ENCODERS else _EDGE_SHARPNESS
    powers = proposal.allocation.uplink_mw, result.downlink_mw
    for se, power, label in zip(
        (result.uplink_se, result.downlink_se), powers, labels, strict=True
    ):
        loss += jax.nn.logsumexp(-sharpness * jnp.log(se + 1e-3)) / sharpness
        loss += _LABEL_WEIGHT * jnp.var(jnp.log(power + 1e-6) - jnp.log(label + 1e-6))
    if proposal.mask_logits is not None:
        # The clusters that the true gains would give, shadowing included.
        gain = gain_over_noise(card.system, network)
        taught = capped(log_share(gain), gain > 0, card.system.pilot_symbols).astype(jnp.float32)
        errors = optax.sigmoid_binary_cross_entropy(proposal.mask_logits, taught)
        # With room for every UE at every AP, there is no choice to learn.
        loss += _MASK_WEIGHT * errors.mean() * (len(gain) > card.system.pilot_symbols)
    return loss
