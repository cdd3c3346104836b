"""One AP's moments with no channel draw: a deterministic equivalent of local MMSE.

UE i's estimate is m_i + A_i z, with one z for each pilot, Phi = A A^H and error covariance C. For
many antennas, the matrix that UE k's combiner inverts behaves like a fixed T_k (Hachem, Loubaton
and Najim, 2007, for independent channels with a mean). An estimate on k's pilot is split into a
part along k's own, which no combiner can null, and a rest, which counts as one more interferer:

    o_i = tr(A_k^H T A_i) on k's pilot,       s = o_k + m_k^H T m_k,     s_i = tr(Phi_i T),
    r_i = 1 - |o_i|^2 / (s s_i)               the share that is the rest,
    y_i = p_i r_i s_i,                        a_i = 1 / (1 + y_i + y of the UEs that are like i),
    u_i = p_i a_i m_i^H T m_i,
    T^-1 = I + sum_i p_i C_i + sum_{i != k} p_i a_i (r_i (1 - u_i) Phi_i + m_i m_i^H).

With few antennas this is only close; a model corrects it, and no score uses it. Nothing here sums
over APs. Arrays are `[ap, slot, other]`, and each estimate is scaled to unit mean energy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from cf_jax.numerics.linalg import (
    adjoint,
    identity_like,
    matmul,
    scaled,
    solve,
    squared_modulus,
    unpacked,
)
from cf_jax.numerics.safe import inverse_root

Pairs = Float[Array, "ap slot other"]
Matrices = Complex[Array, "n n ap slot"]

_SHARED_STEPS, _OWN_STEPS, _NULL_STEPS = 6, 4, 3
# A rest that is smaller than this is rounding error.
_COLLINEAR = 1e-4
_FLOOR = 1e-9


class LocalCsi(NamedTuple):
    """What each AP knows of the UEs that it reckons with, and which of them are in its slots."""

    estimate_root: Complex[Array, "n n ap other"]
    mean: Complex[Array, "n ap other"] | None
    error: Complex[Array, "n n ap other"]
    pilot: Int[Array, "ap other"]
    slot: Int[Array, "ap slot"]


class LocalEquivalent(NamedTuple):
    """For a combiner v of unit mean power. The terms in `g = v^H h` are per mW sent."""

    mean: Complex[Array, "ap slot other"]  # E g
    known: Pairs  # Var g from the part of the estimate that is apart from k's
    plain: Pairs  # Var g from the whole estimate, were it not nulled
    unknown: Pairs  # Var g from the estimation error
    load: Pairs  # y
    left: Pairs  # a
    rest: Pairs  # r
    pinned: Pairs  # u
    aligned: Pairs  # how far v points at the UE, beside how far T does
    narrow: Float[Array, "ap other"]  # one over the number of directions that it arrives from
    direct: Float[Array, "ap other"]  # the share of its estimate that is a line of sight
    nulling: Float[Array, "ap slot"]  # the share of v's power that the nulls add
    unsettled: Float[Array, "ap slot"]  # the last step's change in log s


class _Links(NamedTuple):
    spanned: Array  # [n, column, ap, other]: A, and any m as a last column
    estimate_root: Array  # [ap, other, 2 n n]
    known: Array  # [ap, other, n n]: Phi
    direct: Array | None  # [ap, other, n n]: m m^H
    power: Array  # [ap, 1, other]: p times the estimate's energy
    noise: Array  # [n, n, ap, 1]: I + sum_i p_i C_i


class _Nulls(NamedTuple):
    overlap: Array  # o_i / s
    own: Array  # s
    rest: Array
    load: Array
    left: Array
    pinned: Array
    strength: Array


def local_equivalent(csi: LocalCsi, design_mw: Float[Array, "ap other"]) -> LocalEquivalent:
    """The moments of combiners that are designed for these powers. With none they are MR's."""
    spanned = csi.estimate_root
    if csi.mean is not None:
        spanned = jnp.concatenate([spanned, csi.mean[:, None]], axis=1)
    energy = squared_modulus(spanned).sum((0, 1))
    links = _links(csi, scaled(spanned, inverse_root(energy)[None, None]), design_mw, energy)
    size, same = len(spanned), csi.pilot[:, :, None] == csi.pilot[:, None]
    shared = _shared_inverse(links)
    alike, narrow = _likeness(links, shared, same)

    own = csi.slot[..., None] == jnp.arange(energy.shape[1])[None, None]
    copilots = jnp.take_along_axis(same, csi.slot[..., None], 1)
    wanted = jnp.take_along_axis(links.spanned, csi.slot[None, None], 3)

    def nulls_of(inverse: Matrices, effective_mw: Pairs) -> _Nulls:
        return _nulls(links, inverse, effective_mw, wanted, own, copilots, alike)

    def step(_: Array, state: tuple[Matrices, Pairs, Array]) -> tuple[Matrices, Pairs, Array]:
        nulls = nulls_of(*state[:2])
        effective_mw = links.power * nulls.left * ~own
        return (
            _inverse(links, effective_mw * nulls.rest * (1 - nulls.pinned), effective_mw),
            effective_mw,
            nulls.own,
        )

    first = jnp.broadcast_to(shared, (size, size, *own.shape[:2]))
    nothing = jnp.zeros(own.shape, jnp.float32)
    inverse, effective_mw, before = lax.fori_loop(
        0, _OWN_STEPS, step, (first, nothing, nothing[..., :1])
    )
    nulls = nulls_of(inverse, effective_mw)
    mean, known, plain, outer, nulling = _second_moments(links, inverse, nulls, wanted, own)

    norm = jnp.trace(outer).real[..., None]
    unit = inverse_root(norm) ** 2
    level = _trace(inverse)[..., None]
    return LocalEquivalent(
        scaled(mean, (energy * inverse_root(energy))[:, None] * inverse_root(norm)),
        known * energy[:, None] * unit,
        plain * energy[:, None] * unit,
        _trace_products(outer, _packed(csi.error)) * unit,
        nulls.load,
        nulls.left,
        nulls.rest,
        nulls.pinned,
        plain * unit / (nulls.strength / level + _FLOOR),
        narrow,
        squared_modulus(links.spanned[:, size:]).sum((0, 1)),
        nulling * unit[..., 0],
        jnp.log(nulls.own / before)[..., 0],
    )


