"""`cf-jax allocate`: read, decide, score, write."""

import argparse
import dataclasses
import json
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from cf_jax.cli import choices, inputs, power_model, programs
from cf_jax.files import Outcome, Setup, check_destination, write_results
from cf_jax.files.records import plain
from cf_jax.limits import MAX_DRAWS, check_count, check_size
from cf_jax.policies.loading import resolve

_SETTINGS = "power", "seed", "draws", "score_draws", "method", "objective", "weights"
_MOST_NAMED = 10


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Allocate for each setup, then save and print."""
    check_count("--draws", args.draws, MAX_DRAWS)
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    if args.out is not None:
        check_destination(args.out)
    site = choices.read_site(args)
    setups, is_random = _read(args, system, site)
    name = args.policy or _default(system, setups[0].positions_only and site is None)
    policy = resolve(name, system, site=site, **choices.options(args))
    policy.refuse_without_track()
    if not is_random or site is not None:
        choices.say_unused(args, setups[0], policy.reads_positions)
    if site is not None:
        setups = choices.with_true_gains(programs.keys(args.seed)[0], policy.knowledge, setups)
    weights: Any = _weights(args, setups[0])
    hopeless = _hopeless(args, system, setups, weights)
    names = [setups[0].ue[ue] for ue in hopeless]
    left_out = names if args.drop_hopeless else []
    if left_out:
        setups = [_without(setup, hopeless) for setup in setups]
        weights = jax.tree.map(lambda each: np.delete(each, hopeless), weights)
    policy = resolve(name, system, weights=weights, site=site, **choices.options(args))
    policy.check_system()
    for setup in setups:
        policy.check_network(setup.network)

    outcomes, records, scored = [], [], programs.scorer(args, name, policy)
    for setup in setups:
        allocation, result, figures = scored(setup.network)
        policy.check_allocation(setup.network, allocation)
        outcomes.append(Outcome(setup, allocation, result))
        power_model.warn_if_unmet(args, system, setup.ue, result)
        figures = _checked(name, system, allocation, figures)
        about = {"policy": name, "objective": args.objective, "bandwidth_hz": system.bandwidth_hz}
        for link in "uplink", "downlink":
            se = getattr(result, f"{link}_se")
            figures[f"{link}_mbps"] = plain(np.float32(system.bandwidth_hz / 1e6) * se)
        lost = {"hopeless_ues": names, "left_out_ues": left_out}
        records.append(outcomes[-1].to_dict() | about | figures | lost)

    if args.out is not None:
        settings = {"policy": name} | {key: vars(args)[key] for key in _SETTINGS}
        settings |= choices.settings(args) | {"left_out_ues": left_out} | power_model.given(args)
        settings |= choices.site_record(args, site, not setups[0].positions_only)
        write_results(args.out, system, outcomes, settings)
    if args.json:
        print(json.dumps(records[0] if len(records) == 1 else records, allow_nan=False))
    else:
        from cf_jax.cli.report import print_allocations

        print_allocations(records, args)


def _read(args: argparse.Namespace, system: cf.System, site: Any) -> tuple[list[Setup], bool]:
    """The setups, and whether they are random."""
    if (setups := inputs.read(args, system, site)) is not None:
        if args.num_ues is not None or args.num_aps is not None:
            raise cf.InputError(
                "--num-ues and --num-aps size a random network; leave them out with a file"
            )
        return setups, False
    num_ues = 20 if args.num_ues is None else args.num_ues
    if site is not None:
        setup = Setup.unnamed(site.random_network(programs.keys(args.seed)[0], num_ues))
        return [dataclasses.replace(setup, ap=site.ap_names or setup.ap, positions_only=True)], True
    num_aps = 16 if args.num_aps is None else args.num_aps
    check_size(num_ues, num_aps, system.antennas)
    return [Setup.unnamed(programs.drawn(args.seed, system, num_ues, num_aps))], True


def _default(system: cf.System, positions_only: bool) -> str:
    """`edge-positions` knows one `System`. In any other, `edge` decides from the path gains."""
    if not positions_only:
        return "edge"
    with warnings.catch_warnings(record=True, action="always", category=cf.RangeWarning) as unlike:
        resolve("edge-positions", system).check_system()
    if unlike:
        notice = "edge-positions was not trained for this System, so edge decides from path gains"
        print(f"cf-jax: {notice}", file=sys.stderr)
    return "edge" if unlike else "edge-positions"


def _weights(args: argparse.Namespace, setup: Setup) -> np.ndarray | None:
    if args.weights is None:
        return None
    if len(args.weights) != len(setup.ue):
        raise cf.InputError(
            f"--weights must give one number for each of {len(setup.ue)} UEs; "
            f"got {len(args.weights)}"
        )
    if not all(0 <= weight < 1e30 for weight in args.weights):
        raise cf.InputError("--weights must be finite and not negative")
    return np.array(args.weights, np.float32)


def _hopeless(
    args: argparse.Namespace, system: cf.System, setups: Sequence[Setup], weights: Any
) -> list[int]:
    """The UEs that are hopeless in any setup, since all setups of a file keep the same UEs."""
    ues = sorted({int(ue) for setup in setups for ue in cf.hopeless_ues(system, setup.network)})
    if args.drop_hopeless and len(ues) == len(setups[0].ue):
        raise cf.InputError("every UE is hopeless in some setup, so --drop-hopeless leaves none")
    harmful = [ue for ue in ues if args.drop_hopeless or weights is None or weights[ue] > 0]
    if harmful and (args.drop_hopeless or args.objective == "max_min"):
        named = ", ".join(repr(setups[0].ue[ue]) for ue in harmful[:_MOST_NAMED])
        named += f" and {len(harmful) - _MOST_NAMED} more" * (len(harmful) > _MOST_NAMED)
        fact = f"the APs barely hear {named}" + " in one setup or more" * (len(setups) > 1)
        advice = "max-min holds every UE to an SE near 0; --drop-hopeless leaves such UEs out"
        message = f"{fact}: left out" if args.drop_hopeless else f"{fact}, so {advice}"
        warnings.warn(message, cf.RangeWarning, stacklevel=1)
    return ues


def _without(setup: Setup, ues: list[int]) -> Setup:
    names = tuple(name for ue, name in enumerate(setup.ue) if ue not in ues)
    network = cf.without_ues(jax.device_get(setup.network), ues)
    return dataclasses.replace(setup, network=network, ue=names)


def _checked(
    name: str, system: cf.System, allocation: cf.Allocation, figures: dict[str, Any]
) -> dict[str, Any]:
    """The figures as plain numbers, once what `jit` could not say has been said."""
    if not all(np.isfinite(value) for value in jax.tree.leaves(figures)):
        raise cf.InputError("the simulation overflowed: check the gains, powers and noise")
    if unserved := np.count_nonzero(~allocation.serves.any(1)):
        warnings.warn(f"{name} leaves {unserved} UEs without an AP", stacklevel=1)
    if not figures["converged"]:
        message = "the power solver did not converge, so its powers may be short of the best"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    # Energy efficiency is that of the downlink.
    undefined = {} if system.downlink_symbols else {"bits_per_joule": None}
    return jax.tree.map(lambda value: value.item(), figures) | undefined
