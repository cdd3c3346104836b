"""The five combiners (textbook, section 5.1), each by the cheapest system that gives it.

With estimates H, design powers P and error-plus-noise covariance Z on a UE's cluster,

    v = (H P H^H + Z)^-1 h          (one row for each antenna of the cluster)
      = Z^-1 H (P^-1 + H^H Z^-1 H)^-1 e / p      (one row for each UE).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.channel.estimation import Estimator, mix
from cf_jax.link.moments import Moments, moments
from cf_jax.numerics.batching import batch_max
from cf_jax.numerics.linalg import (
    contract,
    identity_like,
    lift,
    one_at_a_time,
    solve,
    squared_modulus,
    whiten,
)
from cf_jax.system import System

# Up to this many UEs, a row for each UE is cheap whatever the clusters are.
_FEW_UES = 24
# Up to this many antennas in all, one Gram matrix for the network beats one for each cluster.
_FEW_ANTENNAS = 160
# Up to this many antennas in a cluster, a row for each is cheap however few the UEs are.
_FEW_ROWS = 64
# Two UEs this far above the noise can cancel each other in a Gram matrix past float32's digits.
_STIFF_SNR = 2e5
# Cluster sizes that get a solver of their own. Each adds to the time to compile.
_ROOMS = (4, 8, 12, 16, 64, 256)


class Design(NamedTuple):
    """What the combiners need that does not change from draw to draw."""

    serves: Bool[Array, "ue ap"]
    power_mw: Float[Array, " ue"]
    estimator: Estimator
    noise: Complex[Array, "n n ap"]  # Z
    whitened: Complex[Array, "n n ue ap"]  # Z^-1 mixing
    scale: Float[Array, " ue"]  # brings each combiner near unit norm, far from underflow
    stiff: Bool[Array, ""]  # whether a row for each UE is past float32


def design(system: System, estimator: Estimator, serves: Array, power_mw: Array) -> Design:
    """Prepare combiners for uplink powers `power_mw`."""
    noise = _noise(estimator.error, power_mw)
    size, _, num_ues, num_aps = estimator.mixing.shape
    whitened = solve(noise, estimator.mixing.reshape(size, -1, num_aps))
    energy = (squared_modulus(estimator.mixing).sum((0, 1)) * serves).sum(1)
    scale = lax.rsqrt(jnp.where(energy > 0, energy, 1))
    if system.combiner != "mr":
        scale = scale * (1 + power_mw * energy)
    whitened = whitened.reshape(size, size, num_ues, num_aps)
    snr = power_mw * (estimator.mixing.conj() * whitened).real.sum((0, 1, 3))
    stiff = (snr > _STIFF_SNR).sum() > 1
    return Design(serves, power_mw, estimator, noise, whitened, scale, stiff)


def _noise(error: Array, power_mw: Array) -> Array:
    noise = jnp.einsum("mnkl,k->mnl", error, power_mw)
    return noise + identity_like(noise)


def combine(system: System, plan: Design, signals: Array, counted: Array) -> Moments:
    """Every UE's combiner in each draw of the pilot `signals`, summed into moments."""
    estimates = mix(plan.estimator.mixing, signals)
    num_ues = len(estimates)

    def summed(combiners: Array) -> Moments:
        masked = combiners * lift(plan.serves * plan.scale[:, None], 4)
        return moments(system, masked, estimates, jnp.arange(num_ues), counted)

    def over_all_aps() -> Moments:
        return summed(_over_all_aps(plan, estimates))

    def by_ue_rows() -> Moments:
        def careful(ue: Array) -> Array:
            near = estimates * lift(plan.serves[ue][None], 4)
            return _by_qr(near, plan.power_mw, plan.noise, ue[None])[0]

        quick = partial(_by_ue_rows, plan, estimates, signals)
        each = partial(lax.map, careful, jnp.arange(num_ues))
        return summed(lax.cond(batch_max(plan.stiff), each, quick))

    def by_cluster() -> Moments:
        return _by_cluster(system, plan, estimates, counted)

    if system.combiner == "mr":
        return summed(estimates)
    if system.combiner == "masked_mmse":
        return over_all_aps()
    if system.combiner != "cluster_mmse":
        return by_cluster()
    if num_ues <= _FEW_UES:
        return by_ue_rows()
    return lax.cond(batch_max(~plan.serves.all()), by_cluster, over_all_aps)


