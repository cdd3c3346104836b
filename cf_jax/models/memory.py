"""Linear attention over time, which estimates each link's gain now and over the next steps.

Each head h of each link keeps one small matrix, whatever the length of the past:

    S_t = d_h S_(t-1) + phi(k_t) [v_t, 1],        attended_t = phi(q_t) S_t, over its last entry,

with phi = elu + 1 and a learned decay d_h. The values are the gain, the gain less the path gain,
and the size and persistence of its changes, which tell noise from motion. Each estimate is the
given gain plus a weighted sum of differences, such as an attended gain less the given one, and a
small network sets the weights. So it is the given gain before training and at a link's first step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.mean_gain import traits_of
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.channel.path_loss import root
from cf_jax.models._flax import nnx
from cf_jax.numerics.tracing import full_precision
from cf_jax.system import System

_FIRST_DECAYS = np.array([0.35, 0.7, 0.9], np.float32)
_HEADS, _KEYS, _VALUES, _WIDTH = len(_FIRST_DECAYS), 2, 4, 32
_TOKEN, _POOLED, _TERMS = 7, 7, 2 * _HEADS + 3
# Gains are read in units of about the shadowing's spread, and never moved by more than the most.
_UNIT_DB, _MOST_DB = 4.0, 15.0


class Observation(NamedTuple):
    """What one step shows. Without positions, `placed`, `path_db` and `ue_xy_m` are zero."""

    gain_db: Float[Array, "ue ap"]
    linked: Bool[Array, "ue ap"]
    path_db: Float[Array, "ue ap"]
    ue_xy_m: Float[Array, "ue 2"]
    placed: Float[Array, ""]


class Memory(NamedTuple):
    """Each link's attention state, its last change, and the last step."""

    sums: Float[Array, "head key value ue ap"]
    change: Float[Array, "ue ap"]
    last: Observation


def observe(system: System, network: Network) -> Observation:
    """What the attention reads of a network."""
    linked = gain_over_noise(system, network) > 0
    gain_db = jnp.where(linked, network.gain_db, 0).astype(jnp.float32)
    # A user's own path-loss model need not run under `jit`.
    if network.ap_xy_m is None or network.ue_xy_m is None or callable(system.path_loss):
        nowhere = jnp.zeros((len(linked), 2), jnp.float32)
        return Observation(gain_db, linked, jnp.zeros_like(gain_db), nowhere, jnp.float32(0))
    ap_xy_m, ue_xy_m = (jnp.asarray(xy, jnp.float32) for xy in (network.ap_xy_m, network.ue_xy_m))
    path_db = path_gain_db(system, ap_xy_m, ue_xy_m, network.ap_height_m, network.ue_height_m)
    return Observation(gain_db, linked, path_db.astype(jnp.float32), ue_xy_m, jnp.float32(1))


def blank_memory(num_ues: int, num_aps: int) -> Memory:
    """The memory before the first step."""
    links = np.zeros((num_ues, num_aps), np.float32)
    last = links, links > 0, links, np.zeros((num_ues, 2), np.float32), np.float32(0)
    sums = np.zeros((_HEADS, _KEYS, _VALUES + 1, *links.shape), np.float32)
    return Memory(jax.device_put(sums), jax.device_put(links), Observation(*jax.device_put(last)))


