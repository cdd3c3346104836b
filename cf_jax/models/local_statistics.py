"""Distributed operation's moments with no channel draw, each AP's from what it alone knows.

`local_equivalent` estimates the mean and variance of `g = v_k^H h_i` for each UE k that an AP
serves and each UE i that it hears. A small network corrects them, with outputs that are all zero
before training: (a, b) for each served UE and (c, d, e, f) for each pair.

    mean *= exp(a + r c),
    variance = known exp(d) + unknown exp(e) + swing |mean|^2 exp(b + r f),

where `swing` is the relative variance of k's own gain, and r is 0 for an estimate that is collinear
with k's, whose gain must keep in step with k's. The inputs are ratios, and none counts antennas,
pilots or rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from cf_jax._kernels.csi import csi_statistics
from cf_jax._kernels.local_combining import coherent_pairs
from cf_jax.asymptotic.local_equivalent import LocalCsi, LocalEquivalent, Pairs, local_equivalent
from cf_jax.channel.fading import fading
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.distributed import downlink_powers, uplink_powers
from cf_jax.control.objectives import MAX_MIN, Objective
from cf_jax.control.rules import fractional
from cf_jax.evaluation.statistics import local_statistics
from cf_jax.models._flax import nnx
from cf_jax.numerics.linalg import scaled, squared_modulus
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.design import designs
from cf_jax.phy.distributed import Local, check_pairs
from cf_jax.phy.expectations import LocalMoments
from cf_jax.system import System

_PAIR_FEATURES, _SLOT_FEATURES, _POOLS = 14, 14, 3
_PAIR_WIDTH, _SLOT_WIDTH = 24, 64
_DESIGN_ROUNDS = 3


class Predicted(NamedTuple):
    """The moments of `g` at each AP's slots, for combiners of unit mean power."""

    mean: Complex[Array, "ap slot other"]
    variance: Pairs
    norm: Float[Array, "ap slot"]  # the rms norm that the textbook's combiner has


class LocalStatistics(nnx.Module):
    """From what each AP has heard, and the powers that its combiners are designed for."""

    def __init__(self, *, rngs: nnx.Rngs) -> None:
        def linear(inputs: int, outputs: int, zero: bool = False) -> nnx.Linear:
            first = nnx.initializers.zeros if zero else nnx.initializers.lecun_normal()
            return nnx.Linear(inputs, outputs, kernel_init=first, rngs=rngs)

        self.embed_pair = linear(_PAIR_FEATURES, _PAIR_WIDTH)
        self.embed_place = linear(_SLOT_FEATURES, _PAIR_WIDTH)
        self.gather = linear(_SLOT_FEATURES + _POOLS * _PAIR_WIDTH, _SLOT_WIDTH)
        self.hidden = linear(_SLOT_WIDTH, _SLOT_WIDTH)
        self.context = linear(_SLOT_WIDTH, _PAIR_WIDTH)
        self.mix = linear(_PAIR_WIDTH, _PAIR_WIDTH)
        self.place_head = linear(_SLOT_WIDTH, 4, zero=True)
        self.pair_head = linear(_PAIR_WIDTH, 4, zero=True)

    @full_precision
    def __call__(
        self,
        system: System,
        csi: LocalCsi,
        live: Bool[Array, "ap slot"],
        design_mw: Float[Array, "ap other"],
    ) -> Predicted:
        own = csi.slot[..., None] == jnp.arange(design_mw.shape[1])[None, None]
        if system.combiner == "local_partial_mmse":
            design_mw = design_mw * (own & live[..., None]).any(1)
        if system.combiner == "mr":
            exact = local_equivalent(csi, jnp.zeros_like(design_mw))
            mean, variance = exact.mean, exact.plain + exact.unknown
            power = jnp.ones_like(variance[..., 0])
        else:
            estimate = local_equivalent(csi, design_mw)
            mean, variance = self._corrected(estimate, design_mw[:, None], own)
            power = 1 + (design_mw[:, None] * (variance + squared_modulus(mean))).sum(2)
        # For MMSE, E v^H h_k is all the power that v passes, which fixes the textbook's scale.
        norm = (mean.real * own).sum(2) / power * live
        used = (norm > 0)[..., None]
        return Predicted(scaled(mean, used), variance * used, norm)

    def _corrected(self, estimate: LocalEquivalent, p: Array, own: Array) -> tuple[Array, Pairs]:
        of_pair, of_slot, pools, swing = _features(estimate, p, own)
        embedded = self.embed_pair(of_pair) + self.embed_place(of_slot)[:, :, None]
        tokens = _gate(embedded)
        pooled = jnp.einsum("lswi,lsif->lswf", pools, tokens).reshape(*own.shape[:2], -1)
        hidden = _gate(self.gather(jnp.concatenate([of_slot, pooled], axis=2)))
        hidden += _gate(self.hidden(hidden))
        tokens += _gate(self.mix(tokens) + self.context(hidden)[:, :, None])
        a, b, d_all, e_all = jnp.moveaxis(self.place_head(hidden), 2, 0)[..., None]
        c, d, e, f = jnp.moveaxis(self.pair_head(tokens), 3, 0)
        mean = scaled(estimate.mean, _factor(a / 4 + estimate.rest * c / 2))
        variance = estimate.known * _factor(d_all / 2 + d) + estimate.unknown * _factor(
            (e_all + e) / 4
        )
        return mean, variance + swing * squared_modulus(mean) * _factor(b + estimate.rest * f)


