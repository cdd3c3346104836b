"""The paper's task: its data set, loss and optimiser, and the amendments to that loss."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, with_position_error
from cf_jax.control.objectives import objective_value
from cf_jax.errors import InputError
from cf_jax.models.amendments import amended
from cf_jax.models.config import Config
from cf_jax.models.store import Weights, propose
from cf_jax.numerics.linalg import greatest
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import has_ideal_hardware
from cf_jax.training import mask_gradient
from cf_jax.training.sampling import SHUFFLE, TRAINING, Size, stream
from cf_jax.training.supervised import Labels, both_directions, mask_error, result_and_labels
from cf_jax.training.task import Settings, Task, sizes_by_load

# The data set: this many networks at each K, seen once an epoch.
NETWORKS, _ROWS = 8000, 100
_POSITION_ERROR_M = 1.0


def _epoch_key(config: Config, size: Size, seed: Array, step: Array, index: Array) -> PRNGKeyArray:
    """Each epoch's order is a Feistel permutation, which spares each sample a sort of the set."""
    epoch, place = jnp.divmod(step // len(config.sizes) * config.batch_size + index, NETWORKS)
    shuffle, columns = jax.random.fold_in(stream(seed, SHUFFLE), epoch), NETWORKS // _ROWS
    row, column = jnp.divmod(place, columns)
    for of_row, of_column in jax.random.randint(shuffle, (2, 2, _ROWS), 0, NETWORKS, jnp.int32):
        row = (row + of_row[column]) % _ROWS
        column = (column + of_column[row]) % columns
    root = jax.random.fold_in(stream(seed, TRAINING), size[0])
    return jax.random.fold_in(root, row * columns + column)


def _min_max(values: Array) -> Array:
    least = -greatest(-values)
    return (values - least) / (greatest(values) - least + 1e-3)


def label_error(config: Config, network: Network, allocation: Allocation, labels: Labels) -> Array:
    """The squared error of each power over its limit, or of the downlink's over their range."""
    ue_mw, ap_mw = budgets_of(config.system, network)
    uplink = (allocation.uplink_mw - labels[0]) / ue_mw
    downlink = (allocation.downlink_mw - labels[1]) / ap_mw.mean()
    if config.downlink_head == "per-ap-min-max":
        downlink = _min_max(allocation.downlink_mw) - _min_max(labels[1])
    return both_directions(config.system, (uplink**2).sum(), (downlink**2).sum())


def _loss(config: Config, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    """Without amendments, it gives the mask head no gradient."""
    system, choices = config.system, amended(config.amendments)
    draw_key, noise_key, dropout_key = jax.random.split(key, 3)
    seen = with_position_error(noise_key, network, _POSITION_ERROR_M)
    allocation, logits = propose(config, weights, system, seen, dropout_key)
    result, labels = result_and_labels(draw_key, config, network, allocation)
    value = objective_value(
        config.objective, jnp.stack([result.uplink_se, result.downlink_se])
    ).sum()
    loss = label_error(config, network, allocation, labels) - choices.se_weight * value
    if logits is not None and choices.mask_gradient:
        fixed, cap = jax.lax.stop_gradient(allocation), system.pilot_symbols
        weight = mask_gradient.straight_through(logits, fixed.serves, cap, choices.threshold)
        se = mask_gradient.uplink_se(draw_key, system, network, fixed, weight, config.draws)
        value = objective_value(config.objective, se)
        # The loss holds this value already, and lacks only its slope.
        loss -= choices.se_weight * (value - jax.lax.stop_gradient(value))
    if logits is not None and choices.mask_labels:
        loss += mask_error(system, network, logits)
    return loss


def _check(config: Config) -> None:
    ages = config.system.doppler or "ue_doppler" in config.hardware
    if amended(config.amendments).mask_gradient and (ages or not has_ideal_hardware(config.system)):
        raise InputError("mask-gradient takes the SINR of ideal hardware, with no channel ageing")


TASK = Task(
    Settings(5000, 64, 32, 1e-3),
    _loss,
    lambda system, ues, aps: sizes_by_load(system, (5, 10) if ues is None else ues, aps),
    sample_key=_epoch_key,
    tolerance=None,
    check=_check,
    # PyTorch's default decay, since the paper names none.
    optimizer=lambda config: optax.adamw(config.learning_rate, weight_decay=0.01),
)
