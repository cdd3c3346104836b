"""The networks of a comparison, random or the user's own, in groups of one size."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel import checks
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import (
    Network,
    positions,
    random_network,
    shadowed_network,
)
from cf_jax.channel.stacks import stacks_by_size
from cf_jax.comparison.batches import batches, joined, mapped, stacked, taken
from cf_jax.comparison.schemes import Scheme
from cf_jax.errors import InputError
from cf_jax.limits import MAX_NETWORKS, check_count, check_size
from cf_jax.parts import refuse_nan
from cf_jax.policies.knowledge import Knowledge
from cf_jax.system import System

PLACE, DECIDE, SCORE = range(3)


def key_for(job: int, key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """A network's key for one job. Every policy gets the same, and none sees the score's."""
    return jax.random.split(jax.random.fold_in(key, number), 3)[job]


class Group(NamedTuple):
    """Networks of one size. `get` stacks some of them, and `numbers` fix their keys. They are
    `drawn` if the `System` alone decides them. `given` is the stack, if it is the user's."""

    num_ues: int
    num_aps: int
    numbers: np.ndarray
    get: Callable[[np.ndarray], Network]
    drawn: bool = False
    given: Network | None = None

    def stack(self) -> Network:
        """All of them."""
        count = len(self.numbers)
        return joined([self.get(index) for index in batches(count)], count)


def groups_of(
    key: PRNGKeyArray, system: System, num_ues: Any, num_aps: int | None, networks: Any, site: Any
) -> list[Group]:
    """The groups that `compare`'s arguments ask for."""
    counts = None if num_ues is None else _counts(num_ues)
    if isinstance(networks, Network | Iterable) and not isinstance(networks, str):
        groups = _own(system, networks)
        for name, asked in ("num_ues", counts), ("num_aps", None if num_aps is None else [num_aps]):
            found = sorted({getattr(group, name) for group in groups})
            if asked is not None and sorted(asked) != found:
                raise InputError(f"{name} is {asked}, but the networks have {found}: leave it out")
        return groups
    check_count("networks", networks, MAX_NETWORKS)
    if counts is None:
        raise InputError("give num_ues for random networks, or your own as networks=")
    if site is not None and num_aps not in (None, site.num_aps):
        raise InputError(f"num_aps is {num_aps}, but the site has {site.num_aps}: leave it out")
    num_aps = int(getattr(site, "num_aps", 16)) if num_aps is None else num_aps
    for count in counts:
        check_size(count, num_aps, system.antennas)
    if site is not None:
        return [_on_site(key, site, int(count), int(networks)) for count in counts]
    return [_random(key, system, int(count), int(num_aps), int(networks)) for count in counts]


def for_scheme(key: PRNGKeyArray, system: System, group: Group, scheme: Scheme) -> Group:
    """The group's UEs, among the scheme's APs and in its system."""
    own, aps = scheme.system or system, scheme.aps
    if aps is None and (own == system or not group.drawn):
        return group
    if aps is not None and np.ndim(aps):
        return _among(key, own, group, checks.points("aps", aps))
    if not group.drawn:
        raise InputError("your own networks lie on no known square: give the APs' positions")
    if own.area_m != system.area_m:
        raise InputError(
            f"the same UEs need the same area_m, {system.area_m:g}; got {own.area_m:g}"
        )
    num_aps = group.num_aps if aps is None else aps
    check_size(group.num_ues, num_aps, own.antennas)
    return _random(key, own, group.num_ues, int(num_aps), len(group.numbers))


def _among(key: PRNGKeyArray, system: System, group: Group, ap_xy_m: np.ndarray) -> Group:
    check_size(group.num_ues, len(ap_xy_m), system.antennas)
    # Outside `jit`, a user's law may be written with NumPy.
    draw = _with_aps if callable(system.path_loss) else _compiled_with_aps

    def get(index: np.ndarray) -> Network:
        old, aps = group.get(index), ap_xy_m.astype(np.float32)
        numbers = enumerate(group.numbers[index])
        return stacked([draw(key, number, system, aps, taken(old, i)) for i, number in numbers])

    return Group(group.num_ues, len(ap_xy_m), group.numbers, get)


def _with_aps(key: PRNGKeyArray, number: Any, system: System, aps: Any, old: Network) -> Network:
    ues = positions(old, "a scheme with APs of its own")[1]
    new = shadowed_network(key_for(PLACE, key, number), system, aps, ues)
    lift_db = path_gain_db(system, aps, ues, None, old.ue_height_m) - path_gain_db(system, aps, ues)
    of_ues = {name: vars(old)[name] for name in ("ue_height_m", "ue_max_mw", "ue_doppler")}
    return replace(new, gain_db=new.gain_db + lift_db, **of_ues)


_compiled_with_aps = jax.jit(_with_aps)


def _on_site(key: PRNGKeyArray, site: Any, num_ues: int, count: int) -> Group:
    def get(index: np.ndarray) -> Network:
        return mapped(Partial(_site_drawer(num_ues), key, site), index)

    return Group(num_ues, site.num_aps, np.arange(count, dtype=np.int32), get)


@functools.cache
def _site_drawer(num_ues: int) -> Callable[..., Network]:
    def draw(key: PRNGKeyArray, site: Any, number: Array) -> Network:
        place_key, error_key = jax.random.split(key_for(PLACE, key, number))
        return Knowledge(site).possible(error_key, site.random_network(place_key, num_ues))

    return draw


def _counts(num_ues: Any) -> list[Any]:
    if isinstance(num_ues, Network):
        raise InputError("num_ues got a network: pass your own as networks=")
    many = isinstance(num_ues, Iterable) and getattr(num_ues, "ndim", 1)
    listed: list[Any] = list(num_ues) if many else [num_ues]
    counts = [x.item() if getattr(x, "shape", None) == () else x for x in listed]
    if not counts:
        raise InputError("num_ues is empty")
    if any(isinstance(count, Network) for count in counts):
        raise InputError("num_ues got networks: pass your own as networks=")
    return counts


@functools.cache
def _drawer(num_ues: int, num_aps: int) -> Callable[..., Network]:
    def draw(key: PRNGKeyArray, system: System, number: Array) -> Network:
        return random_network(key_for(PLACE, key, number), system, num_ues, num_aps)

    return draw


def _random(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int, count: int) -> Group:
    def one_by_one(index: np.ndarray) -> Network:
        return stacked([_drawer(num_ues, num_aps)(key, system, number) for number in index])

    def at_once(index: np.ndarray) -> Network:
        networks = mapped(Partial(_drawer(num_ues, num_aps), key, system), index)
        refuse_nan(system, "path_loss", np.where(networks.gain_db < np.inf, 0, np.nan))
        return networks

    try:
        # This also gives the warnings that need the system's numbers. It compiles nothing.
        jax.eval_shape(lambda: random_network(key, system, num_ues, num_aps))
        get = at_once
    except (InputError, TypeError):
        # A user's law may be written with NumPy. A real fault is raised again, on plain arrays.
        get = one_by_one
    return Group(num_ues, num_aps, np.arange(count, dtype=np.int32), get, drawn=True)


def _own(system: System, networks: Any) -> list[Group]:
    groups = []
    for numbers, stack in stacks_by_size(system, networks):
        _, num_ues, num_aps = stack.gain_db.shape
        get = functools.partial(taken, stack)
        groups.append(Group(num_ues, num_aps, numbers, get, given=stack))
    return groups
