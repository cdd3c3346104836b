"""Policies side by side on the same unseen networks, a batch at a time over all devices."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from cf_jax.channel.network import Network, gain_over_noise, random_network
from cf_jax.control.power import EXPONENTS, by_weight, fractional, solved
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.link.allocation import Allocation, Policy, design_powers
from cf_jax.link.evaluation import result_of
from cf_jax.link.links import Links
from cf_jax.link.statistics import links_of
from cf_jax.numerics.sharding import sharded_map
from cf_jax.system import System

# A simple power rule: each UE's share of full power, for these clusters.
Rule = Callable[[System, Network, Array], Array]
REFERENCE = "all-aps"
MEASURES = (
    "worst_uplink_se",
    "worst_downlink_se",
    "mean_uplink_se",
    "mean_downlink_se",
    "links",
    "unserved_ues",
)


def fractional_rule(exponent: float) -> Rule:
    """Power in proportion to each UE's gain in its cluster, to the power `exponent`."""
    return lambda system, network, serves: fractional(
        gain_over_noise(system, network), serves, exponent
    )


RULES = {name: fractional_rule(exponent) for name, exponent in EXPONENTS.items()}


@dataclass(frozen=True)
class Entry:
    """A policy, and which powers to score on its clusters: its own, the solver's, simple rules.

    `view` changes the network that the policy sees, and not the one that it is scored on.
    `edits` are further rows, each made from the policy's allocation.
    """

    name: str
    policy: Policy
    own: bool = True
    solver: bool = False
    rules: Mapping[str, Rule] = field(default_factory=dict)
    view: Callable[[Array, Network], Network] | None = None
    edits: Mapping[str, Callable[[Array, Network, Allocation], Allocation]] = field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Case:
    """The networks of a comparison, and the channel draws for solving and for scoring."""

    system: System
    num_ues: int
    num_aps: int = 16
    seed: int = 0
    draws: int = SOLVER_DRAWS
    score_draws: int = SCORE_DRAWS


class Drawn(NamedTuple):
    """A batch of networks, with each one's keys for deciding and for scoring."""

    networks: Network
    decide: Array
    score: Array


