"""The policies and powers that `compare` is asked for, by label."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, NamedTuple

from cf_jax.comparison.schemes import Scheme
from cf_jax.errors import InputError
from cf_jax.names import POLICIES, POWER_RULES
from cf_jax.system import part_name

_POWERS = ("own", *POWER_RULES)


class Rows(NamedTuple):
    """Each label's scheme, each label's rows by power rule, and the reference's label.
    `knows_gains` is the reference's label if it is to decide without the site."""

    schemes: dict[str, Scheme]
    powers: dict[str, dict[str, str]]
    reference: str | None
    knows_gains: str | None


def rows_of(policies: Any, power: Any, reference: str | None, on_site: bool) -> Rows:
    """What `compare`'s arguments ask for."""
    sources = _labelled(policies)
    powers, knows_gains = _powers(sources, power), None
    if on_site and reference in POLICIES and sources.get(reference, reference) == reference:
        knows_gains = f"{reference}, true gains" if reference in sources else reference
        sources[knows_gains], powers[knows_gains], reference = reference, {"own"}, knows_gains
    elif reference is not None:
        reference = _add_reference(sources, powers, reference)
    rows = {
        label: {x: label if x == "own" else f"{label} + {x}" for x in _POWERS if x in powers[label]}
        for label in sources
    }
    labels = [label for each in rows.values() for label in each.values()]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"two rows would have the label {twice[0]!r}: rename a policy")
    schemes = {label: x if isinstance(x, Scheme) else Scheme(x) for label, x in sources.items()}
    return Rows(schemes, rows, reference, knows_gains)


def _labelled(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        pairs = [(str(label), source) for label, source in policies.items()]
    else:
        is_one = isinstance(policies, str) or not isinstance(policies, Iterable)
        listed = [policies] if is_one else policies
        listed = list(listed)
        if any(isinstance(source, Scheme) for source in listed):
            raise InputError("a Scheme needs a label: give policies as a dict")
        pairs = [(part_name(x) if callable(x) else str(x), x) for x in listed]
    sources: dict[str, Any] = {}
    for label, source in pairs:
        if not (callable(source) or isinstance(source, str | PathLike | Scheme)):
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