def _links(csi: LocalCsi, spanned: Array, design_mw: Array, energy: Array) -> _Links:
    estimate_root, mean = spanned[:, : len(spanned)], spanned[:, len(spanned) :]
    noise = scaled(csi.error, design_mw[None, None]).sum(3, keepdims=True)
    return _Links(
        spanned,
        _flat(estimate_root),
        _packed(matmul(estimate_root, adjoint(estimate_root))),
        None if csi.mean is None else _packed(mean * adjoint(mean)),
        (design_mw * energy)[:, None],
        noise + identity_like(noise),
    )


def _shared_inverse(links: _Links) -> Matrices:
    """T with nobody left out and no pilot shared, from which each slot's own T starts."""

    def step(_: Array, left: Array) -> Array:
        inverse = _inverse(links, links.power * left, links.power * left)
        return 1 / (1 + links.power * _trace_products(inverse, links.known))

    effective_mw = links.power * lax.fori_loop(0, _SHARED_STEPS, step, jnp.ones_like(links.power))
    return _inverse(links, effective_mw, effective_mw)


def _likeness(links: _Links, inverse: Matrices, same: Array) -> tuple[Array, Array]:
    """How nearly collinear each two estimates on a pilot are, and tr((Phi T)^2) / tr(Phi T)^2."""
    estimate_root = links.spanned[:, : len(inverse)]
    inverse = scaled(inverse, 1 / _trace(inverse)[None, None])
    filtered = matmul(inverse, estimate_root)
    strength = _trace_products(inverse, links.known)[:, 0] + _FLOOR
    overlap = squared_modulus(_overlaps(filtered, links.estimate_root)) / strength[:, None]
    others = same & ~jnp.eye(same.shape[1], dtype=bool)[None]
    narrow = (
        squared_modulus(matmul(adjoint(estimate_root), filtered)).sum((0, 1)) / strength / strength
    )
    return jnp.minimum(overlap / strength[..., None], 1) * others, jnp.minimum(narrow, 1)


def _nulls(
    links: _Links,
    inverse: Matrices,
    effective_mw: Pairs,
    wanted: Array,
    own: Array,
    copilots: Array,
    alike: Array,
) -> _Nulls:
    """The module's first four lines, from T and the `p_i a_i` that went into it."""
    size, level = len(inverse), _trace(inverse)[..., None]
    # With T at unit trace, no product below leaves float32's range.
    inverse = scaled(inverse, 1 / level[None, None, ..., 0])
    strength = _trace_products(inverse, links.known) + _FLOOR
    direct = (
        jnp.zeros_like(strength) if links.direct is None else _trace_products(inverse, links.direct)
    )
    alone = ((strength + direct) * own).sum(2, keepdims=True)
    overlap = scaled(
        _overlaps(matmul(inverse, wanted[:, :size]), links.estimate_root), copilots / alone
    )
    rest = 1 - squared_modulus(overlap) * alone / strength
    rest = jnp.where((rest > _COLLINEAR) & ~own, rest, 0)
    load = links.power * level * strength * rest
    left = 1 / (1 + load + rest * jnp.einsum("lsj,lij->lsi", load, alike))
    pinned = jnp.minimum(effective_mw * level * direct, 1 - _COLLINEAR)
    return _Nulls(overlap, alone * level, rest, load, left, pinned, (strength + direct) * level)


