"""The learned errors of the deterministic equivalent.

There is a token for each served link, each pair of UEs and each UE. All inputs are ratios. With
outputs that are zero before training, UE k's combiner gets

    signal_k *= exp(a_k),    coupling_kk *= exp(b_k),    coupling_ki *= exp(c_k + d_i + e_ki),

and AP l's share of its power is multiplied by exp(f_kl).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cf_jax.asymptotic.equivalent import Equivalent
from cf_jax.asymptotic.slots import Slots, at_slots, by_link, total, trace_sum, traces
from cf_jax.models._flax import nnx
from cf_jax.models.proposal import bounded_log
from cf_jax.phy.sinr import Link, Links, weighted_rows
from cf_jax.system import System

_LINK_FEATURES, _PAIR_FEATURES, _UE_FEATURES = 12, 8, 16
_LINK_WIDTH, _PAIR_WIDTH, _UE_WIDTH = 32, 16, 96


class Receivers(NamedTuple):
    """The deterministic equivalent, and what its receivers are designed for."""

    state: Equivalent
    design_mw: Float[Array, " ue"]
    noise: Float[Array, " ap"]
    downlink: Float[Array, ""]  # 1 if they are to be precoders, and 0 if combiners


class Corrector(nnx.Module):
    """Gives both links as they would be measured on many channel draws."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        def head(width: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

        self.embed_link = nnx.Linear(_LINK_FEATURES, _LINK_WIDTH, rngs=rngs)
        self.embed_pair = nnx.Linear(_PAIR_FEATURES, _PAIR_WIDTH, rngs=rngs)
        self.mix_link = nnx.Linear(_LINK_WIDTH, _LINK_WIDTH, rngs=rngs)
        self.mix_pair = nnx.Linear(_PAIR_WIDTH, _PAIR_WIDTH, rngs=rngs)
        gathered = _UE_FEATURES + 2 * _LINK_WIDTH + 3 * _PAIR_WIDTH
        self.gather = nnx.Linear(gathered, _UE_WIDTH, rngs=rngs)
        self.first = nnx.Linear(_UE_WIDTH, _UE_WIDTH, rngs=rngs)
        self.second = nnx.Linear(_UE_WIDTH, _UE_WIDTH, rngs=rngs)
        self.scatter = nnx.Linear(_UE_WIDTH, _LINK_WIDTH + 2 * _PAIR_WIDTH, rngs=rngs)
        self.ue_head, self.link_head = head(_UE_WIDTH, 4), head(_LINK_WIDTH, 1)
        self.pair_head = head(_PAIR_WIDTH, 1)

    def __call__(self, system: System, layout: Slots, receivers: Receivers) -> Links:
        up, down = receivers.state.links
        share = at_slots(layout, layout.budgets.shares(down.limits)) * layout.live
        of_link, rank = _link_features(system, layout, receivers, share)
        of_pair, of_ue, weights = _pair_features(system, layout, receivers, share, rank)
        links = jax.nn.silu(self.embed_link(of_link))
        pairs = jax.nn.silu(self.embed_pair(of_pair))
        gathered = [
            of_ue,
            *(total(layout._replace(live=x), links) for x in (share, _safe_root(share) / 2)),
            jnp.einsum("wki,kif->kwf", weights, pairs).reshape(len(of_ue), -1),
        ]
        ues = jax.nn.silu(self.gather(jnp.concatenate(gathered, axis=1)))
        ues += jax.nn.silu(self.first(ues))
        ues += jax.nn.silu(self.second(ues))
        to_link, to_row, to_column = jnp.split(
            self.scatter(ues), [_LINK_WIDTH, _LINK_WIDTH + _PAIR_WIDTH], axis=1
        )
        links = jax.nn.silu(self.mix_link(links) + to_link[layout.ue])
        pairs = jax.nn.silu(self.mix_pair(pairs) + to_row[:, None] + to_column[None])
        signal, own, row, column = self.ue_head(ues).T / 4
        across = row[:, None] + column[None] + self.pair_head(pairs)[..., 0]
        coupling = up.coupling * _factor(
            jnp.where(jnp.eye(len(own), dtype=bool), own[None], across)
        )
        share = by_link(layout, share * _factor(self.link_head(links)[..., 0]))
        limits = (
            share / jnp.maximum(share.sum(0, keepdims=True), 1e-12) / layout.budgets.ap_mw[:, None]
        )
        signal = up.signal * _factor(signal)
        return Links(Link(signal, coupling, up.limits), Link(signal, coupling.T, limits))


def _factor(output: Array) -> Array:
    return jnp.exp(4 * jnp.tanh(output / 4))


def _safe_root(values: Array) -> Array:
    return values * jax.lax.rsqrt(values + 1e-9)


def _over(top: Array, bottom: Array) -> Array:
    return top / jnp.maximum(bottom, 1e-15)


