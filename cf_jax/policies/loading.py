"""From a name or a folder to a `Policy`. Nowhere else is a policy's name read."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from cf_jax.channel.network import Network
from cf_jax.control.cluster_rules import CLUSTER_RULES
from cf_jax.control.energy import Energy
from cf_jax.control.method import Method, checked_method
from cf_jax.errors import InputError
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.models.config import model_folder, read_card
from cf_jax.phy.allocation import Allocation
from cf_jax.policies.classical import Classical
from cf_jax.policies.function import Function
from cf_jax.policies.joint import Joint
from cf_jax.policies.knowledge import checked_knowledge
from cf_jax.policies.learned import Learned
from cf_jax.policies.online import Hysteresis, Temporal
from cf_jax.policies.policy import Policy
from cf_jax.system import System

Source = str | PathLike[str] | Callable[..., Any]
_WITHOUT_WEIGHTS = dict.fromkeys(CLUSTER_RULES, Classical) | {"joint": Joint}


def load_policy(
    name_or_folder: Source,
    system: System,
    power: str | None = None,
    draws: int = SOLVER_DRAWS,
    objective: str | Energy = "max_min",
    weights: Float[Array, " ue"] | None = None,
    model: Any = None,
    *,
    site: Any = None,
    position_error_m: float | None = None,
    hedge: bool = True,
    rounds: int | None = None,
    report_error_db: float | None = None,
    serve_no_path: bool = False,
    pilot_rule: str | None = None,
    pilot_power: str | None = None,
) -> Policy:
    """A pure function `(key, network) -> Allocation` that works under `jit` and `vmap`.

    Args:
        name_or_folder: `all-aps`, `dcc`, `textbook-dcc`, `small-cell`, `joint`, `cosformer`,
            `edge`, `edge-positions`, `edge-local`, a folder that `train` wrote, or your own
            function `(key, network) -> Allocation`.
        system: The radio's parameters.
        power: `solver`, `equal`, `fractional` or `scalable`, in place of the policy's own powers.
            Clusters and pilots stay, and with `solver` so does `design_mw`. `feedback` corrects the
            policy's own powers from simulated reports of the SINRs on the true network.
        draws: How many channel realisations a solver may use.
        objective: What the solver and `joint` maximise: `max_min`, `sum_se`, `proportional_fair`,
            `energy_efficiency`, or an `energy_objective` with demands.
        weights: Each UE's weight in the objective.
        model: For a folder trained with your own Flax module, a module that is built alike.
        site: A `Site`. The policy then reads only the UEs' positions, and takes its gains from the
            map.
        position_error_m: On a site, the standard deviation of each coordinate's error.
        hedge: On a site, whether max-min powers leave margins for that error and for the map's.
        rounds: For `feedback`, how many times the UEs report; `None` is 4.
        report_error_db: For `feedback`, a report's standard deviation; `None` is 0.5.
        serve_no_path: In centralised operation, let an AP serve a UE to which it has no path
            (`-inf`), since it hears the UE's interferers and helps to cancel them.
        pilot_rule: For a classical policy: `greedy` (the default), `random`, `random_even`,
            `ngo_greedy` or `least_contamination`, as in `cf.pilots`.
        pilot_power: For a classical policy: `full` (the default) or `min_max_error`.

    Returns:
        The policy. `policy.decide(key, network)` also says whether its solvers converged, and
        `policy.init` and `policy.step` take it along a track, as `load_follower` describes.

    Example:
        >>> import cf_jax as cf
        >>> cf.load_policy("joint", cf.System()).keeps_load_limit
        True
    """
    policy = resolve(
        name_or_folder,
        system,
        power,
        draws,
        objective,
        weights,
        site=site,
        position_error_m=position_error_m,
        hedge=hedge,
        rounds=rounds,
        report_error_db=report_error_db,
        serve_no_path=serve_no_path,
        pilot_rule=pilot_rule,
        pilot_power=pilot_power,
    )
    policy.refuse_without_track()
    policy.check_system()
    return with_weights(policy, name_or_folder, model)


def check_policy(
    name_or_folder: str | Path,
    system: System,
    network: Network,
    allocation: Allocation | None = None,
    power: str | None = None,
    objective: str | Energy = "max_min",
    weights: Float[Array, " ue"] | None = None,
) -> None:
    """Refuse or warn as the policy would, without loading or running it.

    Under `jit` a policy sees only shapes, so call this first.

    Args:
        name_or_folder: As for `load_policy`.
        system: The radio's parameters.
        network: The network that the policy is to decide for.
        allocation: What came back. One that had to leave UEs out is refused.
        power: As for `load_policy`.
        objective: Likewise.
        weights: Likewise.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=1)
        >>> cf.check_policy("joint", system, cf.make_network(system, gain_db=[[-90], [-95]]))
        Traceback (most recent call last):
        cf_jax.errors.InputError: no feasible allocation: 1 APs with 1 pilots can serve at most ...
    """
    policy = resolve(name_or_folder, system, power, SOLVER_DRAWS, objective, weights)
    policy.refuse_without_track()
    policy.check_system()
    policy.check_network(network)
    policy.check_outage(network)
    if allocation is not None:
        if np.shape(allocation.serves) != network.gain_db.shape:
            raise InputError(
                f"serves must have shape {network.gain_db.shape} here; "
                f"got {np.shape(allocation.serves)}"
            )
        policy.check_allocation(network, allocation)


def resolve(
    source: Source,
    system: System,
    power: str | None = None,
    draws: int = SOLVER_DRAWS,
    objective: str | Energy = "max_min",
    weights: Any = None,
    *,
    site: Any = None,
    position_error_m: Any = None,
    hedge: bool = True,
    rounds: Any = None,
    report_error_db: Any = None,
    serve_no_path: bool = False,
    pilot_rule: str | None = None,
    pilot_power: str | None = None,
) -> Policy:
    """The policy with its traits and checks, at once: a model's weights are not read."""
    rule = "solver" if power is None else power
    method = checked_method(rule, draws, objective, weights, None, rounds, report_error_db)
    method.objective.check(system)
    feedback = method if rule == "feedback" else None
    if feedback is not None:
        method = checked_method("solver", draws, objective, weights)
    return replace(
        _policy(source, system, method).with_pilots(pilot_rule=pilot_rule, pilot_power=pilot_power),
        own_powers=power is None or feedback is not None,
        knowledge=checked_knowledge(system, site, position_error_m, hedge, serve_no_path),
        feedback=feedback,
    )


