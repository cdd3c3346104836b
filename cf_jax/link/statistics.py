"""The expectations in the use-and-then-forget SINR (textbook, sections 5.1 and 6.1)."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.estimation import draw_pilot_signals, estimator
from cf_jax.channel.network import Network
from cf_jax.channel.scattering import correlation
from cf_jax.link.allocation import Allocation, design_powers
from cf_jax.link.combining import combine, design
from cf_jax.link.links import Link, Links
from cf_jax.link.moments import Moments, merged
from cf_jax.numerics.batching import in_turn_on_cpu
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System

_CHUNK_DRAWS = 100
# Complex numbers in a chunk's estimates. Large networks take fewer draws at a time.
_CHUNK_ENTRIES = 2**24
# A design power of zero would leave a UE without a combiner.
_LEAST_DESIGN = 1e-12


@partial(jax.jit, static_argnames="draws")
def links_of(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, draws: int
) -> Links:
    """Both directions' statistics from `draws` channel draws, with no check of the input."""
    simulate = in_turn_on_cpu(partial(_simulate, draws))
    chosen = allocation.serves, allocation.pilot, design_powers(system, allocation)
    return simulate(system, key, network, *chosen)


@full_precision
def _simulate(
    draws: int,
    system: System,
    key: Array,
    network: Network,
    serves: Array,
    pilot: Array,
    design_mw: Array,
) -> Links:
    estimates = estimator(system, correlation(system, network), pilot)
    design_mw = jnp.maximum(design_mw.astype(jnp.float32), _LEAST_DESIGN * system.uplink_max_mw)
    plan = design(system, estimates, serves, design_mw)
    most = min(_CHUNK_DRAWS, max(1, _CHUNK_ENTRIES // (serves.size * system.antennas)))
    chunks = math.ceil(draws / most)
    size = math.ceil(draws / chunks)

    def add_chunk(index: Array, total: Moments) -> Moments:
        counted = (index * size + jnp.arange(size) < draws).astype(jnp.float32)
        signals = draw_pilot_signals(jax.random.fold_in(key, index), system, estimates, size)
        if chunks * size > draws:
            signals = signals * counted[None, None, None]
        chunk = combine(system, plan, signals, counted)
        return merged(total, jnp.float32(index * size), chunk, counted.sum())

    total = jax.lax.fori_loop(0, chunks, add_chunk, _no_moments(system, *serves.shape))
    mean = jax.tree.map(lambda x: x / draws, total)
    uplink, downlink = (
        _normalised(jax.tree.map(lambda x, kind=kind: x[:, kind], mean), estimates.error)
        for kind in (0, -1)
    )
    return Links(
        uplink._replace(limits=jnp.eye(len(pilot), dtype=jnp.float32) / system.uplink_max_mw),
        Link(downlink.signal, downlink.coupling.T, downlink.limits / system.ap_max_mw),
    )


def _no_moments(system: System, num_ues: int, num_aps: int) -> Moments:
    each = (num_ues, 1 + (system.precoder == "per_draw"))
    return Moments(
        jnp.zeros(each, jnp.complex64),
        jnp.zeros(each, jnp.float32),
        jnp.zeros((*each, num_ues), jnp.float32),
        jnp.zeros((*each, num_aps, system.antennas, system.antennas), jnp.complex64),
    )


def _normalised(mean: Moments, error: Array) -> Link:
    """Statistics of combiners with unit mean power, and each AP's share of that power."""
    at_ap = jnp.trace(mean.outer, axis1=-2, axis2=-1).real
    power = at_ap.sum(1, keepdims=True)
    power = jnp.where(power == 0, 1, power)
    # The errors are independent of the combiner, so their part is tr(C E[v v^H]), with no draws.
    outer = mean.outer.reshape(len(power), -1)
    error = error.transpose(3, 0, 1, 2).reshape(-1, len(power))
    unknown = jnp.maximum(outer.real @ error.real + outer.imag @ error.imag, 0)
    known = jnp.where(jnp.eye(len(power), dtype=bool), mean.spread[:, None], mean.cross)
    return Link(
        squared_modulus(mean.own) / power[:, 0], (known + unknown) / power, (at_ap / power).T
    )
