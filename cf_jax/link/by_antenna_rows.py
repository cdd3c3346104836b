"""MMSE combiners from a system with a row for each antenna of a cluster: v = (H P H^H + Z)^-1 h.

The cost follows the served links. UEs go in blocks of like cluster size, and each loop stops at its
block's largest cluster.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from cf_jax.channel.draws import Estimates
from cf_jax.link.centralised import Sent, moments
from cf_jax.link.moments import Moments
from cf_jax.numerics.batching import Device, batch_max
from cf_jax.numerics.linalg import at, packed, scaled, unpacked
from cf_jax.numerics.tiles import TILE, solve_tiles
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
    noise: Complex[Array, "block n n ue slot"]  # Z


def _aps_in_tile(system: System) -> int:
    return max(TILE // system.antennas, 1)


def room(system: System, num_ues: int, num_aps: int) -> int:
    """The most APs in a cluster. Past this, a row for each UE is cheaper."""
    panel = _PANEL * _aps_in_tile(system)
    rows = min(2 * num_ues, max(num_ues, 256))
    return math.ceil(min(num_aps, rows / system.antennas) / panel) * panel


def clusters(
    system: System, serves: Bool[Array, "ue ap"], noise: Complex[Array, "n n view ap"]
) -> Clusters:
    """Lay out `serves`, whose clusters must fit the `room`."""
    (num_ues, num_aps), slots = serves.shape, room(system, *serves.shape)
    width = min(max(_BLOCK_ENTRIES // (slots * system.antennas) ** 2, 1), _BLOCK_UES)
    # The last block is filled with copies of its last UE.
    places = jnp.minimum(jnp.arange(-(-num_ues // width) * width), num_ues - 1)
    ue = jnp.argsort(serves.sum(1)).astype(jnp.int32)[places].reshape(-1, width)
    mask = jnp.pad(serves, ((0, 0), (0, max(slots - num_aps, 0)))).astype(jnp.float32)
    live, aps = lax.top_k(mask[ue], slots)
    aps = jnp.minimum(aps, num_aps - 1)
    view = ue[..., None] if noise.shape[2] > 1 else 0
    return Clusters(ue, aps, live > 0, jnp.moveaxis(noise[:, :, view, aps], 2, 0))


def cluster_moments(
    device: Device,
    system: System,
    blocks: Clusters,
    power_mw: Float[Array, "view other"],
    scale: Float[Array, " ue"],
    sent: Sent | None,
    estimates: Estimates,
) -> Moments:
    """One chunk's moments. `power_mw` has one row for all UEs' combiners, or one for each."""
    size, num_ues, draws, num_aps = estimates.shape
    by_row = estimates.transpose(2, 3, 0, 1).reshape(draws, -1, num_ues)
    shared = None
    if len(power_mw) == 1 and num_aps * size <= _FEW_ANTENNAS:
        shared = _gram(by_row, by_row, power_mw[None]).transpose(1, 2, 0)
        shared = unpacked(shared, shared)

    def of_block(block: Clusters) -> Moments:
        rows = (block.aps[..., None] * size + jnp.arange(size)[None, None]).reshape(
            len(block.ue), -1
        )
        tiles = batch_max(-(-block.live.sum(1, dtype=jnp.int32).max() // _aps_in_tile(system)))
        panels = rows.reshape(len(rows), -1, _PANEL * _aps_in_tile(system) * size)
        count = -(-tiles // _PANEL)

        def panel(index: Array) -> Complex[Array, "draw ue row other"]:
            return by_row.at[:, at(panels, index, 1)].get(mode="promise_in_bounds")

        if shared is None:
            own_mw = power_mw[block.ue] if len(power_mw) > 1 else power_mw
            gram = _own_gram(panel, panels.shape, draws, own_mw, count)
        else:
            gram = _gathered_gram(shared, panels)
        own = by_row[:, rows, block.ue[:, None]].transpose(2, 1, 0)
        vectors = scaled(_solved(system, block, gram, own, tiles), scale[block.ue][None, :, None])
        in_panels = vectors.reshape(-1, panels.shape[2], *vectors.shape[1:]).conj()

        def add_gains(index: Array, gains: Array) -> Array:
            return gains + jnp.einsum("rud,duri->udi", at(in_panels, index), panel(index))

        gains = lax.fori_loop(
            0, count, add_gains, jnp.zeros((len(rows), draws, num_ues), own.dtype)
        )
        combiners = vectors.reshape(-1, size, *vectors.shape[1:]).transpose(1, 2, 3, 0)
        near = sent and sent._replace(noise=sent.noise[:, :, 0, block.aps])
        return moments(system, combiners, gains, block.ue, near)

    width, slots = blocks.aps.shape[1:]
    entries = width * draws * slots * size * max(2 * slots * size, num_ues)
    return _by_ue(blocks, device.map(of_block, blocks, entries), num_ues, num_aps)


def _gram(left: Array, right: Array, power_mw: Array) -> Array:
    """`left P right^H` over the last axis, packed."""
    columns = (jnp.moveaxis(x.conj(), -1, 0) for x in (scaled(left, power_mw), right))
    return jnp.einsum("i...m,i...n->...mn", *packed(*columns))


Gram = Callable[[Array, Array], Complex[Array, "row column ue draw"]]


def _gathered_gram(shared: Complex[Array, "row row draw"], panels: Array) -> Gram:
    rows = panels.reshape(len(panels), -1, panels.shape[2] // _PANEL).transpose(1, 2, 0)
    flat = shared.reshape(-1, shared.shape[2])

    def tile(i: Array, j: Array) -> Array:
        index = at(rows, i)[:, None] * len(shared) + at(rows, j)[None]
        return flat.at[index].get(mode="promise_in_bounds")

    return tile


def _own_gram(
    panel: Callable[[Array], Array],
    shape: tuple[int, ...],
    draws: int,
    power_mw: Array,
    count: Array,
) -> Gram:
    width, most, side = shape
    size = side // _PANEL

    def add_panel(index: Array, gram: Array) -> Array:
        i, j = jnp.divmod(index, count)
        new = _gram(panel(i), panel(j), power_mw[None, :, None]).transpose(2, 3, 1, 0)
        start = (i * side, j * side, jnp.int32(0), jnp.int32(0))
        return lax.dynamic_update_slice(gram, new, start)

    empty = jnp.zeros((most * side, most * side, width, draws), jnp.float32)
    gram = lax.fori_loop(jnp.int32(0), count**2, add_panel, empty)
    gram = gram.reshape(most * _PANEL, size, most * _PANEL, size, width, draws)
    return lambda i, j: unpacked(at(at(gram, i), j, 1), at(at(gram, j), i, 1))


def _solved(
    system: System, block: Clusters, gram: Gram, own: Complex[Array, "row ue draw"], tiles: Array
) -> Complex[Array, "row ue draw"]:
    size, each, (_, width, draws) = system.antennas, _aps_in_tile(system), own.shape
    side = each * size
    live = jnp.repeat(block.live.T, size, axis=0).reshape(-1, side, width)
    noise = block.noise.reshape(size, size, width, -1, each).transpose(3, 4, 0, 1, 2)
    noise = noise[:, :, :, None] * jnp.eye(each, dtype=noise.dtype)[None, :, None, :, None, None]
    noise = noise.reshape(-1, side, side, width)

    def tile(i: Array, j: Array) -> Array:
        whole = gram(i, j) + jnp.where(i == j, at(noise, i), 0)[..., None]
        # A row of zeros is left out of the solution.
        both = at(live, i)[:, None] & at(live, j)[None]
        return scaled(whole, both[..., None]).reshape(side, side, -1)

    rhs = scaled(own.reshape(-1, side, width, draws), live[..., None]).reshape(len(live), side, -1)
    return solve_tiles(tile, rhs, tiles).reshape(own.shape)


def _by_ue(blocks: Clusters, each: Moments, num_ues: int, num_aps: int) -> Moments:
    """From blocks and slots back to the network's order of UEs and APs."""
    back = jnp.argsort(blocks.ue.ravel()[:num_ues])
    each, aps = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[back], (each, blocks.aps))
    outer = jnp.moveaxis(each.others.outer, -1, 1)
    dense = jnp.zeros((num_ues, num_aps, *outer.shape[2:]), outer.dtype)
    dense = dense.at[jnp.arange(num_ues)[:, None], aps].add(outer)
    return each._replace(others=each.others._replace(outer=jnp.moveaxis(dense, 1, -1)))
