"""`compare`: every policy on every group of networks."""

import contextlib
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.comparison.batches import batches, joined, make_room, taken
from cf_jax.comparison.networks import Group, for_scheme, groups_of
from cf_jax.comparison.rows import rows_of
from cf_jax.comparison.schemes import Scheme
from cf_jax.comparison.scores import Comparison, Measures
from cf_jax.comparison.stages import Stages
from cf_jax.console import progress_bar
from cf_jax.control.energy import Energy
from cf_jax.control.method import checked_method
from cf_jax.control.outage import hopeless_ues
from cf_jax.control.problem import checked_weights
from cf_jax.errors import InputError, RangeWarning
from cf_jax.evaluation.statistics import METHODS
from cf_jax.limits import MAX_DRAWS, SCORE_DRAWS, SOLVER_DRAWS, check_count
from cf_jax.numerics.memory import check_memory
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.policies.knowledge import checked_knowledge
from cf_jax.policies.loading import Source
from cf_jax.policies.policy import Policy, check_solvable
from cf_jax.system import System


class _Entry(NamedTuple):
    stages: Stages
    policy: Policy
    groups: list[Group]


class _Scored(NamedTuple):
    measures: Measures
    result: Result
    allocation: Allocation | None


def compare(
    key: PRNGKeyArray,
    system: System,
    policies: Mapping[str, Source | Scheme] | Sequence[Source],
    num_ues: int | Sequence[int] | None = None,
    *,
    num_aps: int | None = None,
    networks: int | Network | Sequence[Network] = 200,
    power: str | Sequence[str] | Mapping[str, str | Sequence[str]] = "own",
    objective: str | Energy = "max_min",
    weights: Any = None,
    reference: str | None = "all-aps",
    draws: int = SOLVER_DRAWS,
    score_draws: int = SCORE_DRAWS,
    keep: bool = False,
    progress: bool = False,
    site: Any = None,
    position_error_m: float | None = None,
    rounds: int | None = None,
    report_error_db: float | None = None,
    method: str = "auto",
) -> Comparison:
    """Score policies on the same networks, and on channel draws that none of them saw.

    Args:
        key: Fixes the networks and the draws. With one key, a sweep sees the same UEs throughout.
        system: The radio's parameters.
        policies: Labels, each for a policy's name, a folder from `train` or a function
            `(key, network) -> Allocation`; or a list of these. A function that JAX cannot trace
            is called on one network at a time. A `Scheme` gives a policy its own system or APs.
        num_ues: K for random networks: one number or several.
        num_aps: L for random networks; `None` is 16.
        networks: How many to draw for each K, or your own: a list, of any sizes, or a stack.
        power: The powers to score on each policy's clusters and pilots: any of `own`, `solver`,
            `equal`, `fractional`, `scalable` and `feedback`, for all policies or by label. A row's
            label is then "dcc + equal".
        objective: What solvers maximise, and what the score is.
        weights: `[K]`, each UE's weight in the objective.
        reference: The label or policy name that relative scores divide by, added if it is not
            among `policies`. `None` saves its time, which is long on large networks.
        draws: Channel draws for a solver.
        score_draws: Channel draws for the score.
        keep: Keep the networks and allocations too.
        progress: Show progress on standard error.
        site: A `Site`. The policies then decide from positions and its map, and are scored on the
            networks' own gains. A reference that is a policy's name still knows those. Random
            networks lie on the site, with gains that differ from the map's by its uncertainty.
        position_error_m: The policies that read positions get them with this error (the standard
            deviation of each coordinate), and are told its size.
        rounds: For `feedback`, how many times the UEs report; `None` is 4.
        report_error_db: For `feedback`, a report's standard deviation; `None` is 0.5.
        method: How the scores are simulated, as for `evaluate`.

    Returns:
        A `Comparison`, with a row for each policy, power rule and size.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(antennas=1, combiner="mr")
        >>> sizes = {"num_ues": 2, "num_aps": 3, "networks": 5, "draws": 32, "score_draws": 32}
        >>> found = cf.compare(jax.random.key(0), system, "all-aps", **sizes)
        >>> found.rows[0]["relative_uplink"]
        1.0
    """
    check_count("score_draws", score_draws, MAX_DRAWS)
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
    checked_method("solver", draws, objective, None)
    checked_knowledge(system, site, None, True, False)
    groups = groups_of(key, system, num_ues, num_aps, networks, site)
    for group in groups:
        weights = checked_weights(weights, group.num_ues)
    schemes, powers, reference, knows_gains = rows_of(policies, power, reference, site is not None)
    rule = "feedback" if any("feedback" in each for each in powers.values()) else "solver"
    feedback = checked_method(rule, draws, objective, weights, None, rounds, report_error_db)

    entries = {}
    for label, scheme in schemes.items():
        own = scheme.system or system
        stages = Stages(
            key, own, objective, weights, int(draws), int(score_draws), feedback, method
        )
        policy = stages.policy(scheme.policy, "own" in powers[label])
        policy = policy.with_pilots(pilot_rule=scheme.pilot_rule, pilot_power=scheme.pilot_power)
        policy = policy.on_site(None if label == knows_gains else site, position_error_m)
        with _blame(label):
            if site is not None and scheme.aps is not None:
                raise InputError("a site's map is of its own APs, so it cannot have others")
            sizes = [for_scheme(key, system, group, scheme) for group in groups]
        entries[label] = _Entry(stages, policy, sizes)
    if position_error_m is not None and not any(x.policy.reads_positions for x in entries.values()):
        raise InputError(
            "position_error_m has an effect only on a site, or on a model of positions"
        )
    _check(entries, powers, keep)
    if objective == "max_min":
        for group in groups:
            _warn_of_outage(system, weights, group)

    found = {}
    # The largest first, so that a size that does not fit in memory fails at the start.
    for size in sorted(range(len(groups)), key=lambda i: -groups[i].num_ues * groups[i].num_aps):
        found[size] = _rows(entries, powers, reference, size, keep, progress)
    every = (row for size in sorted(found) for row in found[size])
    rows, measures, results, kept, allocations = map(list, zip(*every, strict=True))
    more = (kept, allocations) if keep else ()
    return Comparison(rows, str(objective), weights, reference, measures, results, *more)


