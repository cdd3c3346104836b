"""Powers from a fixed number of rounds, each one message from master APs to APs and one back.

Both directions use the receivers of `control.split`. With b a UE's mean gain at each of its APs,
m_i that of a co-pilot UE, and z the other interference plus noise, the best real weights are

    d = (b - sum_i n_i m_i)_+ / z,        n_i = q_i (d . m_i),

where q are the UEs' powers on the uplink, and those of the virtual uplink on the downlink.

Uplink. A UE's marginal utility is SINR^-s. Its master learns the interference that it causes,
weighted by that, which is a soft minimum of the SINRs of those it disturbs. It steps its power
towards that level.

Downlink. A master holds one number c, which it raises while its UE is behind its neighbours. AP l
sends the amplitude `c d_l`, with z = lambda_l + sum_i q_i variance_il and the least multiplier
lambda_l that keeps its budget. The master sets q = c signal_amplitude / interference.

A `StepRule` learns the step sizes, the sharpness s and a correction to each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from cf_jax.models._flax import nnx
from cf_jax.models.local_access import Access
from cf_jax.models.local_statistics import Predicted
from cf_jax.numerics.linalg import greatest, squared_modulus
from cf_jax.numerics.safe import inverse_root

ROUNDS = 8
_FEATURES, _WIDTH, _MEMORY, _OUTPUTS = 10, 32, 4, 3
_NULL_STEPS, _NEWTON_STEPS = 2, 3
_TINY = 1e-15


class StepRule(nnx.Module):
    """What a master adds to the plain rule in each round, from its own UE's numbers."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.read = nnx.Linear(_FEATURES + _MEMORY, _WIDTH, rngs=rngs)
        self.hidden = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.remember = nnx.Linear(_WIDTH, _MEMORY, rngs=rngs)
        self.head = nnx.Linear(_WIDTH, _OUTPUTS, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.by_round = nnx.Param(jnp.zeros((ROUNDS, _WIDTH + _OUTPUTS), jnp.float32))
        self.sharpness = nnx.Param(jnp.zeros(ROUNDS, jnp.float32))

    def __call__(self, turn: Array, features: list[Array], memory: Array) -> tuple[Array, Array]:
        """Outputs `[3, ue]`, which are zero before training, and the new memory."""
        bias = self.by_round[...][turn][None]
        inputs = jnp.concatenate([3 * jnp.tanh(jnp.stack(features, axis=1) / 3), memory], axis=1)
        hidden = jax.nn.silu(self.read(inputs) + bias[:, :_WIDTH])
        hidden += jax.nn.silu(self.hidden(hidden))
        outputs = jnp.tanh(self.head(hidden) / 4 + bias[:, _WIDTH:])
        return outputs.T, jnp.tanh(self.remember(hidden))


class Problem(NamedTuple):
    """Each AP's moments, for powers in units of their limit. Only `Access.copilot` is coherent."""

    own: Float[Array, "ap slot"]
    leak: Float[Array, "ap slot copilot"]
    variance: Float[Array, "ap slot other"]


class State(NamedTuple):
    """What each master keeps of its UE between rounds."""

    level: Float[Array, " ue"]  # the log of the uplink power, or of c
    step: Float[Array, " ue"]
    log_sinr: Float[Array, " ue"]
    nulling: Float[Array, "ue copilot"]
    memory: Float[Array, "ue memory"]


class Uplink(NamedTuple):
    """`aim` is worked out from one round's messages, and reaches the master in the next."""

    state: State
    aim: Float[Array, " ue"]


class Downlink(NamedTuple):
    """The masters' state and q, and what each AP made of them."""

    state: State
    multiplier: Float[Array, " ue"]
    amplitude: Float[Array, "ap slot"]
    ap_interference: Float[Array, "ap slot"]


def problem(access: Access, moments: Predicted, limit_mw: Float[Array, "ap 1 #tracked"]) -> Problem:
    """Keep each UE's nearest co-pilot UEs coherent, and count all other means as variance."""
    own = access.tracked[:, None] == access.served[..., None]
    copilots = access.tracked[:, None, None] == access.copilot[access.served][..., None]
    real = moments.mean.real * limit_mw**0.5
    rest = jnp.where(own | copilots.any(2), moments.mean.imag**2, squared_modulus(moments.mean))
    leak = (real[:, :, None] * copilots).sum(3)
    return Problem((real * own).sum(2), leak, (moments.variance + rest) * limit_mw)


def _of_cluster(access: Access, values: Array) -> Array:
    """The sum over each UE's APs. Empty slots hold zero."""
    flat = values.reshape(-1, *values.shape[2:])
    return jax.ops.segment_sum(flat, access.served.ravel(), len(access.pilot))


def _reports(access: Access, at_aps: Array, at_masters: Array) -> tuple[Array, Array]:
    """What APs and other masters report, in one list, with the UE that each is about or -1."""
    about = jnp.where(access.heard, access.tracked, -1), access.copilot
    return tuple(jnp.concatenate([x.ravel(), y.ravel()]) for x, y in ((at_aps, at_masters), about))  # pyright: ignore[reportReturnType]


def _null(access: Access, given: Problem, nulling: Array) -> Array:
    return jnp.maximum(given.own - (given.leak * nulling[access.served]).sum(2), 0.02 * given.own)


def _steer_nulls(
    access: Access, given: Problem, power: Array, ap_interference: Array, nulling: Array
) -> Array:
    """Damped Jacobi steps on n, which a master takes alone."""
    theirs = power[access.copilot] * (access.copilot >= 0)
    root = theirs * inverse_root(theirs)
    size = jnp.abs(given.leak) * root[access.served]
    damping = 1 + _of_cluster(access, size * (size.sum(2) / ap_interference)[..., None])
    for _ in range(_NULL_STEPS):
        along = _of_cluster(
            access, given.leak * (_null(access, given, nulling) / ap_interference)[..., None]
        )
        nulling += (theirs * along - nulling) / damping
    return nulling


def _around(access: Access, values: Array) -> Array:
    """The mean over the UEs that each UE's master tracks."""
    counted = access.heard & access.admitted[access.tracked]
    mean = (values[access.tracked] * counted).sum(1) / jnp.maximum(counted.sum(1), 1)
    return mean[access.master]


def _log(values: Array) -> Array:
    return jnp.log(jnp.maximum(values, _TINY))


def _first_state(access: Access, level: Array) -> State:
    each, copilots = jnp.zeros_like(level), jnp.zeros(access.copilot.shape, jnp.float32)
    return State(level, each, each, copilots, jnp.zeros((len(level), _MEMORY), jnp.float32))


def first_uplink(access: Access, gain: Float[Array, "ap slot"]) -> Uplink:
    """From the textbook's scalable rule: a UE's gain in its cluster to the power -0.5, over the
    greatest among the UEs that share an AP with it."""
    weight = -0.5 * _log(_of_cluster(access, gain * access.live))
    at_ap = jnp.where(access.live, weight[access.served], -99).max(1, keepdims=True)
    strongest = weight.at[access.served].max(jnp.where(access.live, at_ap, -99))
    return Uplink(_first_state(access, weight - strongest), jnp.zeros_like(weight))


def first_downlink(access: Access, gain: Float[Array, "ap slot"]) -> Downlink:
    """From the scalable rule too: each AP splits its budget by the root of the gain."""
    root = gain * inverse_root(gain) * access.live
    share = root / jnp.maximum(root.sum(1, keepdims=True), _TINY)
    nothing = jnp.zeros(len(access.pilot), jnp.float32)
    amplitude = share * inverse_root(share)
    return Downlink(_first_state(access, nothing), nothing, amplitude, jnp.ones_like(share))


def uplink_round(
    rule: StepRule, access: Access, given: Problem, turn: Array, last: Uplink
) -> Uplink:
    """Masters send powers and last round's weights; APs answer with the interference."""
    state = last.state
    power = jnp.exp(state.level) * access.admitted
    ap_interference = 1 + jnp.einsum("lsi,li->ls", given.variance, power[access.tracked])
    nulling = _steer_nulls(access, given, power, ap_interference, state.nulling)
    weight = _null(access, given, nulling) / ap_interference
    weight /= jnp.maximum(_of_cluster(access, weight * given.own), _TINY)[access.served]
    coherent = power[access.copilot] * _of_cluster(access, given.leak * weight[..., None]) ** 2
    interference = jnp.maximum(
        _of_cluster(access, weight**2 * ap_interference) + coherent.sum(1), _TINY
    )
    log_sinr = state.level - jnp.log(interference)

    gap = jnp.where(turn > 0, last.aim - log_sinr, 0)
    noise = _of_cluster(access, weight**2) / interference
    outputs, memory = rule(
        turn,
        _features(access, state, log_sinr, gap, noise, coherent.sum(1) / interference, state.level),
        state.memory,
    )
    step = 0.7 * jnp.exp(outputs[0]) * gap.clip(-3, 3) + outputs[1]
    level = (state.level + step).clip(-25, 0)

    sharpness = 8 * jnp.exp(2 * rule.sharpness[...][turn])
    utility = -sharpness * (log_sinr + outputs[2])
    at_slots = jnp.where(access.live, utility[access.served], -1e9)
    peak = lax.stop_gradient(at_slots.max(1, keepdims=True))
    counted = jnp.exp(at_slots - peak) * weight**2 / interference[access.served]
    caused = jnp.einsum("ls,lsi->li", counted, given.variance) * power[access.tracked]
    to_copilots = jnp.where(access.admitted, utility, -1e9)[:, None] + _log(
        coherent / interference[:, None]
    )
    logs, about = _reports(access, peak + _log(caused), to_copilots)
    aim = -_log_total(logs, about, len(level)) / sharpness
    return Uplink(State(level, level - state.level, log_sinr, nulling, memory), aim)


def _log_total(logs: Array, about: Array, count: int) -> Array:
    """The log of each UE's sum, which can be far outside float32's range."""
    peak = lax.stop_gradient(jnp.maximum(jax.ops.segment_max(logs, about, count), -1e9))
    shares = jnp.exp(jnp.where(about >= 0, logs - peak[about], 0))
    return peak + _log(jax.ops.segment_sum(shares, about, count))


def downlink_round(
    rule: StepRule, access: Access, given: Problem, turn: Array, last: Downlink
) -> Downlink:
    """APs send amplitudes and the interference that they cause; masters answer with c, q and n."""
    state, amplitude = last.state, last.amplitude
    signal = jnp.maximum(_of_cluster(access, amplitude * given.own), _TINY)
    spread = jnp.einsum("ls,lsi->li", amplitude**2, given.variance)
    coherent = _of_cluster(access, given.leak * amplitude[..., None]) ** 2
    total, of_copilots = (
        jax.ops.segment_sum(*_reports(access, x, coherent), len(signal))
        for x in (spread, 0 * spread)
    )
    interference = 1 + total
    log_sinr = 2 * jnp.log(signal) - jnp.log(interference)

    # Only ratios of c count, so the level that the gap is taken from need not be exact.
    gap = _around(access, state.log_sinr) - log_sinr
    level = jnp.where(turn > 0, state.level, -jnp.log(signal))
    used = _log(_of_cluster(access, amplitude**2))
    features = _features(
        access, state, log_sinr, gap, 1 / interference, of_copilots / interference, used
    )
    outputs, memory = rule(turn, features, state.memory)
    step = 0.4 * jnp.exp(outputs[0]) * gap.clip(-4, 4) + outputs[1]
    level = (level + step).clip(-25, 25)
    multiplier = jnp.exp(level + outputs[2]) * signal / interference * access.admitted
    nulling = _steer_nulls(access, given, last.multiplier, last.ap_interference, state.nulling)

    wanted = jnp.exp(level)[access.served] * _null(access, given, nulling)
    ap_interference = jnp.einsum("lsi,li->ls", given.variance, multiplier[access.tracked])
    state = State(level, step, log_sinr, nulling, memory)
    return Downlink(state, multiplier, *_within_budget(wanted, ap_interference))


def _within_budget(wanted: Array, ap_interference: Array) -> tuple[Array, Array]:
    """`wanted / (z + lambda)` and its denominator, for each AP's least lambda that keeps the
    squares' sum to 1. Newton's steps on one over the norm rise to it from below."""
    unit = jnp.maximum(lax.stop_gradient((wanted + ap_interference).max(1, keepdims=True)), _TINY)
    wanted, ap_interference = wanted / unit, ap_interference / unit + 1e-8
    multiplier = greatest(jnp.maximum(wanted - ap_interference, 0), 1)
    for _ in range(_NEWTON_STEPS):
        each = (wanted / (ap_interference + multiplier)) ** 2
        load = jnp.maximum(each.sum(1, keepdims=True), 1)
        slope = jnp.maximum((each / (ap_interference + multiplier)).sum(1, keepdims=True), 1e-8)
        multiplier += load * (jnp.sqrt(load) - 1) / slope
    amplitude = wanted / (ap_interference + multiplier)
    amplitude *= lax.rsqrt(jnp.maximum((amplitude**2).sum(1, keepdims=True), 1))
    return amplitude, jnp.maximum((ap_interference + multiplier) * unit, _TINY)


def _features(
    access: Access,
    state: State,
    log_sinr: Array,
    gap: Array,
    noise: Array,
    coherent: Array,
    power: Array,
) -> list[Array]:
    return [
        3 * gap,
        jnp.tanh(10 * gap),
        2 * (log_sinr - _around(access, state.log_sinr)),
        3 * (log_sinr - state.log_sinr),
        3 * state.step,
        log_sinr / 2,
        jnp.log(noise + 1e-2) / 2 + 1,
        3 * coherent,
        power / 2,
        jnp.tanh(10 * power),
    ]