def _link_features(
    system: System, layout: Slots, receivers: Receivers, share: Array
) -> tuple[Float[Array, "ap slot feature"], Float[Array, "ap ue"]]:
    """The features, and one over the effective rank of each link's estimate."""
    _, power_mw, noise, _ = receivers
    known, error, size = traces(layout.known), traces(layout.error), system.antennas
    shape = _over(layout.known, known[..., None])
    rank = (shape**2).sum(-1)
    floor = size * noise[:, None] + weighted_rows(error, power_mw)[:, None]
    snr = size * known * power_mw[None] / floor
    nulled = snr / (1 + snr)
    crowd = _over(jnp.einsum("li,lif->lf", nulled, shape), nulled.sum(1, keepdims=True))
    direct = 0 * known if layout.direct is None else _over(traces(layout.direct), known)
    own = [
        bounded_log(snr / 5),
        bounded_log(5 * _over(snr, snr.sum(1, keepdims=True))),
        2 * _over(known, known + error) - 1,
        2 * rank - 1,
        2 * direct,
        bounded_log(size * jnp.einsum("lif,lf->li", shape, crowd)) * 3,
    ]
    of_ap = [
        bounded_log(nulled.sum(1) / size + 0.01) * 2,
        bounded_log((nulled**3).sum(1) / size + 0.01) * 2,
        2 * size * noise / floor[:, 0] - 1,
        2 * (crowd**2).sum(1) - 1,
    ]
    features = [3 * share, bounded_log(5 * share + 0.01), *(x[:, None] for x in of_ap)]
    placed = at_slots(layout, jnp.stack(own, axis=-1))
    return jnp.concatenate([jnp.stack(jnp.broadcast_arrays(*features), -1), placed], -1), rank


def _pair_features(
    system: System, layout: Slots, receivers: Receivers, share: Array, rank: Array
) -> tuple[Float[Array, "ue ue feature"], Float[Array, "ue feature"], Float[Array, "3 ue ue"]]:
    """The features of pairs and of UEs, and the weights with which a UE gathers its pairs."""
    state, power_mw, noise, downlink = receivers
    up, down = state.links
    others = 1 - jnp.eye(len(power_mw), dtype=jnp.float32)
    left = 1 / (1 + power_mw[None] * state.strength)
    nulled = (1 - left) * others
    heard = weighted_rows(down.limits.T, noise * layout.budgets.ap_mw)
    everything = weighted_rows(up.coupling, power_mw) + heard
    part = _over(up.coupling * power_mw[None], everything[:, None])
    norm = _over(jnp.diagonal(state.strength), (1 + state.copilot_loss) ** 2 * up.signal)
    known = jnp.minimum(_over(left**2 * state.leakage, up.coupling * norm[:, None]), 1)
    # In how few dimensions each other UE reaches the cluster, and so how deeply it fades there.
    reach = traces(layout.known)[..., None]
    reach = _over(reach, reach.max(0, keepdims=True))
    sums = trace_sum(layout, share[..., None], reach)
    narrow = _over(trace_sum(layout, share[..., None] ** 2, reach**2 * rank[..., None]), sums**2)
    of_pair = [
        2 * left - 1,
        bounded_log(power_mw[None] * state.strength),
        bounded_log(3 * _over(state.leakage, state.strength)) * 2,
        2 * known - 1,
        3 * narrow - 1,
        bounded_log(10 * part + 0.01),
        layout.copilots.astype(jnp.float32),
        1 - others,
    ]
    counts = total(layout, jnp.stack([jnp.ones_like(share), share**2], -1)).T
    antennas = counts[0] * system.antennas
    of_ue = [
        bounded_log(3 * state.variation) * 3,
        jnp.minimum(state.variation, 4),
        bounded_log(1 + 30 * state.copilot_loss),
        bounded_log(_over(up.signal * power_mw, everything) / 5) * 2,
        4 * jnp.diagonal(part),
        3 * _over(heard, everything) - 1,
        3 * (part * known * others).sum(1) - 1,
        3 * (part * others).max(1),
        *(bounded_log((nulled**n).sum(1) / 3 + 0.03) * 2 for n in (1, 3)),
        3 * _over(nulled.sum(1), antennas) - 1,
        bounded_log(antennas / 16 + 0.01) * 2,
        3 * counts[1] - 1,
        3 * jnp.diagonal(narrow) - 1,
        np.float32(np.log(system.antennas / 3)),
        downlink,
    ]
    weights = [part * others, *(x / (x.sum(1, keepdims=True) + 0.5) for x in (nulled, nulled**3))]
    of_ue = jnp.stack(jnp.broadcast_arrays(*of_ue), -1)
    return jnp.stack(of_pair, -1), of_ue, jnp.stack(weights)
