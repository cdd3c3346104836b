"""The compiled programs of `cf-jax allocate`, kept so that a second run imports no Flax.

A `System`'s numbers and the UEs' weights are arguments, so new ones compile nothing.
"""

import argparse
import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import cf_jax as cf
from cf_jax.cli.runtime import traced_once
from cf_jax.names import CLASSICAL, SHIPPED


class Scored(NamedTuple):
    """An allocation, its result, and the figures that are printed beside them."""

    allocation: cf.Allocation
    result: cf.Result
    figures: dict[str, Any]


def _run(identity: Any, function: Callable[..., Any], *given: Any) -> Any:
    """`function(*given)` through the cache, which takes flat arrays and returns plain dicts."""
    leaves, structure = jax.tree.flatten(given)
    kinds = {float: np.float32, int: np.int32}
    arrays = [kinds[type(leaf)](leaf) if type(leaf) in kinds else leaf for leaf in leaves]

    def flat(*arrays: Any) -> Any:
        # The caller gives every warning, on each run and with the numbers in sight.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return function(*jax.tree.unflatten(structure, arrays))

    # Reading the cache hashes the package's source, so do that once for all setups of a file.
    about = repr((identity, structure, [np.shape(array) for array in arrays]))
    if _latest.get("about") != about:
        _latest.update(about=about, program=traced_once(about, lambda: flat, *arrays))
    return jax.device_get(_latest["program"](*arrays))


_latest: dict[str, Any] = {}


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
    return cf.Network(**_run(("draw", num_ues, num_aps), draw, np.uint32(seed), system))


def scored(
    args: argparse.Namespace, name: str, system: cf.System, network: cf.Network, weights: Any
) -> Scored:
    """What the policy `name` decides for `network`, scored beside the solver's powers."""

    def program(seed: Array, system: cf.System, network: cf.Network, weights: Any) -> Any:
        _, decide, score = _keys(seed)
        policy = cf.load_policy(name, system, args.power, args.draws, args.objective, weights)
        chosen, converged = policy.decide(decide, network)
        if args.power == "solver" or (args.power is None and name in (*CLASSICAL, "joint")):
            result = best = cf.evaluate(score, system, network, chosen, args.score_draws)
        else:
            options = args.draws, args.score_draws, args.objective, weights
            given = decide, score, system, network, chosen
            result, best = cf.Comparison.beside_solver(*given, *options)
        figures = {
            "converged": converged,
            "fronthaul_load": cf.fronthaul_load(system, chosen)._asdict(),
            "bits_per_joule": cf.energy_efficiency(system, chosen, result).bits_per_joule,
        }
        for link in "uplink", "downlink":
            ours, solvers = (getattr(each, f"{link}_se") for each in (result, best))
            figures[f"solver_worst_{link}_se"] = solvers.min()
            for prefix, se in ("", ours), ("solver_", solvers):
                figures[f"{prefix}{link}_score"] = cf.Comparison.score(args.objective, se, weights)
        return vars(chosen), vars(result), figures

    identity = name, _digest(name), args.power, args.objective, args.draws, args.score_draws
    chosen, result, figures = _run(
        identity, program, np.uint32(args.seed), system, network, weights
    )
    return Scored(cf.Allocation(**chosen), cf.Result(**result), figures)


def _digest(name: str) -> str:
    """Of a model's files, since its weights are constants of the program."""
    if name in (*CLASSICAL, "joint"):
        return ""
    folder = Path(cf.models.__file__).with_name("weights") / name if name in SHIPPED else Path(name)
    files = [path for path in (folder / "model.json", folder / "weights.npz") if path.is_file()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
