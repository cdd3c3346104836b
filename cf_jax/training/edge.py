"""The tasks of `edge` and `edge-positions`, which are trained on varied layouts.

`edge` learns its clusters from a longer dual ascent, and its statistics from the simulator.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.association import dual_ascent
from cf_jax.control.objectives import objective_of
from cf_jax.evaluation.statistics import links_of
from cf_jax.models.config import Config
from cf_jax.models.local_statistics import moment_loss
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Link, Links, at_limit, sinr, weighted_rows
from cf_jax.system import System
from cf_jax.training import supervised
from cf_jax.training.sampling import SPACING_M, Sampler, Size, varied_network, without_links
from cf_jax.training.task import NEAR_TIE, Settings, Task, sizes_by_load

_SIZES = ((40, 16), (10, 16), (20, 16), (5, 9), (40, 16), (10, 16), (20, 16), (48, 36))
_LABEL_ROUNDS = 6
_CLUSTER_WEIGHT = 0.5


def _sizes(
    system: System, num_ues: Sequence[int] | None, num_aps: int | None, reads_gains: bool = True
) -> tuple[Size, ...]:
    if num_ues is not None or num_aps is not None:
        return sizes_by_load(system, num_ues, num_aps)
    # A line of sight needs a direction, which gains alone do not give.
    gains_only = [(24, 20, False)] * (reads_gains and system.fading != "rician")
    return *((*size, True) for size in _SIZES), *gains_only


def _sample(key: PRNGKeyArray, config: Config, size: Size, reads_gains: bool = True) -> Network:
    """A model that reads gains sometimes gets stronger shadowing, or missing links."""
    rng = Sampler(key)
    spacing_m = (rng.between(*SPACING_M) + rng.between(*SPACING_M)) / 2
    network = varied_network(rng, config, size, spacing_m, usual_m=125, grid=0.5, spread=0.3)
    if config.ap_xy_m is not None or not reads_gains:
        return network
    gain_db = network.gain_db + rng.chance(0.15) * rng.between(0, 10) * rng.normal(*size[:2])
    gain_db = without_links(rng, gain_db, rng.chance(0.15) * rng.between(0, 0.6))
    return replace(network, gain_db=gain_db) if size[2] else Network(None, None, gain_db)


@full_precision
def _loss(config: Config, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    system, module = config.system, skeleton_of(config).build(weights)
    workings = module.workings(system, network)
    chosen = jax.lax.stop_gradient(workings.allocation)
    if workings.expected is None:
        loss = moment_loss(module.statistics, key, system, network, chosen, config.draws)
    else:
        measured = links_of(key, system, network, chosen, config.draws)
        loss = _links_error(system, workings.expected, measured, chosen)
    if workings.duals is None:
        return loss
    later = dual_ascent(system, workings.duals, _LABEL_ROUNDS, objective_of(config.objective))
    cluster_error = optax.sigmoid_binary_cross_entropy(workings.odds, later.layout.live).mean()
    return loss + _CLUSTER_WEIGHT * cluster_error


def _links_error(system: System, expected: Links, measured: Links, chosen: Allocation) -> Array:
    downlink_mw = at_limit(jax.lax.stop_gradient(expected.downlink), chosen.downlink_mw)
    loads = (links.downlink.limits * downlink_mw[None] for links in (expected, measured))
    downlink = _link_error(expected.downlink, measured.downlink, downlink_mw)
    downlink += _deviance(*loads).sum(1).mean()
    uplink = _link_error(expected.uplink, measured.uplink, chosen.uplink_mw)
    return supervised.both_directions(system, uplink, downlink)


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


# From gains, the noise of the draws limits what is learned; from positions, shadowing does.
FIRST_REVISION = Task(
    Settings(1800, 4, 160, 2e-3),
    partial(supervised.loss, sharpness=80.0),
    _sizes,
    _sample,
    tolerance=NEAR_TIE,
)
FROM_POSITIONS = replace(
    FIRST_REVISION,
    defaults=Settings(2400, 4, 32, 2e-3),
    sizes=partial(_sizes, reads_gains=False),
    sample=partial(_sample, reads_gains=False),
)
TASK = replace(
    FIRST_REVISION,
    defaults=Settings(6000, 2, 64, 3e-3),
    loss=_loss,
    frozen=lambda config: ("statistics/",) if config.system.operation == "centralised" else (),
)
