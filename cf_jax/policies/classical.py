"""The classical policies: a rule for the pilots, a rule for the clusters, and any powers."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.cluster_rules import CLUSTER_RULES
from cf_jax.control.method import Decision, Method
from cf_jax.control.pilot_rules import PILOT_POWERS, PILOT_RULES
from cf_jax.control.power import choose_powers
from cf_jax.errors import InputError
from cf_jax.phy.allocation import at_full_power
from cf_jax.policies.policy import STATIC, Policy
from cf_jax.system import System

# Folded into a key, far from the numbers that the simulator folds in.
_PILOTS = 2**30 + 2**20


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Classical(Policy):
    """One of `CLUSTER_RULES`, after one of `PILOT_RULES` and one of `PILOT_POWERS`."""

    pilot_rule: str = field(default="greedy", metadata=STATIC)
    pilot_power: str = field(default="full", metadata=STATIC)

    @property
    def ignores_absent_ues(self) -> bool:
        return True

    @property
    def solves_powers(self) -> bool:
        return True

    def with_pilots(self, **rules: str | None) -> Self:
        rules = {name: rule for name, rule in rules.items() if rule is not None}
        for name, rule in rules.items():
            known = PILOT_RULES if name == "pilot_rule" else PILOT_POWERS
            if not isinstance(rule, str) or rule not in known:
                raise InputError(f"{name} must be one of {', '.join(known)}; got {rule!r}")
            if self.system.pilots == "ideal" and rule != getattr(Classical, name):
                raise InputError(f"{name}={rule} has an effect only with shared pilots, not ideal")
        return replace(self, **rules)

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        rules = self.name, self.pilot_rule, self.pilot_power
        return None, _classical(rules, key, self.system, network, self.method)


@partial(jax.jit, static_argnums=0)
def _classical(
    rules: tuple[str, str, str], key: PRNGKeyArray, system: System, network: Network, method: Method
) -> Decision:
    clusters, pilots, pilot_power = rules
    pilot = PILOT_RULES[pilots](jax.random.fold_in(key, _PILOTS), system, network)
    chosen = at_full_power(system, network, CLUSTER_RULES[clusters](system, network, pilot), pilot)
    chosen = replace(chosen, pilot_mw=PILOT_POWERS[pilot_power](system, network, pilot))
    return choose_powers(key, system, network, chosen, method)