def _policy(source: Source, system: System, method: Method) -> Policy:
    if callable(source):
        return Function.of(source, system, method)
    if not isinstance(source, str | PathLike):
        raise InputError(
            "a policy is a name, a folder or a function (key, network) -> Allocation; got "
            f"{type(source).__name__}"
        )
    if isinstance(source, str) and source in _WITHOUT_WEIGHTS:
        return _WITHOUT_WEIGHTS[source](source, system, method)
    config = read_card(weights_folder(source)).unseeded
    if source == "hysteresis":
        return Hysteresis("hysteresis", system, method, config, designs_known_channels=True)
    kind = Temporal if config.family.needs_track else Learned
    shipped = source in ("edge", "edge-temporal")
    return kind(config.name, system, method, config, designs_known_channels=shipped)


def weights_folder(name_or_folder: Any) -> Path:
    """Where a learned policy's config and weights are."""
    return model_folder("edge" if name_or_folder == "hysteresis" else name_or_folder)


def with_weights(policy: Policy, name_or_folder: Source, model: Any = None) -> Policy:
    """What `resolve` made of `name_or_folder`, ready to decide."""
    if isinstance(policy, Learned):
        return policy.with_weights(weights_folder(name_or_folder), model)
    if model is not None:
        raise InputError(f"model is for a folder trained with your own module, not {policy.name}")
    return policy