class TimeAttention(nnx.Module):
    """The same weights serve every link, so they suit a network of any size."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.decay = nnx.Param(jnp.asarray(np.log(_FIRST_DECAYS / (1 - _FIRST_DECAYS))))
        self.project = nnx.Linear(_TOKEN, 2 * _HEADS * _KEYS, rngs=rngs)
        self.embed = nnx.Linear(_TOKEN + _HEADS * _VALUES + 2, _WIDTH, rngs=rngs)
        self.embed_ue = nnx.Linear(2 * _POOLED + 2, _WIDTH, rngs=rngs)
        self.hidden_ue = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.hidden = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.head = nnx.Linear(_WIDTH, 2 * _TERMS, kernel_init=nnx.initializers.zeros, rngs=rngs)

    @full_precision
    def __call__(
        self, system: System, memory: Memory, now: Observation
    ) -> tuple[Memory, Float[Array, "2 ue ap"]]:
        """The new memory, and what to add to each gain in dB: for now, and for the next steps."""
        last, known = memory.last, now.linked & memory.last.linked
        gain, path = now.gain_db / _UNIT_DB, now.path_db / _UNIT_DB
        shadow = now.placed * _soft(gain - path)
        trend = known * (path - last.path_db / _UNIT_DB)
        change = known * (gain - last.gain_db / _UNIT_DB) - trend
        expected = known * _expected_change(system, now.ue_xy_m - last.ue_xy_m)[:, None]
        size = _soft(jnp.abs(change))
        token = [_soft(change), size, shadow, _soft(4 * trend), expected, known, now.placed]
        token = _stacked(token)
        persistence = _soft(change * memory.change)
        values = _stacked([gain, gain - path, size, persistence, 1])

        query, key = (jax.nn.elu(_dense(self.project, token)) + 1).reshape(
            2, _HEADS, _KEYS, *gain.shape
        )
        decay = jax.nn.sigmoid(self.decay[...])[:, None, None, None, None] * known[None, None, None]
        sums = decay * memory.sums + (key + 1e-3)[:, :, None] * values[None, None]
        read = ((query + 1e-3)[:, :, None] * sums).sum(1)
        attended = read[:, :-1] / read[:, -1:]
        offsets = (attended[:, :2] - values[None, :2]).reshape(-1, *gain.shape)
        moments = attended[:, 2:].reshape(-1, *gain.shape)

        age = jnp.log(sums[-1, :, -1].sum(0) / (key[-1] + 1e-3).sum(0)) / 2
        best = jnp.where(now.linked, gain, -1e3).max(1, keepdims=True)
        rank = _soft((gain - best) / 4)
        of_link = jnp.concatenate([token, _soft(offsets), moments, _stacked([age, rank])])
        lasting = now.placed * _soft(jnp.abs(attended[-1, 1]))
        pooled = _stacked([*moments[-4:], jnp.abs(shadow), lasting, expected])
        of_ue, of_all = (_mean(pooled, known, axes) for axes in ((2,), (1, 2)))
        context = _stacked([*of_ue, *of_all, now.placed, _mean(age[None], known, (2,))[0]])
        context = _dense(self.hidden_ue, jax.nn.silu(_dense(self.embed_ue, 2 * context - 1)))
        hidden = jax.nn.silu(_dense(self.embed, of_link) + context)
        hidden = hidden + jax.nn.silu(_dense(self.hidden, hidden))
        weights = _dense(self.head, hidden).reshape(2, _TERMS, *gain.shape)
        terms = jnp.concatenate([offsets, _stacked([shadow, trend, change])])
        shift_db = _UNIT_DB * (weights * terms[None]).sum(1)
        return Memory(sums, change, now), known[None] * jnp.clip(shift_db, -_MOST_DB, _MOST_DB)


def _expected_change(system: System, moved_m: Float[Array, "ue 2"]) -> Float[Array, " ue"]:
    """The spread of the change in shadowing that the `System` expects of such a move."""
    lengths = root((moved_m**2).sum(1)) / system.shadowing_distance_m
    kept = traits_of(system).shadowing_base ** -lengths
    return (system.shadowing_db / _UNIT_DB * jnp.sqrt(2.0001 - 2 * kept)).astype(jnp.float32)


def _soft(values: Array) -> Array:
    """Bounded, so that odd networks stay near known ones."""
    return 4 * jnp.tanh(values / 4)


def _stacked(features: list) -> Float[Array, "feature ue ap"]:
    return jnp.stack(jnp.broadcast_arrays(*features)).astype(jnp.float32)


def _dense(layer: nnx.Linear, features: Float[Array, "feature ue ap"]) -> Array:
    # Features come first, so that a CPU's vectors run along the links.
    return jnp.moveaxis(layer(jnp.moveaxis(features, 0, -1)), -1, 0)


def _mean(features: Array, known: Array, axes: tuple[int, ...]) -> Array:
    count = jnp.maximum(known[None].sum(axes, keepdims=True), 1)
    return (features * known[None]).sum(axes, keepdims=True) / count
