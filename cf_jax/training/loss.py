"""The loss on one network: the model decides, the simulator scores, the solver gives labels."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise, with_position_error
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.objectives import objective_value
from cf_jax.control.power import solved
from cf_jax.evaluation.scoring import result_of
from cf_jax.evaluation.statistics import links_of
from cf_jax.models.amendments import amended
from cf_jax.models.card import Card
from cf_jax.models.proposal import Proposal
from cf_jax.models.store import Weights, propose
from cf_jax.numerics.linalg import greatest
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.sinr import Links
from cf_jax.system import System
from cf_jax.training import mask_gradient, teacher

_PUBLISHED_ERROR_M = 1.0
# A soft minimum blurs SEs that are within about 1 / sharpness of each other.
_ENCODER_SHARPNESS, _EDGE_SHARPNESS = 20.0, 80.0
_LABEL_WEIGHT = 0.02
_MASK_WEIGHT = 0.2
_SILENT = 0.01

Labels = tuple[Array, Array]


def labelled(
    key: PRNGKeyArray, card: Card, network: Network, allocation: Allocation
) -> tuple[Links, Labels]:
    """The statistics of the model's clusters and receivers, and the solver's powers for them.

    No gradient passes through either. On the uplink none is lost: receivers that match the powers
    are optimal, so a small change to them does nothing.
    """
    links = links_of(key, card.system, network, jax.lax.stop_gradient(allocation), card.draws)
    # Before the solver and not after it, or its derivative would be traced for nothing.
    return links, solved(jax.lax.stop_gradient(links), card.objective)


def network_loss(card: Card, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    """The loss of the card's recipe. `key` draws the channels and any noise."""
    if card.draws == 0:
        return _taught(card, weights, network)
    draw_key, noise_key, dropout_key = jax.random.split(key, 3)
    published = card.recipe == "published"
    seen = with_position_error(noise_key, network, _PUBLISHED_ERROR_M) if published else network
    proposal = propose(card, weights, card.system, seen, dropout_key)
    allocation = proposal.allocation
    links, labels = labelled(draw_key, card, network, allocation)
    result = result_of(card.system, links, allocation.uplink_mw, allocation.downlink_mw)
    if published:
        lesson = _mask_lesson(card, draw_key, network, proposal)
        return _published(card, allocation, labels, result) + lesson
    return _default(card, network, proposal, labels, result)


def _published(card: Card, allocation: Allocation, labels: Labels, result: Result) -> Array:
    """The paper's loss, with each power divided by its limit, or the downlink's by its range."""
    uplink = (allocation.uplink_mw - labels[0]) / card.system.uplink_max_mw
    downlink = (allocation.downlink_mw - labels[1]) / card.system.ap_max_mw
    if card.downlink_head == "per-ap-min-max":
        downlink = _min_max(allocation.downlink_mw) - _min_max(labels[1])
    errors = (uplink**2).sum(), (downlink**2).sum()
    value = sum(
        objective_value(card.objective, se) for se in (result.uplink_se, result.downlink_se)
    )
    return _label_loss(card, *errors) - amended(card.amendments).se_weight * value


def _mask_lesson(card: Card, key: PRNGKeyArray, network: Network, proposal: Proposal) -> Array:
    """What amendments add to the paper's loss, which gives the mask head no gradient."""
    choices, lesson = amended(card.amendments), jnp.float32(0)
    if (logits := proposal.mask_logits) is None:
        return lesson
    if choices.mask_gradient:
        chosen, cap = jax.lax.stop_gradient(proposal.allocation), card.system.pilot_symbols
        weight = mask_gradient.straight_through(logits, chosen.serves, cap, choices.threshold)
        se = mask_gradient.uplink_se(key, card.system, network, chosen, weight, card.draws)
        value = objective_value(card.objective, se)
        # The loss holds this value already, and lacks only its slope.
        lesson -= choices.se_weight * (value - jax.lax.stop_gradient(value))
    if choices.mask_labels:
        lesson += _mask_error(card.system, network, logits)
    return lesson


