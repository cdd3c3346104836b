"""How `edge` is trained: a longer ascent teaches its clusters, and the simulator its statistics."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.association import dual_ascent
from cf_jax.errors import InputError
from cf_jax.evaluation.statistics import links_of
from cf_jax.models.card import Card
from cf_jax.models.local_statistics import moment_loss
from cf_jax.models.priced_edge import Workings
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import initial_weights, propose, skeleton_of
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Link, Links, at_limit, sinr, weighted_rows
from cf_jax.system import System
from cf_jax.training.course import Course, Size, shipped_part
from cf_jax.training.recipes import usual_sizes
from cf_jax.training.sampling import sample_network
from cf_jax.training.sites import SHAPES, random_site

_TEACHER_ROUNDS = 6
_CLUSTER_WEIGHT = 0.5


def _sizes(
    recipe: str, system: System, num_ues: Sequence[int] | None, num_aps: int | None
) -> tuple[Size, ...]:
    if recipe != "any-system":
        return usual_sizes("edge", recipe, system, num_ues, num_aps)
    if system != System() or num_ues is not None or num_aps is not None:
        raise InputError(
            "the any-system recipe draws its own systems and networks: leave out K, L, the APs "
            "and every field of System, or take the default recipe"
        )
    return tuple((ues, aps, True) for _, _, ues, aps in SHAPES)


def _system_at(card: Card, index: int) -> System:
    if card.recipe != "any-system":
        return card.system
    antennas, pilots = SHAPES[index][:2]
    block = pilots + card.system.uplink_symbols + card.system.downlink_symbols
    return System(antennas=antennas, pilot_symbols=pilots, coherence_symbols=block)


def _first_weights(card: Card, key: PRNGKeyArray) -> Weights:
    """The any-system recipe is centralised. Each AP's moments are learned by `edge-local`'s."""
    weights = initial_weights(card, key)
    borrowed = shipped_part("edge-local", "statistics") if card.recipe == "any-system" else {}
    return weights | borrowed


def _sample(key: PRNGKeyArray, card: Card, size: Size) -> tuple[System, Network]:
    if card.recipe == "any-system":
        return random_site(key, card.system, *size[:2])
    return card.system, sample_network(key, card, size)


def _decided(
    card: Card, weights: Weights, key: PRNGKeyArray, size: Size
) -> tuple[Network, Allocation]:
    network = sample_network(key, card, size)
    return network, propose(card, weights, card.system, network).allocation


@full_precision
def _loss(card: Card, weights: Weights, key: PRNGKeyArray, site: tuple[System, Network]) -> Array:
    system, network = site
    module = skeleton_of(card).filled(weights)
    workings = module.workings(system, network)
    chosen = jax.lax.stop_gradient(workings.allocation)
    if workings.expected is None:
        loss = moment_loss(module.statistics, key, system, network, chosen, card.draws)
    else:
        measured = links_of(key, system, network, chosen, card.draws)
        loss = _links_error(system, workings.expected, measured, chosen)
    return loss + _CLUSTER_WEIGHT * _cluster_error(card, system, workings)


def _links_error(system: System, expected: Links, measured: Links, chosen: Allocation) -> Array:
    downlink_mw = at_limit(jax.lax.stop_gradient(expected.downlink), chosen.downlink_mw)
    loads = (links.downlink.limits * downlink_mw[None] for links in (expected, measured))
    downlink = _link_error(expected.downlink, measured.downlink, downlink_mw)
    downlink += _deviance(*loads).sum(1).mean()
    # The uplink counts even with no uplink data: its powers shape the precoders.
    uplink = _link_error(expected.uplink, measured.uplink, chosen.uplink_mw)
    return uplink + jnp.where(system.downlink_symbols > 0, downlink, 0)


def _deviance(expected: Array, measured: Array) -> Array:
    """Least where `expected` is the mean of `measured`, however few the draws."""
    expected, measured = expected + 1e-9, jnp.maximum(measured, 0) + 1e-9
    return expected - measured + measured * jnp.log(measured / expected)


def _link_error(expected: Link, measured: Link, power_mw: Array) -> Array:
    """The error of each UE's SINR at these powers, and of the terms that make it up."""
    counted = (power_mw > 0) / jnp.maximum((power_mw > 0).sum(), 1)
    ours, theirs = sinr(expected, power_mw), sinr(measured, power_mw)
    # How deep a silenced UE's silence is must not count.
    least = 0.01 * jax.lax.stop_gradient(ours @ counted) + 1e-12
    whole = jnp.log((ours + least) / (theirs + least)) ** 2 @ counted
    signal = jnp.log((expected.signal + 1e-12) / (measured.signal + 1e-12))
    level = jax.lax.stop_gradient(weighted_rows(expected.coupling, power_mw) + 1)
    terms = (link.coupling * power_mw[None] / level[:, None] for link in (expected, measured))
    parts = optax.huber_loss(signal, delta=0.3) + _deviance(*terms).sum(1)
    return jnp.sqrt(whole + 1e-4) + parts @ counted


def _cluster_error(card: Card, system: System, workings: Workings) -> Array:
    if workings.prices is None or workings.odds is None:
        return jnp.float32(0)
    later = dual_ascent(system, workings.prices, _TEACHER_ROUNDS, card.objective, None)
    return optax.sigmoid_binary_cross_entropy(workings.odds, later.layout.live).mean()


COURSE = Course(
    {"steps": 6000, "batch_size": 2, "draws": 64, "learning_rate": 3e-3},
    _sizes,
    _sample,
    _loss,
    _decided,
    _first_weights,
    _system_at,
    lambda card: ("statistics/",) if card.system.operation == "centralised" else (),
)
