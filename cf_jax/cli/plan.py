"""`cf-jax plan`: read candidates and demands, choose the APs, and write the report."""

import argparse
import dataclasses
import json
import sys
import warnings
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.shadowing import draw_gains
from cf_jax.cli import inputs, power_model
from cf_jax.cli.flags.plan import COLUMNS
from cf_jax.console import print_table
from cf_jax.files import Setup
from cf_jax.files.plans import summary
from cf_jax.files.plans.folder import to_dict
from cf_jax.files.records import PLAN_FORMAT
from cf_jax.files.results.folder import check_folder
from cf_jax.limits import check_count
from cf_jax.planning.admission import MARGIN

_MOST_SETUPS = 10_000
_GOALS = {"aps": "the number of APs", "cost": "the APs' cost", "power": "the APs' consumed power"}


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Plan, then save and print. The report repeats every warning."""
    notes, show = [], warnings.showwarning

    def note_and_show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, UserWarning) and "compilation cache" not in str(message):
            notes.append(str(message))
        show(message, category, *rest)

    warnings.showwarning = note_and_show
    model, site = power_model.read(args), None if args.site is None else cf.load_site(args.site)
    if (setups := inputs.read(args, system, site, name_unused=False)) is None:
        raise cf.InputError("give the candidates and UEs: --aps and --ues, --gains, or --network")
    options = {name: vars(args)[name] for name in (*COLUMNS, "uplink_mbps", "downlink_mbps")}
    asked = cf.files.read_requirements(first := setups[0], **options)
    read = [f"Read {name} from column {heading!r}." for name, heading in asked.used.items()]
    read += [f"Ignored in {x}: {', '.join(map(repr, y))}." for x, y in asked.ignored.items()]
    for line in read:
        print(f"cf-jax: {line[0].lower()}{line[1:-1]}", file=sys.stderr)
    if args.out is not None:
        check_folder(args.out, PLAN_FORMAT)

    draw_key, plan_key, map_key = jax.random.split(jax.random.key(args.seed), 3)
    setups, gains = _setups(draw_key, args, system, setups, site)
    minimise = args.minimise or ("aps" if asked.cost is None else "cost")
    plan = cf.plan(
        plan_key,
        system,
        setups if len(setups) > 1 else setups[0],
        asked.uplink_mbps,
        asked.downlink_mbps,
        minimise=minimise,
        cost=asked.cost if minimise == "cost" else None,
        fixed_on=asked.fixed_on | _named(args.fixed_on or [], first.ap),
        share=args.share,
        ues_per_ap=args.ues_per_ap,
        model=model,
        curve=not args.no_curve,
        draws=args.draws,
        ue=first.ue,
        progress=True,
    )
    plan = dataclasses.replace(plan, cost=asked.cost)
    if args.out is not None:
        loaded = dataclasses.replace(first, network=setups[0].network)
        coverage, why = _coverage(map_key, args, system, loaded, plan, site)
        served = f"at most {args.ues_per_ap} UEs" if args.ues_per_ap else "every UE"
        assumptions = [
            f"The plan minimises {_GOALS[minimise]}. An AP that is on serves {served}.",
            gains + f" Every demand had to be met in {args.share:.0%} of them." * (len(setups) > 1),
            f"Powers aim {MARGIN:g} standard errors above each demand, and were checked on "
            f"{args.draws:,} fresh channel realisations.",
            *why,
            *read,
        ]
        settings = {name: vars(args)[name] for name in ("seed", "share", "ues_per_ap", "draws")}
        settings |= {"minimise": minimise, "power_model": power_model.record(model)}
        settings |= {"assumptions": assumptions, "notes": list(dict.fromkeys(notes))}
        cf.files.write_plan(args.out, system, setups, plan, settings, coverage)
    _print(args, first, plan)


def _named(names: list[str], ap: tuple[str, ...]) -> np.ndarray:
    for name in set(names) - set(ap):
        raise cf.InputError(f"--fixed-on: no AP is called {name!r}; the first is {ap[0]!r}")
    return np.array([name in names for name in ap])


def _setups(
    key: jax.Array, args: argparse.Namespace, system: cf.System, setups: list[Setup], site: Any
) -> tuple[list[Setup], str]:
    """The setups to plan for, and a sentence on where their gains come from."""
    first, count = setups[0], args.shadowing_draws
    network = jax.device_get(first.network)
    if count is None:
        if site is not None and not args.gains:
            return setups, "Gains are the site's map, taken as exact."
        if not first.positions_only:
            return setups, f"Gains are as given ({first.read_as}), in {len(setups):,} setup(s)."
        return setups, (
            f"Gains follow the law {system.path_loss} with no shadowing, so a real site will need "
            "more APs. --shadowing-draws allows for it."
        )
    check_count("--shadowing-draws", count, _MOST_SETUPS)
    if len(setups) > 1 or args.gains or not (first.positions_only or site):
        raise cf.InputError("--shadowing-draws is for one setup of positions, with no gains given")
    places = network.ap_xy_m, network.ue_xy_m

    def drawn(key: jax.Array) -> Setup:
        if site is None:
            gain_db, factor = jax.device_get(draw_gains(key, system, *places))
            change_db = gain_db - path_gain_db(system, *places)
        else:
            spread_db = site.uncertainty_db(places[1] - places[0][:1] + site.ap_xy_m[:1])
            change_db = np.asarray(spread_db * jax.random.normal(key, spread_db.shape))
            factor = network.rician_factor
        gain_db = (network.gain_db + change_db).clip(max=-1).astype(np.float32)
        new = dataclasses.replace(network, gain_db=gain_db, rician_factor=factor)
        return dataclasses.replace(first, network=new, positions_only=False)

    what = (
        "the site's map and its error" if site else f"the law {system.path_loss} and its shadowing"
    )
    return list(map(drawn, jax.random.split(key, count))), f"Gains are {count:,} draws of {what}."


def _coverage(
    key: jax.Array, args: argparse.Namespace, system: cf.System, setup: Setup, plan: Any, site: Any
) -> tuple[Any, list[str]]:
    """The map beside the first setup's load, or why there is none."""
    if (
        args.no_coverage
        or not plan.allocation.serves.reshape(-1, *setup.network.gain_db.shape)[0].any()
    ):
        return None, []
    if site is None and not setup.positions_only:
        return None, ["There is no coverage map, since gains between the UEs need a --site."]
    first = jax.tree.map(lambda x: x[0], plan.allocation) if plan.met.ndim > 1 else plan.allocation
    print("cf-jax: mapping the coverage", file=sys.stderr)
    return cf.coverage(key, system, setup.network, first, site=site), []


def _print(args: argparse.Namespace, setup: Setup, plan: Any) -> None:
    if args.json:
        print(json.dumps(to_dict(setup, plan), allow_nan=False))
        return
    tables = [summary.ap_rows(setup, plan), summary.ue_rows(setup, plan)]
    for table in tables + ([] if plan.curve is None else [summary.curve_rows(plan)]):
        print_table(*table)
        print("\nDemands and rates in Mb/s.\n" if table is tables[1] else "")
    print("\n".join(summary.findings(plan)))
