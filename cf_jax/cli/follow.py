"""`cf-jax follow`: read a track, follow it, score each step, write."""

import argparse
import dataclasses
import json
import warnings
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from cf_jax.cli import choices, inputs, power_model
from cf_jax.cli.report import print_track
from cf_jax.cli.seats import Seats
from cf_jax.console import progress_bar
from cf_jax.files import Track, check_destination, track_steps, write_track_results
from cf_jax.limits import MAX_DRAWS, check_count
from cf_jax.numerics.memory import check_program, may_not_fit
from cf_jax.policies.policy import advance

_RANDOM = {"num_ues": 20, "num_aps": 16, "steps": 60, "speed_mps": 1.5}
_CHANGES = "handovers", "pilot_changes", "least_pilot_changes"


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Follow the track, then save and print."""
    check_count("--draws", args.draws, MAX_DRAWS)
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    place, decide, score = jax.random.split(jax.random.key(args.seed), 3)
    if args.out is not None:
        check_destination(args.out, track=True)
    site, settings = choices.read_site(args), choices.settings(args, "margin_db", "handover_cost")
    follower = cf.load_follower(args.policy, system, site=site, **settings | choices.options(args))
    track, is_random = _read(args, system, site, place)
    if not is_random or site is not None:
        choices.say_unused(args, track, follower.reads_positions)
    (track,) = choices.with_true_gains(place, follower.knowledge, [track])
    if args.symbol_us is not None:
        timing = track.time_s, args.symbol_us / 1e6, args.carrier_ghz
        track = dataclasses.replace(track, network=cf.with_doppler(system, track.network, *timing))
    track, hopeless = _without_hopeless(args, system, track)
    seats = Seats.of(track.network)
    seated = seats.taken(track.network)
    _check_memory(args, decide, follower, seated)
    allocation = jax.device_get(cf.follow(decide, system, seated, follower))
    result = _scored(score, system, seated, allocation, args.score_draws, args.method)
    allocation, result = seats.given_back(allocation), seats.given_back(result)
    steps = track_steps(track, allocation, result)
    if unserved := np.count_nonzero(allocation.serves.any(2).sum(1) < steps["num_ues"]):
        warnings.warn(f"{args.policy} leaves UEs without an AP at {unserved} steps", stacklevel=1)

    about = {"policy": args.policy, **settings, "seed": args.seed, "score_draws": args.score_draws}
    about |= {"method": args.method, "hopeless_ues": hopeless, "drop_hopeless": args.drop_hopeless}
    about |= {} if args.symbol_us is None else {"symbol_us": args.symbol_us}
    about |= choices.site_record(args, site, not track.positions_only) | power_model.given(args)
    if args.out is not None:
        write_track_results(args.out, system, track, allocation, result, about)
    summary: dict[str, Any] = {name: int(steps[name].sum()) for name in _CHANGES}
    for name in [name for name in steps if name.endswith("_se")]:
        se = summary[name] = float(np.nanmean(steps[name]))
        summary[name.replace("_se", "_mbps")] = se * system.bandwidth_hz / 1e6
    if args.json:
        columns = {name: [None if x != x else x for x in a.tolist()] for name, a in steps.items()}
        names = {"ue": track.ue, "ap": track.ap}
        print(json.dumps(about | summary | names | {"steps": columns}, allow_nan=False))
    else:
        print_track(args.policy, steps, summary)


def _read(args: argparse.Namespace, system: cf.System, site: Any, key: Any) -> tuple[Track, bool]:
    """The track, and whether it is random."""
    given = {name: vars(args)[name] for name in _RANDOM if vars(args)[name] is not None}
    if (track := inputs.read_track(args, system, site)) is not None:
        if given:
            flag = inputs.flag(next(iter(given)))
            raise cf.InputError(f"{flag} describes a random track; leave it out with a file")
        return dataclasses.replace(track, network=jax.device_get(track.network)), False
    step_s = 1.0 if args.step_s is None else args.step_s
    if not step_s > 0:
        raise cf.InputError(f"--step-s must be above 0; got {step_s}")
    sizes: dict[str, Any] = _RANDOM | given | {"step_s": step_s}
    if site is None:
        return Track.unnamed(jax.device_get(cf.random_track(key, system, **sizes)), step_s), True
    del sizes["num_aps"]
    track = Track.unnamed(site.random_track(key, **sizes), step_s)
    return dataclasses.replace(track, ap=site.ap_names or track.ap, positions_only=True), True


def _at(step: int, tree: Any) -> Any:
    return jax.tree.map(lambda array: array[step], tree)


def _check_memory(args: argparse.Namespace, key: Any, follower: Any, track: cf.Network) -> None:
    """Refuse a step that would not fit, before the first is taken."""
    system, first = follower.system, _at(0, track)
    num_ues, num_aps = first.gain_db.shape
    if may_not_fit(num_ues, num_aps, system.antennas):

        def step(system: cf.System, follower: Any, network: cf.Network) -> cf.Result:
            chosen = advance(follower, key, follower.init(network), network)[1].allocation
            return cf.evaluate(key, system, network, chosen, args.score_draws, args.method)

        follower.check_steps(track)
        check_program(jax.jit(step).lower(system, follower, first).compile())


def _without_hopeless(
    args: argparse.Namespace, system: cf.System, track: Track
) -> tuple[Track, list[str]]:
    """The track as it is to be followed, and the UEs that are hopeless at some step."""
    gain_db: Any = track.network.gain_db
    hopeless = np.zeros(gain_db.shape[:2], bool)
    for step, row in enumerate(hopeless):
        row[cf.hopeless_ues(system, _at(step, track.network))] = True
    hopeless &= np.isfinite(gain_db).any(2)
    names = [track.ue[ue] for ue in np.flatnonzero(hopeless.any(0))]
    if names and (args.drop_hopeless or args.objective == "max_min"):
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        fact = f"the APs barely hear {names[0]!r}{more} at {hopeless.any(1).sum():,} step(s)"
        advice = "max-min holds every UE to an SE near 0; --drop-hopeless counts such UEs as absent"
        message = f"{fact}: absent there" if args.drop_hopeless else f"{fact}, so {advice}"
        warnings.warn(message, cf.RangeWarning, stacklevel=1)
    if args.drop_hopeless:
        gain_db = np.where(hopeless[..., None], np.float32(-np.inf), gain_db)
    network = dataclasses.replace(track.network, gain_db=gain_db)
    return dataclasses.replace(track, network=network), names


def _scored(
    key: Any, system: cf.System, track: cf.Network, allocation: cf.Allocation, *how: Any
) -> cf.Result:
    results = []
    with progress_bar("Scoring", len(track.gain_db)) as show:
        for step in range(len(track.gain_db)):
            network, now = _at(step, (track, allocation))
            result = cf.evaluate(jax.random.fold_in(key, step), system, network, now, *how)
            results.append(jax.device_get(result))
            show(step + 1)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *results)
