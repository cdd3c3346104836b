"""The classical policies: greedy pilots, a rule for the clusters, and any powers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import strongest_aps, strongest_on_each_pilot
from cf_jax.control.method import Decision, Method
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.power import powered
from cf_jax.phy.allocation import at_full_power
from cf_jax.policies.policy import Policy
from cf_jax.system import System


def _all_aps(gain: Array, *_: Any) -> Array:
    # An AP that hears nobody serves nobody. The others can null UEs for one that they miss.
    return (gain > 0).any(0, keepdims=True) & (gain > 0).any(1, keepdims=True)


# Each takes the gains, the pilots and tau_p.
CLUSTER_RULES: dict[str, Callable[[Array, Array, int], Array]] = {
    "all-aps": _all_aps,
    "dcc": lambda gain, *_: strongest_aps(gain, 8),
    "textbook-dcc": strongest_on_each_pilot,
    "small-cell": lambda gain, *_: strongest_aps(gain, 1),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Classical(Policy):
    """One of `CLUSTER_RULES`."""

    @property
    def solves_powers(self) -> bool:
        return True

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        return None, _classical(self.name, key, self.system, network, self.method)


@partial(jax.jit, static_argnums=0)
def _classical(
    name: str, key: PRNGKeyArray, system: System, network: Network, method: Method
) -> Decision:
    gain = gain_over_noise(system, network)
    pilot = greedy_pilots(gain, system.pilot_symbols)
    serves = CLUSTER_RULES[name](gain, pilot, system.pilot_symbols)
    return powered(key, system, network, at_full_power(system, network, serves, pilot), method)