@jax.jit
def _mapped(function: Any, *batch: Any) -> Any:
    def one(shared: Any, index: Array) -> Any:
        return shared[0](*jax.tree.map(lambda leaf: leaf[index], shared[1]))

    return sharded_map(one, len(jax.tree.leaves(batch)[0]), (function, batch))


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for a batch of arguments, spread over all devices. It compiles once for each
    function, or for each kind of model."""
    is_plain = jax.tree_util.all_leaves([function])
    return functools.partial(_mapped, jax.tree_util.Partial(function) if is_plain else function)


def batches(networks: int) -> Iterator[np.ndarray]:
    """Network numbers in batches of one size. The last batch may run past the end."""
    each = 4 if jax.default_backend() == "cpu" else 32
    size = min(networks, each * jax.device_count())
    return (np.arange(start, start + size, dtype=np.int32) for start in range(0, networks, size))


class Bench:
    """The compiled stages of one case. Policies share them, so each compiles once."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.draw = batched(self._draw)
        self._solving = batched(functools.partial(self._links, case.draws))
        self._scoring = batched(functools.partial(self._links, case.score_draws))
        self._measured = batched(self._measures)
        self._ruled = functools.cache(lambda rule: batched(functools.partial(self._powers, rule)))

    def run(
        self, entry: Entry, networks: int, show: Callable[[int], None]
    ) -> dict[str, np.ndarray]:
        """`[network, measure]` values for each of the entry's rows. `show` is told how many
        networks are done."""
        parts = defaultdict(list)
        for numbers in batches(networks):
            for label, values in self._rows(entry, self.draw(numbers)):
                parts[label].append(np.array(values))
            show(min(int(numbers[-1]) + 1, networks))
        return {label: np.concatenate(values)[:networks] for label, values in parts.items()}

    def decide(self, entry: Entry, drawn: Drawn) -> Allocation:
        """The entry's allocations."""
        seen = drawn.networks
        if entry.view is not None:
            seen = batched(entry.view)(drawn.decide, seen)
        return batched(entry.policy)(drawn.decide, seen)

    def solve(self, drawn: Drawn, chosen: Allocation) -> tuple[Array, Array]:
        """The solver's powers for the clusters, pilots and receivers of `chosen`."""
        return batched(solved)(self._solving(drawn.decide, drawn.networks, self._spelled(chosen)))

    def links(self, drawn: Drawn, chosen: Allocation) -> Links:
        """The statistics that score `chosen`, from draws that no policy saw."""
        return self._scoring(drawn.score, drawn.networks, self._spelled(chosen))

    def _rows(self, entry: Entry, drawn: Drawn) -> Iterator[tuple[str, Array]]:
        """Powers that share receivers share one simulation."""
        chosen = self.decide(entry, drawn)
        links = self.links(drawn, chosen) if entry.own or entry.solver else None
        if entry.own:
            yield entry.name, self._measured(chosen.serves, links, _powers_of(chosen))
        if entry.solver:
            powers = self.solve(drawn, chosen)
            yield f"{entry.name} + solver", self._measured(chosen.serves, links, powers)
        if entry.rules and (links is None or chosen.design_mw is not None):
            links = self.links(drawn, dataclasses.replace(chosen, design_mw=None))
        for name, rule in entry.rules.items():
            powers = self._ruled(rule)(drawn.networks, chosen.serves, links)
            yield f"{entry.name} + {name}", self._measured(chosen.serves, links, powers)
        for name, edit in entry.edits.items():
            new = batched(edit)(drawn.decide, drawn.networks, chosen)
            yield name, self._measured(new.serves, self.links(drawn, new), _powers_of(new))

    def _spelled(self, chosen: Allocation) -> Allocation:
        """With no `None`, which would compile the simulator a second time."""
        design_mw = design_powers(self.case.system, chosen)
        return dataclasses.replace(chosen, design_mw=design_mw)

    def _draw(self, index: Array) -> Drawn:
        case = self.case
        key = jax.random.fold_in(jax.random.key(case.seed), index)
        place, decide, score = jax.random.split(key, 3)
        return Drawn(random_network(place, case.system, case.num_ues, case.num_aps), decide, score)

    def _links(self, draws: int, key: Array, network: Network, chosen: Allocation) -> Links:
        return links_of(key, self.case.system, network, chosen, draws)

    def _powers(self, rule: Rule, network: Network, serves: Array, links: Links) -> Any:
        return by_weight(self.case.system, links, rule(self.case.system, network, serves))

    def _measures(self, serves: Array, links: Links, powers: tuple[Array, Array]) -> Array:
        result = result_of(self.case.system, links, *powers)
        se = jnp.stack([result.uplink_se, result.downlink_se])
        counts = jnp.stack([serves.sum(), (~serves.any(1)).sum()]).astype(jnp.float32)
        return jnp.concatenate([se.min(1), se.mean(1), counts])


def _powers_of(chosen: Allocation) -> tuple[Array, Array]:
    return chosen.uplink_mw, chosen.downlink_mw


def interval(values: np.ndarray) -> float:
    """Half the width of the mean's 95% confidence interval, by Student's t."""
    count = len(values)
    return float(special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))


def summary(values: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Each measure's mean and both relative scores, each with its interval as `NAME_ci`."""
    values, reference, row = values.astype(float), reference.astype(float), {}
    for name, column in zip(MEASURES, values.T, strict=True):
        row |= {name: float(column.mean()), f"{name}_ci": interval(column)}
    for index, link in enumerate(("uplink", "downlink")):
        ours, theirs = values[:, index], reference[:, index]
        scale = max(theirs.mean(), np.finfo(float).tiny)
        ratio = float(ours.mean() / scale)
        # A ratio of paired means, by the delta method.
        half = interval((ours - ratio * theirs) / scale)
        row |= {f"relative_{link}": ratio, f"relative_{link}_ci": half}
        row[f"{link}_score"] = row[f"worst_{link}_se"]
    return row
