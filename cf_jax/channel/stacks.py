"""A user's many networks: checked, grouped by size, and stacked."""

from typing import Any

import jax
import numpy as np

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_NETWORKS, check_count
from cf_jax.system import System


def stacks_by_size(system: System, networks: Any) -> list[tuple[np.ndarray, Network]]:
    """For each size in a list or a stack: the networks' numbers, and a stack of NumPy arrays."""
    if isinstance(networks, Network):
        stack = jax.device_get(networks)
        is_stack = stack.gain_db.ndim == 3
        networks = [_row(stack, i) for i in range(len(stack.gain_db))] if is_stack else [stack]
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
            if (value is None) != (getattr(first, name) is None):
                raise InputError(
                    f"networks {alike[0]} and {number} have one size, but only one of them has "
                    f"{name}: give it for both or for neither"
                )
        alike.append(number)
    return [
        (np.array(numbers, np.int32), jax.tree.map(_stack, *(networks[i] for i in numbers)))
        for numbers in by_size.values()
    ]


def _row(stack: Network, index: int) -> Network:
    return jax.tree.map(lambda leaf: leaf[index], stack)


def _stack(*leaves: Any) -> np.ndarray:
    return np.stack(leaves)
