"""The search for a cheap set of APs that meets the demands.

Among the sets that cost less than the best so far, it maximises the factor by which the demands can
be met. The approximate SINR, corrected at a simulated set, proposes; the simulator scores.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cf_jax.phy.allocation import Allocation
from cf_jax.planning.approximate import gains_of, log_factors
from cf_jax.planning.guide import Guide, Term
from cf_jax.planning.receivers import Design, Nats, optimise
from cf_jax.planning.subsets import On, Problem, width_for, with_aps, with_receivers

MOST_SETS = 150
_ROUNDS = 4
# How many setups the approximation looks at.
_SETUPS = 4
# A set with a factor under this is so far off that it uses up the search's patience faster.
_FAR = 0.7


class Trial(NamedTuple):
    """A simulated set: its design in each setup, and the factor that enough of them reach."""

    on: On
    problems: list[Problem]
    designs: list[Design]
    factors: Float[np.ndarray, " setup"]
    factor: float


@dataclass
class Search:
    """The sets simulated so far.

    Attributes:
        aims: Each setup's demands, with what the margins add.
        required: In how many setups they must be met.
        enough: The factor at which a set is worth checking. A few rounds underrate a set.
    """

    setups: list[Problem]
    aims: list[Nats]
    required: int
    cost: Float[np.ndarray, " ap"]
    fixed: On
    ues_per_ap: int | None
    show: Callable[[int, str], None]
    enough: float = 0.97
    width: int = 0
    trials: dict[bytes, Trial] = field(default_factory=dict)

    def start(self, index: int, on: On, near: Trial | None) -> tuple[Problem, Allocation]:
        """One setup on these APs, with the receivers of a set `near` them."""
        # Each new width compiles the simulator again.
        width = width_for(self.setups[0].system, on)
        if not on.sum() <= self.width <= 2 * width:
            self.width = width
        problem, start = with_aps(self.setups[index], on, self.width, self.ues_per_ap)
        if near is not None and near.factors[index] > 0:
            other, design = near.problems[index], near.designs[index]
            start = with_receivers(problem, start, other, design.allocation)
        return problem, start

    def simulate(self, on: On, near: Trial | None = None, least: float = 0) -> Trial:
        """Score a set. The hardest setups go first, and the rest keep the designs of `near` once
        the factor is sure to be under `least`."""
        count = len(self.setups)
        last: Any = [[None] * count] * 2 if near is None else near[1:3]
        problems, designs, factors = list(last[0]), list(last[1]), np.full(count, np.inf)
        for index in range(count) if near is None else np.argsort(near.factors):
            problems[index], start = self.start(index, on, near)
            rounds = _ROUNDS * (2 if near is None else 1)
            designs[index] = optimise(problems[index], start, self.aims[index], rounds)
            factors[index] = designs[index].factor.min()
            if np.sort(factors)[-self.required] < least:
                break
        trial = Trial(on, problems, designs, factors, np.sort(factors)[-self.required])
        self.trials[on.tobytes()] = trial
        best = self.best()
        self.show(len(self.trials), "" if best is None else f"{best.on.sum()} APs so far")
        return trial

    def best(self) -> Trial | None:
        """The cheapest set that is enough."""
        good = (trial for trial in self.trials.values() if trial.factor >= self.enough)
        return min(good, key=lambda trial: (self.cost @ trial.on, -trial.factor), default=None)

    def reject(self, trial: Trial) -> None:
        """Take note that a set failed its check, and ask a little more of the others."""
        self.trials[trial.on.tobytes()] = trial._replace(factor=self.enough - 0.01)
        self.enough += 0.005

    @property
    def patience(self) -> int:
        """How many sets in a row may fail. Small networks can afford more."""
        work = len(self.aims[0][0]) ** 2 * self.width * len(self.setups)
        return int(np.clip(1e6 / work, 8, 30))

    def run(self, patience: int) -> None:
        """Simulate sets until `patience` in a row bring no cheaper one that is enough."""
        failures = 0
        while failures < patience and len(self.trials) < MOST_SETS:
            best = self.best()
            bound = np.inf if best is None else float(self.cost @ best.on) * (1 - 1e-12)
            bases = [trial for trial in self.trials.values() if self.cost @ trial.on < bound]
            bases = sorted(bases, key=lambda trial: -trial.factor)
            if best is None:
                bases = [max(bases, key=lambda trial: trial.on.sum())]
            else:
                bases.insert(0 if best is [*self.trials.values()][-1] else len(bases), best)
            proposals = ((on, base) for base in bases for on in self._proposals(base, bound))
            if (found := next(proposals, None)) is None:
                return
            on, base = found
            factor = self.simulate(on, base, min(base.factor, self.enough)).factor
            failures = 0 if factor >= self.enough else failures + (3 if factor < _FAR else 1)

    def _proposals(self, base: Trial, bound: float) -> Iterator[On]:
        """New sets under `bound`: where a climb from `base` arrives, and then its neighbours.
        Until some set is enough, they only grow."""
        guide, least = self.guide(base), base.on.sum() + 1 if bound == np.inf else 0

        def is_new(on: On) -> bool:
            fits = bool(on.sum() >= least and self.cost @ on < bound)
            return fits and on.tobytes() not in self.trials

        yield from filter(is_new, [guide.climb(base.on, bound)])
        sets, merits = guide.neighbours(base.on, bound, swaps=not least)
        yield from filter(is_new, sets[np.argsort(-merits)])

    def first_set(self) -> On:
        """What the approximation alone takes to be enough."""
        system, terms = self.setups[0].system, []
        for setup, aim in list(zip(self.setups, self.aims, strict=True))[:_SETUPS]:
            pilot = np.arange(aim.shape[1]) % system.pilot_symbols
            terms.append(Term(gains_of(system, setup.network, pilot), aim, np.zeros(2)))
        return Guide(system, terms, self.cost, self.fixed).climb(self.fixed, np.inf)

    def guide(self, base: Trial, aims: list[Nats] | None = None) -> Guide:
        """The approximation in the setups that decide the factor of `base`. It agrees with the
        simulator there, and is 0 where a set is just enough."""
        system, terms = self.setups[0].system, []
        for index in np.argsort(base.factors)[-self.required :][:_SETUPS]:
            design, aim = base.designs[index], (aims or self.aims)[index]
            gains = gains_of(system, self.setups[index].network, design.allocation.pilot)
            shift = -log_factors(system, gains, aim, base.on[None])[0]
            for link in np.flatnonzero(aim.any(1)):
                nats = aim[link][aim[link] > 0].clip(max=15)
                factor = np.clip(design.factor[link], 0.05, 20)
                if np.isclose(design.factor[link], base.factors[index]):
                    factor = min(factor, max(base.factor, 0.05))
                shift[link] += np.log(np.expm1(factor * nats) / np.expm1(self.enough * nats)).mean()
            terms.append(Term(gains, aim, shift))
        return Guide(system, terms, self.cost, self.fixed)
