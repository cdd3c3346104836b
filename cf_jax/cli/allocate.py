"""`cf-jax allocate`."""

import argparse
import hashlib
import json
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from cf_jax.channel.network import Network, random_network
from cf_jax.cli import inputs
from cf_jax.cli.runtime import traced_once
from cf_jax.errors import InputError
from cf_jax.files import Outcome, Setup, check_destination, write_results
from cf_jax.limits import MAX_DRAWS, check_count, check_size
from cf_jax.link.allocation import Allocation, Result
from cf_jax.models.card import WEIGHTS_FILE
from cf_jax.policies import Choice, choose
from cf_jax.system import System


def run(args: argparse.Namespace, system: System) -> None:
    """Allocate for each setup, then print and save."""
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    setups = inputs.read(args, system)
    if setups is None:
        setups = [Setup.unnamed(_drawn(args, system))]
    elif args.num_ues is not None or args.num_aps is not None:
        raise InputError(
            "--num-ues and --num-aps size a random network; leave them out with a file"
        )
    if args.out is not None:
        check_destination(args.out)
    default = "edge-positions" if setups[0].positions_only else "edge"
    name = default if args.policy is None else args.policy
    choice = choose(name, system, args.power, args.draws)
    for setup in setups:
        choice.check_network(setup.network)
    outcomes, solver_se = _allocated(args, choice, setups)
    records = [
        outcome.to_dict()
        | {"policy": name, "solver_worst_uplink_se": up, "solver_worst_downlink_se": down}
        for outcome, (up, down) in zip(outcomes, solver_se, strict=True)
    ]
    if args.out is not None:
        names = "power", "seed", "draws", "score_draws"
        settings = {"policy": name} | {key: vars(args)[key] for key in names}
        write_results(args.out, system, outcomes, settings)
    if args.json:
        print(json.dumps(records[0] if len(records) == 1 else records, allow_nan=False))
    else:
        from cf_jax.cli.report import print_allocations

        print_allocations(records, args.power, system.ap_max_mw)


def _keys(seed: Array) -> Array:
    """The keys to place, decide and score, as in the README's example."""
    return jax.random.split(jax.random.key(seed), 3)


def _drawn(args: argparse.Namespace, system: System) -> Network:
    num_ues = 20 if args.num_ues is None else args.num_ues
    num_aps = 16 if args.num_aps is None else args.num_aps
    check_size(num_ues, num_aps, system.antennas)

    def draw(seed: Array) -> dict[str, Array]:
        return vars(random_network(_keys(seed)[0], system, num_ues, num_aps))

    seed = np.uint32(args.seed)
    return Network(**traced_once((system, num_ues, num_aps), lambda: draw, seed)(seed))


def _program(choice: Choice, score_draws: int) -> Callable[..., Any]:
    """From a seed and a network's arrays to the allocation, its result, and the worst SE that the
    solver's powers give with the same clusters, pilots and receivers."""
    from cf_jax.control.power import solved
    from cf_jax.link.evaluation import result_of
    from cf_jax.link.statistics import links_of

    policy, system = choice.load(), choice.system

    def program(seed: Array, *arrays: Any) -> Any:
        network, (_, decide, score) = Network(*arrays), _keys(seed)
        chosen = policy(decide, network)
        fixed = system, network, chosen
        links = links_of(score, *fixed, score_draws)
        result = best = result_of(system, links, chosen.uplink_mw, chosen.downlink_mw)
        if not choice.uses_solver:
            best = result_of(system, links, *solved(links_of(decide, *fixed, choice.draws)))
        return vars(chosen), vars(result), (best.uplink_se.min(), best.downlink_se.min())

    return program


def _allocated(
    args: argparse.Namespace, choice: Choice, setups: list[Setup]
) -> tuple[list[Outcome], list[list[float]]]:
    weights = None if choice.folder is None else choice.folder / WEIGHTS_FILE
    content = weights.read_bytes() if weights is not None and weights.is_file() else b""
    identity = choice, args.score_draws, hashlib.sha256(content).hexdigest()
    arrays = [(np.uint32(args.seed), *vars(setup.network).values()) for setup in setups]
    program = traced_once(identity, lambda: _program(choice, args.score_draws), *arrays[0])
    outcomes, solver_se = [], []
    for setup, given in zip(setups, arrays, strict=True):
        chosen, result, worst = jax.device_get(program(*given))
        allocation = Allocation(**chosen)
        choice.check_allocation(allocation)
        if not np.isfinite(worst).all():
            raise InputError("the simulation overflowed: check the gains, powers and noise")
        if unserved := np.count_nonzero(~allocation.serves.any(1)):
            warnings.warn(f"{choice.name} leaves {unserved} UEs without an AP", stacklevel=1)
        outcomes.append(Outcome(setup, allocation, Result(**result)))
        solver_se.append([float(se) for se in worst])
    return outcomes, solver_se
