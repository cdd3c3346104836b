"""The policies and powers that `compare` is asked for, checked and loaded."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cf_jax.comparison.batches import batches, taken
from cf_jax.comparison.networks import Group
from cf_jax.comparison.stages import Stages
from cf_jax.errors import InputError
from cf_jax.names import CLASSICAL, POLICIES, POWER_RULES
from cf_jax.phy.allocation import Policy
from cf_jax.policies import check_policy, load_policy
from cf_jax.system import System, part_name

Source = str | PathLike[str] | Policy
_POWERS = ("own", *POWER_RULES)


class Entry(NamedTuple):
    """A policy, and the label of each of its rows by power rule. A user's function has no name."""

    label: str
    name: str | None
    policy: Policy
    rows: dict[str, str]


def entries_of(
    stages: Stages, policies: Any, power: Any, reference: str | None
) -> tuple[list[Entry], str | None]:
    """The loaded policies, the reference among them, and the reference's label."""
    sources = _labelled(policies)
    powers = _powers(sources, power)
    if reference is not None:
        reference = _add_reference(sources, powers, reference)
    entries = [_entry(stages, label, source, powers[label]) for label, source in sources.items()]
    labels = [label for entry in entries for label in entry.rows.values()]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"two rows would have the label {twice[0]!r}: rename a policy")
    return entries, reference


def _labelled(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        pairs = [(str(label), source) for label, source in policies.items()]
    else:
        is_one = isinstance(policies, str) or not isinstance(policies, Iterable)
        listed = [policies] if is_one else policies
        pairs = [(part_name(x) if callable(x) else str(x), x) for x in listed]
    sources: dict[str, Any] = {}
    for label, source in pairs:
        if not (callable(source) or isinstance(source, str | PathLike)):
            raise InputError(
                f"the policy {label!r} must be a name, a folder or a function; "
                f"got {type(source).__name__}"
            )
        if sources.setdefault(label, source) != source:
            raise InputError(f"two policies are called {label!r}: give a dict of labels")
    if not sources:
        raise InputError("policies is empty")
    return sources


def _powers(sources: Mapping[str, Any], power: Any) -> dict[str, set[str]]:
    asked = dict(power) if isinstance(power, Mapping) else dict.fromkeys(sources, power)
    if strays := [label for label in asked if label not in sources]:
        raise InputError(f"power has the label {strays[0]!r}, but policies does not")
    powers = {}
    for label in sources:
        names = asked.get(label, "own")
        names = (
            list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        )
        if not names or any(name not in _POWERS for name in names):
            raise InputError(f"power must be one or more of {', '.join(_POWERS)}; got {names}")
        powers[label] = set(names)
    return powers


def _add_reference(sources: dict[str, Any], powers: dict[str, set[str]], reference: str) -> str:
    """The reference's label, once it is among `sources` with its own powers."""
    if not isinstance(reference, str) or reference not in (*sources, *POLICIES):
        raise InputError(
            f"reference must be one of the labels, a policy's name or None; got {reference!r}"
        )
    if reference not in sources:
        renamed = (label for label, source in sources.items() if source == reference)
        reference = next(renamed, reference)
        sources.setdefault(reference, reference)
    powers.setdefault(reference, set()).add("own")
    return reference


def checked_weights(weights: Any, groups: list[Group]) -> np.ndarray | None:
    """The UEs' weights, which must fit every group."""
    if weights is None:
        return None
    try:
        weights = np.asarray(weights, np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers: {error}") from None
    for group in groups:
        if weights.shape != (group.num_ues,):
            raise InputError(
                f"weights must hold one number for each of {group.num_ues} UEs; "
                f"got shape {weights.shape}"
            )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError("weights must be finite and not negative, and not all 0")
    return weights


def _entry(stages: Stages, label: str, source: Any, powers: set[str]) -> Entry:
    rows = {x: label if x == "own" else f"{label} + {x}" for x in _POWERS if x in powers}
    if not isinstance(source, str | PathLike):
        return Entry(label, None, source, rows)
    name: Any = source if isinstance(source, str) else Path(source)
    # A model reads no weights, and says so. That matters only if its own powers are scored.
    weights = stages.weights if "own" in powers or name in (*CLASSICAL, "joint") else None
    policy = load_policy(name, stages.system, None, stages.draws, stages.objective, weights)
    return Entry(label, name, policy, rows)


def check_fit(system: System, entries: list[Entry], group: Group) -> None:
    """Refuse or warn before any work is done, by the group's first network."""
    first = taken(group.get(next(batches(len(group.numbers)))), 0)
    with warnings.catch_warnings():
        # `load_policy` has spoken of the system, and hopeless UEs are sought in all networks.
        warnings.filterwarnings("ignore", ".* was trained for (a System|the obj)|the APs barely")
        for entry in entries:
            if entry.name is not None:
                check_policy(entry.name, system, first)
