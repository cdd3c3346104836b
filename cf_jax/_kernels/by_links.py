"""Distributed operation in a network too large for moments of every pair of UEs at every AP.

The equations are those of `distributed`, with a row for each of an AP's slots and not for each UE.
Every UE still interferes at every AP. Only the LSFD weights take a short cut: they null a UE's
strongest coherent interferers, and reckon with the others as variance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from cf_jax._kernels import local_combining
from cf_jax._kernels.csi import CsiStatistics
from cf_jax._kernels.draws import estimates_drawer
from cf_jax._kernels.local_combining import at_unit_power, coherent_pairs
from cf_jax.errors import InputError
from cf_jax.limits import MAX_LOCAL_ENTRIES, check_count
from cf_jax.numerics.batching import Device, block_by_block
from cf_jax.numerics.linalg import identity_like, scaled, squared_modulus
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.safe import inverse_root
from cf_jax.numerics.sampling import Schedule
from cf_jax.numerics.tiles import solve_each
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.budgets import Budgets
from cf_jax.phy.combiners import neighbours
from cf_jax.phy.design import Design
from cf_jax.phy.distributed import link_terms
from cf_jax.phy.sinr import Link
from cf_jax.system import System

_NULLED = 16
# As many APs as fill a CPU's vector lanes.
_LEAST_APS = 16


class Rows(NamedTuple):
    """The moments of `g` in each slot of each AP. They are zero in an empty slot."""

    ue: Int[Array, " link"]
    ap: Int[Array, " link"]
    mean: Complex[Array, "link other"]
    variance: Float[Array, "link other"]
    norm: Float[Array, " link"]

    def total(self, values: Array) -> Array:
        """The sum over each UE's APs."""
        return jax.ops.segment_sum(values, self.ue, self.mean.shape[1])

    def spread_out(self, values: Array, num_aps: int) -> Float[Array, "ue ap"]:
        """A value for each link, as a matrix."""
        nothing = jnp.zeros((self.mean.shape[1], num_aps), values.dtype)
        return nothing.at[self.ue, self.ap].add(values)


def capacity(system: System) -> int:
    """How many UEs an AP may serve. The textbook's clusters can go a little past tau_p."""
    return 4 * math.ceil(system.pilot_symbols / 2)


def check_load(system: System, serves: Bool[Array, "ue ap"]) -> None:
    """Refuse clusters that do not fit. Under `jit` their SE is NaN."""
    most = capacity(system)
    entries = most * math.prod(serves.shape)
    check_count(f"UEs x APs x {most} slots, in distributed operation,", entries, MAX_LOCAL_ENTRIES)
    if not is_traced(serves) and (load := np.asarray(serves).sum(0)).max() > most:
        raise InputError(
            f"where UEs^2 x APs is past {MAX_LOCAL_ENTRIES:,}, distributed operation allows an AP "
            f"{most} UEs; AP {load.argmax()} (counting from 0) serves {load.max()}"
        )


