"""`cf-jax export`."""

import argparse
import sys
import warnings
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from cf_jax.cli import choices, inputs, power_model
from cf_jax.files import check_data_set_path, write_data_set
from cf_jax.limits import MAX_DRAWS, MAX_NETWORKS, check_count, check_size
from cf_jax.numerics.memory import check_memory
from cf_jax.policies.loading import resolve

_SETTINGS = "policy", "power", "objective", "weights", "seed", "draws", "score_draws", "method"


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
    elif (num_ues, args.num_aps, args.networks) != (None, None, None):
        raise cf.InputError(
            "--networks, --num-ues and --num-aps size random networks; leave them out with a file"
        )
    else:
        networks = [setup.network for setup in setups]
        choices.say_unused(args, setups[0], resolve(args.policy, system).reads_positions)
    _check_fits(args.out, system, networks, num_ues, args.num_aps)
    # These policies' own powers are the solver's, which need not run twice.
    solved = args.power == "solver" and resolve(args.policy, system).solves_powers
    found = cf.compare(
        jax.random.key(args.seed),
        system,
        {args.policy: choices.scheme(args, args.policy, system)},
        num_ues,
        num_aps=args.num_aps,
        networks=networks,
        power="own" if solved else args.power,
        objective=power_model.objective(args),
        weights=args.weights,
        reference=None,
        draws=args.draws,
        score_draws=args.score_draws,
        keep=True,
        progress=True,
        method=args.method,
        rounds=args.rounds,
        report_error_db=args.report_error_db,
    )
    if jax.process_index() != 0:
        return
    assert found.networks is not None and found.allocations is not None
    (stack,), (allocations,), (results,) = found.networks, found.allocations, found.results
    if short := np.count_nonzero(found.measures[0]["unserved_ues"]):
        warnings.warn(f"{args.policy} leaves a UE without an AP in {short} networks", stacklevel=1)
    settings = (
        {name: vars(args)[name] for name in _SETTINGS}
        | choices.settings(args)
        | power_model.given(args)
    )
    write_data_set(args.out, system, stack, allocations, results, settings)
    size = "{networks} networks of {num_ues} UEs and {num_aps} APs".format(**found.rows[0])
    print(f"Wrote {size} to {args.out}", file=sys.stderr)


def _check_fits(out: str, system: cf.System, networks: Any, num_ues: Any, num_aps: Any) -> None:
    """Refuse now a data set that could not be written once it is solved."""
    if isinstance(networks, int):
        num_aps = 16 if num_aps is None else num_aps
        check_size(num_ues, num_aps, system.antennas)
        count, numbers = networks, [num_ues * num_aps]
    else:
        count, numbers = len(networks), [leaf.nbytes // 4 for leaf in jax.tree.leaves(networks[0])]
        num_ues, num_aps = networks[0].gain_db.shape
    # With the clusters, a split of the downlink or Rician factors, and the UEs' and APs' columns.
    numbers += [num_ues * num_aps] * 2 + [num_ues] * 14 + [num_aps] * 4
    if jax.process_index() == 0:
        check_data_set_path(out, count * max(numbers))
    # The results and the packed file; for MATLAB also a copy in double precision.
    needed_bytes = count * sum(numbers) * (20 if out.lower().endswith(".mat") else 8)
    check_memory(f"a data set of {count:,} networks", needed_bytes, "write it in several files")
