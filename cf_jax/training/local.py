"""How `edge-local` is trained, in two runs.

The any-system recipe fits each AP's moments to the simulator's, for every N and tau_p. The default
recipe keeps those moments, and trains the rounds of messages on the simulated SE.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax._kernels.distributed import downlink_link, uplink_link
from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.network import Network, shadowed_network
from cf_jax.control.objectives import objective_value
from cf_jax.errors import InputError
from cf_jax.evaluation.scoring import result_of
from cf_jax.evaluation.statistics import local_statistics
from cf_jax.models.card import Card
from cf_jax.models.local import LocalEdge
from cf_jax.models.local_access import check_operation
from cf_jax.models.local_statistics import moment_loss, network_wide
from cf_jax.models.proposal import clusters_and_pilots
from cf_jax.models.skeleton import Weights
from cf_jax.models.store import initial_weights, propose, skeleton_of
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Links
from cf_jax.system import System
from cf_jax.training.course import Course, Size, shipped_part
from cf_jax.training.dice import Dice
from cf_jax.training.local_lessons import Lesson, lesson
from cf_jax.training.loss import with_data

# K, L, N, tau_p and the combiner of the lessons on the moments. Each costs a compilation. MR needs
# no lesson, since its moments are exact.
_LESSONS = (
    (30, 8, 1, 8, "local_mmse"),
    (40, 4, 2, 20, "local_mmse"),
    (36, 6, 4, 12, "local_mmse"),
    (24, 4, 8, 7, "local_mmse"),
    (16, 10, 3, 4, "local_partial_mmse"),
)
_LESSONS_CHECKED_ON = (24, 12, True)
_USUAL_APS = 49
# A soft minimum blurs SEs that are within about 1 / sharpness of each other.
_SHARPNESS = 30.0


def _sizes(
    recipe: str, system: System, num_ues: Sequence[int] | None, num_aps: int | None
) -> tuple[Size, ...]:
    check_operation(system)
    if recipe == "any-system":
        if num_ues is not None or num_aps is not None:
            raise InputError("the any-system recipe draws its own APs and UEs: leave them out")
        return tuple((ues, aps, False) for ues, aps, *_ in _LESSONS)
    num_aps = _USUAL_APS if num_aps is None else num_aps
    counts = [math.ceil(num_aps / 2)] if num_ues is None else num_ues
    return tuple((count, num_aps, True) for count in counts)


def _system_at(card: Card, index: int) -> System:
    if card.recipe != "any-system":
        return card.system
    antennas, pilots, combiner = _LESSONS[index][2:]
    return System(
        operation="distributed",
        antennas=antennas,
        pilot_symbols=pilots,
        coherence_symbols=300,
        combiner=combiner,
    )


def _first_weights(card: Card, key: PRNGKeyArray) -> Weights:
    weights = initial_weights(card, key)
    if card.recipe == "any-system":
        return weights
    return weights | shipped_part("edge-local", "statistics")


def _sample(key: PRNGKeyArray, card: Card, size: Size) -> Lesson | Network:
    if card.recipe == "any-system":
        return lesson(key, card.system, *size[:2])
    return _network(key, card, size)


def _network(key: PRNGKeyArray, card: Card, size: Size) -> Network:
    """The user's APs; or APs on a grid or at random, and UEs even or with a crowd."""
    system, (num_ues, num_aps, _) = card.system, size
    dice_key, ap_key, ue_key, shadow_key = jax.random.split(key, 4)
    ue_xy_m, dice = uniform_xy_m(ue_key, system, num_ues), Dice(dice_key)
    if card.ap_xy_m is not None:
        return shadowed_network(shadow_key, system, jnp.array(card.ap_xy_m, jnp.float32), ue_xy_m)
    grid = jnp.asarray(grid_xy_m(system, num_aps))
    ap_xy_m = jnp.where(dice.chance(0.3), grid, uniform_xy_m(ap_key, system, num_aps))
    crowded = dice.chance(0.15) & (jnp.arange(num_ues) < num_ues // 2)[:, None]
    ue_xy_m = jnp.where(crowded, 0.8 * ue_xy_m[-1:] + 0.2 * ue_xy_m, ue_xy_m)
    # Each AP has a square of 50 to 200 m to itself. Other laws keep about the System's spacing.
    usual = 100 * num_aps**0.5 / system.area_m if card.any_area else 1
    zoom = 1 if system.wrap_around else usual * 2 ** dice.between(-1, 1)
    return shadowed_network(shadow_key, system, zoom * ap_xy_m, zoom * ue_xy_m)


def _loss(card: Card, weights: Weights, key: PRNGKeyArray, item: Lesson | Network) -> Array:
    if isinstance(item, Network):
        return _rounds_loss(card, weights, key, item)
    module: LocalEdge = skeleton_of(card).filled(weights)
    # Without the root, the few lessons at a very high SNR would drown the others.
    return jnp.sqrt(moment_loss(module.statistics, key, *item, card.draws) + 0.01)


def _rounds_loss(card: Card, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    """Minus the log of the objective on each link."""
    module: LocalEdge = skeleton_of(card).filled(weights)

    def predict(*given: Any) -> Any:
        return module.statistics(*lax.stop_gradient(given))

    system, allocation = card.system, module.decide(card.system, network, predict)
    assert allocation.downlink_share is not None
    local = local_statistics(key, system, network, lax.stop_gradient(allocation), card.draws)
    # The best weights are stationary, so no gradient is lost in them.
    uplink = uplink_link(system, local, lax.stop_gradient(allocation.uplink_mw))
    links = Links(uplink, downlink_link(system, local, allocation.downlink_share))
    result = result_of(system, links, allocation.uplink_mw, allocation.downlink_mw)
    se = jnp.stack([result.uplink_se, result.downlink_se]) + 1e-3
    if card.objective == "max_min":
        served = allocation.serves.any(1)[None]
        values = -jax.nn.logsumexp(-_SHARPNESS * jnp.log(se), 1, where=served) / _SHARPNESS
    else:
        values = jnp.log(objective_value(card.objective, se))
    return -(values * with_data(system)).sum()


def _decided(
    card: Card, weights: Weights, key: PRNGKeyArray, size: Size
) -> tuple[Network, Allocation]:
    if card.recipe != "any-system":
        network = _network(key, card, size)
        return network, propose(card, weights, card.system, network).allocation
    # The solvers show how good the moments are, which untrained rounds would hide.
    system, network = card.system, _network(key, card, _LESSONS_CHECKED_ON)
    moments = skeleton_of(card).filled(weights).statistics
    chosen = clusters_and_pilots(system, network)
    return network, network_wide(moments, system, network, *chosen, card.objective)


COURSE = Course(
    {"steps": 1200, "batch_size": 3, "draws": 64, "learning_rate": 5e-3},
    _sizes,
    _sample,
    _loss,
    _decided,
    _first_weights,
    _system_at,
    lambda card: () if card.recipe == "any-system" else ("statistics/",),
)
