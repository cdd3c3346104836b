"""A user's function `(key, network) -> Allocation` as a policy."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.method import Decision, Method
from cf_jax.errors import InputError
from cf_jax.evaluation.scoring import checked
from cf_jax.phy.allocation import Allocation
from cf_jax.policies.policy import STATIC, Policy
from cf_jax.system import System, part_name

_REQUIRED = "serves", "pilot", "uplink_mw", "downlink_mw"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Function(Policy):
    """It has no trait, and what it returns is checked."""

    function: Any
    is_data: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, function: Any, system: System, method: Method) -> Self:
        """`jit` may trace the numbers of a function that is a pytree of them."""
        kinds = numbers.Number, np.ndarray, np.generic, jax.Array
        is_data = all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(function))
        tree = function if is_data else Partial(function)
        return cls(part_name(function), system, method, tree, is_data)

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        try:
            own = self.function(key, network)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            if state is None:
                raise
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"the policy {self.name} failed under jit, where a track is followed: write it "
                f"with jax.numpy, in place of numpy and `if` ({reason})"
            ) from error
        if not isinstance(own, Allocation):
            raise InputError(f"expected an Allocation; got {type(own).__name__}")
        given = {name: jnp.asarray(value) for name, value in vars(own).items() if value is not None}
        if missing := [name for name in _REQUIRED if name not in given]:
            raise InputError(f"{missing[0]} is None")
        own = Allocation(**given)
        typed = checked(self.system, network, own)
        # A track's state and the power rules need the simulator's types. Elsewhere a cast would
        # hide bad values.
        if state is not None or not self.own_powers:
            own = replace(own, **{name: getattr(typed, name) for name in given})
        return None, self.with_power(key, network, own)

    def check_values(self, networks: Network, allocations: Allocation) -> None:
        both = jax.device_get((networks, allocations))
        for index in np.ndindex(networks.gain_db.shape[:-2]):
            checked(self.system, *jax.tree.map(lambda x, index=index: x[index], both))
