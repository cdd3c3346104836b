"""The networks that a model is trained and validated on."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.network import Network, random_network, shadowed_network
from cf_jax.models.card import Card
from cf_jax.training.course import Size
from cf_jax.training.recipes import PUBLISHED_NETWORKS

# Separate streams, so that no test network drawn from a small seed is a training network.
WEIGHTS, TRAINING, VALIDATION, SHUFFLE = (0x7F000000 + stream for stream in range(4))
# The side of the square that each AP has to itself.
_SPACING_M, _PAPERS_M = (60.0, 200.0), 125.0


def stream(seed: ArrayLike, name: int) -> PRNGKeyArray:
    """The root key of one of the run's random streams."""
    return jax.random.fold_in(jax.random.key(seed), name)


def sample_key(card: Card, size: Size, seed: ArrayLike, step: Array, index: Array) -> PRNGKeyArray:
    """The key of one network in one step's batch.

    The default recipe never repeats one. The published recipe has a fixed set for each K, which
    each epoch goes through in a new order.
    """
    root = jax.random.fold_in(stream(seed, TRAINING), size[0])
    if card.recipe != "published":
        return jax.random.fold_in(jax.random.fold_in(root, step), index)
    epoch, place = jnp.divmod(step // len(card.sizes) * card.batch_size + index, PUBLISHED_NETWORKS)
    shuffle = jax.random.fold_in(stream(seed, SHUFFLE), epoch)
    return jax.random.fold_in(root, _shuffled(shuffle, place))


def _shuffled(key: PRNGKeyArray, place: Array) -> Array:
    """A Feistel permutation of the data set, which spares each sample a sort of all of it."""
    rows = 100
    columns = PUBLISHED_NETWORKS // rows
    row, column = jnp.divmod(place, columns)
    shifts = jax.random.randint(key, (2, 2, rows), 0, PUBLISHED_NETWORKS, jnp.int32)
    for of_row, of_column in shifts:
        row = (row + of_row[column]) % rows
        column = (column + of_column[row]) % columns
    return row * columns + column


def sample_network(key: PRNGKeyArray, card: Card, size: Size) -> Network:
    """One network of `size` for the model that `card` describes."""
    system, (num_ues, num_aps, placed) = card.system, size
    if card.ap_xy_m is not None:
        ue_key, shadow_key = jax.random.split(key)
        ap_xy_m = jnp.array(card.ap_xy_m, jnp.float32)
        return shadowed_network(shadow_key, system, ap_xy_m, uniform_xy_m(ue_key, system, num_ues))
    if not card.is_edge:
        return random_network(key, system, num_ues, num_aps)
    network = _varied_network(key, card, num_ues, num_aps)
    return network if placed else Network(None, None, network.gain_db)


def _varied_network(key: PRNGKeyArray, card: Card, num_ues: int, num_aps: int) -> Network:
    """APs on a grid or at random, at any density; UEs even or with a crowd; for `edge`, sometimes
    with stronger shadowing and with missing links."""
    system = card.system
    dice_key, ap_key, ue_key, shadow_key, extra_key, loss_key = jax.random.split(key, 6)
    dice = jax.random.uniform(dice_key, (8,), jnp.float32)
    grid = jnp.asarray(grid_xy_m(system, num_aps))
    ap_xy_m = jnp.where(dice[0] < 0.5, grid, uniform_xy_m(ap_key, system, num_aps))
    ue_xy_m = uniform_xy_m(ue_key, system, num_ues)
    crowded = (dice[1] < 0.15) & (jnp.arange(num_ues) < num_ues // 2)[:, None]
    ue_xy_m = jnp.where(crowded, 0.7 * ue_xy_m[-1:] + 0.3 * ue_xy_m, ue_xy_m)
    least, most = _SPACING_M
    spacing_m = least + (most - least) * (dice[2] + dice[3]) / 2
    # Other laws are for rooms or for towns, so their spacing varies about that of the System.
    zoom = spacing_m * num_aps**0.5 / system.area_m if card.any_area else spacing_m / _PAPERS_M
    zoom = 1 if system.wrap_around else zoom
    network = shadowed_network(shadow_key, system, zoom * ap_xy_m, zoom * ue_xy_m)
    if card.model != "edge":
        return network
    shape = network.gain_db.shape
    extra_db = 10 * dice[4] * (dice[5] < 0.15) * jax.random.normal(extra_key, shape, jnp.float32)
    gain_db = network.gain_db + extra_db
    lost = jax.random.uniform(loss_key, shape, jnp.float32) < 0.6 * dice[6] * (dice[7] < 0.15)
    lost = lost & (gain_db < gain_db.max(1, keepdims=True))
    return dataclasses.replace(network, gain_db=jnp.where(lost, -jnp.inf, gain_db))
