"""MMSE combiners from a system with a row for each antenna of a cluster: v = (H P H^H + Z)^-1 h.

The cost follows the served links. UEs go in blocks of like cluster size, and each loop stops at its
block's largest cluster.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Int

from cf_jax._kernels.by_ue_rows import Problem, with_gains
from cf_jax._kernels.centralised import Sent, moments
from cf_jax._kernels.draws import Estimates
from cf_jax.numerics.batching import Device, batch_max
from cf_jax.numerics.linalg import at, lift, loaded, materialised, packed, scaled, unpacked
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.tiles import TILE, solve_tiles, tile_scratch
from cf_jax.system import System

# A Gram matrix is formed in panels of this many tiles a side.
_PANEL = 4
# Up to this many antennas in all, one Gram matrix for the network beats one for each cluster.
_FEW_ANTENNAS = 160
# With 16 draws, this many UEs fill the vector lanes. Large rooms take fewer, to spare memory.
_BLOCK_UES, _BLOCK_ENTRIES = 8, 2**19


class Clusters(NamedTuple):
    """Blocks of UEs, each UE with its APs first and then APs that are not `live`."""

    ue: Int[Array, "block ue"]
    aps: Int[Array, "block ue slot"]
    live: Bool[Array, "block ue slot"]


def _aps_in_tile(system: System) -> int:
    return max(TILE // system.antennas, 1)


def capacity(system: System, num_ues: int, num_aps: int) -> int:
    """The most APs in a cluster. Past this, a row for each UE is cheaper."""
    panel = _PANEL * _aps_in_tile(system)
    rows = min(2 * num_ues, max(num_ues, 256))
    return math.ceil(min(num_aps, rows / system.antennas) / panel) * panel


def clusters(system: System, serves: Bool[Array, "ue ap"]) -> Clusters:
    """Lay out `serves`, whose clusters must fit the `capacity`."""
    (num_ues, num_aps), slots = serves.shape, capacity(system, *serves.shape)
    width = min(max(_BLOCK_ENTRIES // (slots * system.antennas) ** 2, 1), _BLOCK_UES)
    # The last block is filled with copies of its last UE.
    slots_of = jnp.minimum(jnp.arange(-(-num_ues // width) * width), num_ues - 1)
    ue = jnp.argsort(serves.sum(1)).astype(jnp.int32)[slots_of].reshape(-1, width)
    mask = jnp.pad(serves, ((0, 0), (0, max(slots - num_aps, 0)))).astype(jnp.float32)
    live, aps = lax.top_k(mask[ue], slots)
    return Clusters(ue, jnp.minimum(aps, num_aps - 1), live > 0)


def cluster_moments(
    device: Device,
    system: System,
    blocks: Clusters,
    problem: Problem,
    noise: Complex[Array, "n n view ap"],
    sent: Sent | None,
    estimates: Estimates,
) -> Moments:
    """One chunk's moments, for a `problem` whose Z is `noise`."""
    draws, num_ues, size, num_aps = estimates.shape
    # A row for each antenna, and a last row of zeros for the slots that are not live.
    by_row = estimates.transpose(0, 3, 2, 1).reshape(draws, -1, num_ues)
    by_row = jnp.pad(by_row, ((0, 0), (0, 1), (0, 0)))
    rows = blocks.aps[..., None] * size + jnp.arange(size, dtype=jnp.int32)[None, None, None]
    rows = jnp.where(blocks.live[..., None], rows, num_aps * size).reshape(*blocks.ue.shape, -1)
    entries = draws * rows[0].size * max(2 * rows.shape[2], num_ues)
    (width, most), side = rows.shape[1:], _aps_in_tile(system) * size
    scratch = tile_scratch(most // side, side, (width * draws,))
    if problem.counts is not None or num_aps * size > _FEW_ANTENNAS:
        of_block = partial(_own_moments, system, problem, noise, sent, by_row)
        gram = jnp.zeros((most, most, width, draws), jnp.float32)
        each = device.map_reusing(of_block, (scratch, gram), (blocks, rows), entries)
        return _by_ue(blocks, each, num_ues, num_aps)
    live = by_row[:, :-1]
    shared = materialised(_gram(live, live, problem.power_mw[None, None]).transpose(1, 2, 0))
    shared = loaded(unpacked(shared, shared) + _block_diagonal(noise[:, :, 0])[..., None])
    shared = jnp.pad(materialised(shared), ((0, 1), (0, 1), (0, 0)))
    solved = partial(_from_shared, system, shared, by_row)
    vectors = device.map_reusing(solved, scratch, (blocks, rows), entries).transpose(0, 2, 1, 3)
    dense = jnp.zeros((num_ues, by_row.shape[1], draws), vectors.dtype)
    dense = dense.at[blocks.ue[..., None], rows].set(vectors)[:, :-1]
    dense = scaled(dense, lift(problem.scale, 3)).reshape(num_ues, num_aps, size, draws)
    combined = with_gains(materialised(dense.transpose(3, 0, 2, 1)), estimates)
    return moments(system, *combined, jnp.arange(num_ues), sent)


def _gram(left: Array, right: Array, power_mw: Array) -> Array:
    """`left P right^H` over the last axis, packed."""
    factors = packed(scaled(left, power_mw).conj(), right.conj(), -1)
    return jnp.einsum("...mi,...ni->...mn", *map(materialised, factors))


def _block_diagonal(blocks: Complex[Array, "n n ap *rest"]) -> Complex[Array, "row row *rest"]:
    size, _, count, *rest = blocks.shape
    apart = lift(jnp.eye(count, dtype=jnp.float32)[:, None], blocks.ndim + 1)
    spread = scaled(jnp.moveaxis(blocks, 2, 0)[:, :, None], apart)
    return spread.reshape(count * size, count * size, *rest)


def _solved(
    system: System,
    item: tuple[Clusters, Array],
    by_row: Array,
    tile: Callable[[Array, Array], Array],
    scratch: Array,
) -> tuple[Array, Complex[Array, "row ue draw"]]:
    block, rows = item
    own = by_row[:, rows, block.ue[:, None]].transpose()
    rhs = own.reshape(-1, *scratch.shape[2:])

    def in_lanes(i: Array, j: Array) -> Array:
        return materialised(tile(i, j)).reshape(scratch.shape[1:])

    scratch, solution = solve_tiles(in_lanes, rhs, _tiles_in_use(system, block), scratch)
    return scratch, solution.reshape(own.shape)


def _tiles_in_use(system: System, block: Clusters) -> Array:
    return batch_max(-(-block.live.sum(1, dtype=jnp.int32).max() // _aps_in_tile(system)))


def _from_shared(
    system: System, shared: Array, by_row: Array, scratch: Array, item: tuple[Clusters, Array]
) -> tuple[Array, Complex[Array, "row ue draw"]]:
    """A block's combiners, from the network's Gram matrix."""
    rows = item[1]
    in_tiles = rows.T.reshape(-1, _aps_in_tile(system) * system.antennas, len(rows))
    flat = shared.reshape(-1, shared.shape[2])

    def tile(i: Array, j: Array) -> Array:
        index = at(in_tiles, i)[:, None] * len(shared) + at(in_tiles, j)[None]
        return flat.at[materialised(index)].get(mode="promise_in_bounds")

    return _solved(system, item, by_row, tile, scratch)


def _own_moments(
    system: System,
    problem: Problem,
    noise: Array,
    sent: Sent | None,
    by_row: Array,
    scratch: tuple[Array, Array],
    item: tuple[Clusters, Array],
) -> tuple[tuple[Array, Array], Moments]:
    """A block's moments, with a Gram matrix for each UE and no work on other APs."""
    (block, rows), (draws, _, num_ues) = item, by_row.shape
    size, each, width = system.antennas, _aps_in_tile(system), len(rows)
    side = _PANEL * each * size
    panels, count = rows.reshape(width, -1, side), -(-_tiles_in_use(system, block) // _PANEL)
    power_mw = problem.power_mw[None] * (1 if problem.counts is None else problem.counts[block.ue])

    def panel(index: Array) -> Complex[Array, "draw ue row other"]:
        return by_row.at[:, at(panels, index, 1)].get(mode="promise_in_bounds")

    def add_panel(index: Array, gram: Array) -> Array:
        i, j = jnp.divmod(index, count)
        new = _gram(panel(i), panel(j), power_mw[None, :, None]).transpose(2, 3, 1, 0)
        return lax.dynamic_update_slice(gram, new, (i * side, j * side, *jnp.zeros(2, jnp.int32)))

    filled = lax.fori_loop(jnp.int32(0), count**2, add_panel, scratch[1])
    near = noise[:, :, block.ue[:, None] if noise.shape[2] > 1 else 0, block.aps]
    near = scaled(near, block.live[None, None]).reshape(size, size, width, -1, each)
    near = jnp.moveaxis(_block_diagonal(near.transpose(0, 1, 4, 3, 2)), 2, 0)

    def tile(i: Array, j: Array) -> Array:
        plain = unpacked(*(_square(filled, each * size, *where) for where in ((i, j), (j, i))))
        return jnp.where(i == j, loaded(plain + at(near, i)[..., None]), plain)

    used, vectors = _solved(system, item, by_row, tile, scratch[0])
    vectors = scaled(vectors.transpose(), problem.scale[block.ue][None, :, None])

    def add_gains(index: Array, gains: Array) -> Array:
        weights = at(vectors.reshape(draws, width, -1, side), index, 2).conj()
        return gains + jnp.einsum("dur,duri->dui", weights, panel(index))

    gains = lax.fori_loop(0, count, add_gains, jnp.zeros((draws, width, num_ues), vectors.dtype))
    combiners = vectors.reshape(draws, width, -1, size).swapaxes(2, 3)
    sent = sent and sent._replace(noise=sent.noise[:, :, 0, block.aps])
    return (used, filled), moments(system, combiners, gains, block.ue, sent)


def _square(matrix: Array, side: int, i: Array, j: Array) -> Array:
    start = i * side, j * side, jnp.int32(0), jnp.int32(0)
    shape = side, side, *matrix.shape[2:]
    return lax.dynamic_slice(matrix, start, shape, allow_negative_indices=False)


def _by_ue(blocks: Clusters, each: Moments, num_ues: int, num_aps: int) -> Moments:
    """From blocks and slots back to the network's order of UEs and APs."""
    back = jnp.argsort(blocks.ue.ravel()[:num_ues])
    each, aps = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[back], (each, blocks.aps))
    outer = jnp.moveaxis(each.others.outer, -1, 1)
    dense = jnp.zeros((num_ues, num_aps, *outer.shape[2:]), outer.dtype)
    dense = dense.at[jnp.arange(num_ues)[:, None], aps].add(outer)
    return each._replace(others=each.others._replace(outer=jnp.moveaxis(dense, 1, -1)))
