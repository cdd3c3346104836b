"""`plan`: which APs to switch on, or to build."""

import contextlib
import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from cf_jax.console import progress_bar
from cf_jax.errors import InputError
from cf_jax.evaluation.costs import USUAL_MODEL, PowerModel, antennas_of, fixed_w
from cf_jax.limits import SCORE_DRAWS
from cf_jax.names import PLAN_GOALS
from cf_jax.planning import selection
from cf_jax.planning.admission import meet_most
from cf_jax.planning.curve import counts_below, curve_of
from cf_jax.planning.demands import Plan, Request, checked_request, plan_of, warn_if_unmet
from cf_jax.planning.inputs import checked_cost, checked_fixed, on_site
from cf_jax.planning.receivers import Nats
from cf_jax.planning.search import MOST_SETS, Search
from cf_jax.sites import Site
from cf_jax.system import System


def plan(
    key: PRNGKeyArray,
    system: System,
    network: Any,
    uplink_mbps: Any = 0,
    downlink_mbps: Any = 0,
    *,
    minimise: str | None = None,
    cost: Any = None,
    fixed_on: Any = None,
    share: float = 1.0,
    site: Site | None = None,
    ues_per_ap: int | None = None,
    model: PowerModel = USUAL_MODEL,
    curve: bool = False,
    draws: int = SCORE_DRAWS,
    ue: Sequence[str] | None = None,
    progress: bool = False,
) -> Plan:
    """Choose among the network's APs, so that each UE gets its rates with the least power.

    It is a local search, with no proof that its set is the best. If even all the APs cannot meet
    the demands, a `RangeWarning` names the UEs that were dropped, and the plan is for the rest.

    Args:
        key: Fixes the channel realisations.
        system: The radio's parameters. A rate is `bandwidth_hz` times the SE.
        network: Its APs are the candidates. A list or a stack holds many setups of the same APs.
        uplink_mbps: The uplink demand: one number, one for each UE, or `[setups, UEs]`.
        downlink_mbps: The same for the downlink.
        minimise: `aps`, `cost`, or the consumed `power`. By default it is `aps`, or `cost` if
            that is given.
        cost: What each AP costs, in any unit.
        fixed_on: The APs that must be on: a mask, or indices.
        share: The share of the setups in which every demand must be met.
        site: Take the gains from this map, at the UEs' positions.
        ues_per_ap: The most UEs that an AP may serve. By default each serves all.
        model: What an AP consumes.
        curve: Also find the share of the demands that fewer APs would meet.
        draws: Channel realisations for each check. The powers aim five of their standard errors
            above each demand.
        ue: The UEs' names, for messages. By default they count from 0.
        progress: Show progress on standard error.

    Returns:
        A `Plan`.

    Example:
        >>> import jax, cf_jax as cf
        >>> system = cf.System(operation="distributed", combiner="mr")
        >>> network = cf.make_network(system, gain_db=[[-90, -110], [-105, -95]])
        >>> cf.plan(jax.random.key(0), system, network, downlink_mbps=[10, 1]).on.tolist()
        [True, False]
    """
    demands = uplink_mbps, downlink_mbps
    request = checked_request(key, system, network, demands, ues_per_ap, model, draws, ue)
    if site is not None:
        setups = [each._replace(network=on_site(site, each.network)) for each in request.setups]
        request = replace(request, setups=setups)
    minimise = ("aps" if cost is None else "cost") if minimise is None else minimise
    price, nats = _price(request, minimise, cost), request.nats
    if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 < share <= 1:
        raise InputError(f"share must be more than 0 and at most 1; got {share!r}")
    if share < 1 and len(nats) == 1:
        raise InputError("share is that of the setups, and there is only one")
    required, fixed = (
        max(math.ceil(share * len(nats) - 1e-9), 1),
        checked_fixed(fixed_on, len(price)),
    )

    def bar(title: str, total: int) -> Any:
        quiet = contextlib.nullcontext(lambda *_: None)
        return progress_bar(title, total) if progress and total else quiet

    with bar("Choosing APs", MOST_SETS) as show:
        search = Search(request.setups, list(nats), required, price, fixed, ues_per_ap, show)
        search, (chosen, outcomes), kept, factors = _choose(search, nats, draws, minimise, model)
        show(MOST_SETS, f"{chosen.on.sum()} APs")
    met = np.array([(x == y).all(0) for x, y in zip(kept, nats, strict=True)])
    rest = [index for index in range(len(nats)) if index not in outcomes]
    with bar("Other setups", len(rest)) as show:
        for done, index in enumerate(rest):
            problem, start = search.start(index, chosen.on, chosen)
            outcomes[index], met[index] = meet_most(problem, start, nats[index], draws)
            chosen.problems[index] = problem
            show(done + 1)
    found = plan_of(
        request, chosen.on, chosen.problems, [outcomes[i] for i in range(len(nats))], met
    )
    found = replace(
        found, fixed_on=fixed, cost=None if cost is None else checked_cost(cost, len(fixed))
    )
    if factors is not None:
        factors = np.where(met.all(1), np.atleast_1d(found.factor), factors)
        found = replace(found, factor=factors if request.many else factors[0])
    warn_if_unmet(request, found, required, "with every AP on")
    if not curve:
        return found
    with bar("Fewer APs", total := len(counts_below(search, chosen))) as show:
        wanted = np.asarray(request.mbps.any(1))
        found = replace(found, curve=curve_of(search, chosen, wanted, met & wanted, show))
        show(total)
    return found


def _choose(
    search: Search, nats: list[Nats], draws: int, minimise: str, model: PowerModel
) -> tuple[Search, selection.Checked, list[Nats], np.ndarray | None]:
    """The search, its set, the demands that were kept, and if some were not, the factors of all."""
    selection.begin(search, nats, draws)
    checked, factors = selection.cheapest(search, nats, draws), None
    if checked is None:
        everything, nats, factors = selection.with_every_ap(search, nats, draws)
        if not any(nats[index].any() for index in everything[1]):
            return search, (everything[0]._replace(on=search.fixed), everything[1]), nats, factors
        search = selection.afresh(search, everything)
        checked = selection.cheapest(search, nats, draws) or everything
    if minimise == "power" and any(each[1].any() for each in nats):
        w_per_mw = search.setups[0].system.downlink_prelog / 1000 / model.amplifier_efficiency
        checked = selection.save_power(search, checked, nats, draws, w_per_mw)
    return search, checked, nats, factors


def _price(request: Request, minimise: str, cost: Any) -> Float[np.ndarray, " ap"]:
    """What the search pays for each AP. Of sets that are otherwise equal, the smaller wins."""
    _, system, network, aps = request.setups[0]
    if not isinstance(minimise, str) or minimise not in PLAN_GOALS:
        raise InputError(f"minimise must be one of {', '.join(PLAN_GOALS)}; got {minimise!r}")
    if (cost is None) == (minimise == "cost"):
        raise InputError(
            "minimise cost needs each AP's cost"
            if cost is None
            else f"cost has no effect with minimise {minimise}"
        )
    price, model = checked_cost(1 if cost is None else cost, len(aps)), request.model
    if minimise == "power":
        if model.accounting == "all_ues":
            raise InputError("with accounting all_ues no AP is ever off, so none can save power")
        antennas = antennas_of(system, network)
        traffic_w = model.fronthaul_w_per_gbps * request.mbps[:, 1].sum(1).mean() / 1000
        price = (fixed_w(model, antennas) + traffic_w - model.sleep_w).clip(0)
    return price + 1e-6 * (price.max() or 1)
