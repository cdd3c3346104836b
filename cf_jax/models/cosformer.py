"""The paper's ELU-CosFormer: one token for each UE, and heads for clusters and both powers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise, paths_of, seen_from_positions
from cf_jax.control.clusters import limit_load, log_share, top
from cf_jax.control.pilots import contamination, greedy_pilots, refined_pilots
from cf_jax.errors import InputError
from cf_jax.models._flax import nnx
from cf_jax.models.amendments import amended
from cf_jax.models.attention import attend
from cf_jax.models.proposal import BuiltIn, Proposal, from_log_powers
from cf_jax.names import DOWNLINK_HEADS, ENCODERS
from cf_jax.numerics.batching import largest
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System

WIDTH, HEADS, FEED_FORWARD = 64, 4, 256
_DROPOUT = 0.1
# Turns a lead in log share into the log odds that it survives 4 dB of shadowing.
_MASK_SHARPNESS = 1.8


def _dropout(values: Array, key: PRNGKeyArray | None, place: int) -> Array:
    if key is None:
        return values
    kept = jax.random.uniform(jax.random.fold_in(key, place), values.shape, jnp.float32) > _DROPOUT
    return values * kept / (1 - _DROPOUT)


class Layer(nnx.Module):
    """The paper's encoder layer, whose second residual starts from the normalised tokens."""

    def __init__(self, attention: str, average: bool, rngs: nnx.Rngs) -> None:
        self.attention, self.average = attention, average
        self.attention_norm = nnx.LayerNorm(WIDTH, rngs=rngs)
        self.project = nnx.Linear(WIDTH, 3 * WIDTH, rngs=rngs)
        self.merge = nnx.Linear(WIDTH, WIDTH, rngs=rngs)
        self.feed_norm = nnx.LayerNorm(WIDTH, rngs=rngs)
        self.widen = nnx.Linear(WIDTH, FEED_FORWARD, rngs=rngs)
        self.narrow = nnx.Linear(FEED_FORWARD, WIDTH, rngs=rngs)

    def __call__(self, tokens: Array, key: PRNGKeyArray | None) -> Array:
        heads = self.project(self.attention_norm(tokens)).reshape(len(tokens), 3, HEADS, -1)
        attended = attend(self.attention, heads[:, 0], heads[:, 1], heads[:, 2], self.average)
        tokens = tokens + _dropout(self.merge(attended.reshape(tokens.shape)), key, 0)
        tokens = self.feed_norm(tokens)
        return tokens + _dropout(self.narrow(jax.nn.relu(self.widen(tokens))), key, 1)


class Encoder(nnx.Module):
    """The embedding and the layers, from `[ue, 2 L + 2]` coordinates to `[ue, 64]` tokens.

    `attention` is `elu`, `relu`, `leaky_relu`, `gelu`, `tanh`, `softmax`, `performer` or
    `longformer`. `average` divides a cosFormer's sums by K, which the paper does not.
    """

    def __init__(
        self, num_aps: int, attention: str = "elu", average: bool = True, *, rngs: nnx.Rngs
    ) -> None:
        if attention not in ENCODERS.values():
            known = ", ".join(ENCODERS.values())
            raise InputError(f"attention must be one of {known}; got {attention!r}")
        self.embed = nnx.Linear(2 * num_aps + 2, WIDTH, rngs=rngs)
        self.first = Layer(attention, average, rngs)
        self.second = Layer(attention, average, rngs)

    def __call__(self, features: Array, key: PRNGKeyArray | None = None) -> Array:
        keys = (None, None) if key is None else jax.random.split(key)
        return self.second(self.first(self.embed(features), keys[0]), keys[1])