def _weighted_sum(whitened: Array, weights: Array) -> Array:
    """`[ue, ap, n, draw]` combiners from `[other, ue, draw]` weights on the whitened estimates."""
    if len(whitened) > _FEW_UES:
        return jnp.einsum("ilnd,ikd->klnd", whitened, weights)
    return contract(whitened[:, None], weights[:, :, None, None])


def _by_ue_rows(plan: Design, estimates: Array, signals: Array) -> Array:
    """Cluster MMSE for all UEs at once. Each UE's system sums the Gram matrices of its APs."""
    whitened = mix(plan.whitened, signals)
    left, right = (x.transpose(2, 1, 0, 3) for x in (estimates, whitened))
    at_each_ap = contract(left[:, :, :, None].conj(), right[:, :, None])
    mask = plan.serves.astype(jnp.float32)
    gram = lax.complex(*(jnp.tensordot(mask, x, 1) for x in (at_each_ap.real, at_each_ap.imag)))
    inverse_power = jnp.diag(1 / plan.power_mw)
    gram = jnp.moveaxis(gram, 0, 2) + lift(inverse_power, 4)
    unit = jnp.broadcast_to(inverse_power[:, None, :, None], gram[:, :1].shape)
    return _weighted_sum(whitened, solve(gram, unit.astype(gram.dtype))[:, 0])


def _over_all_aps(plan: Design, estimates: Array) -> Array:
    """MMSE over the whole network, which takes one system for all UEs."""
    num_ues, num_aps, size, draws = estimates.shape
    if num_ues <= num_aps * size:
        return _on_these_aps(plan.stiff, estimates, plan.power_mw, plan.noise, jnp.arange(num_ues))
    flat = estimates.reshape(num_ues, -1, draws)
    gram = _antenna_gram(flat, plan.power_mw, plan.noise)
    return solve(gram, flat.swapaxes(0, 1)).swapaxes(0, 1).reshape(estimates.shape)


def _on_these_aps(
    stiff: Array, estimates: Array, power_mw: Array, noise: Array, ues: Array
) -> Array:
    """MMSE combiners of `ues` over all the APs in `estimates`, with a row for each UE."""

    def by_gram() -> Array:
        amplitude = jnp.sqrt(power_mw)
        scaled = estimates * lift(amplitude, 4)
        inverse = solve(noise, jnp.broadcast_to(identity_like(noise), noise.shape))
        whitened = mix(inverse[:, :, None], scaled)
        gram = jnp.einsum("ilnd,jlnd->ijd", scaled.conj(), whitened)
        unit = jax.nn.one_hot(ues, len(gram), dtype=gram.dtype).T / amplitude[ues][None]
        unit = jnp.broadcast_to(lift(unit, 3), (*unit.shape, gram.shape[-1]))
        return _weighted_sum(whitened, solve(gram + identity_like(gram), unit))

    return lax.cond(batch_max(stiff), partial(_by_qr, estimates, power_mw, noise, ues), by_gram)


def _antenna_gram(flat: Array, power_mw: Array, noise: Array) -> Array:
    size, _, num_aps = noise.shape
    blocks = jnp.einsum("mnl,lj->lmjn", noise, jnp.eye(num_aps, dtype=jnp.float32))
    gram = jnp.einsum("imd,ind->mnd", flat * lift(power_mw, 3), flat.conj())
    return gram + blocks.reshape(num_aps * size, -1, 1)