def _gate(values: Array) -> Array:
    """Like SiLU, with no exponential: there is one for every pair and unit."""
    return jax.nn.hard_silu(values)


def _factor(values: Array) -> Array:
    return jnp.exp(values * lax.rsqrt(1 + (values / 8) ** 2))


def _log(values: Array, least: float = 1e-3) -> Array:
    """A logarithm of about unit size, and bounded, so that odd networks stay near known ones."""
    return jnp.log(jnp.minimum(values, 1e6) + least) / 3


def _features(estimate: LocalEquivalent, p: Array, own: Array) -> tuple[Array, ...]:
    """Each pair's inputs, each slot's, the weights that pool the pairs, and the swing."""

    def total(values: Array) -> Array:
        return values.sum(2, keepdims=True)

    steady = squared_modulus(estimate.mean)
    variation = total(estimate.plain * own) / jnp.maximum(total(steady * own), 1e-18)
    apart = p * (estimate.known + estimate.unknown)
    spread = 1 + total(apart)
    signal, copilots = total(p * steady * own) / spread, total(p * steady * ~own) / spread
    swing = variation * (1 + signal + copilots) ** -1.5
    nulled = estimate.load * estimate.left + estimate.pinned
    narrow, direct = estimate.narrow[:, None], estimate.direct[:, None]
    freedom = total(nulled)
    of_pair = [
        _log(estimate.load, 1e-2),
        2 * estimate.load * estimate.left,
        _log(1 / estimate.left),
        2 * estimate.rest - 1,
        _log(estimate.rest),
        2 * own,
        2 * estimate.pinned,
        _log(1 - estimate.pinned),
        2 * narrow - 1,
        2 * direct,
        2 * _log(estimate.aligned, 1e-2),
        _log(10 * apart / spread, 3e-2),
        _log(10 * p * steady / spread, 3e-2),
        _log((estimate.unknown + 1e-18) / (estimate.plain + 1e-18)) / 2,
    ]
    of_slot = [
        _log(signal),
        _log(signal + copilots, 0.3),
        2 * (signal + copilots) / (1 + signal + copilots) - 1,
        _log(10 * copilots, 3e-2),
        _log(10 * variation, 3e-2),
        2 * variation / (1 + variation),
        2 * total(narrow * own) - 1,
        2 * total(direct * own),
        _log(spread),
        2 * total(p * estimate.known) / spread,
        2 * total(p * estimate.unknown) / spread,
        3 * estimate.nulling[..., None],
        2 * _log(freedom, 0.3),
        jnp.tanh(3 * estimate.unsettled[..., None]),
    ]
    pools = [apart / spread, nulled / (1 + freedom), p * steady / spread / (1 + signal + copilots)]
    return (
        jnp.stack([jnp.broadcast_to(x, own.shape).astype(jnp.float32) for x in of_pair], axis=3),
        jnp.concatenate(of_slot, axis=2),
        jnp.stack(pools, axis=2),
        swing,
    )


class _View(NamedTuple):
    """Every AP reckons with every UE, in the network's order."""

    csi: LocalCsi
    live: Bool[Array, "ap slot"]
    coherent: Bool[Array, "ue other"] | None


def _view(system: System, network: Network, serves: Array, pilot: Array) -> _View:
    check_pairs(*serves.shape)
    estimate_root, mean, error, pilot = csi_statistics(system, fading(system, network), pilot)
    live, slot = lax.top_k(serves.T.astype(jnp.float32), min(system.pilot_symbols, len(serves)))
    csi = LocalCsi(
        estimate_root.swapaxes(2, 3),
        None if mean is None else mean.swapaxes(1, 2),
        error.swapaxes(2, 3),
        jnp.broadcast_to(pilot[None], serves.T.shape),
        slot,
    )
    return _View(csi, live > 0, coherent_pairs(pilot, mean) if mean is None else None)


def _moments(
    module: LocalStatistics, system: System, view: _View, design_mw: Array
) -> LocalMoments:
    design_mw = jnp.broadcast_to(design_mw[None], view.csi.pilot.shape)
    mean, variance, norm = module(system, view.csi, view.live, design_mw)

    def by_ue(values: Array) -> Array:
        nothing = jnp.zeros((*design_mw.shape, *values.shape[2:]), values.dtype)
        ap = jnp.arange(len(values))[:, None]
        return jnp.moveaxis(nothing.at[ap, view.csi.slot].set(values, unique_indices=True), 0, -1)

    return LocalMoments(by_ue(mean), by_ue(variance), by_ue(norm), view.coherent)


