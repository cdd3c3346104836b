"""The networks of a comparison, random or the user's own, in groups of one size."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, check_network, random_network
from cf_jax.comparison.batches import mapped, stacked, taken
from cf_jax.errors import InputError
from cf_jax.limits import MAX_NETWORKS, check_count, check_size
from cf_jax.parts import refuse_nan
from cf_jax.system import System

PLACE, DECIDE, SCORE = range(3)


def key_for(job: int, key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """A network's key for one job. Every policy gets the same, and none sees the score's."""
    return jax.random.split(jax.random.fold_in(key, number), 3)[job]


class Group(NamedTuple):
    """Networks of one size. `get` stacks some of them, and `numbers` fix their keys."""

    num_ues: int
    num_aps: int
    numbers: np.ndarray
    get: Callable[[np.ndarray], Network]


def groups_of(
    key: PRNGKeyArray, system: System, num_ues: Any, num_aps: int | None, networks: Any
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
    num_aps = 16 if num_aps is None else num_aps
    for count in counts:
        check_size(count, num_aps, system.antennas)
    return [_random(key, system, int(count), int(num_aps), int(networks)) for count in counts]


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
    return Group(num_ues, num_aps, np.arange(count, dtype=np.int32), get)


def _own(system: System, networks: Any) -> list[Group]:
    if isinstance(networks, Network):
        stack = jax.device_get(networks)
        is_stack = stack.gain_db.ndim == 3
        networks = [taken(stack, i) for i in range(len(stack.gain_db))] if is_stack else [stack]
    # A `Setup` from a file holds its network.
    networks = [jax.device_get(getattr(each, "network", each)) for each in networks]
    check_count("the number of networks", len(networks), MAX_NETWORKS)
    by_size: dict[tuple[int, ...], list[int]] = {}
    for number, network in enumerate(networks):
        check_network(system, network)
        if np.isnan(network.gain_db).any():
            raise InputError(f"network {number} has a gain that is NaN; -inf is no link")
        alike = by_size.setdefault(network.gain_db.shape, [])
        first = networks[alike[0]] if alike else network
        for name, value in vars(network).items():
            if np.shape(value) != np.shape(getattr(first, name)) or (value is None) != (
                getattr(first, name) is None
            ):
                raise InputError(
                    f"networks {alike[0]} and {number} have one size, but only one of them has "
                    f"{name}, or it differs in shape: compare them apart"
                )
        alike.append(number)

    def group(size: tuple[int, ...], numbers: list[int]) -> Group:
        def get(index: np.ndarray) -> Network:
            return stacked([networks[numbers[i]] for i in index])

        return Group(size[0], size[1], np.array(numbers, np.int32), get)

    return [group(size, numbers) for size, numbers in by_size.items()]