def simulator(
    device: Device,
    key: PRNGKeyArray,
    system: System,
    csi: CsiStatistics,
    chosen: tuple[Design, ...],
    plan: Schedule,
) -> Callable[[Array, Array], tuple[Moments, ...]]:
    """From a replicate's and a chunk's number to each design's moments, with the APs first.

    The APs' channels are independent, so each block of them is drawn and simulated alone.
    """
    size, _, num_ues, num_aps = csi.estimate_root.shape
    entries = plan.size * num_ues * max(2 * capacity(system), 8 * size)

    def of_chunk(replicate: Array, chunk: Array) -> tuple[Moments, ...]:
        def of_aps(aps: Array) -> tuple[Moments, ...]:
            estimate_root, mean, error = jax.tree.map(lambda x: x[..., aps], csi[:3])
            part = CsiStatistics(estimate_root, mean, error, csi.pilot)
            draw = estimates_drawer(jax.random.fold_in(key, aps[0]), system, part, plan)
            estimates = draw(replicate, chunk)

            def of_design(whole: Design) -> Moments:
                design = Design(whole.serves[:, aps], whole.power_mw, whole.noise[aps])
                simulate = local_combining.simulator(device, system, part, design, capacity(system))
                return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), simulate(estimates))

            return tuple(map(of_design, chosen))

        return block_by_block(of_aps, num_aps, max(device.entries // entries, _LEAST_APS))

    return of_chunk


def rows(system: System, csi: CsiStatistics, design: Design, drawn: Moments, kind: int) -> Rows:
    """One kind of the `simulator`'s moments, for combiners of unit mean power."""
    layout = local_combining.slots_of(csi, design, capacity(system))
    ue, scale = (lax.collapse(x, 0, 2) for x in layout)
    mean, variance, outer = (
        lax.collapse(jnp.moveaxis(x[:, :, :, kind], 0, -1), 0, 2) for x in drawn
    )
    coherent = coherent_pairs(csi.pilot, csi.mean)[ue].swapaxes(1, 2)
    mean, variance, norm = at_unit_power(csi, Moments(mean, variance, (outer, scale)), coherent)
    variance += jnp.where(design.serves.sum(0).max() > capacity(system), jnp.nan, 0)
    ap = jnp.broadcast_to(jnp.arange(ue.shape[1])[None], ue.shape)
    mean, variance = (lax.collapse(x.swapaxes(1, 2), 0, 2) for x in (mean, variance))
    return Rows(ue.ravel(), ap.ravel(), mean, variance, norm.ravel())


def uplink_link(
    system: System, budgets: Budgets, rows: Rows, uplink_mw: Float[Array, " ue"]
) -> Link:
    """As `distributed.uplink_link`."""
    weights, power_mw = rows.norm + 0j, uplink_mw[None]
    if system.lsfd == "near_optimal":
        power_mw = (
            power_mw * neighbours(rows.spread_out(rows.norm, len(budgets.ap_mw)) > 0)[rows.ue]
        )
    if system.lsfd != "none":
        weights = _best_weights(rows, power_mw)
    most = lax.stop_gradient(jax.ops.segment_max(jnp.abs(weights), rows.ue, len(uplink_mw)))
    weights = scaled(weights, 1 / jnp.where(most > 0, most, 1)[rows.ue])
    weights = scaled(weights, inverse_root(rows.total(squared_modulus(weights)))[rows.ue])
    signal, coupling = _weighted(rows, weights)
    return Link(signal, coupling, budgets.uplink_limits)


def downlink_link(budgets: Budgets, rows: Rows, share: Float[Array, "ue ap"]) -> Link:
    """As `distributed.downlink_link`."""
    own = share[rows.ue, rows.ap] * (rows.norm > 0)
    signal, coupling = _weighted(rows, own * inverse_root(own) + 0j)
    return Link(signal, coupling.T, budgets.downlink_limits(rows.spread_out(own, share.shape[1])))


def _weighted(rows: Rows, weights: Complex[Array, " link"]) -> tuple[Array, Array]:
    mean = rows.total(rows.mean * weights.conj()[:, None])
    variance = rows.total(rows.variance * squared_modulus(weights)[:, None])
    return link_terms(squared_modulus(mean), variance)


def _best_weights(rows: Rows, power_mw: Float[Array, "#link other"]) -> Complex[Array, " link"]:
    """By Woodbury's identity, as in `lsfd`."""
    link, ues = jnp.arange(len(rows.ue)), jnp.arange(rows.mean.shape[1])
    coherent = power_mw * squared_modulus(rows.mean) * (rows.ue[:, None] != ues[None])
    interference = 1 + (power_mw * rows.variance).sum(1)
    strength = lax.stop_gradient(rows.total(coherent / interference[:, None]))
    nulled = lax.top_k(strength, min(_NULLED, len(ues)))[1]
    others = jnp.ones(strength.shape, bool).at[ues[:, None], nulled].set(False)
    level = lax.rsqrt(interference + (coherent * others[rows.ue]).sum(1))

    which = link[:, None], nulled[rows.ue]
    their_mw = jnp.broadcast_to(power_mw, rows.mean.shape)[which] * (which[1] != rows.ue[:, None])
    columns = scaled(rows.mean[which], their_mw * inverse_root(their_mw) * level[:, None])
    wanted = scaled(rows.mean[link, rows.ue], level)
    gram = jnp.moveaxis(rows.total(columns.conj()[:, :, None] * columns[:, None]), 0, 2)
    overlap = rows.total(columns.conj() * wanted[:, None])
    taken = solve_each(gram + identity_like(gram), overlap.T).T
    return scaled(wanted - (columns * taken[rows.ue]).sum(1), level)
