"""The keys of a run, and the random networks that its tasks share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.network import Network, random_network, shadowed_network
from cf_jax.models.config import Config
from cf_jax.system import System

# K, L, and whether the network has positions.
Size = tuple[int, int, bool]
# Separate streams, so that no test network drawn from a small seed is a training network.
WEIGHTS, TRAINING, VALIDATION, SHUFFLE, BATCHES, HELD_OUT = range(0x7F000000, 0x7F000006)
# The side of the square that each AP has to itself, in the networks of the edge models.
SPACING_M = (60.0, 200.0)


def stream(seed: ArrayLike, name: int) -> PRNGKeyArray:
    """The root key of one of the run's random streams."""
    return jax.random.fold_in(jax.random.key(seed), name)


def fresh_key(config: Config, size: Size, seed: Array, step: Array, index: Array) -> PRNGKeyArray:
    """A key that no other sample of the run has."""
    root = jax.random.fold_in(stream(seed, TRAINING), size[0])
    return jax.random.fold_in(jax.random.fold_in(root, step), index)


def validation_size(config: Config) -> Size:
    """The run's middle size, of those with positions if there are any."""
    sizes = sorted({size for size in config.sizes if size[2]} or config.sizes)
    return sizes[(len(sizes) - 1) // 2]


class Sampler:
    """Independent random values from one key. Scalars are drawn at once, which compiles faster."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._scalars = iter(jax.random.uniform(jax.random.fold_in(key, 0), (64,), jnp.float32))
        self._keys = (jax.random.fold_in(key, count) for count in range(1, 64))

    def key(self) -> PRNGKeyArray:
        return next(self._keys)

    def between(self, least: float, most: float) -> Float[Array, ""]:
        return least + (most - least) * next(self._scalars)

    def chance(self, probability: float) -> Bool[Array, ""]:
        return next(self._scalars) < probability

    def uniform(self, *shape: int) -> Array:
        return jax.random.uniform(self.key(), shape, jnp.float32)

    def normal(self, *shape: int) -> Array:
        return jax.random.normal(self.key(), shape, jnp.float32)


def plain_network(key: PRNGKeyArray, config: Config, size: Size) -> Network:
    """One of `random_network`'s, or UEs around the user's APs."""
    if config.ap_xy_m is None:
        return random_network(key, config.system, *size[:2])
    ue_key, shadow_key = jax.random.split(key)
    ue_xy_m = uniform_xy_m(ue_key, config.system, size[0])
    return shadowed_network(
        shadow_key, config.system, jnp.array(config.ap_xy_m, jnp.float32), ue_xy_m
    )


def grid_or_random(rng: Sampler, system: System, num_aps: int, grid: float) -> Float[Array, "ap 2"]:
    """APs on the grid with the probability `grid`, and otherwise uniform."""
    uniform = uniform_xy_m(rng.key(), system, num_aps)
    return jnp.where(rng.chance(grid), grid_xy_m(system, num_aps), uniform)


def hot_spot(ue_xy_m: Float[Array, "ue 2"], inside: Bool[Array, " ue"], spread: ArrayLike) -> Array:
    """The UEs `inside` moved towards the last UE, to this share of their distance."""
    return jnp.where(inside[:, None], ue_xy_m[-1:] + spread * (ue_xy_m - ue_xy_m[-1:]), ue_xy_m)


def varied_network(
    rng: Sampler,
    config: Config,
    size: Size,
    spacing_m: Array,
    usual_m: int,
    grid: float,
    spread: float,
) -> Network:
    """APs about `spacing_m` apart, and sometimes half the UEs in a hot spot.

    Other path-loss models than `log_distance` are for rooms or for towns, so they keep the
    System's own spacing in place of `usual_m`.
    """
    system, (num_ues, num_aps, _) = config.system, size
    if config.ap_xy_m is not None:
        return plain_network(rng.key(), config, size)
    ap_xy_m = grid_or_random(rng, system, num_aps, grid)
    inside = rng.chance(0.15) & (jnp.arange(num_ues) < num_ues // 2)
    ue_xy_m = hot_spot(uniform_xy_m(rng.key(), system, num_ues), inside, spread)
    unit_m = system.area_m / num_aps**0.5 if config.any_area else usual_m
    zoom = 1 if system.wrap_around else spacing_m / unit_m
    return shadowed_network(rng.key(), system, zoom * ap_xy_m, zoom * ue_xy_m)


def without_links(rng: Sampler, gain_db: Float[Array, "ue ap"], share: Array) -> Array:
    """The gains with about this share of the links missing, but never a UE's best."""
    lost = (rng.uniform(*gain_db.shape) < share) & (gain_db < gain_db.max(1, keepdims=True))
    return jnp.where(lost, -jnp.inf, gain_db)
