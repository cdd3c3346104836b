"""Every policy behind one signature, with its checks."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, SOLVER_DRAWS, check_count
from cf_jax.link.allocation import Allocation, Policy
from cf_jax.models.card import Card, check_fit, check_system, model_folder, read_card
from cf_jax.names import CLASSICAL, POWER_RULES
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System


@dataclass(frozen=True)
class Choice:
    """A policy that is named and checked but not yet loaded, which the command line can skip."""

    name: str
    system: System
    power: str | None
    draws: int
    folder: Path | None
    card: Card | None

    @property
    def keeps_cap(self) -> bool:
        """Whether every UE gets an AP, and no AP more than tau_p UEs."""
        return self.name == "joint" if self.card is None else self.card.recipe == "default"

    @property
    def uses_solver(self) -> bool:
        """Whether the powers are the solver's."""
        return self.power == "solver" or (self.power is None and self.card is None)

    def check_network(self, network: Network) -> None:
        """Refuse or warn before any work is done."""
        check_network(self.system, network)
        (num_ues, num_aps), cap = network.gain_db.shape, self.system.pilot_symbols
        if self.keeps_cap and num_ues > num_aps * cap:
            raise InputError(
                f"no feasible allocation: {num_aps} APs with {cap} pilots can serve at most "
                f"{num_aps * cap} UEs (L x tau_p), and the network has {num_ues}"
            )
        if self.card is not None:
            check_fit(self.card, self.system, network)

    def check_allocation(self, allocation: Allocation) -> None:
        """Refuse an allocation that had to leave UEs out. Under `jit` they are empty rows."""
        if self.keeps_cap and not is_traced(allocation.serves):
            left_out = np.flatnonzero(~np.asarray(allocation.serves).any(1))
            if left_out.size:
                raise InputError(
                    f"no feasible allocation: too few APs hear some UEs to serve them with at most "
                    f"{self.system.pilot_symbols} (tau_p) each; {left_out.size} would be left "
                    f"out, such as UE {left_out[0]} (counting from 0)"
                )

    def load(self) -> Policy:
        """The policy without its checks. Each kind is imported only when it is wanted."""
        if self.card is not None and self.folder is not None:
            from cf_jax.models.learned import Learned
            from cf_jax.models.store import read_weights

            weights = jax.device_put(read_weights(self.folder, self.card))
            return Learned(self.card.unseeded, self.system, self.power, self.draws, weights)
        if self.name == "joint":
            from cf_jax.control.joint import joint

            return partial(joint, self.system, self.power or "solver", self.draws)
        from cf_jax.control.classical import classical

        return partial(classical, self.name, self.system, self.power or "solver", self.draws)


def choose(name_or_folder: str | Path, system: System, power: str | None, draws: int) -> Choice:
    """Check `load_policy`'s arguments."""
    if power is not None and power not in POWER_RULES:
        raise InputError(f"power must be one of {', '.join(POWER_RULES)}; got {power!r}")
    check_count("draws", draws, MAX_DRAWS)
    folder = card = None
    if name_or_folder not in (*CLASSICAL, "joint"):
        folder = model_folder(name_or_folder)
        card = read_card(folder)
        check_system(card, system)
    return Choice(str(name_or_folder), system, power, int(draws), folder, card)


def load_policy(
    name_or_folder: str | Path, system: System, power: str | None = None, draws: int = SOLVER_DRAWS
) -> Policy:
    """A pure function `(key, network) -> Allocation` that works under `jit` and `vmap`.

    Args:
        name_or_folder: `all-aps`, `dcc`, `textbook-dcc`, `joint`, `cosformer`, `edge`,
            `edge-positions`, or a folder that `train` wrote.
        system: The radio's parameters.
        power: `solver`, `equal` or `fractional`, in place of the policy's own powers. Clusters and
            pilots stay, and with `solver` so does `design_mw`.
        draws: How many channel draws a solver may use.
    """
    choice = choose(name_or_folder, system, power, draws)
    decide = choice.load()

    def policy(key: PRNGKeyArray, network: Network) -> Allocation:
        choice.check_network(network)
        allocation = decide(key, network)
        choice.check_allocation(allocation)
        return allocation

    return policy
