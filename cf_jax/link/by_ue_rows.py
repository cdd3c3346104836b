"""MMSE combiners from a system with a row for each UE: cheap for few UEs, or large clusters.

With G = Z^-1/2 H P^1/2 the whitened estimates on a UE's cluster, its combiner is

    v_k = (H P H^H + Z)^-1 h_k = Z^-H/2 G (I + G^H G)^-1 e_k / sqrt(p_k).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.channel.draws import Estimates, apply
from cf_jax.numerics.batching import Device, one_at_a_time
from cf_jax.numerics.linalg import (
    adjoint,
    contract,
    identity_like,
    lift,
    packed,
    scaled,
    unpacked,
)
from cf_jax.numerics.tiles import solve_each, solve_in_turn

# Up to this many UEs, sums of products are quicker than a matrix product for each draw.
_FEW_TERMS = 16
# How many numbers the systems of one block of UEs may hold, and all APs' Gram matrices.
_BLOCK_ENTRIES, _SHARED_ENTRIES = 2**21, 2**25


class Problem(NamedTuple):
    """Each UE's combiner is MMSE on its `aps`, against the UEs that it `counts`."""

    aps: Bool[Array, "ue ap"]
    counts: Bool[Array, "ue other"] | None  # `None` is everyone
    power_mw: Float[Array, " ue"]
    whitener: Complex[Array, "n n view ap"]  # Z^-1/2: one for all UEs, or one for each


def _whitened(problem: Problem, whitener: Array, estimates: Estimates) -> Estimates:
    return apply(scaled(whitener, jnp.sqrt(problem.power_mw)[None, None, :, None]), estimates)


def _unwhitened(problem: Problem, vectors: Estimates) -> Estimates:
    factor = problem.aps / jnp.sqrt(problem.power_mw)[:, None]
    return apply(scaled(adjoint(problem.whitener), factor[None, None]), vectors)


def _view(problem: Problem, ue: Array) -> Array:
    whitener = problem.whitener
    return whitener if whitener.shape[2] == 1 else whitener[:, :, ue][:, :, None]


def each_ue(device: Device, problem: Problem, estimates: Estimates) -> Estimates:
    """Every UE's combiner, each from a system of its own."""
    _, num_ues, draws, num_aps = estimates.shape
    one_view = problem.whitener.shape[2] == 1
    shares = one_view and num_ues**2 * draws * num_aps <= _SHARED_ENTRIES
    white = _whitened(problem, problem.whitener, estimates) if one_view else estimates
    if shares:
        left, right = packed(white, white)
        at_each_ap = contract(left[:, :, None], right[:, None])

    def alone(ue: Array) -> Array:
        own = white if one_view else _whitened(problem, _view(problem, ue), estimates)
        own = scaled(own, problem.aps[ue][None, None, None])
        return jnp.einsum("nidl,njdl->ijd", *packed(own, own))

    def weights(ues: Array) -> Complex[Array, "other draw ue"]:
        if shares:
            gram = at_each_ap @ problem.aps[ues].T.astype(jnp.float32)
        else:
            gram = jnp.moveaxis(device.map(alone, ues, 4 * estimates.size), 0, -1)
        gram = unpacked(gram, gram)
        if problem.counts is not None:
            counts = problem.counts[ues].T
            gram = scaled(gram, (counts[:, None] & counts[None])[:, :, None])
        unit = (jnp.arange(num_ues)[:, None] == ues[None])[:, None].astype(gram.dtype)
        return solve_each(gram + identity_like(gram), jnp.broadcast_to(unit, gram.shape[1:]))

    blocks = -(-(num_ues**3) * draws // _BLOCK_ENTRIES)
    width = -(-num_ues // blocks)
    ues = jnp.minimum(jnp.arange(-(-num_ues // width) * width), num_ues - 1).reshape(-1, width)
    each = jnp.moveaxis(device.map(weights, ues, 4 * width * num_ues**2 * draws), 0, 2)
    each = each.reshape(num_ues, draws, -1)[..., :num_ues]
    if one_view:
        return _unwhitened(problem, _weighted_sum(white, each))
    mixed = _weighted_sum(estimates, scaled(each, lift(jnp.sqrt(problem.power_mw), 3)))
    return _unwhitened(problem, apply(problem.whitener, mixed))


def _weighted_sum(vectors: Estimates, weights: Complex[Array, "other draw ue"]) -> Estimates:
    if len(weights) > _FEW_TERMS:
        return jnp.einsum("nidl,idk->nkdl", vectors, weights)
    return contract(vectors.swapaxes(0, 1)[:, :, None], weights.swapaxes(1, 2)[:, None, :, :, None])


def all_at_once(_: Device, problem: Problem, estimates: Estimates) -> Estimates:
    """Every UE's combiner from one system, when all that are served have the same APs."""
    size, num_ues, draws, num_aps = estimates.shape
    problem = problem._replace(whitener=problem.whitener[:, :, :1])
    white = _whitened(problem, problem.whitener * problem.aps.any(0)[None, None, None], estimates)
    if num_ues <= size * num_aps:
        gram = jnp.einsum("nidl,njdl->ijd", *packed(white, white))
        identity = jnp.broadcast_to(identity_like(gram).astype(white.dtype), gram.shape)
        weights = solve_in_turn(unpacked(gram, gram) + identity, identity)
        return _unwhitened(problem, _weighted_sum(white, weights.swapaxes(1, 2)))
    # With fewer antennas than UEs, (I + G G^H)^-1 G is the smaller system.
    flat = white.transpose(0, 3, 1, 2).reshape(-1, num_ues, draws)
    gram = jnp.einsum("mid,nid->mnd", flat, flat.conj())
    vectors = solve_in_turn(gram + identity_like(gram), flat).reshape(size, num_aps, -1, draws)
    return _unwhitened(problem, vectors.transpose(0, 2, 3, 1))


def with_care(device: Device, problem: Problem, estimates: Estimates) -> Estimates:
    """Every UE's combiner with no Gram matrix to lose digits in, for extreme gains.

    With `[Q1; Q2]` an orthonormal basis of `[G; I]`, `G (I + G^H G)^-1` is `Q1 Q2^H`.
    """
    size, num_ues, draws, num_aps = estimates.shape

    def one_ue(ue: Array) -> Array:
        counted = jnp.ones(num_ues, bool) if problem.counts is None else problem.counts[ue]
        white = _whitened(problem, _view(problem, ue), estimates)
        white = scaled(white, (counted[:, None] & problem.aps[ue][None])[None, :, None])

        def one_draw(draw: tuple[Array, Array]) -> Array:
            stacked = jnp.concatenate([draw[0], jnp.eye(num_ues, dtype=white.dtype)])
            basis = jnp.linalg.qr(stacked)[0]
            return basis[:-num_ues] @ basis[-num_ues:][draw[1]].conj()

        flat = white.transpose(2, 0, 3, 1).reshape(draws, -1, num_ues)
        return one_at_a_time(one_draw, (flat, jnp.full(draws, ue)))

    vectors = device.map(one_ue, jnp.arange(num_ues), 4 * estimates.size)
    return _unwhitened(problem, jnp.moveaxis(vectors.reshape(-1, draws, size, num_aps), 2, 0))
