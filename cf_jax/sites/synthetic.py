"""Random sites: the `System`'s channel model, with one draw of its shadowing kept."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import next_fast_len

from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.mean_gain import traits_of
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB
from cf_jax.channel.ranges import warn_for_area
from cf_jax.channel.shadowing import Sampler, draw_gains
from cf_jax.errors import InputError
from cf_jax.limits import check_size
from cf_jax.numerics.tracing import is_traced
from cf_jax.sites.grid import Grid
from cf_jax.sites.law import Law, nearest_line
from cf_jax.sites.site import Site, on_device
from cf_jax.system import System

_CELLS_PER_CORRELATION, _LEAST_CELLS, _MOST_ENTRIES = 8, 128, 2**24


def random_site(key: PRNGKeyArray, system: System, num_aps: int = 16) -> Site:
    """A site whose shadowing and lines of sight are drawn once, and depend on the place alone.

    Args:
        key: Decides the shadowing, and the APs' places if `system.ap_layout` is random.
        system: The square, the path-loss model and the shadowing. They set the map's size, so
            `jit` cannot trace them.
        num_aps: How many APs.

    Returns:
        A `Site` with no uncertainty: the truth that a survey samples and policies are scored on.

    Example:
        >>> site = random_site(jax.random.key(0), System(area_m=100), num_aps=4)
        >>> site.random_network(jax.random.key(1), num_ues=6).gain_db.shape
        (6, 4)
    """
    check_size(1, num_aps, system.antennas)
    if is_traced(system):
        raise InputError("a random site's System sets its size, so jit and vmap cannot trace it")
    warn_for_area(system)
    wanted = _CELLS_PER_CORRELATION * system.area_m / system.shadowing_distance_m
    cells = int(min(max(wanted, _LEAST_CELLS), math.sqrt(_MOST_ENTRIES / num_aps)))
    ap_key, shadow_key = jax.random.split(key)
    on_grid = system.ap_layout == "grid"
    ap_xy_m = grid_xy_m(system, num_aps) if on_grid else uniform_xy_m(ap_key, system, num_aps)
    law = nearest_line(system, ap_xy_m, system.area_m)
    # Outside `jit`, a user's law may be written with NumPy, and its values can be checked.
    draw = _draw if callable(system.path_loss) else _compiled_draw
    shadowing_db, rician_factor = draw(shadow_key, law, system, cells)
    everywhere = np.ones((cells + 1, cells + 1), bool)
    site = Site(
        law=law,
        grid=Grid(np.zeros(2), system.area_m / cells),
        shadowing_db=shadowing_db,
        correlation_m=system.shadowing_distance_m,
        floor_db=np.full(num_aps, system.noise_dbm + FAINTEST_OVER_NOISE_DB),
        gap_m=np.zeros(everywhere.shape),
        far_m=system.area_m / 10,
        surveyed=everywhere,
        covered=everywhere,
        rician_factor=rician_factor,
    )
    return on_device(site)


def _draw(key: PRNGKeyArray, law: Law, system: System, cells: int) -> tuple[Array, Array | None]:
    """At each node, the gain less the law's, and the Rician factor if the fading needs it."""
    axis_m = jnp.linspace(0, system.area_m, cells + 1, dtype=jnp.float32)
    xy_m = jnp.stack(jnp.meshgrid(axis_m, axis_m), -1).reshape(-1, 2)
    field = partial(_field, cells)

    def shadowing(*where: Any) -> Array:
        # Interpolation loses variance: a point's four weights have these mean products.
        near = traits_of(system).shadowing_base ** (-system.area_m / cells / where[-1])
        return field(*where) / math.sqrt((4 + 4 * near + near ** math.sqrt(2)) / 9)

    sampler = Sampler(shadowing, field, lambda *where: jax.scipy.special.ndtr(field(*where)))
    gain_db, factor = draw_gains(key, system, jnp.asarray(law.ap_xy_m), xy_m, sampler)
    shape = cells + 1, cells + 1, -1
    factor = factor.reshape(shape) if factor is not None and system.fading == "rician" else None
    return (gain_db - law.gain_db(xy_m)).reshape(shape), factor


_compiled_draw = jax.jit(_draw, static_argnames=("system", "cells"))


def _field(
    cells: int, key: PRNGKeyArray, system: System, xy_m: Array, count: int, reach_m: float
) -> Float[Array, "node count"]:
    """Gaussian fields at the nodes, by circulant embedding: white noise, filtered on a torus."""
    cell_m = system.area_m / cells
    size = cells
    if not system.wrap_around:
        size = next_fast_len(cells + 1 + int(min(cells, 8 * reach_m / cell_m)), real=True) or cells
    lag_m = cell_m * np.minimum(np.arange(size), size - np.arange(size))
    correlation = traits_of(system).shadowing_base ** (-np.hypot(lag_m[:, None], lag_m) / reach_m)
    spectrum = np.maximum(np.fft.fft2(correlation).real, 0)
    amplitude = np.sqrt(spectrum / spectrum.mean()).astype(np.float32)
    # The filter is even, so the Hartley transform diagonalises it. XLA's FFT would too, but its
    # last bits change from call to call on a CPU, and with them the site's digest.
    angle = 2 * np.pi / size * (np.outer(np.arange(size), np.arange(size)) % size)
    hartley = ((np.cos(angle) + np.sin(angle)) / math.sqrt(size)).astype(np.float32)
    at_nodes = hartley[np.arange(cells + 1) % size]

    def transform(matrix: np.ndarray, values: Array) -> Array:
        half = jnp.matmul(matrix, values, precision="highest")
        return jnp.matmul(half, matrix.T, precision="highest")

    def one(key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, (size, size), jnp.float32)
        return transform(at_nodes, amplitude * transform(hartley, white))

    return jax.lax.map(one, jax.random.split(key, count)).reshape(count, -1).T
