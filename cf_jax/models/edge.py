"""`edge-positions`, and the first design of `edge`: one token for each link.

Pilots are refined and clusters share-ranked. The deterministic equivalent then estimates each
link's statistics, the tokens correct that estimate, and a few max-min steps turn it into powers.

On each link a UE has six outputs (a, b, c, d, e, f), all zero before training:

    signal_k *= exp(a_k),    coupling_kk *= exp(b_k),    coupling_ki *= exp(c_k + d_i),
    log p_k = log q_k + e_k + f_k (log q_k - mean log q) / 4,

where q are the max-min powers of that corrected problem.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax._kernels.csi import CsiStatistics, csi_statistics
from cf_jax.asymptotic.equivalent import lagging_refine
from cf_jax.asymptotic.slots import Slots, slots_of
from cf_jax.channel.fading import Fading, second_moment
from cf_jax.channel.network import Network, gain_over_noise, seen_from_positions
from cf_jax.control.balance import Estimate, balance, first_estimate
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.pilots import contamination, refined_pilots
from cf_jax.models._flax import nnx
from cf_jax.models.attention import link_attention
from cf_jax.models.proposal import BuiltIn, Proposal, bounded_log, relative_power
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets, budgets_of
from cf_jax.phy.sinr import Link, at_limit, sinr, weighted_rows
from cf_jax.system import System

_WIDTH, _HEADS, _HEAD_SIZE, _UE_WIDTH = 24, 2, 4, 96
_LINK_FEATURES, _UE_FEATURES = 10, 14
_ROUNDS, _BALANCE_STEPS = 10, 24
# `evaluate` scales downlink powers down and never up, so aim past the estimated limit, and
# further when shadowing is unknown.
_HEADROOM, _BLIND_HEADROOM = 1.2, 2.0


class Block(nnx.Module):
    """Attention along UEs, along APs and among co-pilot UEs, then a feed-forward layer."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        inner = _HEADS * _HEAD_SIZE
        self.project = nnx.Linear(_WIDTH, 5 * inner, rngs=rngs)
        self.widen = nnx.Linear(_WIDTH + 3 * inner, 2 * _WIDTH, rngs=rngs)
        self.narrow = nnx.Linear(2 * _WIDTH, _WIDTH, rngs=rngs)

    def __call__(self, tokens: Array, linked: Array, on_pilot: Array) -> Array:
        heads = jnp.moveaxis(self.project(tokens), -1, 0)
        heads = heads.reshape(5, _HEADS, _HEAD_SIZE, *linked.shape)
        attended = link_attention(heads[:3], heads[3], heads[4], linked, on_pilot)
        attended = jnp.moveaxis(attended.reshape(-1, *linked.shape), 0, -1)
        hidden = jax.nn.silu(self.widen(jnp.concatenate([tokens, attended], axis=-1)))
        return tokens + self.narrow(hidden)


class EdgeModel(BuiltIn):
    """Reads gains, and the directions of arrival if the network has positions; or positions
    alone."""

    def __init__(self, *, positions_only: bool = False, rngs: nnx.Rngs) -> None:
        self.positions_only = positions_only
        self.embed_link = nnx.Linear(_LINK_FEATURES, _WIDTH, rngs=rngs)
        self.embed_ue = nnx.Linear(_UE_FEATURES, _WIDTH, rngs=rngs)
        self.first = Block(rngs)
        self.second = Block(rngs)
        self.gather = nnx.Linear(2 * _WIDTH + 2 * _UE_FEATURES, _UE_WIDTH, rngs=rngs)
        self.hidden = nnx.Linear(_UE_WIDTH, _UE_WIDTH, rngs=rngs)
        # Zero, so that the untrained model gives the uncorrected estimate's powers.
        self.head = nnx.Linear(_UE_WIDTH, 12, kernel_init=nnx.initializers.zeros, rngs=rngs)

    @full_precision
    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        if self.positions_only:
            network = seen_from_positions(system, network, "this policy")
        # A line of sight counts as one more direction of arrival; training corrects for that.
        gain, matrices = gain_over_noise(system, network), second_moment(system, network)
        cap = system.pilot_symbols
        pilot = refined_pilots(contamination(matrices), gain, cap)
        serves = limit_load(log_share(gain), gain > 0, cap)
        estimates = csi_statistics(system, Fading(matrices, None), pilot)
        budgets = budgets_of(system, network)
        layout, served = slots_of(system, budgets, estimates, serves), serves.any(1)
        estimate = _matched(system, layout, served)
        links = estimate.state.links
        guesses = estimate.uplink_mw, balance(links.downlink, estimate.uplink_mw, _BALANCE_STEPS)

        on_pilot = jax.nn.one_hot(pilot, cap, dtype=jnp.float32)
        of_ue = _ue_features(budgets, estimate, guesses[1], gain, serves, on_pilot)
        of_link = _link_features(budgets, estimate, guesses[1], gain, serves, estimates)
        tokens = self.embed_link(of_link) + self.embed_ue(of_ue)[:, None]
        for block in (self.first, self.second):
            tokens = block(tokens, gain > 0, on_pilot)
        weights = jnp.stack([budgets.shares(links.downlink.limits).T, jnp.exp(log_share(gain))])
        pooled = jnp.einsum("wkl,klf->kwf", weights, tokens).reshape(len(gain), -1)
        inputs = [pooled, of_ue, of_ue - _mean(of_ue, served[:, None])]
        hidden = jax.nn.silu(self.gather(jnp.concatenate(inputs, axis=1)))
        outputs = self.head(hidden + jax.nn.silu(self.hidden(hidden))).T.reshape(2, 6, -1)

        uplink, downlink = (
            relative_power(_corrected(link, guess, 4 * jnp.tanh(output / 8), served), served)
            for link, guess, output in zip(links, guesses, outputs, strict=True)
        )
        uplink_mw = budgets.uplink_at_limit(uplink)
        headroom = _BLIND_HEADROOM if self.positions_only else _HEADROOM
        downlink_mw = headroom * at_limit(links.downlink, downlink)
        return Proposal(Allocation(serves, pilot, uplink_mw, downlink_mw, uplink_mw))


