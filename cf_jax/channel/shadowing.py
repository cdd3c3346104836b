"""What is random in a link's gain: its shadowing, and whether it has a line of sight."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.geometry import Paths, offsets_m, paths_between
from cf_jax.channel.mean_gain import mean_gain_db, traits_of
from cf_jax.channel.path_loss import LineOfSight, root
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System


class Sampler(NamedTuple):
    """Where the random numbers come from. Each gives `[point, count]` values.

    `field(key, system, xy_m, count, reach_m)` is standard normal, with shadowing's correlation
    between the points. `normal` and `uniform` take the same arguments, and need none.
    """

    field: Callable[..., Array]
    normal: Callable[..., Array]
    uniform: Callable[..., Array]


def draw_gains(
    key: PRNGKeyArray,
    system: System,
    ap_xy_m: Float[Array, "ap 2"],
    ue_xy_m: Float[Array, "ue 2"],
    sampler: Sampler | None = None,
) -> tuple[Float[Array, "ue ap"], Float[Array, "ue ap"] | None]:
    """Shadowed gains in dB and, if the model has two states, each link's Rician factor."""
    sampler = sampler or _ONE_DROP
    traits, paths = traits_of(system), paths_between(system, ap_xy_m, ue_xy_m)
    links, reach_m = (system, ue_xy_m, len(ap_xy_m)), system.shadowing_distance_m

    def gain_db(shadowing: Array, **changes: Any) -> Array:
        mean_db = mean_gain_db(system, paths.distance_m, *paths[1:], **changes)
        return (mean_db + system.shadowing_db * shadowing).astype(jnp.float32)

    def shadowing(key: PRNGKeyArray, reach_m: Any) -> Array:
        kind = traits.shadowing if system.shadowing == "correlated" else system.shadowing
        if kind == "two_term":
            ap_key, ue_key = jax.random.split(key)
            of_ap = _field(ap_key, system, ap_xy_m, 1, reach_m).T
            normal = (of_ap + sampler.field(ue_key, system, ue_xy_m, 1, reach_m)) / math.sqrt(2)
        else:
            normal = (sampler.normal if kind == "independent" else sampler.field)(
                key, *links, reach_m
            )
        return normal * (paths.ground_m > traits.shadowed_past_m)

    if (los := traits.line_of_sight) is None:
        return gain_db(shadowing(key, reach_m)), None
    state_key, clear_key, blocked_key, factor_key = jax.random.split(key, 4)
    state = sampler.uniform(state_key, *links, los.state_distance_m)
    clear = state < los_probability(system, los, paths)
    in_los = shadowing(clear_key, los.shadowing_distance * reach_m)
    clear_db = gain_db(los.shadowing * in_los, link_state="line_of_sight")
    blocked_db = gain_db(shadowing(blocked_key, reach_m), link_state="blocked")
    own = sampler.field(factor_key, *links, los.rician_distance_m)
    shared = los.rician_with_shadowing
    spread_db = los.rician_spread_db * (shared * in_los + math.sqrt(1 - shared**2) * own)
    factor = 10 ** ((los.rician_mean_db + spread_db) / 10)
    return jnp.where(clear, clear_db, blocked_db), jnp.where(clear, factor, 0)


def los_probability(system: System, los: LineOfSight, paths: Paths) -> Float[Array, "ue ap"]:
    """The probability that each link has a line of sight, under `system.link_state`."""
    if system.link_state == "random":
        return los.probability(paths.ground_m)
    return jnp.full_like(paths.ground_m, system.link_state == "line_of_sight")


def _field(
    key: PRNGKeyArray, system: System, xy_m: Array, count: int, reach_m: Any
) -> Float[Array, "point count"]:
    """`count` independent sets of standard normal values, each correlated between the points."""
    apart_m = root((offsets_m(system, xy_m, xy_m) ** 2).sum(-1))
    white = jax.random.normal(key, (len(xy_m), count), jnp.float32)
    correlation = traits_of(system).shadowing_base ** (-apart_m / reach_m)
    return _correlate(correlation.astype(jnp.float32), white)


def _independent(draw: Callable[..., Array]) -> Callable[..., Array]:
    return lambda key, system, xy_m, count, reach_m: draw(key, (len(xy_m), count), jnp.float32)


_ONE_DROP = Sampler(_field, _independent(jax.random.normal), _independent(jax.random.uniform))


@jax.jit
@full_precision
def _correlate(correlation: Float[Array, "point point"], white: Array) -> Array:
    factor = lax.platform_dependent(correlation, cpu=_root_by_columns, default=_root_at_once)
    # Wrapped distances need not give a valid correlation matrix; keep each variance at 1.
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True) @ white


def _root_by_columns(correlation: Float[Array, "point point"]) -> Float[Array, "point point"]:
    """A Cholesky factor that, unlike LAPACK's, allows points at one spot and cannot deadlock."""
    index = jnp.arange(len(correlation))

    def add_column(factor: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        j, wanted = step
        column = wanted - factor @ factor[j]
        fresh = (index >= j) & (column[j] > 1e-5)
        scaled = column / jnp.sqrt(jnp.maximum(column[j], 1e-5))
        return factor.at[:, j].set(jnp.where(fresh, scaled, 0)), None

    return lax.scan(add_column, jnp.zeros_like(correlation), (index, correlation))[0]


def _root_at_once(correlation: Float[Array, "point point"]) -> Float[Array, "point point"]:
    """The same for an accelerator, with the least loading of the diagonal that has a factor."""
    size = len(correlation)
    loadings = np.array([2e-6, 1e-4, 1e-2, 0.1, 1, size], np.float32)
    identity = jnp.eye(size, dtype=jnp.float32)
    trials = lax.stop_gradient(correlation)[None] + loadings[:, None, None] * identity[None]
    # A failure leaves NaN. Its gradient would too, so the one that is kept is factored again.
    works = lax.linalg.cholesky(trials, symmetrize_input=False)[:, -1, -1] > 0
    loading = jnp.where(works, loadings, size).min()
    return lax.linalg.cholesky(correlation + loading * identity, symmetrize_input=False)
