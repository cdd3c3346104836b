"""`cf-jax evaluate`."""

import argparse
import dataclasses
import json

import jax

import cf_jax as cf
from cf_jax.cli import choices, inputs, power_model
from cf_jax.console import print_comparison
from cf_jax.limits import MAX_DRAWS, MAX_NETWORKS, check_count
from cf_jax.policies.knowledge import Knowledge
from cf_jax.policies.loading import resolve

_BESIDE_A_MODEL = ("own", "equal", "fractional")


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Score the policies, and `all-aps` as their reference, for each K."""
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    site = choices.read_site(args)
    policies = {name: resolve(name, system, site=site) for name in args.policy}
    setups, num_ues = inputs.read(args, system, site), args.num_ues
    if setups is None:
        networks = 200 if args.networks is None else args.networks
        check_count("--networks", networks, MAX_NETWORKS, least=2)
        num_ues = num_ues or [10, 20, 40]
        if site is not None:
            choices.say_simulated(site)
    elif (num_ues, args.num_aps, args.networks) != (None, None, None):
        raise cf.InputError(
            "--networks, --num-ues and --num-aps size random networks; leave them out with a file"
        )
    else:
        choices.say_unused(args, setups[0], any(x.reads_positions for x in policies.values()))
        networks = choices.with_true_gains(jax.random.key(args.seed), Knowledge(site), setups)
    usual = {name: _BESIDE_A_MODEL for name, x in policies.items() if not x.solves_powers}
    schemes = {name: choices.scheme(args, name, system) for name in args.policy}
    if args.cellular and (setups is not None or site is not None):
        raise cf.InputError(
            "--cellular places its sites among random networks, not yours or a site"
        )
    for sites in args.cellular:
        label = "co-located" if sites == 1 else f"cellular, {sites} sites"
        cellular = cf.cellular(system, 16 if args.num_aps is None else args.num_aps, sites)
        pilots = {"pilot_rule": args.pilot_rule, "pilot_power": args.pilot_power}
        schemes[label] = dataclasses.replace(cellular, **pilots)
    found = cf.compare(
        jax.random.key(args.seed),
        system,
        schemes,
        num_ues,
        num_aps=args.num_aps,
        networks=networks,
        power=args.power or usual,
        objective=power_model.objective(args),
        weights=args.weights,
        reference=None if args.no_reference else "all-aps",
        draws=args.draws,
        score_draws=args.score_draws,
        progress=True,
        method=args.method,
        site=site,
        position_error_m=args.position_error_m,
        rounds=args.rounds,
        report_error_db=args.report_error_db,
    )
    if jax.process_index() != 0:
        return
    if args.json:
        print(json.dumps(found.rows, allow_nan=False))
    else:
        print_comparison(found.rows, found.objective, found.reference)