@full_precision
def predicted_moments(
    module: LocalStatistics, system: System, network: Network, allocation: Allocation
) -> LocalMoments:
    """What the simulator would find for the uplink's combiners, if no AP serves over tau_p UEs."""
    view = _view(system, network, allocation.serves, allocation.pilot)
    return _moments(module, system, view, designs(system, network, allocation)[0].power_mw)


@full_precision
def network_wide(
    module: LocalStatistics,
    system: System,
    network: Network,
    serves: Bool[Array, "ue ap"],
    pilot: Int[Array, " ue"],
    objective: Objective = MAX_MIN,
) -> Allocation:
    """The solvers' powers on the predicted moments, with combiners matched to the uplink's.

    No AP may serve more than tau_p UEs.
    """
    view, budgets = _view(system, network, serves, pilot), budgets_of(system, network)

    def redesign(_: Array, last: tuple[Array, Array, Any]) -> tuple[Array, Array, LocalMoments]:
        # A combiner that ignores a silenced UE would leave it no way back, nor a downlink.
        design_mw = jnp.maximum(last[0], 1e-9 * budgets.ue_mw)
        moments = _moments(module, system, view, design_mw)
        uplink_mw = uplink_powers(system, Local(moments, moments, budgets), objective)[0]
        return jnp.minimum(uplink_mw, budgets.ue_mw), design_mw, moments

    first_mw = budgets.ue_mw * fractional(gain_over_noise(system, network), serves, -0.5)
    shapes = jax.eval_shape(lambda: _moments(module, system, view, first_mw))
    first = first_mw, first_mw, jax.tree.map(jnp.zeros_like, shapes)
    rounds = 1 if system.combiner == "mr" else _DESIGN_ROUNDS
    uplink_mw, design_mw, moments = lax.fori_loop(0, rounds, redesign, first)
    local = Local(moments, moments, budgets)
    downlink_mw, share, _ = downlink_powers(system, serves, local, objective)
    return Allocation(serves, pilot, uplink_mw, downlink_mw, design_mw, share)


@full_precision
def moment_loss(
    module: LocalStatistics,
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    draws: int,
) -> Float[Array, ""]:
    """How far the predicted moments are from the simulator's, as a mean over the UEs.

    Each term counts by its share of the interference at `allocation.uplink_mw`, and each link by
    its share of its UE's SINR. The targets are plain means over the draws, before any division,
    and the weights come from the prediction, so few draws add noise and no bias.
    """
    system, network, allocation = lax.stop_gradient((system, network, allocation))
    drawn = local_statistics(key, system, network, allocation, draws).uplink
    guess = predicted_moments(module, system, network, allocation)
    fixed = lax.stop_gradient(guess)
    ue = jnp.arange(len(guess.norm))
    own, used = (ue[:, None] == ue[None])[..., None], fixed.norm > 1e-18
    unit = jnp.where(used, fixed.norm, 1)
    # In units of the predicted norm, which the gradient takes as fixed.
    ours, theirs = (jnp.where(used, x.norm / unit, 1)[:, None] for x in (guess, drawn))
    miss = squared_modulus(scaled(drawn.mean, theirs) - scaled(guess.mean, ours))
    target = drawn.variance * theirs**2 + lax.stop_gradient(miss)

    def mismatch(target: Array, predicted: Array) -> Array:
        """Least where `predicted` is the mean of `target`."""
        return target / predicted - jnp.log(jnp.maximum(target, 1e-3) / predicted) - 1

    p = allocation.uplink_mw[None, :, None]
    steady, spread = p * squared_modulus(fixed.mean), p * fixed.variance
    interference = 1 + (spread + steady * ~own).sum(1, keepdims=True)
    sinr = (steady * own).sum(1, keepdims=True) / interference
    scale = jnp.maximum(fixed.variance, 1e-18)
    ratio = jnp.maximum(guess.variance, 1e-18) / scale * ours**2
    loss = (spread / interference * mismatch(target / scale, ratio)).sum(1, keepdims=True)
    loss += mismatch(theirs**2, ours**2)
    # The own gain is within 1 / SINR of its limit, so the higher the SINR the more it matters.
    sharp = jnp.where(own, 1 + jnp.minimum(sinr, 100), 1) / interference
    loss += (p * miss * (sharp + 1 / (steady.sum(1, keepdims=True) + 0.1 * interference))).sum(
        1, keepdims=True
    )
    weight = jnp.sqrt(sinr[:, 0]) * used
    weight /= jnp.maximum(weight.sum(1, keepdims=True), 1e-18)
    return (weight * loss[:, 0]).sum() / jnp.maximum(used.any(1).sum(), 1)
