"""Every policy behind one signature, with its checks."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cf_jax.channel.network import Network, check_network
from cf_jax.control.classical import classical
from cf_jax.control.joint import joint
from cf_jax.control.method import (
    Decision,
    Method,
    check_decision,
    checked_method,
    warn_if_rule_ignores,
)
from cf_jax.control.outage import warn_of_outage
from cf_jax.control.power import powered
from cf_jax.control.problem import checked_weights
from cf_jax.errors import InputError, RangeWarning
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.models.card import Card, model_folder, read_card
from cf_jax.models.fit import check_fit, check_system
from cf_jax.names import CLASSICAL, TRACKS_ONLY
from cf_jax.numerics.tracing import is_traced
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation, at_full_power
from cf_jax.system import System

_STATIC = {"static": True}


@dataclass(frozen=True)
class _Kind:
    """Which policy: a classical one or `joint` by its name, or a model by its card."""

    name: str | None
    card: Card | None
    own_powers: bool

    @property
    def keeps_cap(self) -> bool:
        """Whether every UE gets an AP, and no AP more than tau_p UEs."""
        return self.name == "joint" if self.card is None else self.card.keeps_cap


# Hashed by identity, since `jax.jit` hashes its function and arrays have no hash.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LoadedPolicy:
    """A pure function `(key, network) -> Allocation`.

    It is also a pytree of the `System`'s numbers, the UEs' weights and a model's weights, so a
    sweep over them compiles once, even when the policy is an argument of a jitted function.
    """

    kind: _Kind = field(metadata=_STATIC)
    system: System
    method: Method
    model: Any

    def __call__(self, key: PRNGKeyArray, network: Network) -> Allocation:
        decision = self.decide(key, network)
        check_decision(self.system, decision)
        return decision.allocation

    def decide(self, key: PRNGKeyArray, network: Network) -> Decision:
        """The allocation, and whether its solvers converged, which under `jit` cannot warn."""
        self.check_fit(network)
        if self.model is None:
            decision = self._search(key, network)
        else:
            decision = self.with_power(key, network, self.model(network))
        refuse_nan(self.system, "combiner", decision.allocation)
        _check_served(self.kind, self.system, decision.allocation)
        return decision

    def check_fit(self, network: Network) -> None:
        """Refuse or warn before any work is done."""
        _check_fit(self.kind, self.system, self.method, network)

    def with_power(self, key: PRNGKeyArray, network: Network, own: Allocation) -> Decision:
        """A model's allocation, with the powers that were asked for."""
        if self.kind.own_powers:
            return Decision(own, jnp.asarray(np.True_))
        return _repowered(key, self.system, network, own, self.method)

    def _search(self, key: PRNGKeyArray, network: Network) -> Decision:
        if self.kind.name == "joint":
            return joint(key, self.system, network, self.method)
        return classical(self.kind.name, key, self.system, network, self.method)


@jax.jit
def _repowered(
    key: PRNGKeyArray, system: System, network: Network, own: Allocation, method: Method
) -> Decision:
    """A model's clusters and pilots with other powers. Only the solver keeps its receivers."""
    chosen = own if method.rule == "solver" else at_full_power(system, own.serves, own.pilot)
    return powered(key, system, network, chosen, method)


def load_policy(
    name_or_folder: str | Path,
    system: System,
    power: str | None = None,
    draws: int = SOLVER_DRAWS,
    objective: str = "max_min",
    weights: Float[Array, " ue"] | None = None,
    model: Any = None,
) -> LoadedPolicy:
    """A pure function `(key, network) -> Allocation` that works under `jit` and `vmap`.

    Its method `decide(key, network)` gives the allocation and whether the solvers converged.

    Args:
        name_or_folder: `all-aps`, `dcc`, `textbook-dcc`, `joint`, `cosformer`, `edge`,
            `edge-positions`, `edge-local`, or a folder that `train` wrote.
        system: The radio's parameters.
        power: `solver`, `equal`, `fractional` or `scalable`, in place of the policy's own powers.
            Clusters and pilots stay, and with `solver` so does `design_mw`.
        draws: How many channel draws a solver may use.
        objective: What the solver and `joint` maximise: `max_min`, `sum_se` or
            `proportional_fair`.
        weights: Each UE's weight in the objective.
        model: For a folder trained with your own Flax module, a module that is built alike.
    """
    _refuse_memory(name_or_folder)
    return load_any(name_or_folder, system, power, draws, objective, weights, model)


