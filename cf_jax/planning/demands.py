"""`meet_demands`, and the `Plan` that it and `plan` return."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.errors import InputError, RangeWarning
from cf_jax.evaluation.costs import USUAL_MODEL, PowerModel, antennas_of, check_model, efficiency
from cf_jax.evaluation.scoring import checked
from cf_jax.limits import MAX_DRAWS, MAX_UES, SCORE_DRAWS, check_count
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.planning.admission import Outcome, meet_most, prelogs
from cf_jax.planning.curve import Curve
from cf_jax.planning.inputs import checked_demands, listed, setups_of, ue_labels
from cf_jax.planning.receivers import Nats
from cf_jax.planning.subsets import (
    On,
    Problem,
    at_full_shape,
    first_allocation,
    with_aps,
)
from cf_jax.system import System

# Fewer leave the standard errors, and so the margins, to chance.
LEAST_DRAWS = 256


@dataclass(frozen=True)
class Plan:
    """The APs that are on, and the least powers that meet the demands on them.

    With many setups, the fields from `allocation` to `consumed_w` have a leading axis of setups.

    Attributes:
        on: `[L]`, true for each AP that is on.
        allocation: For all `[K, L]` links. An AP that is off serves nobody.
        met: `[K]`, true for a UE that gets both its demands. The others get no power.
        factor: All the demands times this could be met, with the usual margin: on the plan's APs,
            or if no set of APs meets them, on all the candidates.
        result: What `evaluate` made of the allocation, on draws that did not set its powers.
        uplink_mbps: `[K]`, the rates in `result`, like `downlink_mbps`.
        uplink_demand_mbps: `[K]`, what was asked for, like `downlink_demand_mbps`.
        consumed_w: `[L]`, as `energy_efficiency` gives it.
        fixed_on: `[L]`, true for each AP that had to be on.
        cost: `[L]`, as it was given, or `None`.
        curve: The share of the demands that fewer APs would meet, if it was asked for.
    """

    on: On
    allocation: Allocation
    met: Bool[np.ndarray, "*setup ue"]
    factor: Float[np.ndarray, "*setup"]
    result: Result
    uplink_mbps: Float[np.ndarray, "*setup ue"]
    downlink_mbps: Float[np.ndarray, "*setup ue"]
    uplink_demand_mbps: Float[np.ndarray, "*setup ue"]
    downlink_demand_mbps: Float[np.ndarray, "*setup ue"]
    consumed_w: Float[np.ndarray, "*setup ap"]
    fixed_on: On
    cost: Float[np.ndarray, " ap"] | None = None
    curve: Curve | None = None


@dataclass(frozen=True)
class Request:
    """What `meet_demands` and `plan` share of their arguments, checked."""

    setups: list[Problem]
    many: bool
    mbps: Float[np.ndarray, "setup 2 ue"]
    labels: list[str]
    model: PowerModel

    @property
    def nats(self) -> list[Nats]:
        system = self.setups[0].system
        return list(self.mbps * 1e6 / system.bandwidth_hz / prelogs(system).clip(1e-30)[None])


def checked_request(
    key: PRNGKeyArray,
    system: System,
    network: Any,
    demands: Sequence[Any],
    ues_per_ap: int | None,
    model: PowerModel,
    draws: int,
    ue: Sequence[str] | None,
) -> Request:
    networks, many = setups_of(system, network)
    num_ues, num_aps = networks[0].gain_db.shape
    labels = ue_labels(ue, num_ues)
    mbps = checked_demands(system, demands, len(networks), labels)
    check_model(system, model)
    check_count("draws", draws, MAX_DRAWS, LEAST_DRAWS)
    if ues_per_ap is not None:
        check_count("ues_per_ap", ues_per_ap, MAX_UES)
    # Apart from the keys that a user is likely to make from this one.
    keys = jax.random.split(jax.random.fold_in(key, 0x706C616E), len(networks))
    setups = [
        Problem(k, system, x, np.arange(num_aps)) for k, x in zip(keys, networks, strict=True)
    ]
    return Request(setups, many, mbps, labels, model)


def meet_demands(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    uplink_mbps: Any = 0,
    downlink_mbps: Any = 0,
    allocation: Allocation | None = None,
    *,
    ues_per_ap: int | None = None,
    model: PowerModel = USUAL_MODEL,
    draws: int = SCORE_DRAWS,
    ue: Sequence[str] | None = None,
) -> Plan:
    """The least powers that give each UE its rates, with the receivers and the split made for them.

    If not all demands can be met, a `RangeWarning` names the UEs dropped to meet the rest.

    Args:
        key: Fixes the channel realisations.
        system: The radio's parameters. A rate is `bandwidth_hz` times the SE.
        network: One network.
        uplink_mbps: The uplink demand: one number, or one for each UE.
        downlink_mbps: The same for the downlink.
        allocation: Its clusters, pilots and pilot powers stay. By default every AP serves every UE.
        ues_per_ap: Without an `allocation`, the most UEs that an AP may serve.
        model: What an AP consumes, for `consumed_w`.
        draws: Channel realisations for each check. The powers aim five of their standard errors
            above each demand.
        ue: The UEs' names, for messages. By default they count from 0.

    Returns:
        A `Plan`, whose APs are those that serve.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(operation="distributed", combiner="mr")
        >>> network = cf.make_network(system, gain_db=[[-90, -110], [-105, -95]])
        >>> found = cf.meet_demands(jax.random.key(0), system, network, downlink_mbps=[5, 10])
        >>> found.met.tolist(), found.downlink_mbps.round().tolist()
        ([True, True], [5.0, 10.0])
    """
    demands = uplink_mbps, downlink_mbps
    request = checked_request(key, system, network, demands, ues_per_ap, model, draws, ue)
    if request.many:
        raise InputError("meet_demands takes one network; plan takes many")
    (problem,), on = request.setups, np.ones(len(request.setups[0].aps), bool)
    if allocation is None:
        start = with_aps(problem, on, len(on), ues_per_ap)[1]
    elif ues_per_ap is not None:
        raise InputError("ues_per_ap has no effect with an allocation, whose clusters are kept")
    else:
        given = jax.device_get(checked(system, problem.network, allocation))
        start = first_allocation(problem, given.serves, given.pilot, given.pilot_mw)
    outcome, admitted = meet_most(problem, start, request.nats[0], draws)
    found = plan_of(request, np.asarray(start.serves.any(0)), [problem], [outcome], admitted[None])
    warn_if_unmet(request, found, 1, "on these clusters" if allocation else "with every AP on")
    return found


def plan_of(
    request: Request,
    on: On,
    problems: Sequence[Problem],
    outcomes: Sequence[Outcome],
    met: Bool[np.ndarray, "setup ue"],
) -> Plan:
    """Each setup's outcome as a plan for all the candidates."""
    system, each = request.setups[0].system, []
    for index, (problem, outcome) in enumerate(zip(problems, outcomes, strict=True)):
        allocation, result = at_full_shape(
            problem, len(on), outcome.design.allocation, outcome.result
        )
        antennas = antennas_of(system, request.setups[index].network)
        sent = result.downlink_se, result.ap_power_mw
        consumed_w = efficiency(
            system, request.model, antennas, allocation.serves, *sent
        ).consumed_w
        rates = (system.bandwidth_hz / 1e6 * se for se in (result.uplink_se, result.downlink_se))
        factor = outcome.design.factor.min()
        each.append(
            (allocation, met[index], factor, result, *rates, *request.mbps[index], consumed_w)
        )
    join = np.stack if request.many else lambda leaves: np.asarray(leaves[0])[()]
    return Plan(on, *jax.tree.map(lambda *leaves: join(leaves), *each), fixed_on=on)


def warn_if_unmet(request: Request, found: Plan, required: int, where: str) -> None:
    """Name the UEs that go without, unless enough setups have none."""
    met = np.atleast_2d(found.met)
    if (whole := met.all(1).sum()) >= required:
        return
    factor = np.sort(np.atleast_1d(found.factor))[-required]
    dropped = listed([request.labels[ue] for ue in np.flatnonzero(~met.all(0))])
    setups = f" in {required} setups (they are in {whole} of {len(met)})" * request.many
    warnings.warn(
        f"the demands cannot all be met{setups}: {where}, {factor:.3g} times each can. To meet the "
        f"rest, nothing is given to {dropped}" + " in one setup or more" * request.many,
        RangeWarning,
        stacklevel=3,
    )
