"""The type of every policy: called on one network, or taken a step at a time along a track."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, check_network, only_ues
from cf_jax.channel.tracks import check_values, present
from cf_jax.control.hysteresis import InUse, nothing_in_use
from cf_jax.control.method import Decision, Method, check_decision, warn_if_rule_ignores
from cf_jax.control.outage import warn_of_outage
from cf_jax.control.power import choose_powers
from cf_jax.control.problem import checked_weights
from cf_jax.errors import InputError
from cf_jax.names import CLASSICAL
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.distributed import check_pairs
from cf_jax.policies.knowledge import Knowledge
from cf_jax.system import System

STATIC = {"static": True}


class State(NamedTuple):
    """All that a policy keeps from one step to the next. Its size is fixed."""

    in_use: InUse
    memory: Any = None


# Hashed by identity, since `jax.jit` hashes its function and arrays have no hash.
@dataclass(frozen=True, eq=False)
class Policy:
    """A pure function `(key, network) -> Allocation`, with `init` and `step` for tracks.

    It is a pytree of the `System`'s numbers, the UEs' weights and a model's weights, so a sweep
    over them compiles once, even when the policy is an argument of a jitted function. A subclass
    defines `choose`, and the traits and checks in which it differs. `method` sets the powers,
    unless the policy has powers of its own and `own_powers` keeps them. `feedback` follows either.
    """

    name: str = field(metadata=STATIC)
    system: System
    method: Method
    _: KW_ONLY
    own_powers: bool = field(default=True, metadata=STATIC)
    knowledge: Knowledge = field(default_factory=Knowledge)
    feedback: Method | None = None

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def keeps_load_limit(self) -> bool:
        """Whether every UE gets an AP, and no AP more than tau_p UEs."""
        return False

    @property
    def reads_positions(self) -> bool:
        """Whether it decides from positions alone."""
        return self.knowledge.site is not None

    @property
    def needs_track(self) -> bool:
        """Whether it decides from the steps before."""
        return False

    @property
    def solves_powers(self) -> bool:
        """Whether its own powers are the solver's."""
        return False

    @property
    def ignores_absent_ues(self) -> bool:
        """Whether absent UEs after the last one change no other UE's allocation."""
        return False

    @property
    def uses_solver(self) -> bool:
        """Whether the solver sets the powers that `choose` returns."""
        return self.method.rule == "solver" and (self.solves_powers or not self.own_powers)

    @property
    def balances_powers(self) -> bool:
        """Whether its powers are max-min for the gains that it sees."""
        return self.uses_solver and self.method.objective.equalises

    def choose(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        """The new memory and the decision, with no checks. Off a track, `state` is `None`."""
        raise NotImplementedError

    def init_memory(self, network: Network) -> Any:
        """What `choose` remembers before the first step."""
        return None

    def on_site(self, site: Any, position_error_m: Any) -> Self:
        """On this site, unless it has one already. If it then reads positions, they are given this
        error, which it is told."""
        known = self.knowledge
        policy = replace(self, knowledge=replace(known, site=known.site or site))
        if position_error_m is None or not policy.reads_positions:
            return policy
        error_m = check_array("position_error_m", position_error_m, (), "float32", 1e6)
        stated_m = error_m if known.position_error_m is None else known.position_error_m
        known = replace(policy.knowledge, position_error_m=stated_m, simulated_error_m=error_m)
        return replace(self, knowledge=known)

    def with_pilots(self, **rules: str | None) -> Self:
        """With this `pilot_rule` and `pilot_power`. `None` keeps the policy's own."""
        if asked := [name for name, rule in rules.items() if rule is not None]:
            raise InputError(
                f"{self.name} chooses its own pilots, along with its clusters and powers: "
                f"{asked[0]} is for {', '.join(CLASSICAL)}"
            )
        return self

    def with_power(self, key: PRNGKeyArray, network: Network, own: Allocation) -> Decision:
        """The policy's own allocation, with the powers that were asked for."""
        if self.own_powers:
            return Decision(own, jnp.asarray(np.True_))
        return replace_power(key, self.system, network, own, self.method)

    def run(self, key: PRNGKeyArray, state: Any, network: Network) -> tuple[Any, Decision]:
        """`choose` on what the policy knows, and then the feedback from the true network."""
        seen = self.knowledge.seen(key, self.system, network)
        memory, (allocation, converged) = self.choose(key, state, seen)
        if self.balances_powers:
            allocation = self.knowledge.hedged(self.system, seen, allocation)
        if self.feedback is not None:
            given = self.system, network, allocation, self.feedback
            allocation = replace_power(key, *given).allocation
        return memory, Decision(allocation, converged)

    def __call__(self, key: PRNGKeyArray, network: Network) -> Allocation:
        decision = self.decide(key, network)
        check_decision(self.system, decision)
        return decision.allocation

    def decide(self, key: PRNGKeyArray, network: Network) -> Decision:
        """The allocation, and whether its solvers converged, which under `jit` cannot warn."""
        self.check_network(network)
        self.check_outage(network)
        decision = self.run(key, None, network)[1]
        self.check_allocation(network, decision.allocation)
        return decision

    def init(self, network: Network) -> State:
        """The state before the first step, for networks of this size."""
        check_network(self.system, network)
        return State(nothing_in_use(*network.gain_db.shape), self.init_memory(network))

    start = init

    def step(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[State, Allocation]:
        """The next state, and this step's allocation. A UE with no link at all is absent."""
        blank = jax.eval_shape(self.init, network)
        check_values(network)
        if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, blank):
            raise InputError(
                f"the state is not from this policy's start or step for gains of shape "
                f"{network.gain_db.shape}. Every step has the same UEs: an absent one is -inf"
            )
        self.check_steps(network)
        state, decision = advance(self, key, state, network)
        self.check_allocation(network, decision.allocation)
        check_decision(self.system, decision)
        return state, decision.allocation

    def without_absent(self, network: Network) -> Network:
        """The network as `choose` must see it, if absent UEs are to change nothing."""
        return network

    def check_system(self) -> None:
        """The refusals and warnings that need no network."""
        warn_if_rule_ignores(self.method)

    def check_fit(self, network: Network) -> None:
        """Refuse a network that the policy cannot read, and warn of one that it does not suit."""

    def check_network(self, network: Network) -> None:
        """Refuse or warn before any work is done on one network."""
        self.refuse_without_track()
        check_network(self.system, network)
        checked_weights(self.method.objective.weights, len(network.gain_db))
        self._check_size(*network.gain_db.shape)
        self.knowledge.check(network)
        self.check_fit(network)

    def check_outage(self, network: Network) -> None:
        """Warn of UEs in outage, if they would hold the solver's other UEs back."""
        if self.method.rule == "solver" and self.method.objective.equalises:
            warn_of_outage(
                self.system, self.knowledge.mapped(network), self.method.objective.weights
            )

    def check_steps(self, steps: Network) -> None:
        """`check_network` for a step or a track, by the UEs that are present when most are."""
        num_ues, num_aps = steps.gain_db.shape[-2:]
        checked_weights(self.method.objective.weights, num_ues)
        self.knowledge.check(steps)
        if steps.gain_db.ndim == 3:
            crowd = 0 if is_traced(steps) else present(np.asarray(steps.gain_db)).sum(1).argmax()
            steps = jax.tree.map(lambda x: x[crowd], steps)
        if is_traced(steps):
            return self.check_fit(steps)
        steps = jax.device_get(steps)
        if (ues := np.flatnonzero(present(steps.gain_db))).size:
            self._check_size(len(ues), num_aps)
            self.check_fit(only_ues(steps, ues))

    def check_values(self, networks: Network, allocations: Allocation) -> None:
        """Name a user's function that gave bad values, for one network or a stack."""
        refuse_nan(self.system, "combiner", allocations)

    def check_allocation(self, networks: Network, allocations: Allocation) -> None:
        """`check_values`, and refuse to leave UEs out. Under `jit` they are empty rows."""
        if is_traced(networks, allocations):
            return
        self.check_values(networks, allocations)
        serves = np.asarray(allocations.serves)
        if self.knowledge.serve_no_path:
            serves = serves & (np.asarray(networks.gain_db) > -np.inf)
        served = serves.any(-1)
        if len(unserved := np.argwhere(present(np.asarray(networks.gain_db)) & ~served)):
            *step, ue = unserved[0]
            count = np.count_nonzero(unserved[:, 0] == step[0]) if step else len(unserved)
            self.report_unserved(int(count), ue, "".join(f" at step {t}" for t in step))

    def report_unserved(self, count: int, ue: int, when: str) -> None:
        """Refuse, if the policy promises every UE an AP."""
        if self.keeps_load_limit:
            raise InputError(
                f"no feasible allocation{when}: too few APs hear some UEs to serve them with at "
                f"most {self.system.pilot_symbols} (tau_p) each; {count} would be left out, such "
                f"as UE {ue} (counting from 0)"
            )

    def refuse_without_track(self) -> None:
        """Refuse to decide for one network alone, if the policy needs the steps before."""
        if self.needs_track:
            raise InputError(
                f"{self.name} decides from the steps before, so it needs a track: use follow, "
                "load_follower or `cf-jax follow`. For one network, use edge"
            )

    def _check_size(self, num_ues: int, num_aps: int) -> None:
        if self.uses_solver:
            check_solvable(self.system, num_ues, num_aps)
        slots = num_aps * self.system.pilot_symbols
        if self.keeps_load_limit and num_ues > slots:
            raise InputError(
                f"no feasible allocation: {num_aps} APs with {self.system.pilot_symbols} pilots "
                f"can serve at most {slots} UEs (L x tau_p), and the network has {num_ues}"
            )


def check_solvable(system: System, num_ues: int, num_aps: int) -> None:
    """Refuse a size that the solver would, once it was reached."""
    if system.operation == "distributed":
        check_pairs(num_ues, num_aps)


@jax.jit
def advance(
    policy: Policy, key: PRNGKeyArray, state: State, network: Network
) -> tuple[State, Decision]:
    """`Policy.step` with no checks. An absent UE gets no AP and no power."""
    memory, (allocation, converged) = policy.run(key, state, policy.without_absent(network))
    here = present(network.gain_db)

    def cleared(name: str) -> Array | None:
        if (array := getattr(allocation, name)) is None:
            return None
        return jnp.where(here.reshape(-1, *[1] * (array.ndim - 1)), array, jnp.zeros_like(array))

    names = "serves", "uplink_mw", "downlink_mw", "downlink_share"
    allocation = replace(allocation, **{name: cleared(name) for name in names})
    in_use = InUse(allocation.serves, allocation.pilot, here)
    return State(in_use, memory), Decision(allocation, converged)


@jax.jit
def replace_power(
    key: PRNGKeyArray, system: System, network: Network, own: Allocation, method: Method
) -> Decision:
    """The same clusters and pilots with other powers. A fixed rule does not keep the combiners."""
    own = own if method.rule in ("solver", "feedback") else without_design(own)
    return choose_powers(key, system, network, own, method)


def without_design(allocation: Allocation) -> Allocation:
    """With combiners and precoders for full power, and the usual split of the downlink."""
    designs = "design_mw", "downlink_share", "downlink_design_mw", "downlink_design_noise"
    return replace(allocation, **dict.fromkeys(designs))
