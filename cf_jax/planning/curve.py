"""The share of the demands that fewer APs would meet."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cf_jax.planning.admission import admit
from cf_jax.planning.receivers import optimise
from cf_jax.planning.search import Search, Trial

_POINTS = 8
_ROUNDS = 3


class Curve(NamedTuple):
    """APs against the share of demands met, from few APs up to the plan's.

    Attributes:
        num_aps: How many APs are on at each point.
        share_met: The share of the UEs with a demand that get it, over all setups.
        on: Which APs those are.
    """

    num_aps: Int[np.ndarray, " point"]
    share_met: Float[np.ndarray, " point"]
    on: Bool[np.ndarray, "point ap"]


def counts_below(search: Search, chosen: Trial) -> list[int]:
    """The numbers of APs at which to simulate, falling."""
    least, most = max(search.fixed.sum(), 1), chosen.on.sum()
    counts = np.unique(np.linspace(least, most, _POINTS).round().astype(int))
    return counts[(least <= counts) & (counts < most)][::-1].tolist()


def curve_of(
    search: Search,
    chosen: Trial,
    wanted: Bool[np.ndarray, "setup ue"],
    met: Bool[np.ndarray, "setup ue"],
    show: Callable[[int, str], None],
) -> Curve:
    """Switch off the APs that are missed least, and drop the dearest UEs, in turn."""
    points, last, admitted = [(chosen.on, met.sum())], chosen, met.copy()
    for done, count in enumerate(counts_below(search, chosen)):
        show(done, f"{count} APs")
        aims = [aim * ues[None] for aim, ues in zip(search.aims, admitted, strict=True)]
        guide = search.guide(last, aims if admitted.any(1).all() else None)
        # No set seems enough to this guide, so it keeps all the APs that it may.
        terms = [term._replace(shift=term.shift - 50) for term in guide.terms]
        guide = replace(guide, terms=terms, cost=np.ones_like(search.cost))
        on, problems, designs = guide.climb(last.on, count + 0.5), [], []
        for index, aim in enumerate(search.aims):
            problem, start = search.start(index, on, last)
            design = optimise(problem, start, aims[index], _ROUNDS)
            tries = search.patience // 4
            design, admitted[index] = admit(problem, design, aim, admitted[index], tries)
            problems.append(problem)
            designs.append(design)
        factors = np.array([design.factor.min() for design in designs])
        last = Trial(on, problems, designs, factors, factors.min())
        points.append((on, admitted.sum()))
    sets, counts = (np.array(each[::-1]) for each in zip(*points, strict=True))
    return Curve(sets.sum(1), counts / wanted.sum(), sets)
