"""A shipped or trained model as a policy. Flax is imported only when its weights are loaded."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import present
from cf_jax.control.known_channels import are_known, for_known_channels
from cf_jax.control.method import Decision
from cf_jax.control.objectives import MAX_MIN
from cf_jax.errors import InputError, RangeWarning
from cf_jax.models import fit
from cf_jax.models.config import Config
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.allocation import Allocation
from cf_jax.policies.policy import STATIC, Policy
from cf_jax.system import System

# No path-loss model that is as steep as free space leaves a link at this distance.
_AWAY_M = 1e12


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Learned(Policy):
    """Without its `weights` it has its traits and checks, but cannot decide."""

    config: Config = field(metadata=STATIC)
    skeleton: Any = field(default=None, metadata=STATIC)
    weights: Any = None
    # Only for the shipped `edge` and its kin, since a user's own weights must keep their outputs.
    designs_known_channels: bool = field(default=False, kw_only=True, metadata=STATIC)

    @property
    def keeps_load_limit(self) -> bool:
        return self.config.family.keeps_load_limit

    @property
    def reads_positions(self) -> bool:
        return super().reads_positions or self.config.family.reads_positions

    @property
    def _moves_absent_away(self) -> bool:
        """An encoder would attend to them, however far off."""
        return self.config.family.reads_positions and not self.config.family.fixed_aps

    @property
    def ignores_absent_ues(self) -> bool:
        system = self.system
        steep = isinstance(system.path_loss, str) and system.path_loss_exponent >= 2
        moved_away = self._moves_absent_away and steep and not system.wrap_around
        return self.config.family.any_system or bool(moved_away)

    @property
    def balances_powers(self) -> bool:
        if not self.own_powers:
            return super().balances_powers
        family = self.config.family
        # A model of positions has learned its own margins, and a local one has no central stage.
        other = family.reads_positions or family.local or family.own
        return not other and self.config.objective == "max_min"

    def with_weights(self, folder: str | Path, module: Any) -> Self:
        """Ready to decide. `module` is the user's, if the weights were trained with one."""
        from cf_jax.models.learned import read_model

        skeleton, weights = read_model(folder, module)
        return replace(self, skeleton=skeleton, weights=weights)

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        own = _predict(self.skeleton, self.weights, self.system, network)
        self.check_values(network, own)
        return None, self.with_power(key, network, own)

    def with_power(self, key: PRNGKeyArray, network: Network, own: Allocation) -> Decision:
        if self.designs_known_channels:
            own = for_known_channels(self.system, network, own, MAX_MIN)
        return super().with_power(key, network, own)

    def without_absent(self, network: Network) -> Network:
        if not self._moves_absent_away or network.ue_xy_m is None:
            return network
        here = present(network.gain_db)[:, None]
        return replace(network, ue_xy_m=jnp.where(here, network.ue_xy_m, _AWAY_M))

    def check_system(self) -> None:
        super().check_system()
        objective = (
            self.method.objective.name if self.method.rule == "solver" else self.config.objective
        )
        fit.check_system(self.config, self.system, objective)
        if self.own_powers and self.feedback is None and self.method.objective.weights is not None:
            warnings.warn(
                f"{self.name} predicts its powers without reading weights; the solver follows them",
                RangeWarning,
                stacklevel=3,
            )

    def check_fit(self, network: Network) -> None:
        # With known channels and a slot for every UE, nothing is left for the model to get wrong.
        few = self.designs_known_channels and len(network.gain_db) <= self.system.pilot_symbols
        if not (few and are_known(self.system, network, MAX_MIN) is True):
            fit.check_fit(self.config, self.system, network)

    def check_steps(self, steps: Network) -> None:
        wraps = self._moves_absent_away and self.system.wrap_around
        blind = (wraps or self.config.family.fixed_aps) and not is_traced(steps)
        if blind and not present(np.asarray(steps.gain_db)).all():
            raise InputError(
                f"{self.name} reads positions alone, so{' with wrap_around' * wraps} it cannot "
                "tell that a UE is absent, as some are here; edge and edge-temporal can"
            )
        super().check_steps(steps)

    def check_values(self, networks: Network, allocations: Allocation) -> None:
        super().check_values(networks, allocations)
        if self.config.family.own:
            from cf_jax.models.own import check_values

            check_values(self.name, self.system, allocations)

    def report_unserved(self, count: int, ue: int, when: str) -> None:
        super().report_unserved(count, ue, when)
        if self.config.family.local:
            message = f"edge-local found no AP with room for {count} UEs{when}, such as UE {ue}"
            warnings.warn(f"{message} (counting from 0)", RangeWarning, stacklevel=5)


# Apart from the policy, so that one compiled model serves every power rule.
@partial(jax.jit, static_argnums=0)
def _predict(skeleton: Any, weights: Any, system: System, network: Network) -> Allocation:
    from cf_jax.models.store import proposal_of

    return proposal_of(skeleton, weights, system, network).allocation
