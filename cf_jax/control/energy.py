"""The powers that deliver the most bits per joule, with optional demands (Ngo et al., 2018).

On one link, with `r = log(1 + SINR)`, the problem is to maximise

    weights . r / (fixed + w_per_mw sum(p) + w_per_nat . r).

A demand is a linear constraint on `p`, like a limit, so an interior-point method keeps both.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import present
from cf_jax.control.ascent import starts_of
from cf_jax.control.dense import solve_positive
from cf_jax.control.max_min import Solution, max_min_power
from cf_jax.control.rules import total_and_share
from cf_jax.errors import InputError
from cf_jax.evaluation.costs import USUAL_MODEL, PowerModel, antennas_of, check_model, efficiency
from cf_jax.numerics.safe import ratio
from cf_jax.numerics.tracing import full_precision, is_traced
from cf_jax.phy.allocation import Result
from cf_jax.phy.distributed import Local, downlink_link
from cf_jax.phy.sinr import Link, sinr
from cf_jax.system import System

_STEPS, _TOLERANCE = 150, 2e-4
_LENGTHS = 2.0 ** np.array([0, -1, -2, -4, -6, -9], np.float32)
# Shares of a bound on the curvature. The last always gives a step that climbs.
_DAMPING = np.array([1e-6, 0.01, 0.1, 1.01], np.float32)
_SPLIT_ROUNDS, _SPLIT_STEPS = 4, 150
_GREATEST_NATS = 30


class Costs(NamedTuple):
    """What the APs consume for one link, and the SINRs that its demands need."""

    fixed_w: Float[Array, ""]
    w_per_mw: Float[Array, ""]
    w_per_nat: Float[Array, " ue"]
    target_sinr: Float[Array, " ue"]


class Energy(NamedTuple):
    """What `energy_objective` returns. It is hashable, and a pytree."""

    uplink_mbps: tuple[float, ...] = (0.0,)
    downlink_mbps: tuple[float, ...] = (0.0,)
    model: PowerModel = USUAL_MODEL
    margin: float = 0.0

    def __str__(self) -> str:
        return "energy_efficiency"

    @property
    def demands(self) -> dict[str, tuple[float, ...]]:
        """By link, for those that have any."""
        both = {"uplink": self.uplink_mbps, "downlink": self.downlink_mbps}
        return {link: mbps for link, mbps in both.items() if is_traced(mbps) or any(mbps)}

    def check(self, system: System) -> None:
        """Refuse a demand on a link that carries no data."""
        check_model(system, self.model)
        for link, mbps in self.demands.items():
            if not is_traced(mbps, symbols := getattr(system, f"{link}_symbols")) and not symbols:
                raise InputError(f"the {link} demands cannot be met, since {link}_symbols is 0")

    def unmet(self, system: System, result: Result) -> Bool[np.ndarray, "*batch ue"]:
        """Which UEs are short of a demand."""
        up, down = (system.bandwidth_hz / 1e6 * x for x in (result.uplink_se, result.downlink_se))
        return np.less(up, self.uplink_mbps) | np.less(down, self.downlink_mbps)

    def costs(self, system: System, network: Network, serves: Array) -> tuple[Costs, Costs]:
        """For the uplink and the downlink. Consumption is linear, so these are its slopes."""
        num_ues, num_aps = serves.shape
        model, antennas = self.model, antennas_of(system, network)

        def watts(se: Array, radiated_mw: Array) -> Array:
            return efficiency(system, model, antennas, serves, se, radiated_mw).consumed_w.sum()

        nothing = jnp.zeros(num_ues, jnp.float32), jnp.zeros(num_aps, jnp.float32)
        fixed_w, (w_per_se, w_per_mw) = jax.value_and_grad(watts, (0, 1))(*nothing)

        def of(link: str, mbps: tuple[float, ...], w_per_mw: Any) -> Costs:
            if len(mbps) not in (1, num_ues):
                raise InputError(
                    f"{link}_mbps must be one number, or one for each of {num_ues} UEs; "
                    f"got {len(mbps)}"
                )
            se_per_nat = getattr(system, f"{link}_prelog") / np.log(2)
            se = jnp.array(mbps) * (1 + self.margin) * 1e6 / system.bandwidth_hz
            nats = (se / jnp.maximum(se_per_nat, 1e-9)).clip(max=_GREATEST_NATS)
            nats *= present(network.gain_db)
            values = fixed_w, w_per_mw, w_per_se * se_per_nat, jnp.expm1(nats)
            return Costs(*(jnp.asarray(value, jnp.float32) for value in values))

        return of("uplink", self.uplink_mbps, 0), of("downlink", self.downlink_mbps, w_per_mw.max())

    def scores(
        self, system: System, network: Network, serves: Array, result: Result, weights: Any
    ) -> tuple[Array, Array]:
        """The uplink's and the downlink's Mbit/J."""
        antennas = antennas_of(system, network)

        def score(se: Array, radiated_mw: Array) -> Array:
            found = efficiency(system, self.model, antennas, serves, se, radiated_mw)
            weighted = 1 if weights is None else ratio((weights * se).sum(), se.sum())
            return weighted * found.bits_per_joule / 1e6

        sent_mw = result.ap_power_mw
        return score(result.uplink_se, 0 * sent_mw), score(result.downlink_se, sent_mw)


def energy_objective(
    uplink_mbps: Any = 0,
    downlink_mbps: Any = 0,
    model: PowerModel = USUAL_MODEL,
    margin: float = 0.05,
) -> Energy:
    """The objective `energy_efficiency`, with demands or with your own `PowerModel`.

    Give it as `objective=` in place of the name. If the demands cannot be met, every UE gets the
    same share of the SINR that it needs, and the solver reports that it has not converged.

    Args:
        uplink_mbps: The least uplink rate: one number, or one for each UE.
        downlink_mbps: The same for the downlink.
        model: What an AP consumes.
        margin: The solver aims this share above each demand, since its channel realisations are
            not those of the score. `meet_demands` checks the rates instead.

    Returns:
        The objective.

    Example:
        >>> import cf_jax as cf
        >>> policy = cf.load_policy("dcc", cf.System(), objective=energy_objective(0, 10))
    """
    if not isinstance(model, PowerModel):
        raise InputError(f"model must be a PowerModel; got {type(model).__name__}")
    if _amounts("margin", margin)[1:]:
        raise InputError(f"margin must be one number; got {margin!r}")
    demands = _amounts("uplink_mbps", uplink_mbps), _amounts("downlink_mbps", downlink_mbps)
    return Energy(*demands, model, *_amounts("margin", margin))


def _amounts(name: str, values: Any) -> tuple[Any, ...]:
    try:
        array = jnp.atleast_1d(values) if is_traced(values) else np.array(values, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be one number, or one for each UE; got {array.shape}")
    if is_traced(array):
        return tuple(array)
    for ue, value in enumerate(amounts := tuple(array.tolist())):
        if not 0 <= value < np.inf:
            whose = f" of UE {ue} (counting from 0)" * (len(amounts) > 1)
            raise InputError(f"{name}{whose} must be finite, and 0 or more; got {value}")
    return amounts


def _log_efficiency(costs: Costs, weights: Array, nats: Array, sent_mw: Array) -> Array:
    watts = costs.fixed_w + costs.w_per_mw * sent_mw + costs.w_per_nat @ nats
    # With no cost at all, only the rate counts.
    return jnp.log(weights @ nats + 1e-30) - jnp.log(watts + 1e-9)


def _value(costs: Costs, link: Link, weights: Array, power_mw: Array) -> Array:
    return _log_efficiency(costs, weights, jnp.log1p(sinr(link, power_mw)), power_mw.sum())


@jax.jit
@full_precision
def efficient_power(costs: Costs, link: Link, weights: Array | None = None) -> Solution:
    """The best of the local optima from several starts. If the demands cannot be met, the powers
    are those of `least_power`, and so is the gap."""
    weights = jnp.ones_like(link.signal) if weights is None else weights
    target = costs.target_sinr
    served = (link.signal > 0) & ((weights > 0) | (target > 0))
    signal = jnp.where(served, link.signal, 1)
    # A point strictly inside all constraints, for which a UE with no demand is given a slight one.
    alone = signal / (jnp.diagonal(link.coupling) + link.limits.max(0) + 1e-30)
    aim = jnp.where(target > 0, target, 1e-6 * alone.clip(max=1))
    balanced = max_min_power(served * signal / aim, *link[1:]).power_mw
    factor = jnp.where(served, sinr(link, balanced) / aim, jnp.inf).min()
    feasible = (factor > 1 + _TOLERANCE) & served.any()
    inside = balanced * (1 + 1 / factor) / 2

    # The constraints are `rows @ p <= bounds`. With no demand, a UE's row says `p >= 0`.
    floor = served * target / signal
    own = floor[:, None] * link.coupling - jnp.diag(served.astype(floor.dtype))
    rows = jnp.concatenate([link.limits, own])
    bounds = jnp.concatenate([jnp.ones_like(link.limits[:, 0]), jnp.where(served, -floor, 1)])
    value = partial(_value, costs, link, weights)

    def climb_from(start: Array) -> tuple[Array, Array]:
        towards = 0.8 * start / (link.limits @ start).max() - inside
        reach = (rows @ towards / (bounds - rows @ inside)).max()
        start = inside + towards * 0.999 / jnp.maximum(reach / 0.8, 1)
        return _climb(value, rows, bounds, start, feasible)

    powers, gaps = jax.vmap(climb_from)(starts_of(link, served * weights.clip(1e-6)))
    best = jnp.argmax(jnp.nan_to_num(jax.vmap(value)(powers), nan=-jnp.inf))
    power_mw = jnp.where(feasible, powers[best], balanced)
    reached = sinr(link, power_mw)
    lacking = (1 - jnp.where(target > 0, ratio(reached, target), 1).min()).clip(0)
    gap = jnp.maximum(jnp.where(feasible, gaps[best], 0), lacking)
    return Solution(power_mw, reached.min(), gap, gap <= 10 * _TOLERANCE)


def _climb(value: Any, rows: Array, bounds: Array, start: Array, go: Array) -> tuple[Array, Array]:
    """Damped Newton steps on `value + barrier * sum(log(slack))`, while the barrier falls. Steps
    are relative, `p * (1 + step)`, so that powers many decades apart are alike to float32."""

    def merit(barrier: Array, power: Array) -> Array:
        total = value(power) + barrier * jnp.log(bounds - rows @ power).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, barrier, _, taken = state
        use = rows * power[None] / (bounds - rows @ power)[:, None]
        slope = jax.grad(value)(power) * power - barrier * use.sum(0)
        bend = -jax.hessian(lambda step: value(power * (1 + step)))(0 * power)
        bound, bend = jnp.abs(bend).sum(1) + (power == 0), bend + barrier * use.T @ use
        bend += jnp.diag(1e-6 * jnp.diagonal(bend).clip(0))
        steps = jax.vmap(lambda x: solve_positive(bend + jnp.diag(x * bound), slope))(_DAMPING)
        steps *= 0.9 / jnp.maximum((steps @ use.T).max(1, keepdims=True), 0.9)
        moves = power[None] * (1 + (_LENGTHS[:, None, None] * steps[None]).reshape(-1, len(power)))
        merits = jax.vmap(partial(merit, barrier))(moves)
        gain = (merits.max() - merit(barrier, power)).clip(0)
        power = jnp.where(gain > 0, moves[merits.argmax()], power)
        centred = gain < 0.01 * barrier * len(rows)
        gap = barrier * len(rows) + jnp.where(centred, 0, jnp.maximum(gain, _TOLERANCE))
        return power, jnp.where(centred, barrier / 4, barrier), gap, taken + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return go & (state[2] > _TOLERANCE) & (state[3] < _STEPS)

    one = jnp.ones((), start.dtype)
    last = lax.while_loop(unfinished, improve, (start, 0.02 * one / len(rows), one, jnp.int32(0)))
    return last[0], last[2]


@full_precision
def efficient_split(
    system: System, serves: Bool[Array, "ue ap"], local: Local, costs: Costs, weights: Any
) -> tuple[Float[Array, " ue"], Float[Array, "ue ap"], Bool[Array, ""]]:
    """The distributed downlink: solve for the powers and improve their split, in turn. Gives the
    best round's powers, each AP's share of them, and whether its solver converged."""
    weights = jnp.ones(len(serves), jnp.float32) if weights is None else weights
    step = partial(_split_step, system, serves, local, costs, weights)

    def alternate(state: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        share, boost = state
        link = downlink_link(system, local, share)
        found = efficient_power(costs, link, weights)
        value = _value(costs, link, weights, found.power_mw)
        merit = jnp.where(found.converged, value, -1e3 * (1 + found.gap))
        first = found.power_mw[:, None] * share, boost
        link_mw, boost = lax.fori_loop(0, _SPLIT_STEPS, lambda _, last: step(*last), first)
        after = total_and_share(link_mw, serves)[1], boost
        return after, (merit, found.power_mw, share, found.converged)

    ue = jnp.arange(len(serves))
    share = total_and_share(jnp.abs(local.downlink.mean[ue, ue]) * serves, serves)[1]
    merits, *rounds = lax.scan(
        alternate, (share, jnp.ones_like(share[:, 0])), length=_SPLIT_ROUNDS
    )[1]
    power_mw, share, converged = (each[merits.argmax()] for each in rounds)
    return power_mw, share, converged


def _split_step(
    system: System,
    serves: Array,
    local: Local,
    costs: Costs,
    weights: Array,
    link_mw: Float[Array, "ue ap"],
    boost: Float[Array, " ue"],
) -> tuple[Array, Array]:
    """Multiply each link's power by what its signal is worth, over what it costs in interference,
    watts and its AP's budget. `boost` raises the worth of a UE that is short of its demand."""
    budget_mw = jnp.asarray(local.budgets.ap_mw)
    # The floor lets a link come back.
    link_mw = jnp.maximum(link_mw, 1e-8 * budget_mw[None]) * serves

    def logs(link_mw: Array) -> tuple[Array, Array]:
        signal, coupling, _ = downlink_link(system, local, link_mw)
        return jnp.log(signal + 1e-20), jnp.log1p(coupling.sum(1))

    (signal, rest), slopes = jax.vjp(logs, link_mw)
    nats = jax.nn.softplus(signal - rest)
    worth, price = jax.grad(partial(_log_efficiency, costs, weights), (0, 1))(nats, link_mw.sum())
    short = (costs.target_sinr * jnp.exp(rest - signal)).clip(0.1, 10)
    utility = worth.clip(1e-3 * jnp.abs(worth).max()) * -jnp.expm1(-nats) * (boost * short).clip(1)
    (gain,), (cost,) = slopes((utility, 0 * utility)), slopes((0 * utility, utility))
    wanted = link_mw * (gain + (-cost).clip(0)).clip(max=4 * gain)
    cost = cost.clip(0) - price

    def spent(multiplier: Array) -> Array:
        return jnp.minimum(ratio(wanted, cost + multiplier[None]), 4 * link_mw)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        over = spent(middle := (ends[0] + ends[1]) / 2).sum(0) > budget_mw
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    most = wanted.sum(0) / budget_mw
    multiplier = lax.fori_loop(0, 14, halve, (0 * most, most))[1]
    return spent(multiplier), (boost * short**0.15).clip(1, 1e6)