def _label_loss(card: Card, uplink: Array, downlink: Array) -> Array:
    """The uplink's labels count even with no uplink data: its powers shape the precoders."""
    return uplink + jnp.where(card.system.downlink_symbols > 0, downlink, 0)


def _min_max(values: Array) -> Array:
    least = -greatest(-values)
    return (values - least) / (greatest(values) - least + 1e-3)


def with_data(system: System) -> Array:
    """Whether the uplink and the downlink carry data."""
    return jnp.array([system.uplink_symbols, system.downlink_symbols]) > 0


def _log_value(card: Card, se: Array) -> Array:
    if card.objective != "max_min":
        return jnp.log(objective_value(card.objective, se + 1e-3))
    # A hard minimum would teach one UE at a time.
    sharpness = _EDGE_SHARPNESS if card.is_edge else _ENCODER_SHARPNESS
    return -jax.nn.logsumexp(-sharpness * jnp.log(se + 1e-3)) / sharpness


def _log_error(card: Card, power: Array, label: Array) -> Array:
    """How far `power` is from being in proportion to `label`."""
    if card.objective == "max_min":
        return jnp.var(jnp.log(power + 1e-6) - jnp.log(label + 1e-6))
    # Other objectives may silence a UE, and how deep its silence is must not count.
    ours, theirs = (jnp.log(x / (greatest(x) + 1e-6) + _SILENT) for x in (power, label))
    return jnp.var(ours - theirs)


def _default(
    card: Card, network: Network, proposal: Proposal, labels: Labels, result: Result
) -> Array:
    """The log of the objective, the labels in the log domain, and a lesson for the mask."""
    values = jnp.stack([_log_value(card, se) for se in (result.uplink_se, result.downlink_se)])
    powers = proposal.allocation.uplink_mw, result.downlink_mw
    errors = (_log_error(card, *pair) for pair in zip(powers, labels, strict=True))
    loss = _LABEL_WEIGHT * _label_loss(card, *errors) - (values * with_data(card.system)).sum()
    if proposal.mask_logits is not None:
        loss += _MASK_WEIGHT * _mask_error(card.system, network, proposal.mask_logits)
    return loss


def _mask_error(system: System, network: Network, logits: Array) -> Array:
    """Cross-entropy towards the clusters that the true gains would give, shadowing included."""
    gain = gain_over_noise(system, network)
    taught = limit_load(log_share(gain), gain > 0, system.pilot_symbols).astype(jnp.float32)
    errors = optax.sigmoid_binary_cross_entropy(logits, taught)
    # With room for every UE at every AP, there is no choice to learn.
    return errors.mean() * (len(gain) > system.pilot_symbols)


def _shortfall(power: Array, label: Array) -> Array:
    """0 if `power` is in proportion to `label`. Otherwise it is the log of the mean rise in what
    UEs send, times the mean fall: what they would lose, each against the others' interference."""
    ratio = power / label
    return jnp.log(ratio.mean() * (1 / ratio).mean())


def _taught(card: Card, weights: Weights, network: Network) -> Array:
    """The teacher's powers, on the network and on its mirror images, and the mask's lesson."""
    labels = teacher.powers(card.system, network)

    def errors(ue_xy_m: Array) -> tuple[Array, Array | None]:
        own, logits = propose(card, weights, card.system, replace(network, ue_xy_m=ue_xy_m))
        pairs = zip((own.uplink_mw, own.downlink_mw), labels, strict=True)
        return _label_loss(card, *(_shortfall(*pair) for pair in pairs)), logits

    of_powers, logits = jax.vmap(errors)(teacher.mirror_images(card, network))
    assert logits is not None
    return of_powers.mean() + _MASK_WEIGHT * _mask_error(card.system, network, logits[0])
