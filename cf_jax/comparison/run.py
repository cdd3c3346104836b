"""`compare`: every policy on every group of networks."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.comparison.batches import batches, joined, make_room, taken
from cf_jax.comparison.networks import Group, groups_of
from cf_jax.comparison.rows import Source, rows_of
from cf_jax.comparison.scores import Comparison, Measures
from cf_jax.comparison.stages import Stages
from cf_jax.console import progress_bar
from cf_jax.control.outage import hopeless_ues
from cf_jax.control.problem import checked_weights
from cf_jax.errors import InputError, RangeWarning
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, SOLVER_DRAWS, check_count
from cf_jax.names import OBJECTIVES
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.policies.policy import Policy
from cf_jax.system import System


class _Scored(NamedTuple):
    measures: Measures
    result: Result
    allocation: Allocation | None


def compare(
    key: PRNGKeyArray,
    system: System,
    policies: Mapping[str, Source] | Sequence[Source],
    num_ues: int | Sequence[int] | None = None,
    *,
    num_aps: int | None = None,
    networks: int | Network | Sequence[Network] = 200,
    power: str | Sequence[str] | Mapping[str, str | Sequence[str]] = "own",
    objective: str = "max_min",
    weights: Any = None,
    reference: str | None = "all-aps",
    draws: int = SOLVER_DRAWS,
    score_draws: int = SCORE_DRAWS,
    keep: bool = False,
    progress: bool = False,
) -> Comparison:
    """Score policies on the same networks, and on channel draws that none of them saw.

    Args:
        key: Fixes the networks and the draws. With one key, a sweep sees the same UEs throughout.
        system: The radio's parameters.
        policies: Labels, each for a policy's name, a folder from `train` or a function
            `(key, network) -> Allocation`; or a list of these. A function that JAX cannot trace
            is called on one network at a time.
        num_ues: K for random networks: one number or several.
        num_aps: L for random networks; `None` is 16.
        networks: How many to draw for each K, or your own: a list, of any sizes, or a stack.
        power: The powers to score on each policy's clusters and pilots: any of `own`, `solver`,
            `equal`, `fractional` and `scalable`, for all policies or by label. A row's label is
            then "dcc + equal".
        objective: What solvers maximise, and what the score is.
        weights: `[K]`, each UE's weight in the objective.
        reference: The label or policy name that relative scores divide by, added if it is not
            among `policies`. `None` saves its time, which is long on large networks.
        draws: Channel draws for a solver.
        score_draws: Channel draws for the score.
        keep: Keep the networks and allocations too.
        progress: Show progress on standard error.
    """
    if objective not in OBJECTIVES:
        raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}; got {objective!r}")
    check_count("draws", draws, MAX_DRAWS)
    check_count("score_draws", score_draws, MAX_DRAWS)
    groups = groups_of(key, system, num_ues, num_aps, networks)
    for group in groups:
        weights = checked_weights(weights, group.num_ues)
    stages = Stages(key, system, objective, weights, int(draws), int(score_draws))
    sources, powers, reference = rows_of(policies, power, reference)
    loaded = {label: stages.policy(x, "own" in powers[label]) for label, x in sources.items()}
    for group in groups:
        first = taken(group.get(next(batches(len(group.numbers)))), 0)
        for policy in loaded.values():
            policy.check_network(first)
        if objective == "max_min":
            _warn_of_outage(stages, group)

    rows, scored, kept = [], [], []
    for group in groups:
        table, count = {}, len(group.numbers)
        for label, policy in loaded.items():
            make_room()
            bar = progress_bar(f"{label} at K={group.num_ues}", count)
            with bar if progress else contextlib.nullcontext(lambda done: None) as show:
                table |= _run(stages, label, policy, powers[label], group, keep, show)
        against = None if reference is None else table[reference].measures
        about = {"num_ues": group.num_ues, "num_aps": group.num_aps, "networks": count}
        for label, each in table.items():
            rows.append({"policy": label} | about | Comparison.summary(each.measures, against))
        scored += table.values()
        if keep:
            kept += [joined([group.get(index) for index in batches(count)], count)] * len(table)
    measures, results, allocations = map(list, zip(*scored, strict=True))
    more = (kept, allocations) if keep else ()
    return Comparison(rows, objective, weights, reference, measures, results, *more)


def _warn_of_outage(stages: Stages, group: Group) -> None:
    found = {}
    for index in batches(len(group.numbers)):
        networks = group.get(index)
        for place, number in enumerate(group.numbers[index]):
            ues = hopeless_ues(stages.system, taken(networks, place))
            if (ues := ues if stages.weights is None else ues[stages.weights[ues] > 0]).size:
                found[number] = ues[0]
    if found:
        number, ue = next(iter(found.items()))
        warnings.warn(
            f"in {len(found)} of {len(group.numbers)} networks the APs barely hear a UE, such as "
            f"UE {ue} of network {number} (counting from 0), and max-min holds all to an SE near 0",
            RangeWarning,
            stacklevel=3,
        )


@contextlib.contextmanager
def _blame(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the policy {name!r}: {error}") from None


def _run(
    stages: Stages,
    name: str,
    policy: Policy,
    rows: dict[str, str],
    group: Group,
    keep: bool,
    show: Callable[[int], None],
) -> dict[str, _Scored]:
    """Each of the policy's rows on all networks of the group."""
    parts, decide, unfinished = defaultdict(list), None, set()
    for index in batches(len(group.numbers)):
        given = group.numbers[index], group.get(index)
        with _blame(name):
            decide = decide or stages.decider(policy, *given)
            own, converged = decide(*given)
            unfinished.update(index[~np.asarray(converged)].tolist())
            policy.check_values(given[1], own)
        for power, label in rows.items():
            chosen = own if power == "own" else stages.with_power(power, *given, own)
            result = stages.score(*given, chosen)
            if not _is_finite(result):
                with _blame(name):
                    stages.check(given[1], chosen)
                refuse_nan(stages.system, "combiner", np.nan)
                raise InputError(
                    f"{label} overflowed at K={group.num_ues}: check the gains and powers"
                )
            measures = stages.measures(chosen.serves, result)
            parts[label].append(_Scored(measures, result, chosen if keep else None))
        show(int(index[-1]) + 1)
    if unfinished:
        message = f"{name}'s power solver did not converge on {len(unfinished)} networks"
        warnings.warn(f"{message} at K={group.num_ues}", RuntimeWarning, stacklevel=3)
    done = {label: joined(stacks, len(group.numbers)) for label, stacks in parts.items()}
    # JAX sorts a dict's keys, and a row has an order of its own.
    return {
        label: each._replace(measures={x: each.measures[x] for x in parts[label][0].measures})
        for label, each in done.items()
    }


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
