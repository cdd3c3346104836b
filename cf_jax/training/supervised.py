"""The default task: the model decides, the simulator scores, and the solver gives labels."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.objectives import objective_of
from cf_jax.control.power import best_powers
from cf_jax.evaluation.scoring import result_of
from cf_jax.evaluation.statistics import links_of
from cf_jax.models.config import Config
from cf_jax.models.losses import se_loss
from cf_jax.models.store import Weights, propose
from cf_jax.numerics.linalg import greatest
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.system import System
from cf_jax.training.task import Settings, Task

MASK_WEIGHT, _LABEL_WEIGHT = 0.2, 0.02
_SILENT = 0.01

Labels = tuple[Array, Array]


def result_and_labels(
    key: PRNGKeyArray, config: Config, network: Network, allocation: Allocation
) -> tuple[Result, Labels]:
    """What the model's powers achieve, and the solver's powers for its clusters and receivers.

    No gradient passes through the statistics. On the uplink none is lost: MMSE combiners for the
    actual powers are optimal, so a small change to them does nothing.
    """
    links = links_of(key, config.system, network, jax.lax.stop_gradient(allocation), config.draws)
    result = result_of(config.system, network, links, allocation.uplink_mw, allocation.downlink_mw)
    # Before the solver and not after it, or its derivative would be traced for nothing.
    return result, best_powers(jax.lax.stop_gradient(links), objective_of(config.objective))


def both_directions(system: System, uplink: Array, downlink: Array) -> Array:
    """The uplink's term counts even with no uplink data: its powers shape the precoders."""
    return uplink + jnp.where(system.downlink_symbols > 0, downlink, 0)


def mask_error(system: System, network: Network, logits: Array) -> Array:
    """Cross-entropy towards the clusters that the true gains would give, shadowing included."""
    gain = gain_over_noise(system, network)
    labels = limit_load(log_share(gain), gain > 0, system.pilot_symbols).astype(jnp.float32)
    errors = optax.sigmoid_binary_cross_entropy(logits, labels)
    # With room for every UE at every AP, there is no choice to learn.
    return errors.mean() * (len(gain) > system.pilot_symbols)


def _log_error(objective: str, power: Array, label: Array) -> Array:
    """How far `power` is from being in proportion to `label`."""
    if objective_of(objective).equalises:
        return jnp.var(jnp.log(power + 1e-6) - jnp.log(label + 1e-6))
    # Other objectives may silence a UE, and how deep its silence is must not count.
    ours, theirs = (jnp.log(x / (greatest(x) + 1e-6) + _SILENT) for x in (power, label))
    return jnp.var(ours - theirs)


def loss(
    config: Config, weights: Weights, key: PRNGKeyArray, network: Network, sharpness: float = 20.0
) -> Array:
    """The log of the objective, the labels' error in the log domain, and a term for the mask."""
    draw_key, _, dropout_key = jax.random.split(key, 3)
    allocation, logits = propose(config, weights, config.system, network, dropout_key)
    result, labels = result_and_labels(draw_key, config, network, allocation)
    powers = allocation.uplink_mw, result.downlink_mw
    errors = map(partial(_log_error, config.objective), powers, labels)
    value = se_loss(config.system, result, config.objective, sharpness)
    value += _LABEL_WEIGHT * both_directions(config.system, *errors)
    if logits is not None:
        value += MASK_WEIGHT * mask_error(config.system, network, logits)
    return value


TASK = Task(Settings(1500, 8, 32, 1e-3), loss)