def _by_cluster(system: System, plan: Design, estimates: Array, counted: Array) -> Moments:
    """One UE at a time, on its own antennas, so that the cost follows its cluster's size."""
    num_ues, num_aps, size, draws = estimates.shape
    small = num_aps * size <= _FEW_ANTENNAS
    shared = None
    if small and system.combiner == "cluster_mmse":
        shared = _antenna_gram(estimates.reshape(num_ues, -1, draws), plan.power_mw, plan.noise)
        shared = shared.reshape(num_aps, size, num_aps, size, draws)
    # Each cluster's APs come first; the spare places of a room hold APs that are masked.
    ranked = jnp.argsort(~plan.serves, axis=1, stable=True)

    def in_room(room: int, ue: Array) -> Any:
        aps = ranked[ue, :room]
        combiner = _one_combiner(system, plan, estimates, shared, ue, aps) * plan.scale[ue]
        if small:
            return jnp.zeros_like(estimates[0]).at[aps].set(combiner, unique_indices=True)
        sums = moments(system, combiner[None], estimates[:, aps], ue[None], counted)
        outer = jnp.zeros((1, sums.own.shape[1], num_aps, size, size), sums.outer.dtype)
        sums = sums._replace(outer=outer.at[:, :, aps].set(sums.outer, unique_indices=True))
        return jax.tree.map(lambda x: x[0], sums)

    rooms = [room for room in _ROOMS if room < num_aps] + [num_aps]
    needs = (plan.serves.sum(1, keepdims=True) > jnp.array([rooms])).sum(1)
    branches = [partial(in_room, room) for room in rooms]
    ues = jnp.arange(num_ues)
    each = lax.map(lambda ue: lax.switch(batch_max(needs[ue]), branches, ue), ues)
    return moments(system, each, estimates, ues, counted) if small else each


def _one_combiner(
    system: System, plan: Design, estimates: Array, shared: Array | None, ue: Array, aps: Array
) -> Complex[Array, "room n draw"]:
    num_ues, _, size, draws = estimates.shape
    live = plan.serves[ue, aps]
    power_mw, noise = plan.power_mw, plan.noise[..., aps]
    if system.combiner != "cluster_mmse":
        neighbours = (plan.serves[:, aps] & live[None]).any(1)
        power_mw = power_mw * neighbours.at[ue].set(True)
        counts_errors = system.combiner == "partial_mmse"
        noise = _noise(plan.estimator.error[..., aps], power_mw * counts_errors)
    rows = len(aps) * size
    if rows > max(num_ues, _FEW_ROWS):
        near = estimates[:, aps] * lift(live[None], 4)
        return _on_these_aps(plan.stiff, near, power_mw, noise, ue[None])[0] * lift(live, 3)
    if shared is None:
        gram = _antenna_gram(estimates[:, aps].reshape(num_ues, rows, draws), power_mw, noise)
    else:
        gram = shared[aps[:, None], :, aps[None, :]].swapaxes(1, 2).reshape(rows, rows, draws)
    own = estimates[ue, aps].reshape(rows, 1, draws)
    return solve(gram, own, keep=jnp.repeat(live, size)).reshape(len(aps), size, draws)


def _by_qr(estimates: Array, power_mw: Array, noise: Array, ues: Array) -> Array:
    """MMSE combiners of `ues` with a row for each UE, but with no Gram matrix to lose digits in.

    With `[Q1; Q2]` an orthonormal basis of `[Z^-1/2 H P^1/2; I]`, they are `Z^-H/2 Q1 Q2^H P^-1/2`.
    """
    num_ues, num_aps, size, _ = estimates.shape
    root = whiten(noise, jnp.broadcast_to(identity_like(noise), noise.shape))
    amplitude = jnp.sqrt(power_mw)

    def one(draw: Array) -> Array:
        white = jnp.einsum("mnl,iln->lmi", root, draw).reshape(-1, num_ues) * amplitude[None]
        basis = jnp.linalg.qr(jnp.concatenate([white, jnp.eye(num_ues, dtype=white.dtype)]))[0]
        combiners = basis[:-num_ues] @ basis[-num_ues:][ues].conj().T / amplitude[ues][None]
        return jnp.einsum("mnl,lmk->kln", root.conj(), combiners.reshape(num_aps, size, -1))

    return jnp.moveaxis(one_at_a_time(one, jnp.moveaxis(estimates, -1, 0)), 0, -1)
