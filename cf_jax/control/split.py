"""The distributed downlink: how each UE's power is best split among its APs.

With `a_kl` the root of the power that AP l spends on UE k, `b_kl` the mean gain of that precoder
at k, and `m_kil`, `v_kil` the mean and variance of its gain at UE i,

    SINR_i = (a_i . b_i)^2 / I_i,    I_i = 1 + sum_kl v_kil a_kl^2 + sum_{k != i} |a_k . m_ki|^2.

Let u_i be the objective's derivative by log SINR_i (the marginal utility), q_i = u_i / I_i, and
lambda_l the Lagrange multiplier of AP l's budget. At the optimum `a_k` is the best receiver of a
virtual uplink with powers q and noise lambda: it lies along the `d >= 0` that minimises

    d' Q_k d - 2 b_k . d,    Q_k = diag(lambda + sum_i q_i v_ki) + sum_{i != k} q_i Re(m_ki m_ki^H),

and `a_k' Q_k a_k = u_k`. Each step moves u, d and lambda towards these conditions.

In non-coherent transmission the signal is sum_l (a_il b_il)^2, which is the greatest
(a_i . c b_i)^2 over unit vectors c. Each step moves c part of the way to the best for the last d,
and no m adds coherently.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.control.objectives import Objective
from cf_jax.control.repeat import repeat_while
from cf_jax.numerics.linalg import greatest, squared_modulus
from cf_jax.numerics.safe import ratio, root
from cf_jax.phy.sinr import weighted_rows

_STEPS, _NON_COHERENT_STEPS = 200, 600
# With full steps on c, UEs and multipliers chase each other from AP to AP for ever. The floor lets
# a link come back.
_STREAM_STEP, _LEAST_STREAM = 0.3, 3e-3
# Under max-min the search ends this near to its bound; otherwise when a step changes this little.
_NEAR_BOUND, _STILL = 1e-2, 2e-3
_TINY = 1e-18


class _Problem(NamedTuple):
    """Powers are in units of an AP's budget."""

    own: Float[Array, "ue ap"]  # b
    variance: Float[Array, "other ue*ap"]
    leak: Float[Array, "ue part ap"]  # real and imaginary parts of m, towards each co-pilot UE
    size: Float[Array, "ue part ap"]  # |leak|
    copilot: Array  # [ue, part]
    weights: Float[Array, " ue"]


class _State(NamedTuple):
    amplitude: Float[Array, "ue ap"]
    direction: Float[Array, "ue ap"]
    streams: Float[Array, "ue ap"]  # c, in non-coherent transmission
    utility: Float[Array, " ue"]
    multiplier: Float[Array, " ap"]
    nulling: Float[Array, "ue part"]  # the dual variables of the coherent terms, q_i (d . m_ki)
    bound: Float[Array, ""]
    gap: Float[Array, ""]


class Split(NamedTuple):
    """Each link's power, up to a factor for each UE, and whether the search converged."""

    weight: Float[Array, "ue ap"]
    converged: Bool[Array, ""]


def best_split(
    mean: Complex[Array, "ue other ap"],
    variance: Float[Array, "ue other ap"],
    budget_mw: Float[Array, " ap"],
    copilots: int,
    objective: Objective,
    coherent: bool = True,
) -> Split:
    """The split that maximises `objective`. The search takes the `copilots` UEs that each precoder
    reaches most coherently as they are, and counts the others' means as variance."""
    scale = budget_mw[None, None]
    problem = _problem(mean * scale**0.5, variance * scale, copilots * coherent, objective.weights)
    objective = replace(objective, weights=problem.weights)
    own, served = problem.own, problem.weights != 0
    first = _State(
        root(ratio(own * served[:, None], own.sum(0, keepdims=True))),
        own,
        own,
        served / jnp.maximum(served.sum(), 1).astype(own.dtype),
        jnp.ones_like(own[0]),
        jnp.zeros(problem.copilot.shape, own.dtype),
        jnp.asarray(jnp.inf, own.dtype),
        served.any().astype(own.dtype),
    )
    enough = _NEAR_BOUND if objective.equalises else _STILL
    last = repeat_while(
        lambda state: state.gap > enough,
        lambda state: _step(objective, coherent, problem, state),
        first,
        _STEPS if coherent else _NON_COHERENT_STEPS,
    )
    # Unlike the amplitude, the direction is sound for a UE that gets next to no power.
    weight = ratio(last.direction, last.direction.max(1, keepdims=True)) ** 2
    load = (last.amplitude**2).sum(0, keepdims=True)
    return Split(weight * budget_mw[None] / jnp.maximum(load, 1), last.gap <= 2 * enough)


def _problem(mean: Array, variance: Array, copilots: int, weights: Array | None) -> _Problem:
    ue = jnp.arange(len(mean))
    own = jnp.maximum(mean[ue, ue].real, 0)
    coherent = squared_modulus(mean) * (ue[:, None] != ue[None])[..., None]
    copilot = lax.top_k(lax.stop_gradient(coherent.sum(2)), copilots)[1]
    leak = mean[ue[:, None], copilot] * (copilot != ue[:, None])[..., None]
    rest = jnp.ones((len(ue), len(ue)), bool).at[ue[:, None], copilot].set(False)
    variance = (variance + coherent * rest[..., None]).swapaxes(0, 1).reshape(len(ue), -1)
    weights = jnp.ones_like(own[:, 0]) if weights is None else weights / weights.max()
    leak = jnp.concatenate([leak.real, leak.imag], axis=1)
    return _Problem(
        own, variance, leak, jnp.abs(leak), jnp.tile(copilot, (1, 2)), weights * own.any(1)
    )


