"""From demands to a set of APs that has passed its check on fresh draws."""

from dataclasses import replace

import numpy as np

from cf_jax.planning.admission import Outcome, measure, meet, meet_most
from cf_jax.planning.receivers import Nats, optimise
from cf_jax.planning.search import MOST_SETS, Search, Trial

# A set, and what came of each setup that was checked on it.
Checked = tuple[Trial, dict[int, Outcome]]

_LEAST_POWER_ROUNDS = 5
# With this factor to spare, adding APs to none ends sooner than dropping them from all.
_ROOMY = 1.3


def cheapest(search: Search, demands: list[Nats], draws: int) -> Checked | None:
    """The cheapest set found on which enough setups hold, if there is one."""
    patience = search.patience
    while True:
        search.run(patience)
        if (best := search.best()) is None:
            return None
        if (checked := check(search, best, demands, draws)) is not None:
            return checked
        search.reject(best)
        patience = max(search.patience // 4, 4)


def begin(search: Search, demands: list[Nats], draws: int) -> None:
    """Simulate a first set, and take the margins from it."""
    first = search.simulate(search.first_set())
    hardest = int(np.argsort(first.factors)[-search.required])
    nats = demands[hardest]
    aim = measure(first.problems[hardest], first.designs[hardest], nats, draws, 0)[1]
    # Each UE's own error changes from set to set, so only their mean carries over.
    ratio = (aim.sum(1, keepdims=True) + 1e-30) / (nats.sum(1, keepdims=True) + 1e-30)
    search.aims = [each * ratio for each in demands]
    search.simulate(first.on, first)


def check(search: Search, trial: Trial, demands: list[Nats], draws: int) -> Checked | None:
    """The least powers on this set, in the easiest setups, if enough of them hold."""
    outcomes = {}
    for count, index in enumerate(np.argsort(-trial.factors).tolist()):
        search.show(len(search.trials), f"checking {trial.on.sum()} APs")
        start = trial.designs[index].allocation
        outcome = meet(trial.problems[index], start, demands[index], draws)
        if outcome.holds:
            outcomes[index] = outcome
        if len(outcomes) == search.required:
            return trial, outcomes
        if len(outcomes) + len(demands) - count - 1 < search.required:
            return None
    return None


def with_every_ap(
    search: Search, demands: list[Nats], draws: int
) -> tuple[Checked, list[Nats], np.ndarray]:
    """When no set was found: every AP on, the demands that are then admitted in the easiest
    setups, and the factor by which all could be met."""
    everything = search.simulate(np.ones_like(search.fixed))
    outcomes, demands, factors = {}, list(demands), everything.factors.copy()
    for index in np.argsort(-factors)[: search.required].tolist():
        search.show(len(search.trials), "every AP on")
        start = everything.designs[index].allocation
        outcome, admitted = meet_most(everything.problems[index], start, demands[index], draws)
        outcomes[index], demands[index] = outcome, demands[index] * admitted[None]
        factors[index] = outcome.design.factor.min()
    return (everything, outcomes), demands, factors


def afresh(search: Search, everything: Checked) -> Search:
    """A search for the demands that were admitted with every AP on, which starts from there."""
    trial, outcomes = everything
    aims = [outcomes[i].aim if i in outcomes else aim for i, aim in enumerate(search.aims)]
    designs = [outcomes[i].design if i in outcomes else x for i, x in enumerate(trial.designs)]
    search = replace(search, aims=aims, trials={}, enough=Search.enough)
    if search.simulate(trial.on, trial._replace(designs=designs)).factor > _ROOMY:
        search.simulate(search.first_set())
    return search


def save_power(
    search: Search, checked: Checked, demands: list[Nats], draws: int, w_per_mw: float
) -> Checked:
    """Add and swap APs while what they save in radiated power outweighs their cost in watts."""

    def radiated_w(trial: Trial) -> float:
        spent = []
        for index in np.argsort(-trial.factors)[: search.required]:
            start = trial.designs[index].allocation
            aim = search.aims[index] * min(trial.factors[index] / 1.01, 1)
            lean = optimise(trial.problems[index], start, aim, _LEAST_POWER_ROUNDS, least=True)
            spent.append(lean.allocation.downlink_mw.sum())
        return w_per_mw * float(np.mean(spent))

    first = checked[0]
    found = {first.on.tobytes(): (float(search.cost @ first.on) + radiated_w(first), first)}
    (total_w, best), failures = found[first.on.tobytes()], 0
    while failures < search.patience // 2 and len(found) < MOST_SETS:
        guide = search.guide(best)
        sets, merits = guide.neighbours(best.on, total_w)
        # The power falls about as the SINR that could be reached rises.
        fall = np.exp((guide.merit(best.on[None]) - merits).clip(max=10))
        expected_w = sets @ search.cost + (total_w - search.cost @ best.on) * fall
        order = np.lexsort([expected_w, merits < -0.1])
        if (on := next((x for x in sets[order] if x.tobytes() not in found), None)) is None:
            break
        trial = search.simulate(on, best, search.enough)
        enough = trial.factor >= search.enough
        found[on.tobytes()] = (
            float(search.cost @ on) + radiated_w(trial) if enough else np.inf,
            trial,
        )
        failures = 0 if found[on.tobytes()][0] < total_w else failures + 1
        total_w, best = min(found.values(), key=lambda each: each[0])
    for _, trial in sorted(found.values(), key=lambda each: each[0]):
        if better := checked if trial is first else check(search, trial, demands, draws):
            return better
    return checked
