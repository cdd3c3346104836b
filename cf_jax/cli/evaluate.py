"""`cf-jax evaluate`."""

import argparse
import json

import jax

import cf_jax as cf
from cf_jax.console import print_comparison
from cf_jax.limits import MAX_DRAWS, MAX_NETWORKS, check_count
from cf_jax.policies.loading import resolve

_BESIDE_A_MODEL = ("own", "equal", "fractional")


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Score the policies, and `all-aps` as their reference, for each K."""
    check_count("--networks", args.networks, MAX_NETWORKS, least=2)
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    usual = {
        name: _BESIDE_A_MODEL for name in args.policy if not resolve(name, system).solves_powers
    }
    found = cf.compare(
        jax.random.key(args.seed),
        system,
        args.policy,
        args.num_ues,
        num_aps=args.num_aps,
        networks=args.networks,
        power=args.power or usual,
        objective=args.objective,
        weights=args.weights,
        reference=None if args.no_reference else "all-aps",
        draws=args.draws,
        score_draws=args.score_draws,
        progress=True,
    )
    if jax.process_index() != 0:
        return
    if args.json:
        print(json.dumps(found.rows, allow_nan=False))
    else:
        print_comparison(found.rows, found.objective, found.reference)
