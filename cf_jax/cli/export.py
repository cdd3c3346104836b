"""`cf-jax export`."""

import argparse
import sys
import warnings

import jax
import numpy as np

import cf_jax as cf
from cf_jax.cli import inputs
from cf_jax.files import check_data_set_path, write_data_set
from cf_jax.limits import MAX_DRAWS, MAX_NETWORKS, check_count
from cf_jax.policies.loading import resolve

_SETTINGS = "policy", "power", "objective", "weights", "seed", "draws", "score_draws"


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Draw or read networks, solve and score each, and write them all to one file."""
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    if jax.process_index() == 0:
        check_data_set_path(args.out)
    setups, num_ues = inputs.read(args, system), args.num_ues
    if setups is None:
        networks = 1000 if args.networks is None else args.networks
        check_count("--networks", networks, MAX_NETWORKS)
        num_ues = 20 if num_ues is None else num_ues
        if jax.process_index() == 0:
            check_data_set_path(args.out, networks * num_ues * (args.num_aps or 16))
    elif (num_ues, args.num_aps, args.networks) != (None, None, None):
        raise cf.InputError(
            "--networks, --num-ues and --num-aps size random networks; leave them out with a file"
        )
    else:
        networks = [setup.network for setup in setups]
    # These policies' own powers are the solver's, which need not run twice.
    solved = args.power == "solver" and resolve(args.policy, system).solves_powers
    found = cf.compare(
        jax.random.key(args.seed),
        system,
        [args.policy],
        num_ues,
        num_aps=args.num_aps,
        networks=networks,
        power="own" if solved else args.power,
        objective=args.objective,
        weights=args.weights,
        reference=None,
        draws=args.draws,
        score_draws=args.score_draws,
        keep=True,
        progress=True,
    )
    if jax.process_index() != 0:
        return
    assert found.networks is not None and found.allocations is not None
    (stack,), (allocations,), (results,) = found.networks, found.allocations, found.results
    if short := np.count_nonzero(found.measures[0]["unserved_ues"]):
        warnings.warn(f"{args.policy} leaves a UE without an AP in {short} networks", stacklevel=1)
    settings = {name: vars(args)[name] for name in _SETTINGS}
    write_data_set(args.out, system, stack, allocations, results, settings)
    size = "{networks} networks of {num_ues} UEs and {num_aps} APs".format(**found.rows[0])
    print(f"Wrote {size} to {args.out}", file=sys.stderr)
