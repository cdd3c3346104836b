"""MMSE combiners from a system with a row for each UE: cheap for few UEs, or large clusters.

With G = Z^-1/2 H P^1/2 the whitened estimates on a UE's cluster, its combiner is

    v_k = (H P H^H + Z)^-1 h_k = Z^-H/2 G (I + G^H G)^-1 e_k / sqrt(p_k).
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from cf_jax._kernels.draws import Estimates, apply
from cf_jax.numerics.batching import Device, batch_max, one_at_a_time
from cf_jax.numerics.linalg import (
    adjoint,
    apart,
    contract,
    identity_like,
    lift,
    materialised,
    packed,
    scaled,
    unpacked,
)
from cf_jax.numerics.tiles import solve_each, solve_in_turn

_PANEL_ROWS = 48
# How many numbers the systems of one block of UEs may hold, and all APs' Gram matrices.
_BLOCK_ENTRIES, _SHARED_ENTRIES = 2**21, 2**25


class Problem(NamedTuple):
    """Each UE's combiner is MMSE on its `aps`, against the UEs that it `counts`."""

    aps: Bool[Array, "ue ap"]
    counts: Bool[Array, "ue other"] | None  # `None` is everyone
    power_mw: Float[Array, " ue"]
    whitener: Complex[Array, "n n view ap"]  # Z^-1/2: one for all UEs, or one for each
    serves: Bool[Array, "ue ap"]  # the combiner is kept on these APs
    scale: Float[Array, " ue"]  # brings it near unit norm, far from underflow


class Combined(NamedTuple):
    """Every UE's combiner in each draw, and its gain `v_k^H h_i` for each UE."""

    vectors: Complex[Array, "draw ue n ap"]
    gains: Complex[Array, "draw ue other"]


def with_gains(vectors: Estimates, estimates: Estimates) -> Combined:
    """`vectors` beside their gains."""
    return Combined(vectors, jnp.einsum("dknl,dinl->dki", vectors.conj(), estimates))


def _whitened(problem: Problem, whitener: Array, estimates: Estimates) -> Estimates:
    return apply(scaled(whitener, jnp.sqrt(problem.power_mw)[None, None, :, None]), estimates)


def _unwhitened(problem: Problem, vectors: Estimates) -> Estimates:
    factor = problem.serves * (problem.scale / jnp.sqrt(problem.power_mw))[:, None]
    return apply(scaled(adjoint(problem.whitener), factor[None, None]), vectors)


def _view(problem: Problem, ue: Array) -> Array:
    whitener = problem.whitener
    return whitener if whitener.shape[2] == 1 else whitener[:, :, ue][:, :, None]


def _gram(white: Estimates) -> Float[Array, "ue ue draw"]:
    """G^H G over all the APs, packed."""
    by_antenna = jnp.moveaxis(white.reshape(*white.shape[:2], -1), 2, 1)
    return jnp.einsum("dmi,dmj->ijd", *packed(by_antenna, by_antenna, 1))


def _summed_grams(white: Estimates) -> Callable[[Array], Array]:
    """From masks `[ue, ap]` to their packed Gram matrices, as sums of each AP's."""
    draws, num_ues, _, num_aps = white.shape
    rows = materialised(white.transpose(2, 1, 0, 3)).reshape(-1, num_ues, draws * num_aps)
    left, right = map(materialised, packed(rows, rows, 0))
    # Written out, because XLA:CPU gives a real reduction to a library that stores each product.
    term = lambda n: left[n, :, None] * right[n, None]  # noqa: E731
    at_each_ap = apart(lambda: reduce(jnp.add, map(term, range(len(left))))).reshape(-1, num_aps)
    return lambda aps: at_each_ap @ aps.T.astype(jnp.float32)