def _step(objective: Objective, coherent: bool, problem: _Problem, state: _State) -> _State:
    own, variance, leak, _, copilot, weights = problem
    amplitude = state.amplitude / root(jnp.maximum((state.amplitude**2).sum(0, keepdims=True), 1))
    leaked = jnp.zeros_like(weights).at[copilot].add(_along(leak, amplitude) ** 2)
    interference = 1 + weighted_rows(variance, (amplitude**2).ravel()) + leaked
    signal = (amplitude * own).sum(1) ** 2 if coherent else ((amplitude * own) ** 2).sum(1)
    sinr = signal / interference
    utility = _marginal_utility(objective, weights, sinr, state.utility)
    if not coherent:
        c = state.streams
        problem = problem._replace(own=own * ratio(c, root((c**2).sum(1, keepdims=True))))

    # The virtual uplink. By duality its powers sum to the budgets, weighted by their multipliers.
    virtual = utility / interference
    multiplier = state.multiplier * virtual.sum() / state.multiplier.sum()
    virtual_noise = (
        jnp.matmul(virtual, variance, precision="highest").reshape(own.shape) + multiplier[None]
    )
    direction, nulling, best = _receivers(problem, virtual[copilot], virtual_noise, state.nulling)
    streams = state.streams
    if not coherent:
        best = (own**2 / virtual_noise).max(1)
        streams = _next_streams(streams, direction * own)
    cost = (virtual_noise * direction**2).sum(1) + (
        virtual[copilot] * _along(leak, direction) ** 2
    ).sum(1)
    amplitude = direction * root(ratio(utility, cost))[:, None]
    amplitude *= root(multiplier.sum() / (multiplier * (amplitude**2).sum(0)).sum())

    # A Newton step on each AP's log multiplier, damped where its load hardly responds.
    load = (amplitude**2).sum(0)
    elasticity = 2 * ratio((amplitude**2 * (multiplier[None] / virtual_noise)).sum(0), load)
    rise = jnp.clip(jnp.log(jnp.maximum(load, _TINY)) / (elasticity + 0.2), -1.5, 1.5)
    multiplier = multiplier * jnp.exp(rise)
    multiplier = jnp.maximum(multiplier / multiplier.mean(), 1e-5)

    if objective.equalises:
        # No downlink gives every UE more than the best-placed UE of a virtual uplink has.
        bound = jnp.minimum(state.bound, ratio(jnp.log1p(virtual * best), weights).max())
        gap = 1 - objective.value(jnp.log1p(sinr)) / bound
    else:
        moved = ratio(((amplitude - state.amplitude) ** 2).sum(1), (amplitude**2).sum(1))
        bound, gap = (
            state.bound,
            root((utility * moved).sum()) + (multiplier * (load - 1).clip(0)).mean(),
        )
    bound, gap = lax.stop_gradient((bound, gap))
    return _State(amplitude, direction, streams, utility, multiplier, nulling, bound, gap)


def _next_streams(last: Array, best: Array) -> Array:
    """A step in the logs from `last` towards `best`, as shares of each UE's greatest."""
    last, best = (jnp.log(jnp.maximum(x, _TINY)) for x in (last, best))
    logs = last + _STREAM_STEP * (best - last)
    return jnp.maximum(jnp.exp(logs - greatest(logs, 1)), _LEAST_STREAM)


def _marginal_utility(objective: Objective, weights: Array, sinr: Array, last: Array) -> Array:
    """What the objective gains from each UE's log SINR, summing to 1."""
    served = weights != 0
    if objective.equalises:
        # Raise the marginal utility of each UE that is short of the common level.
        level = (last * jnp.log1p(sinr)).sum() / (last * weights).sum()
        target = jnp.expm1(jnp.where(served, level * weights, 1).clip(_TINY, 30))
        short = jnp.log(target) - jnp.log(jnp.maximum(sinr, _TINY**2))
        utility = last * jnp.exp(0.8 * (short - (last * short).sum()).clip(-3, 3))
    else:
        # The floor lets a silenced UE come back.
        utility = objective.marginal_utility(sinr) + 1e-9
    return served * jnp.maximum(utility / utility.sum(), _TINY)


def _receivers(
    problem: _Problem, virtual: Array, virtual_noise: Array, nulling: Array
) -> tuple[Array, Array, Array]:
    """One Jacobi step on the dual of each UE's quadratic program, damped so that it cannot
    diverge. Gives `d`, the dual variables, and a bound from above on `b' Q^-1 b`."""
    own, leak = problem.own, problem.leak

    def residual(nulling: Array) -> Array:
        return jnp.maximum(own - _combined(leak, nulling), 0)

    direction, amplitude = residual(nulling) / virtual_noise, root(virtual)
    spread = _combined(problem.size, amplitude) * (direction > 0) / virtual_noise
    damping = 1 + amplitude * _along(problem.size, spread)
    nulling = nulling + (virtual * _along(leak, direction) - nulling) / damping
    left = residual(nulling)
    best = (left**2 / virtual_noise).sum(1) + (nulling * ratio(nulling, virtual)).sum(1)
    return (left + 1e-5 * own) / virtual_noise, nulling, best


def _along(leak: Array, values: Float[Array, "ue ap"]) -> Float[Array, "ue part"]:
    return jnp.einsum("kpl,kl->kp", leak, values, precision="highest")


def _combined(leak: Array, values: Float[Array, "ue part"]) -> Float[Array, "ue ap"]:
    return jnp.einsum("kpl,kp->kl", leak, values, precision="highest")
