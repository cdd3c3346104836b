"""A local search over sets of APs on the approximate SINR: it adds, drops and swaps them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cf_jax.planning.approximate import Gains, log_factors
from cf_jax.planning.receivers import Nats
from cf_jax.planning.subsets import On
from cf_jax.system import System

Sets = Bool[np.ndarray, "set ap"]

# Swaps are tried for the best few APs to add, and for those most like an AP that is on.
_BEST_ADDS, _ALIKE = 6, 3
# The least merit over links and setups is a soft one, so that helping the second least counts.
_SOFTNESS = 0.05
_LEAST_GAIN = 2e-3


class Term(NamedTuple):
    """One setup, and what is added to its `log_factors` to agree with the simulator."""

    gains: Gains
    nats: Nats
    shift: Float[np.ndarray, " 2"]


@dataclass
class Guide:
    """Proposes sets of APs that include the `fixed` ones."""

    system: System
    terms: list[Term]
    cost: Float[np.ndarray, " ap"]
    fixed: On

    def merit(self, sets: Sets) -> Float[np.ndarray, " set"]:
        """About the log of the factor by which each set could raise the demanded SINRs."""
        if not len(sets):
            return np.zeros(0)
        each = [
            (log_factors(self.system, gains, nats, sets) + shift[None])[:, nats.any(1)]
            for gains, nats, shift in self.terms
        ]
        return -_SOFTNESS * np.logaddexp.reduce(-np.hstack(each) / _SOFTNESS, 1, initial=-1e3)

    @cached_property
    def _likeness(self) -> Float[np.ndarray, "ap ap"]:
        roots = np.sqrt(np.concatenate([term.gains.known for term in self.terms])) + 1e-15
        roots = np.sqrt(roots / roots.sum(0))
        return roots.T @ roots

    def climb(self, on: On, bound: float) -> On:
        """From `on`, a cheap set under `bound` that seems enough, or else the best nearby."""
        merit = self.merit(on[None])[0] if on.any() else -1e3
        while (spent := float(self.cost @ on)) >= bound:
            sets, merits = self.neighbours(on, spent, swaps=False)
            if not len(sets):
                sets, merits = self.neighbours(on, spent)
            if not len(sets):
                return on
            best = ((merit - merits) / (spent - sets @ self.cost)).argmin()
            on, merit = sets[best], merits[best]
        while merit < 0:
            # While any AP can be afforded, a swap seldom beats adding one.
            sets, merits = self.neighbours(on, bound, self.cost @ on + self.cost.max() >= bound)
            gain = merits - merit
            if gain.max(initial=0) < _LEAST_GAIN:
                return on
            if on.any():
                extra = (sets @ self.cost - self.cost @ on).clip(self.cost.mean() / 20)
                gain = np.where(gain < _LEAST_GAIN, 0, gain / extra)
            on, merit = sets[gain.argmax()], merits[gain.argmax()]
        return self._pruned(on, merit)

    def _pruned(self, on: On, merit: float) -> On:
        """Save what can be saved while the set seems enough."""
        spent = self.cost @ on
        for swaps in (False, True) if np.ptp(self.cost) else (False,):
            while True:
                sets, merits = self.neighbours(on, float(spent) * (1 - 1e-12), swaps)
                sets, merits = sets[merits >= 0], merits[merits >= 0]
                if not len(sets):
                    break
                lost = (merit - merits).clip(_LEAST_GAIN)
                best = ((spent - sets @ self.cost) / lost).argmax()
                on, merit, spent = sets[best], merits[best], self.cost @ sets[best]
        return on

    def neighbours(
        self, on: On, bound: float, swaps: bool = True
    ) -> tuple[Sets, Float[np.ndarray, " set"]]:
        """The sets under `bound` with an AP more, one less or one swapped, and their merits."""
        each, off = np.eye(len(on), dtype=bool), np.flatnonzero(~on)
        free = np.flatnonzero(on & ~self.fixed)
        added = on | each[off[swaps | (self.cost @ on + self.cost[off] < bound)]]
        merits = self.merit(added)
        others = [on & ~each[free]] if on.sum() > 1 else []
        for ap in free if swaps else ():
            affordable = self.cost @ on - self.cost[ap] + self.cost[off] < bound
            best = off[affordable][np.argsort(-merits[affordable])[:_BEST_ADDS]]
            alike = off[affordable][np.argsort(-self._likeness[ap, off[affordable]])[:_ALIKE]]
            others.append(on & ~each[ap] | each[np.union1d(best, alike)])
        others = np.concatenate([each[:0], *others])
        others = others[others @ self.cost < bound]
        sets, merits = np.concatenate([added, others]), np.append(merits, self.merit(others))
        return sets[sets @ self.cost < bound], merits[sets @ self.cost < bound]