def _rows(
    entries: Mapping[str, _Entry],
    powers: Mapping[str, dict[str, str]],
    reference: str | None,
    size: int,
    keep: bool,
    progress: bool,
) -> list[tuple[Any, ...]]:
    """Each row of one size, with its measures, results, networks and allocations."""

    def bar(title: str, total: int) -> Any:
        return progress_bar(title, total) if progress else contextlib.nullcontext(lambda _: None)

    # Every policy takes one batch first, so that none is refused after the others' long work.
    runs, table = {}, {}
    with bar("Compiling", len(entries)) as show:
        for label, (stages, policy, groups) in entries.items():
            make_room()
            run = _run(stages, label, policy, powers[label], groups[size], keep)
            runs[label] = itertools.chain([next(run)], run)
            show(len(runs))
    for label, (stages, _, groups) in entries.items():
        group, count, parts = groups[size], len(groups[size].numbers), {}
        with bar(f"{label} at K={group.num_ues}", count) as show:
            for done, parts in runs[label]:  # noqa: B007
                show(done)
        scored = {row: _joined(stacks, count) for row, stacks in parts.items()}
        about = {"num_ues": group.num_ues, "num_aps": group.num_aps, "networks": count}
        about = about | {"bandwidth_hz": stages.system.bandwidth_hz}
        networks = group.stack() if keep else None
        table |= {row: (about, networks, each) for row, each in scored.items()}
    against = None if reference is None else table[reference][2].measures
    return [
        (
            {"policy": label} | about | Comparison.summary(each.measures, against),
            *(each.measures, each.result, networks, each.allocation),
        )
        for label, (about, networks, each) in table.items()
    ]


def _check(entries: Mapping[str, _Entry], powers: Mapping[str, Any], keep: bool) -> None:
    """Refuse or warn before any policy has run."""
    stored_bytes = 0
    for label, (stages, policy, groups) in entries.items():
        for group in groups:
            first = taken(group.get(next(batches(len(group.numbers)))), 0)
            policy.check_network(first)
            if group.given is not None:
                # Any of the user's networks may have a UE far outside a site's survey.
                policy.knowledge.check(group.given)
            if "solver" in powers[label]:
                check_solvable(stages.system, group.num_ues, group.num_aps)
            each = 4 * (5 * group.num_ues + group.num_aps + 12)
            # A kept allocation is about as large as its network.
            each += 2 * keep * sum(leaf.nbytes for leaf in jax.tree.leaves(first))
            stored_bytes += each * len(group.numbers) * len(powers[label])
    # The batches and their concatenation are held at once.
    check_memory("keeping the results", 2 * stored_bytes, "take fewer networks at a time")


def _warn_of_outage(system: System, weights: Any, group: Group) -> None:
    found = {}
    for index in batches(len(group.numbers)):
        networks = group.get(index)
        for place, number in enumerate(group.numbers[index]):
            ues = hopeless_ues(system, taken(networks, place))
            if (ues := ues if weights is None else ues[weights[ues] > 0]).size:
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
) -> Iterator[tuple[int, dict[str, list[_Scored]]]]:
    """After each batch, how many networks are done, and each of the policy's rows so far."""
    parts, decide, unfinished = defaultdict(list), None, set()
    for index in batches(len(group.numbers)):
        given = group.numbers[index], group.get(index)
        with _blame(name):
            decide = decide or stages.decider(policy, *given)
            own, converged = decide(*given)
            unfinished.update(index[~np.asarray(converged)].tolist())
            policy.check_values(given[1], own)
        for power, label in rows.items():
            chosen = own if power == "own" else stages.with_power(power, policy, *given, own)
            result = stages.score(*given, chosen)
            if not _is_finite(result):
                with _blame(name):
                    stages.check(given[1], chosen)
                refuse_nan(stages.system, "combiner", np.nan)
                raise InputError(
                    f"{label} overflowed at K={group.num_ues}: check the gains and powers"
                )
            measures = stages.measures(given[1], chosen, result)
            parts[label].append(_Scored(measures, result, chosen if keep else None))
        yield int(index[-1]) + 1, parts
    if unfinished:
        message = f"{name}'s power solver did not converge on {len(unfinished)} networks"
        warnings.warn(f"{message} at K={group.num_ues}", RuntimeWarning, stacklevel=4)


def _joined(parts: list[_Scored], count: int) -> _Scored:
    whole = joined(parts, count)
    # JAX sorts a dict's keys, and a row has an order of its own.
    return whole._replace(measures={name: whole.measures[name] for name in parts[0].measures})


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