def _own_gram(problem: Problem, by_ap: Complex[Array, "draw ap n other"], ue: Array) -> Array:
    """One UE's packed Gram matrix, from its own APs, a panel of them at a time."""
    draws, num_aps, size, num_ues = by_ap.shape
    each = min(max(_PANEL_ROWS // size, 1), num_aps)
    mask = jnp.pad(problem.aps[ue], (0, -num_aps % each)).astype(jnp.float32)
    live, aps = (x.reshape(-1, each) for x in lax.top_k(mask, len(mask)))
    whitener = _view(problem, ue)[:, :, 0].transpose(2, 0, 1)

    def add(gram: Array, live: Array, aps: Array) -> Array:
        rows = materialised(by_ap.at[:, aps].get(mode="clip"))
        own = materialised(scaled(whitener.at[aps].get(mode="clip"), lift(live, 3)))
        white = materialised((own[None, ..., None] * rows[:, :, None]).sum(3))
        white = white.reshape(draws, -1, num_ues)
        return gram + jnp.einsum("dmi,dmj->dij", *map(materialised, packed(white, white, 1)))

    def if_used(gram: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
        return lax.cond(batch_max(panel[0][0] > 0), add, lambda gram, *_: gram, gram, *panel), None

    return lax.scan(if_used, jnp.zeros((draws, num_ues, num_ues), jnp.float32), (live, aps))[0]


def each_ue(device: Device, problem: Problem, estimates: Estimates) -> Combined:
    """Every UE's combiner, each from a system of its own."""
    draws, num_ues, _, num_aps = estimates.shape
    one_view, amplitude = problem.whitener.shape[2] == 1, jnp.sqrt(problem.power_mw)
    white = _whitened(problem, problem.whitener, estimates) if one_view else estimates
    if one_view and num_ues**2 * draws * num_aps <= _SHARED_ENTRIES:
        summed = _summed_grams(white)
        grams = lambda ues: summed(problem.aps[ues])  # noqa: E731
    else:
        by_ap = materialised(scaled(estimates.transpose(0, 3, 2, 1), amplitude[None, None, None]))
        own, entries = partial(_own_gram, problem, by_ap), 8 * draws * num_ues * _PANEL_ROWS
        grams = lambda ues: device.map(own, ues, entries).transpose(2, 3, 1, 0)  # noqa: E731

    def of_block(ues: Array) -> tuple[Array, Array]:
        gram = materialised(grams(ues)).reshape(num_ues, num_ues, -1)
        counted = gram = materialised(unpacked(gram, gram))
        lanes = jnp.tile(ues, draws)
        if problem.counts is not None:
            counts = problem.counts[lanes].T
            counted = scaled(gram, counts[:, None] & counts[None])
        unit = (jnp.arange(num_ues)[:, None] == lanes[None]).astype(gram.dtype)
        weights = solve_each(counted + identity_like(gram), unit)
        gains = contract(weights.conj()[:, None], gram)
        return weights.reshape(num_ues, draws, -1), gains.reshape(num_ues, draws, -1)

    blocks = -(-(num_ues**3) * draws // _BLOCK_ENTRIES)
    width = -(-num_ues // blocks)
    ues = jnp.minimum(jnp.arange(-(-num_ues // width) * width), num_ues - 1).reshape(-1, width)
    weights, gains = (
        x.transpose(2, 0, 3, 1).reshape(draws, -1, num_ues)[:, :num_ues]
        for x in device.map(of_block, ues, 4 * width * num_ues**2 * draws)
    )
    if one_view:
        vectors = _weighted_sum(weights, white)
    else:
        mixed = _weighted_sum(scaled(weights, amplitude[None, None]), estimates)
        vectors = apply(problem.whitener, mixed)
    factor = jnp.outer(problem.scale / amplitude, 1 / amplitude)
    return Combined(_unwhitened(problem, vectors), scaled(gains, factor[None]))


def _weighted_sum(weights: Complex[Array, "draw ue other"], vectors: Estimates) -> Estimates:
    return jnp.einsum("dki,dinl->dknl", weights, vectors)


def all_at_once(_: Device, problem: Problem, estimates: Estimates) -> Combined:
    """Every UE's combiner from one system, when all have the same APs."""
    draws, num_ues, size, num_aps = estimates.shape
    problem = problem._replace(whitener=problem.whitener[:, :, :1])
    white = _whitened(problem, problem.whitener * problem.aps[:1][None, None], estimates)
    if num_ues <= size * num_aps:
        gram = unpacked(*(_gram(white),) * 2)
        identity = jnp.broadcast_to(identity_like(gram), gram.shape)
        vectors = _weighted_sum(solve_in_turn(gram + identity, identity).transpose(), white)
    else:
        # With fewer antennas than UEs, (I + G G^H)^-1 G is the smaller system.
        flat = white.reshape(draws, num_ues, -1).transpose()
        gram = jnp.einsum("mid,nid->mnd", flat, flat.conj())
        vectors = solve_in_turn(gram + identity_like(gram), flat).transpose().reshape(white.shape)
    return with_gains(_unwhitened(problem, vectors), estimates)


def by_qr(device: Device, problem: Problem, estimates: Estimates) -> Combined:
    """Every UE's combiner with no Gram matrix to lose digits in, for extreme gains.

    With `[Q1; Q2]` an orthonormal basis of `[G; I]`, `G (I + G^H G)^-1` is `Q1 Q2^H`.
    """
    draws, num_ues, size, num_aps = estimates.shape

    def one_ue(ue: Array) -> Array:
        counted = jnp.ones(num_ues, bool) if problem.counts is None else problem.counts[ue]
        kept = counted[:, None] & problem.aps[ue][None]
        white = _whitened(problem, _view(problem, ue) * kept[None, None], estimates)

        def one_draw(draw: tuple[Array, Array]) -> Array:
            stacked = jnp.concatenate([draw[0].T, jnp.eye(num_ues, dtype=white.dtype)])
            basis = jnp.linalg.qr(stacked)[0]
            return basis[:-num_ues] @ basis[-num_ues:][draw[1]].conj()

        return one_at_a_time(one_draw, (white.reshape(draws, num_ues, -1), jnp.full(draws, ue)))

    vectors = device.map(one_ue, jnp.arange(num_ues), 4 * estimates.size).swapaxes(0, 1)
    return with_gains(_unwhitened(problem, vectors.reshape(draws, -1, size, num_aps)), estimates)