class CosFormer(BuiltIn):
    """The model as `published`, or with the default recipe's changes (`docs/theory/cosformer.md`).

    With those changes, `revision` 2 embeds the APs' coordinates as each UE sees them. New runs and
    the shipped weights have it.
    """

    def __init__(
        self,
        num_aps: int,
        *,
        attention: str = "elu",
        published: bool = False,
        downlink_head: str = "per-ap",
        rngs: nnx.Rngs,
        revision: int = 1,
        amendments: Sequence[str] = (),
    ) -> None:
        if revision not in (1, 2):
            raise InputError(f"revision must be 1 or 2; got {revision!r}")
        if downlink_head not in DOWNLINK_HEADS:
            known = ", ".join(DOWNLINK_HEADS)
            raise InputError(f"downlink_head must be one of {known}; got {downlink_head!r}")
        self.published, self.revision = published, revision
        if amendments and not published:
            raise InputError("amendments are for the published recipe")
        choices = amended(amendments)
        self.threshold = choices.threshold
        average = choices.mean_attention or not published
        self.encoder = Encoder(num_aps, attention, average, rngs=rngs)
        # Zero heads make the default model start as the heuristic that it corrects.
        start = nnx.initializers.lecun_normal() if published else nnx.initializers.zeros
        outputs = 1 if downlink_head == "per-ue" else num_aps
        self.mask = nnx.Linear(WIDTH, num_aps, kernel_init=start, rngs=rngs)
        self.uplink = nnx.Linear(WIDTH, 1, kernel_init=start, rngs=rngs)
        self.downlink = nnx.Linear(WIDTH, outputs, kernel_init=start, rngs=rngs)

    @full_precision
    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        seen = seen_from_positions(system, network, "this policy")
        if self.published:
            return self._as_published(system, seen, dropout_key)
        return self._as_default(system, seen)

    def _as_published(self, system: System, seen: Network, key: PRNGKeyArray | None) -> Proposal:
        assert seen.ap_xy_m is not None and seen.ue_xy_m is not None
        points = jnp.concatenate([seen.ap_xy_m, seen.ue_xy_m])
        points = points - points.min(0, keepdims=True)
        points = points / (points.max(0, keepdims=True) + 1e-6)
        tokens = self.encoder(_features(*jnp.split(points, [len(seen.ap_xy_m)])), key)
        logits = self.mask(tokens)
        serves = top(logits.T, system.pilot_symbols).T & (jax.nn.sigmoid(logits) > self.threshold)
        ue_mw, ap_mw = budgets_of(system, seen)
        uplink_mw = ue_mw * jax.nn.sigmoid(self.uplink(tokens)[:, 0])
        # sigmoid / its sum over UEs, in logs so that saturated outputs give no 0 / 0.
        share = jax.nn.softmax(jax.nn.log_sigmoid(self.downlink(tokens)), axis=0)
        downlink_mw = ap_mw.sum() * share.mean(1)
        pilot = greedy_pilots(gain_over_noise(system, seen), system.pilot_symbols)
        return Proposal(Allocation(serves, pilot, uplink_mw, downlink_mw), logits)

    def _as_default(self, system: System, seen: Network) -> Proposal:
        assert seen.ap_xy_m is not None and seen.ue_xy_m is not None
        centre = seen.ap_xy_m.mean(0, keepdims=True)
        ap_xy, ue_xy = ((xy - centre) / system.area_m for xy in (seen.ap_xy_m, seen.ue_xy_m))
        # Attention that averages cannot count UEs, so the load is folded into the coordinates.
        crowding = max(1 - system.pilot_symbols / len(ue_xy), 0)
        if self.revision == 1:
            # The UE's two coordinates are stretched, or the 2 L constant ones would drown them.
            features, sharpness = _features((8 * crowding - 3) * ap_xy, 16 * ue_xy), 1
        else:
            parts = [_seen_by_each_ue(system, seen), ue_xy + 3 * crowding - 1.5]
            features, sharpness = jnp.concatenate(parts, axis=1), _MASK_SHARPNESS
        # The cosine weights go by index, so the index must come from geometry.
        order = jnp.lexsort((ue_xy[:, 1], ue_xy[:, 0]))
        tokens = self.encoder(features[order])[jnp.argsort(order)]

        gain, cap = gain_over_noise(system, seen), system.pilot_symbols
        shares = log_share(gain)
        last_place = largest(shares.T, min(cap, len(gain)))[0][:, -1]
        logits = sharpness * (shares - last_place[None]) + self.mask(tokens)
        serves = limit_load(jax.lax.stop_gradient(logits), gain > 0, cap)
        pilot = refined_pilots(contamination(second_moment(system, seen)), gain, cap)

        log_gain = jnp.log(jnp.maximum((gain * serves).sum(1), 1e-30))
        # Fractional powers, the steeper the more UEs share a pilot.
        up_slope, down_slope = 0.05 + 0.45 * crowding, 0.3 + 0.3 * crowding
        uplink = self.uplink(tokens)[:, 0] - up_slope * log_gain
        downlink = jax.nn.logsumexp(shares + self.downlink(tokens), axis=1) - down_slope * log_gain
        return Proposal(from_log_powers(system, serves, pilot, uplink, downlink, seen), logits)


def _features(ap_xy: Float[Array, "ap 2"], ue_xy: Float[Array, "ue 2"]) -> Array:
    return jnp.concatenate([jnp.tile(ap_xy.reshape(1, -1), (len(ue_xy), 1)), ue_xy], axis=1)


def _seen_by_each_ue(system: System, seen: Network) -> Float[Array, "ue feature"]:
    """Each AP in polar coordinates about the UE: its nearness, and that times its bearing's sine.

    The product of two UEs' nearness says how far they compete for APs, and linear attention sums
    just such products.
    """
    paths = paths_of(system, seen)
    distance_m = jnp.maximum(paths.distance_m, 1e-3).astype(jnp.float32)
    # Distance to the power -1.5, scaled to a mean square of 1.
    nearness = jnp.exp(jax.nn.log_softmax(-3 * jnp.log(distance_m)) / 2) * len(distance_m.T) ** 0.5
    sine = (paths.offset_m[..., 1] / distance_m).astype(jnp.float32)
    return jnp.concatenate([nearness - 0.7, 0.4 * nearness * sine], axis=1)