def load_any(
    name_or_folder: str | Path,
    system: System,
    power: str | None = None,
    draws: int = SOLVER_DRAWS,
    objective: str = "max_min",
    weights: Float[Array, " ue"] | None = None,
    model: Any = None,
) -> LoadedPolicy:
    """`load_policy`, but for models with a memory too."""
    kind, method = _chosen(name_or_folder, system, power, draws, objective, weights)
    if kind.card is None:
        if model is not None:
            raise InputError(f"model is for a folder trained with your own module, not {kind.name}")
        return LoadedPolicy(kind, system, method, None)
    # Flax is imported only when it is wanted.
    from cf_jax.models.learned import load_model

    return LoadedPolicy(kind, system, method, load_model(name_or_folder, system, model))


def check_policy(
    name_or_folder: str | Path,
    system: System,
    network: Network,
    allocation: Allocation | None = None,
    power: str | None = None,
    objective: str = "max_min",
    weights: Float[Array, " ue"] | None = None,
) -> None:
    """Refuse or warn as the policy would, without loading or running it.

    Under `jit` a policy sees only shapes, so call this first. With the `allocation` that came
    back, it also refuses one that had to leave UEs out.
    """
    _refuse_memory(name_or_folder)
    kind, method = _chosen(name_or_folder, system, power, SOLVER_DRAWS, objective, weights)
    _check_fit(kind, system, method, network)
    if allocation is not None:
        if np.shape(allocation.serves) != network.gain_db.shape:
            raise InputError(
                f"serves must have shape {network.gain_db.shape} here; "
                f"got {np.shape(allocation.serves)}"
            )
        refuse_nan(system, "combiner", allocation)
        _check_served(kind, system, allocation)


def _refuse_memory(name_or_folder: str | Path) -> None:
    named = name_or_folder in (*CLASSICAL, "joint", *TRACKS_ONLY)
    name = name_or_folder if named else read_card(name_or_folder).model
    if name in TRACKS_ONLY:
        raise InputError(
            f"{name} decides from the steps before, so it needs a track: use follow, load_follower "
            "or `cf-jax follow`. For one network, use edge"
        )


def _chosen(
    name_or_folder: str | Path,
    system: System,
    power: str | None,
    draws: int,
    objective: str,
    weights: Any,
) -> tuple[_Kind, Method]:
    """The checks that need no network."""
    method = checked_method("solver" if power is None else power, draws, objective, weights)
    # `joint`'s search follows the objective, whatever then sets the powers.
    if name_or_folder != "joint":
        warn_if_rule_ignores(method)
    if name_or_folder in (*CLASSICAL, "joint"):
        return _Kind(str(name_or_folder), None, own_powers=False), method
    card = read_card(model_folder(name_or_folder))
    check_system(card, system, objective if method.rule == "solver" else card.objective)
    if power is None and weights is not None:
        warnings.warn(
            f"{card.name} predicts its powers without reading weights; the solver follows them",
            RangeWarning,
            stacklevel=3,
        )
    return _Kind(None, card.unseeded, own_powers=power is None), method


def _check_fit(kind: _Kind, system: System, method: Method, network: Network) -> None:
    """Refuse or warn before any work is done."""
    check_network(system, network)
    (num_ues, num_aps), cap = network.gain_db.shape, system.pilot_symbols
    checked_weights(method.weights, num_ues)
    if kind.keeps_cap and num_ues > num_aps * cap:
        raise InputError(
            f"no feasible allocation: {num_aps} APs with {cap} pilots can serve at most "
            f"{num_aps * cap} UEs (L x tau_p), and the network has {num_ues}"
        )
    if kind.card is not None:
        check_fit(kind.card, system, network)
    if method.rule == "solver" and method.objective == "max_min":
        warn_of_outage(system, network, method.weights)


def _check_served(kind: _Kind, system: System, allocation: Allocation) -> None:
    """Refuse or warn if UEs had to be left out. Under `jit` they are empty rows."""
    is_local = kind.card is not None and kind.card.model == "edge-local"
    if not (kind.keeps_cap or is_local) or is_traced(allocation.serves):
        return
    left_out = np.flatnonzero(~np.asarray(allocation.serves).any(1))
    if not left_out.size:
        return
    which = f"such as UE {left_out[0]} (counting from 0)"
    if not is_local:
        raise InputError(
            f"no feasible allocation: too few APs hear some UEs to serve them with at most "
            f"{system.pilot_symbols} (tau_p) each; {left_out.size} would be left out, {which}"
        )
    message = f"edge-local found no AP with room for {left_out.size} UEs, {which}"
    warnings.warn(message, RangeWarning, stacklevel=4)
