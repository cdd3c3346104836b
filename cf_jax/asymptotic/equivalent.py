"""Link statistics with no channel draw: a deterministic equivalent of cluster MMSE.

UE i's estimate at AP l is A_il z, with covariance Phi = A A^H and error covariance C. For many
antennas, the matrix that UE k's combiner inverts behaves at each of its APs like a fixed T_kl
(Wagner, Couillet, Debbah and Slock, 2012, for independent channels). `refine` takes one step of the
fixed point, in four parts that each give their equations. Sums over l run over UE k's APs.

A line of sight counts as a part of Phi that is known, shared with no co-pilot UE, and never fades.

With four antennas this is only close; a model corrects it, and no score uses it. `slots` holds the
machinery: `weighted_sum` is a weighted sum over UEs i, and `trace_sum` a sum of traces over l.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from cf_jax.asymptotic.slots import (
    Slots,
    at_slots,
    by_link,
    flat,
    square,
    times_j,
    total,
    trace_sum,
    traces,
    weighted_sum,
)
from cf_jax.numerics.linalg import adjoint, identity_like, matmul, solve, squared_modulus
from cf_jax.phy.sinr import Link, Links
from cf_jax.system import System

Pairs = Float[Array, "ue other"]
Matrices = Complex[Array, "n n ap slot"]


class Equivalent(NamedTuple):
    """The state of the fixed point. Row k of each matrix belongs to UE k's combiner."""

    strength: Float[Array, "ue ue"]  # s_ki
    leakage: Float[Array, "ue ue"]  # e_ki, before UE i is nulled
    links: Links
    copilot_loss: Float[Array, " ue"]  # the SINR is divided by 1 + this
    variation: Float[Array, " ue"]  # variance of the SINR over draws, relative to its mean squared


class _Copilots(NamedTuple):
    loss: Float[Array, " ue"]
    overlap: Complex[Array, "ue other"]  # c_ki
    estimate_root: Matrices  # B_kl, over the root of s_kk


def start(layout: Slots) -> Equivalent:
    """A state from which `refine` converges: each UE's strength against plain noise."""
    trace = traces(layout.known)
    num_aps, num_ues = trace.shape
    strength = total(layout, jnp.broadcast_to(trace[:, None], (*layout.ue.shape, num_ues)))
    each, pairs = jnp.zeros(num_ues, jnp.float32), jnp.zeros_like(strength)
    downlink = Link(each, pairs, jnp.zeros((num_aps, num_ues), jnp.float32))
    return Equivalent(strength / 10, pairs, Links(Link(each, pairs, pairs), downlink), each, each)


def refine(
    system: System,
    layout: Slots,
    state: Equivalent,
    power_mw: Float[Array, " ue"],
    noise: Float[Array, " ap"] | None = None,
) -> Equivalent:
    """One step of the fixed point, for receivers designed for uplink powers `power_mw`, and for
    each AP's `noise`."""
    return refine_and_value(system, layout, state, power_mw, noise)[0]


def lagging_refine(
    system: System, layout: Slots, state: Equivalent, power_mw: Float[Array, " ue"]
) -> Equivalent:
    """`refine` with the last step's leakage as it was. It has the same fixed point and overshoots
    at a high SNR, but the weights of `EdgeModel` were trained on it."""
    return _refine(system, layout, state, power_mw, None, lambda _: state.leakage)[0]


def refine_and_value(
    system: System,
    layout: Slots,
    state: Equivalent,
    power_mw: Float[Array, " ue"],
    noise: Float[Array, " ap"] | None = None,
) -> tuple[Equivalent, Float[Array, "ap slot"]]:
    """`refine`, and the derivative of each UE's log SINR by its slot's `live`, which is
    (1 + loss_k) tr(T_kl^-1 O_kl)."""
    # Strengths can fall by orders of magnitude in a step, and each leakage goes with its own.
    leaked = state.leakage / (state.strength + 1e-15)
    return _refine(system, layout, state, power_mw, noise, lambda strength: leaked * strength)


def _refine(
    system: System,
    layout: Slots,
    state: Equivalent,
    power_mw: Array,
    noise: Array | None,
    leakage_at: Callable[[Pairs], Pairs],
) -> tuple[Equivalent, Array]:
    own, p = jnp.eye(len(power_mw), dtype=bool), power_mw[None]
    effective_mw = jnp.where(own, 0, p / (1 + p * state.strength))
    inverse = _inverse(system.antennas, layout, effective_mw, power_mw, noise)
    # s_ki = sum_l tr(Phi_il T_kl). The combiner nulls UE i, and leaves 1 / (1 + p_i s_ki) of it.
    strength = jnp.maximum(trace_sum(layout, flat(inverse), layout.known), 0)
    alone, left = jnp.maximum(jnp.diagonal(strength), 1e-30), 1 / (1 + p * strength)
    copilots = _project_out_copilots(layout, inverse, alone, left, p)
    inner = _inner_covariance(
        layout, copilots, alone, jnp.where(own, 0, (p * left) ** 2 * leakage_at(strength))
    )
    half = matmul(inverse, inner)
    outer = matmul(half, inverse)
    # e_ki = sum_l tr(Phi_il O_kl)
    leakage = jnp.maximum(trace_sum(layout, flat(outer), layout.known), 0)
    if layout.direct is not None:
        leakage = jnp.maximum(leakage - jnp.diag(_steady(layout, inverse) / alone), 0)
    gain = alone / (1 + copilots.loss)
    passed = jnp.where(own, 1 / (1 + power_mw * gain)[None], left**2) * leakage
    coherent = squared_modulus(copilots.overlap) / alone[:, None]
    links = _links(layout, outer, gain / (1 + copilots.loss), passed + coherent)
    variation = jnp.diagonal(leakage) / alone * (1 + copilots.loss) ** 2
    value = jnp.maximum(jnp.trace(half).real, 0) * (1 + copilots.loss)[layout.ue]
    return Equivalent(strength, leakage, links, copilots.loss, variation), value