def _matched(system: System, layout: Slots, served: Array) -> Estimate:
    """`match_estimate` with the full steps that stored weights were trained on."""

    def redesign(_: Array, last: Estimate) -> Estimate:
        state = lagging_refine(system, layout, *last)
        return Estimate(state, balance(state.links.uplink, last.uplink_mw, 6))

    return jax.lax.fori_loop(0, _ROUNDS, redesign, first_estimate(layout, served))


def _corrected(link: Link, guess_mw: Array, outputs: Float[Array, "6 ue"], served: Array) -> Array:
    """Log powers, from `link` with each UE's corrections to it and then to its solution."""
    signal, own, suffered, caused, shift, tilt = outputs
    diagonal = jnp.eye(len(guess_mw), dtype=bool)
    factor = jnp.where(diagonal, jnp.exp(own)[None], jnp.outer(jnp.exp(suffered), jnp.exp(caused)))
    link = Link(link.signal * jnp.exp(signal), link.coupling * factor, link.limits)
    log_power = jnp.log(jnp.maximum(balance(link, guess_mw, _BALANCE_STEPS), 1e-12))
    return log_power + shift + tilt * (log_power - _mean(log_power, served)) / 4


def _mean(values: Array, served: Array) -> Array:
    """Over the UEs that are served, so that an absent one changes nothing."""
    total = jnp.where(served, values, 0).sum(0, keepdims=True)
    return total / jnp.maximum(served.sum(dtype=jnp.float32), 1)


def _ue_features(
    budgets: Budgets,
    estimate: Estimate,
    downlink_mw: Array,
    gain: Array,
    serves: Array,
    on_pilot: Array,
) -> Float[Array, "ue feature"]:
    state, uplink_mw = estimate
    uplink, downlink = state.links
    share = budgets.shares(downlink.limits)
    total = gain.sum(1)
    features = [
        uplink_mw / budgets.ue_mw * 5,
        downlink_mw / budgets.ap_mw.mean() * 5,
        sinr(uplink, uplink_mw) / 10,
        sinr(downlink, downlink_mw) / 10,
        weighted_rows(uplink.coupling, uplink_mw),
        weighted_rows(downlink.coupling, downlink_mw),
        jnp.diagonal(uplink.coupling) * uplink_mw * 10,
        state.copilot_loss + 0.03,
        (state.variation * 4) ** 2,
        total * uplink_mw / 10,
        uplink.signal / jnp.maximum(total, 1e-30),
        ((share**2).sum(0) * 2) ** 2,
        serves.sum(1, dtype=jnp.float32) / 6,
        (on_pilot @ (on_pilot * (total > 0)[:, None]).sum(0) / 2) ** 2,
    ]
    return bounded_log(jnp.stack(features, axis=-1))


def _link_features(
    budgets: Budgets,
    estimate: Estimate,
    downlink_mw: Array,
    gain: Array,
    serves: Array,
    estimates: CsiStatistics,
) -> Float[Array, "ue ap feature"]:
    limits = estimate.state.links.downlink.limits
    share = budgets.shares(limits).T
    received = gain * estimate.uplink_mw[:, None]
    known = squared_modulus(estimates.estimate_root).sum((0, 1)) / len(estimates.error)
    error = jnp.trace(estimates.error).real * estimate.uplink_mw[:, None]
    features = [
        serves.astype(jnp.float32),
        3 * share,
        bounded_log(10 * share + 0.01),
        bounded_log(received),
        bounded_log(10 * jnp.exp(log_share(gain))),
        bounded_log(10 * received / (1 + received.sum(0, keepdims=True))),
        known / jnp.maximum(gain, 1e-30),
        bounded_log(error + 0.01),
        bounded_log(1 + error.sum(0, keepdims=True)),
        weighted_rows(limits, downlink_mw)[None],
    ]
    return jnp.stack(jnp.broadcast_arrays(*features), axis=-1)
