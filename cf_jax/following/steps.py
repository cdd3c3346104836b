"""Policies that take one step at a time, with their memory in the caller's hands."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, check_network, only_ues
from cf_jax.channel.tracks import check_values, present
from cf_jax.control.hysteresis import InUse, nothing_in_use
from cf_jax.control.method import Decision, check_decision
from cf_jax.errors import InputError, RangeWarning
from cf_jax.evaluation.scoring import checked
from cf_jax.models.fit import check_fit
from cf_jax.names import ENCODERS
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.allocation import Allocation
from cf_jax.policies import LoadedPolicy
from cf_jax.system import System

# No law leaves a link at this distance.
_AWAY_M = 1e8


class State(NamedTuple):
    """All that a policy keeps from one step to the next. Its size is fixed."""

    in_use: InUse
    memory: Any = None


# Hashed by identity, since `jax.jit` hashes its function and arrays have no hash.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Follower:
    """A policy that decides afresh at each step, and the base of those that remember."""

    system: System
    policy: Any

    def start(self, network: Network) -> State:
        """The state before the first step, for networks of this size."""
        check_network(self.system, network)
        return State(nothing_in_use(*network.gain_db.shape), self.blank_memory(network))

    def step(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[State, Allocation]:
        """The next state, and this step's allocation."""
        check_network(self.system, network)
        check_values(network)
        blank = jax.eval_shape(self.start, network)
        if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, blank):
            raise InputError(
                f"the state is not from this policy's start or step for gains of shape "
                f"{network.gain_db.shape}. Every step has the same UEs: an absent one is -inf"
            )
        return self.checked_run(_one_step, key, state, network)

    def blank_memory(self, network: Network) -> Any:
        return None

    def decide(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[Any, Decision]:
        """The new memory, and the decision."""
        if not isinstance(self.policy, LoadedPolicy):
            return None, Decision(_called(self, key, network), jnp.bool_(True))
        if self._reads == "edge-positions" and network.ue_xy_m is not None:
            here = present(network.gain_db)[:, None]
            network = replace(network, ue_xy_m=jnp.where(here, network.ue_xy_m, _AWAY_M))
        return None, self.policy.decide(key, network)

    def advance(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[State, Decision]:
        """`step` with no checks, for use inside a program."""
        # `checked_run` has warned already.
        with warnings.catch_warnings(action="ignore", category=RangeWarning):
            memory, (allocation, converged) = self.decide(key, state, network)
        here = present(network.gain_db)
        allocation = _without_absent(allocation, here)
        in_use = InUse(allocation.serves, allocation.pilot, here)
        return State(in_use, memory), Decision(allocation, converged)

    def checked_run(
        self, run: Any, key: PRNGKeyArray, state: State, networks: Network
    ) -> tuple[State, Allocation]:
        """`run` on one network or a stack, between the checks that `jit` would hide."""
        self._check_fit(networks)
        state, decision = run(self, key, state, networks)
        check_decision(self.system, decision)
        keeps_cap = isinstance(self.policy, LoadedPolicy) and self.policy.kind.keeps_cap
        if keeps_cap and not is_traced(decision, networks):
            served = np.asarray(decision.allocation.serves).any(-1)
            for *step, ue in np.argwhere(present(np.asarray(networks.gain_db)) & ~served)[:1]:
                raise InputError(
                    f"no feasible allocation{''.join(f' at step {t}' for t in step)}: too few APs "
                    f"hear some UEs to serve them with at most {self.system.pilot_symbols} (tau_p) "
                    f"each; UE {ue} (counting from 0) would be left out"
                )
        return state, decision.allocation

    @property
    def _reads(self) -> str | None:
        card = self.policy.kind.card if isinstance(self.policy, LoadedPolicy) else None
        return card and card.model

    def _check_fit(self, networks: Network) -> None:
        if self._reads is None:
            return
        one, stacked = networks, networks.gain_db.ndim == 3
        if is_traced(networks):
            one = jax.tree.map(lambda x: x[0], networks) if stacked else networks
            return check_fit(self.policy.kind.card, self.system, one)
        one, here = jax.device_get(networks), present(np.asarray(networks.gain_db))
        blind = self._reads == "edge-positions" and self.system.wrap_around
        if not here.all() and (self._reads in ENCODERS or blind):
            raise InputError(
                f"{self._reads} reads positions alone, so{' with wrap_around' * blind} it cannot "
                "tell that a UE is absent, as some are here; edge and edge-temporal can"
            )
        if stacked:
            one, here = jax.tree.map(lambda x: x[here.sum(1).argmax()], (one, here))
        if here.any():
            check_fit(self.policy.kind.card, self.system, only_ues(one, np.flatnonzero(here)))


@jax.jit
def _one_step(
    follower: Follower, key: PRNGKeyArray, state: State, network: Network
) -> tuple[State, Decision]:
    return follower.advance(key, state, network)


@jax.jit
def all_steps(
    follower: Follower, key: PRNGKeyArray, state: State, track: Network
) -> tuple[State, Decision]:
    """Each step of `track` in turn."""

    def step(state: State, now: tuple[Array, Network]) -> tuple[State, Decision]:
        return follower.advance(jax.random.fold_in(key, now[0]), state, now[1])

    state, decisions = lax.scan(step, state, (jnp.arange(len(track.gain_db)), track))
    return state, decisions._replace(converged=decisions.converged.all())


def _called(follower: Follower, key: PRNGKeyArray, network: Network) -> Allocation:
    """A user's function, whose allocation is given the simulator's types."""
    try:
        own = follower.policy(key, network)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            "the policy failed under jit, where a track is followed: write it with jax.numpy, in "
            f"place of numpy and `if` ({reason})"
        ) from error
    typed = checked(follower.system, network, own)
    return replace(typed, design_mw=None) if own.design_mw is None else typed


def _without_absent(allocation: Allocation, here: Array) -> Allocation:
    """An absent UE has no AP and no power, whatever the policy made of it."""
    names = "serves", "uplink_mw", "downlink_mw", "downlink_share"
    arrays = {name: getattr(allocation, name) for name in names}
    cleared = jax.tree.map(
        lambda x: jnp.where(here.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x)), arrays
    )
    return replace(allocation, **cleared)
