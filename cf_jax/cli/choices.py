"""What the flags say of a policy: its options, its site, and the gains to score it on."""

import argparse
import dataclasses
import os
import warnings
from typing import Any, TypeVar

import jax

import cf_jax as cf
from cf_jax.cli import inputs, power_model
from cf_jax.policies.knowledge import Knowledge

T = TypeVar("T", "cf.files.Setup", "cf.files.Track")
_OPTIONS = "power", "draws", "objective", "position_error_m", "rounds", "report_error_db"
_PILOTS = "pilot_rule", "pilot_power"
# The fields of `System` that only random networks read, those that give gains from positions, and
# those that give directions.
_OF_DRAWING = "ap_layout", "shadowing", "shadowing_db", "shadowing_distance_m"
_OF_GAINS = "path_loss", "gain_at_1m_db", "path_loss_exponent", "link_state"
_OF_DIRECTIONS = "antenna_spacing", "azimuth_spread_deg", "elevation_spread_deg", "height_m"


def settings(args: argparse.Namespace, *others: str) -> dict[str, Any]:
    """The options of `load_policy` that were given, but for the site."""
    given = {name: vars(args).get(name) for name in (*_OPTIONS, *_PILOTS, *others)}
    given["serve_no_path"] = vars(args).get("serve_no_path") or None
    return {name: value for name, value in given.items() if value is not None}


def options(args: argparse.Namespace, *others: str) -> dict[str, Any]:
    """`settings`, with the objective as `load_policy` takes it."""
    return settings(args, *others) | {"objective": power_model.objective(args)}


def scheme(args: argparse.Namespace, name: str, system: cf.System) -> Any:
    """For `compare`: the policy `name`, with the pilots and the links that the flags ask for."""
    policy: Any = name
    if args.serve_no_path:
        given = args.draws, power_model.objective(args), args.weights
        policy = cf.load_policy(name, system, None, *given, serve_no_path=True)
    rules = args.pilot_rule, args.pilot_power
    return cf.Scheme(policy, None, None, *rules) if any(rules) else policy


def read_site(args: argparse.Namespace) -> Any:
    """The site of `--site`, if any."""
    if args.site is None:
        return None
    site = cf.load_site(os.path.expanduser(args.site))
    if args.num_aps not in (None, site.num_aps):
        raise cf.InputError(f"--num-aps is {args.num_aps}, but the site has {site.num_aps} APs")
    return site


def site_record(args: argparse.Namespace, site: Any, measured: bool) -> dict[str, Any]:
    """For the settings that results keep."""
    if site is None:
        return {}
    scored_on = "given gains" if measured else "simulated gains"
    return {"site": args.site, "site_digest": site.digest(), "scored_on": scored_on}


def with_true_gains(key: Any, knowledge: Knowledge, setups: list[T]) -> list[T]:
    """Where only positions are known on a site, gains to score on: never the map's own."""
    if knowledge.site is None or not setups[0].positions_only:
        return setups
    say_simulated(knowledge.site)
    for setup in setups:
        knowledge.check(setup.network)
    drawn = (
        knowledge.possible(jax.random.fold_in(key, i), x.network) for i, x in enumerate(setups)
    )
    pairs = zip(setups, jax.device_get(list(drawn)), strict=True)
    return [dataclasses.replace(setup, network=network) for setup, network in pairs]


def say_simulated(site: Any) -> None:
    """Say what a score on a fitted site rests on, if no gains were given."""
    if site.spread is not None:
        warnings.warn(
            "no true gains were given, so SE is scored on simulated ones, which differ from the "
            "map's by its uncertainty. --gains or --network gives the true ones",
            stacklevel=1,
        )


def say_unused(args: argparse.Namespace, setup: Any, reads_positions: bool) -> None:
    """Name the flags that describe what the files or the site have settled already."""
    unused = [*_OF_DRAWING]
    if vars(args).get("site") is not None or not (setup.positions_only or reads_positions):
        unused += _OF_GAINS
    if setup.network.ap_xy_m is None:
        unused += [*_OF_DIRECTIONS, "ue_height_m", "wrap_around", "area_m"]
    if given := [inputs.flag(name) for name in unused if vars(args)[name] is not None]:
        verb = "has" if len(given) == 1 else "have"
        source = "files" if vars(args).get("site") is None else "site"
        message = f"{', '.join(given)} {verb} no effect on these channels, which come from the"
        warnings.warn(f"{message} {source}", stacklevel=1)
