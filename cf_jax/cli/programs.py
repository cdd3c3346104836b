"""The compiled programs of `cf-jax allocate`, kept so that a second run imports no Flax.

A `System`'s numbers and the UEs' weights are arguments, so new ones compile nothing.
"""

import argparse
import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import cf_jax as cf
from cf_jax.cli.compiling import Programs
from cf_jax.limits import too_large_to_solve
from cf_jax.names import CLASSICAL, DISTRIBUTED_ONLY, SHIPPED

# Up to this many links, a model decides in a moment even by unoptimised code.
_FEW_LINKS = 4096


class Scored(NamedTuple):
    """An allocation, its result, and the figures that are printed beside them."""

    allocation: cf.Allocation
    result: cf.Result
    figures: dict[str, Any]


def _keys(seed: Array) -> Array:
    """The keys to place, decide and score, as in the README's example."""
    return jax.random.split(jax.random.key(seed), 3)


def drawn(seed: int, system: cf.System, num_ues: int, num_aps: int) -> cf.Network:
    """The random network of this seed."""

    def draw(seed: Array, system: cf.System) -> dict[str, Array]:
        return vars(cf.random_network(_keys(seed)[0], system, num_ues, num_aps))

    # For its checks and warnings. It compiles nothing.
    if system.path_loss != "log_distance" or system.wrap_around:
        jax.eval_shape(lambda: draw(jnp.uint32(0), system))
    light = num_ues * num_aps <= _FEW_LINKS
    call = Programs().start(("draw", num_ues, num_aps), light, draw, np.uint32(seed), system)
    return cf.Network(**call())


def scorer(
    args: argparse.Namespace, name: str, system: cf.System, weights: Any
) -> Callable[[cf.Network], Scored]:
    """From a network to what the policy `name` decides, scored beside the solver's powers."""
    is_model, programs = name not in (*CLASSICAL, "joint"), Programs()
    by_solver = args.power == "solver" or (args.power is None and not is_model)
    deciding = "decide", name, _digest(name), args.power, args.objective, args.draws
    scoring = "score", by_solver, args.objective, args.draws, args.score_draws

    def decide(seed: Array, system: cf.System, network: cf.Network, weights: Any) -> Any:
        policy = cf.load_policy(name, system, args.power, args.draws, args.objective, weights)
        chosen, converged = policy.decide(_keys(seed)[1], network)
        return vars(chosen), converged

    def score(
        seed: Array, system: cf.System, network: cf.Network, weights: Any, chosen: Any
    ) -> Any:
        _, solve, fresh = _keys(seed)
        if too_large_to_solve(system.operation, *network.gain_db.shape):
            result, best = cf.evaluate(fresh, system, network, chosen, args.score_draws), None
        elif by_solver:
            result = best = cf.evaluate(fresh, system, network, chosen, args.score_draws)
        else:
            options = args.draws, args.score_draws, args.objective, weights
            result, best = cf.beside_solver(solve, fresh, system, network, chosen, *options)
        figures = {
            "fronthaul_load": cf.fronthaul_load(system, chosen)._asdict(),
            "bits_per_joule": cf.energy_efficiency(system, chosen, result).bits_per_joule,
        }
        for link in "uplink", "downlink":
            ours, solvers = getattr(result, f"{link}_se"), getattr(best, f"{link}_se", None)
            figures[f"solver_worst_{link}_se"] = None if solvers is None else solvers.min()
            for prefix, se in ("", ours), ("solver_", solvers):
                value = None if se is None else cf.objective_value(args.objective, se, weights)
                figures[f"{prefix}{link}_score"] = value
        return vars(result), figures

    def scored(network: cf.Network) -> Scored:
        given: Any = np.uint32(args.seed), system, network, weights
        large = too_large_to_solve(system.operation, *network.gain_db.shape)
        if not large:
            # The simulator takes longest to compile, so it starts first, for the likely allocation.
            split = system.operation == "distributed" and (by_solver or args.power == "scalable")
            programs.start(scoring, False, score, *given, _blank(network, split))
        light = is_model and args.power is None and network.gain_db.size <= _FEW_LINKS
        fields, converged = programs.start(deciding, light, decide, *given)()
        chosen = spelled = cf.Allocation(**fields)
        if chosen.design_mw is None:
            full_mw = np.full_like(chosen.uplink_mw, system.uplink_max_mw)
            spelled = dataclasses.replace(chosen, design_mw=full_mw)
        if large:
            # Outside `jit`, where `evaluate` can see whether the clusters fit.
            result, figures = jax.device_get(score(given[0], system, network, weights, spelled))
        else:
            result, figures = programs.start(scoring, False, score, *given, spelled)()
        return Scored(chosen, cf.Result(**result), {"converged": converged} | figures)

    return scored


def _blank(network: cf.Network, split: bool) -> cf.Allocation:
    links: Any = np.zeros(network.gain_db.shape, np.float32)
    each = links[:, 0]
    return cf.Allocation(
        links > 0, each.astype(np.int32), each, each, each, links if split else None
    )


def _digest(name: str) -> str:
    """Of a model's files, since its weights are constants of the program."""
    if name in (*CLASSICAL, "joint"):
        return ""
    shipped = Path(cf.models.__file__).with_name("weights") / name
    folder = shipped if name in (*SHIPPED, *DISTRIBUTED_ONLY) else Path(name)
    files = [path for path in (folder / "model.json", folder / "weights.npz") if path.is_file()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
