"""Deciding, giving other powers and scoring, each for a batch. Policies share the last two."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.comparison.batches import mapped, mapped_afresh, stacked, taken
from cf_jax.comparison.networks import DECIDE, SCORE, key_for
from cf_jax.comparison.scores import LINKS
from cf_jax.control.energy import Energy
from cf_jax.control.method import Decision, Method, checked_method
from cf_jax.control.objectives import objective_scores
from cf_jax.control.power import choose_powers
from cf_jax.control.rules import EXPONENTS, fractional
from cf_jax.evaluation.scoring import evaluate
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.budgets import budgets_of
from cf_jax.policies.function import Function
from cf_jax.policies.knowledge import Knowledge
from cf_jax.policies.loading import Source, load_policy, resolve
from cf_jax.policies.policy import Policy, without_design
from cf_jax.system import System

Decider = Callable[[np.ndarray, Network], Decision]
# What NumPy, SciPy and Python's own statements raise for a tracer.
_NOT_TRACEABLE = TypeError, ValueError, IndexError, AttributeError


@dataclasses.dataclass(frozen=True)
class Stages:
    """What all policies of a comparison have in common. Batches are NumPy arrays."""

    key: PRNGKeyArray
    system: System
    objective: str | Energy
    weights: Any
    draws: int
    score_draws: int
    feedback: Method | None
    method: str

    def policy(self, source: Source, own_powers: bool) -> Policy:
        """`source`, checked and loaded. `own_powers` is whether its own powers are scored."""
        if isinstance(source, Policy):
            return source
        given = source, self.system, None, self.draws, self.objective
        # A model reads no weights, and says so. That matters only if its own powers are scored.
        weights = self.weights if own_powers or resolve(*given).solves_powers else None
        return load_policy(*given, weights)

    def decider(self, policy: Policy, numbers: np.ndarray, networks: Network) -> Decider:
        """`policy` for batches like this one."""
        decide = Partial(_decide, policy, self.key)
        if not isinstance(policy, Function) or policy.is_data:
            return functools.partial(mapped, decide)
        try:
            return mapped_afresh(decide, numbers, networks)
        except _NOT_TRACEABLE:
            # It may use NumPy or Python's `if`. A real fault is raised again, on plain arrays.
            return lambda *batch: stacked(
                [decide(*jax.device_put(taken(batch, i))) for i in range(len(batch[0]))]
            )

    def check(self, networks: Network, chosen: Allocation) -> None:
        """Raise what `evaluate` would for these values, which it cannot see under `jit`."""
        for index in range(len(networks.gain_db)):
            given = self.key, self.system, *taken((networks, chosen), index), self.score_draws
            jax.eval_shape(functools.partial(evaluate, *given))

    def with_power(
        self, power: str, policy: Policy, numbers: np.ndarray, networks: Network, chosen: Allocation
    ) -> Allocation:
        """`policy`'s clusters and pilots with other powers, which know what `policy` knows."""
        knowledge = policy.knowledge
        if power == "feedback":
            knowledge, method, chosen = Knowledge(), self.feedback, self._alike(networks, chosen)
        elif power == "solver":
            method = checked_method(power, self.draws, self.objective, self.weights)
            chosen = self._alike(networks, chosen)
        else:
            method, chosen = (
                Method(power, self.draws),
                self._alike(networks, without_design(chosen)),
            )
        function = Partial(_assign, self.key, self.system, knowledge, method)
        return mapped(function, numbers, networks, chosen)

    def score(self, numbers: np.ndarray, networks: Network, chosen: Allocation) -> Result:
        """`evaluate`, on draws that no policy saw."""
        function = Partial(_scorer(self.score_draws, self.method), self.key, self.system)
        return mapped(function, numbers, networks, self._alike(networks, chosen))

    def measures(
        self, networks: Network, chosen: Allocation, result: Result
    ) -> dict[str, np.ndarray]:
        """What a row holds the means of, for each network of a batch."""
        se = {link: getattr(result, f"{link}_se") for link in LINKS}
        mhz = self.system.bandwidth_hz / 1e6
        serves, goal = chosen.serves, self.objective
        scored = self.system, self.weights, networks, self._alike(networks, chosen), result
        scores = dict(zip(LINKS, jax.device_get(_scores(goal, *scored)), strict=True))
        unmet = (
            goal.unmet(self.system, result) if isinstance(goal, Energy) and goal.demands else None
        )
        return {
            **{f"worst_{link}_se": se[link].min(1) for link in LINKS},
            **{f"mean_{link}_se": se[link].mean(1) for link in LINKS},
            "links": np.count_nonzero(serves, axis=(1, 2)),
            "unserved_ues": np.count_nonzero(~serves.any(2), axis=1),
            **{f"{link}_score": scores[link] for link in LINKS},
            **{f"worst_{link}_mbps": mhz * se[link].min(1) for link in LINKS},
            **{f"mean_{link}_mbps": mhz * se[link].mean(1) for link in LINKS},
            **({} if unmet is None else {"unmet_ues": unmet.sum(1)}),
        }

    def _alike(self, networks: Network, chosen: Allocation) -> Allocation:
        """In one set of types, and with `design_mw` spelled out, so that all share one program."""
        given: dict[str, Any] = {"design_mw": budgets_of(self.system, networks).ue_mw}
        given |= {name: value for name, value in vars(chosen).items() if value is not None}
        kinds = {"serves": np.bool_, "pilot": np.int32}
        given = {name: np.asarray(given[name], kinds.get(name, np.float32)) for name in given}
        return Allocation(**given)


def _decide(policy: Policy, key: PRNGKeyArray, number: Array, network: Network) -> Decision:
    return policy.run(key_for(DECIDE, key, number), None, network)[1]


def _assign(
    key: PRNGKeyArray,
    system: System,
    knowledge: Knowledge,
    method: Method,
    number: Array,
    network: Network,
    own: Allocation,
) -> Allocation:
    key = key_for(DECIDE, key, number)
    seen = knowledge.seen(key, system, network)
    if method.rule in EXPONENTS:
        return _by_weight(system, EXPONENTS[method.rule], seen, own)
    new = choose_powers(key, system, seen, own, method).allocation
    balanced = method.rule == "solver" and method.objective.equalises
    return knowledge.hedged(system, seen, new) if balanced else new


def _by_weight(system: System, exponent: float, network: Network, chosen: Allocation) -> Allocation:
    """With no simulation: the downlink aims past every limit, and `evaluate` scales it down."""
    weight = fractional(gain_over_noise(system, network), chosen.serves, exponent)
    ue_mw, ap_mw = budgets_of(system, network)
    return Allocation(
        chosen.serves, chosen.pilot, ue_mw * weight, ap_mw.sum() * weight, pilot_mw=chosen.pilot_mw
    )


# Cached, since `jit` tells functions apart by their identity.
@functools.cache
def _scorer(draws: int, method: str) -> Callable[..., Result]:
    def score(key: Array, system: System, number: Array, *given: Any) -> Result:
        return evaluate(key_for(SCORE, key, number), system, *given, draws=draws, method=method)

    return score


@functools.partial(jax.jit, static_argnums=0)
def _scores(objective: str | Energy, system: System, weights: Any, *batch: Any) -> Any:
    return jax.vmap(functools.partial(objective_scores, objective, system, weights=weights))(*batch)
