"""Policies side by side on the same unseen networks, a batch at a time over all devices."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from cf_jax.control.power import EXPONENTS, at_limit, fractional, solved
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.radio.allocation import Allocation, Policy
from cf_jax.radio.evaluation import result_of
from cf_jax.radio.links import Links, link_statistics
from cf_jax.radio.network import Network, gain_over_noise, random_network
from cf_jax.sharding import sharded_map
from cf_jax.system import System

# A simple power rule: each UE's share of full power, for these clusters.
Rule = Callable[[System, Network, Array], Array]
REFERENCE = "all-aps"
_MEASURES = ("worst_uplink_se", "worst_downlink_se", "mean_uplink_se", "mean_downlink_se", "links")


def fractional_rule(exponent: float) -> Rule:
    """Power in proportion to each UE's gain in its cluster, to the power `exponent`."""
    return lambda system, network, serves: fractional(
        gain_over_noise(system, network), serves, exponent
    )


RULES = {name: fractional_rule(exponent) for name, exponent in EXPONENTS.items()}


@dataclass(frozen=True)
class Entry:
    """A policy, and which powers to score on its clusters: its own, the solver's, simple rules."""

    name: str
    policy: Policy
    own: bool = True
    solver: bool = False
    rules: Mapping[str, Rule] = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    """The networks of a comparison, and the channel draws for solving and for scoring."""

    system: System
    num_ues: int
    num_aps: int = 16
    seed: int = 0
    draws: int = SOLVER_DRAWS
    score_draws: int = SCORE_DRAWS


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for a batch of arguments, compiled and spread over all devices."""

    def one(batch: Any, index: Array) -> Any:
        return function(*jax.tree.map(lambda leaf: leaf[index], batch))

    return jax.jit(lambda *batch: sharded_map(one, len(jax.tree.leaves(batch)[0]), batch))


class Bench:
    """The compiled stages of one case. Policies share them, so each compiles once."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.draw = batched(self._draw)
        self.decide = functools.cache(batched)
        self._solving = batched(functools.partial(self._links, case.draws))
        self._scoring = batched(functools.partial(self._links, case.score_draws))
        self._solved, self._measured = batched(solved), batched(self._measures)
        self._ruled = functools.cache(lambda rule: batched(functools.partial(self._powers, rule)))

    def _draw(self, index: Array) -> tuple[Network, Array, Array]:
        case = self.case
        key = jax.random.fold_in(jax.random.key(case.seed), index)
        place, decide, score = jax.random.split(key, 3)
        return random_network(place, case.system, case.num_ues, case.num_aps), decide, score

    def _links(self, draws: int, key: Array, network: Network, chosen: Allocation) -> Links:
        system = self.case.system
        return link_statistics(
            key, system, network, chosen.serves, chosen.pilot, chosen.design_mw, draws
        )

    def _powers(self, rule: Rule, network: Network, serves: Array, links: Links) -> Any:
        weight = rule(self.case.system, network, serves)
        return self.case.system.uplink_max_mw * weight, at_limit(links.downlink, weight)

    def _measures(self, serves: Array, links: Links, powers: tuple[Array, Array]) -> Array:
        result = result_of(self.case.system, links, *powers)
        se = jnp.stack([result.uplink_se, result.downlink_se])
        return jnp.concatenate([se.min(1), se.mean(1), serves.sum(dtype=jnp.float32)[None]])

    def score(self, entry: Entry, drawn: Any, chosen: Allocation) -> Iterator[tuple[str, Array]]:
        """Each row's label and `[network, measure]` values. Powers that share receivers share
        one simulation."""
        networks, decide, score = drawn
        full_mw = np.full(chosen.uplink_mw.shape, self.case.system.uplink_max_mw, np.float32)
        plain = dataclasses.replace(chosen, design_mw=full_mw)
        designed = plain if chosen.design_mw is None else chosen
        links = None
        if entry.own or entry.solver:
            links = self._scoring(score, networks, designed)
        if entry.own:
            powers = chosen.uplink_mw, chosen.downlink_mw
            yield entry.name, self._measured(chosen.serves, links, powers)
        if entry.solver:
            powers = self._solved(self._solving(decide, networks, designed))
            yield f"{entry.name} + solver", self._measured(chosen.serves, links, powers)
        if entry.rules and (links is None or designed is not plain):
            links = self._scoring(score, networks, plain)
        for name, rule in entry.rules.items():
            powers = self._ruled(rule)(networks, chosen.serves, links)
            yield f"{entry.name} + {name}", self._measured(chosen.serves, links, powers)


def batches(networks: int) -> Iterator[np.ndarray]:
    """Network numbers in batches of one size. The last batch may run past the end."""
    each = 4 if jax.default_backend() == "cpu" else 32
    size = min(networks, each * jax.device_count())
    return (np.arange(start, start + size, dtype=np.int32) for start in range(0, networks, size))


def compare(
    case: Case, entries: Sequence[Entry], networks: int, show: Callable[[int], None]
) -> dict[str, np.ndarray]:
    """`[network, measure]` values for each row. `show` is told how many networks are done."""
    bench, parts = Bench(case), defaultdict(list)
    for numbers in batches(networks):
        drawn = bench.draw(numbers)
        for entry in entries:
            chosen = bench.decide(entry.policy)(drawn[1], drawn[0])
            for label, values in bench.score(entry, drawn, chosen):
                parts[label].append(np.array(values))
        show(min(int(numbers[-1]) + 1, networks))
    return {label: np.concatenate(values)[:networks] for label, values in parts.items()}


def _interval(values: np.ndarray) -> float:
    """Half the width of the mean's 95% confidence interval, by Student's t."""
    count = len(values)
    return float(special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))


def summary(values: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Each measure's mean and both relative scores, each with its interval as `NAME_ci`."""
    values, reference, row = values.astype(float), reference.astype(float), {}
    for name, column in zip(_MEASURES, values.T, strict=True):
        row |= {name: float(column.mean()), f"{name}_ci": _interval(column)}
    for index, link in enumerate(("uplink", "downlink")):
        ours, theirs = values[:, index], reference[:, index]
        scale = max(theirs.mean(), np.finfo(float).tiny)
        ratio = float(ours.mean() / scale)
        # A ratio of paired means, by the delta method.
        interval = _interval((ours - ratio * theirs) / scale)
        row |= {f"relative_{link}": ratio, f"relative_{link}_ci": interval}
    return row