def _second_moments(
    links: _Links, inverse: Matrices, nulls: _Nulls, wanted: Array, own: Array
) -> tuple[Array, Pairs, Pairs, Matrices, Array]:
    """For the combiner with gain 1 on k's estimate. With S = [A, m] and c_i = o_i / s,

        B = S_k / s - sum_i p_i a_i (1 - u_i) c_i^* (S_i - c_i S_k),
        E[v v^H] = T (B B^H + sum_i p_i^2 (leak_i Phi_i + a_i^2 r_i e_i m_i m_i^H)) T,

    where e_i is `tr(Phi_i E[v v^H])` and leak_i the power of v's gain on the rest of i's estimate.
    """
    size, (overlap, alone, rest, _, left, pinned, _) = len(inverse), nulls
    mean = scaled(overlap, left * (1 - pinned))
    taken = scaled(mean.conj(), links.power * (rest > 0))
    kept = 1 / alone[..., 0] + (taken * overlap).real.sum(2)
    copilots = jnp.einsum("lsi,mnli->mnls", taken, links.spanned)
    root = matmul(inverse, scaled(wanted, kept[None, None]) - copilots)
    scattered = matmul(root[:, :size], adjoint(root[:, :size]))
    steady, direct = jnp.zeros_like(scattered), jnp.zeros_like(mean)
    if links.direct is not None:
        steady = root[:, size:] * adjoint(root[:, size:])
        direct = jnp.einsum("nls,nli->lsi", root[:, size].conj(), links.spanned[:, size])
        direct = scaled(direct, left)

    def leaks(varying: Matrices) -> tuple[Pairs, Pairs, Pairs]:
        spread = _trace_products(varying + steady, links.known)
        known = rest * spread * (1 - pinned) ** 2
        if links.direct is None:
            return left**2 * known, spread, spread
        swing = _trace_products(varying, links.direct)
        known += jnp.maximum(swing - pinned**2 * rest * spread, 0) * ~own
        return left**2 * known, spread, spread + swing

    def step(_: Array, varying: Matrices) -> Matrices:
        known, spread, _ = leaks(varying)
        leak = links.power**2 * (known + squared_modulus(direct) * ~own)
        added = _weighted_sum(links, leak, (links.power * left) ** 2 * rest * spread)
        return scattered + matmul(matmul(inverse, added), inverse)

    varying = lax.fori_loop(0, _NULL_STEPS, step, scattered)
    known, _, plain = leaks(varying)
    nulling = jnp.trace(varying - scattered).real
    return jnp.where(own, 1, mean + direct), known, plain, varying + steady, nulling


def _inverse(links: _Links, scattered: Pairs, direct: Pairs) -> Matrices:
    matrix = _weighted_sum(links, scattered, direct) + links.noise
    return solve(matrix, jnp.broadcast_to(identity_like(matrix), matrix.shape))


def _weighted_sum(links: _Links, scattered: Pairs, direct: Pairs) -> Matrices:
    """`sum_i scattered_i Phi_i + direct_i m_i m_i^H`."""
    total = jnp.einsum("lsi,lif->lsf", scattered, links.known)
    if links.direct is not None:
        total += jnp.einsum("lsi,lif->lsf", direct, links.direct)
    size = len(links.noise)
    total = jnp.moveaxis(total, 2, 0).reshape(size, size, *total.shape[:2])
    return unpacked(total, total)


def _trace(inverse: Matrices) -> Array:
    return jnp.maximum(jnp.trace(inverse).real, 1e-18)


def _packed(hermitian: Array) -> Array:
    """`[n, n, a, b]` as real `[a, b, n n]`. Re + Im keeps the trace of a product."""
    return jnp.moveaxis((hermitian.real + hermitian.imag).reshape(-1, *hermitian.shape[2:]), 0, 2)


def _trace_products(at_slots: Matrices, packed: Array) -> Pairs:
    return jnp.maximum(jnp.einsum("lsf,lif->lsi", _packed(at_slots), packed), 0)


def _flat(matrices: Array) -> Array:
    rows = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[2:]), 0, 2)
    return jnp.concatenate([rows.real, rows.imag], axis=2)


def _overlaps(matrices: Array, flat: Array) -> Array:
    """`tr(X^H Y)` for each of `matrices` and each of `flat`."""
    both = jnp.concatenate([_flat(matrices), _flat(1j * matrices)], axis=1)
    return lax.complex(*jnp.split(jnp.einsum("lsf,lif->lsi", both, flat), 2, axis=1))