def _inverse(
    size: int, layout: Slots, effective_mw: Pairs, power_mw: Array, noise: Array | None
) -> Matrices:
    """T_kl = (noise_l I + sum_i p_i C_il + sum_{i != k} p_i Phi_il / (1 + p_i s_ki))^-1."""
    errors = jnp.einsum("i,lif->lf", power_mw, layout.error)[:, None]
    matrix = square(weighted_sum(layout, effective_mw, layout.known) + errors, size)
    identity = jnp.broadcast_to(identity_like(matrix), matrix.shape)
    floor = identity if noise is None else identity * noise[None, None, :, None]
    return solve(matrix + floor, identity)


def _project_out_copilots(
    layout: Slots, inverse: Matrices, alone: Array, left: Pairs, p: Array
) -> _Copilots:
    """Estimates on one pilot share their z, so k's co-pilot UEs are projected out:

        o_ki = sum_l tr(A_il^H T_kl A_kl)               their overlap with k,
        t_ki = p_i |o_ki|^2 / (s_kk (1 + p_i s_ki))     the share of k's strength that one takes,
        loss_k = sum_i t_ki / (1 - t_ki),
        c_ki = o_ki / ((1 + p_i s_ki) (1 - t_ki) (1 + loss_k)),
        B_kl = A_kl - sum_i p_i c_ki A_il.

    This is exact for one co-pilot UE, and for co-pilot UEs that are collinear.
    """
    size = len(inverse)
    estimate_root = jnp.take_along_axis(layout.estimate_root, layout.ue[..., None], axis=1)
    filtered = flat(matmul(inverse, square(estimate_root, size)))
    parts = [
        trace_sum(layout, x, layout.estimate_root) * layout.copilots
        for x in (filtered, -times_j(filtered))
    ]
    taken = jnp.minimum((parts[0] ** 2 + parts[1] ** 2) / alone[:, None] * p * left, 0.9999)
    loss = (taken / (1 - taken)).sum(1)
    real, imag = (x * left / (1 - taken) / (1 + loss[:, None]) for x in parts)
    estimate_root -= weighted_sum(layout, real * p, layout.estimate_root) + times_j(
        weighted_sum(layout, imag * p, layout.estimate_root)
    )
    wanted = square(estimate_root * lax.rsqrt(alone)[layout.ue][..., None], size)
    return _Copilots(loss, lax.complex(real, imag), wanted)


def _inner_covariance(layout: Slots, copilots: _Copilots, alone: Array, nulled: Pairs) -> Matrices:
    """E[v v^H] at each AP is O_kl = T X T, where X holds what points at k, and what the nulls add:

    X_kl = (B B^H + D_kl) / s_kk + sum_{i != k} (p_i / (1 + p_i s_ki))^2 e_ki Phi_il,

    and D is the line of sight's outer product.
    """
    rest = weighted_sum(layout, nulled, layout.known)
    if layout.direct is not None:
        rest += at_slots(layout, layout.direct) / alone[layout.ue][..., None]
    return matmul(copilots.estimate_root, adjoint(copilots.estimate_root)) + square(
        rest, len(copilots.estimate_root)
    )


def _steady(layout: Slots, inverse: Matrices) -> Float[Array, " ue"]:
    """sum_l tr(D_kl T_kl)^2: what e_kk s_kk would count as the fading of a line of sight."""
    assert layout.direct is not None
    passed = (at_slots(layout, layout.direct) * flat(inverse)).sum(-1, keepdims=True)
    return total(layout, passed**2)[:, 0]


def _links(layout: Slots, outer: Matrices, signal: Array, known: Pairs) -> Links:
    """As `centralised` makes them: add sum_l tr(C_il O_kl), and divide by sum_l tr O_kl."""
    at_ap = by_link(layout, jnp.maximum(jnp.trace(outer).real, 0))
    norm = jnp.maximum(at_ap.sum(0), 1e-30)
    # For a UE with no AP, both are floors, and their ratio would pass for a signal.
    signal *= at_ap.sum(0) > 0
    unknown = jnp.maximum(trace_sum(layout, flat(outer), layout.error), 0)
    coupling, budgets = (unknown + known) / norm[:, None], layout.budgets
    return Links(
        Link(signal / norm, coupling, budgets.uplink_limits),
        Link(signal / norm, coupling.T, budgets.downlink_limits(at_ap.T / norm[:, None])),
    )
