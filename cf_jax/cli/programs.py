"""The compiled programs of `cf-jax allocate`, kept so that a second run imports no Flax.

A `System`'s numbers, the UEs' weights and a site are arguments, so new ones compile nothing.
"""

import argparse
import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import cf_jax as cf
from cf_jax.channel.ranges import warn_for_area
from cf_jax.channel.tracks import present
from cf_jax.cli import power_model
from cf_jax.cli.compiling import Programs
from cf_jax.cli.padding import padded_count, resized
from cf_jax.limits import too_large_to_solve
from cf_jax.models.config import CONFIG_FILE, WEIGHTS_FILE
from cf_jax.numerics.memory import check_program, may_not_fit
from cf_jax.policies.learned import Learned
from cf_jax.policies.loading import weights_folder, with_weights
from cf_jax.policies.policy import Policy

# Up to this many links, a model decides in a moment even by unoptimised code.
_FEW_LINKS = 4096


class Scored(NamedTuple):
    """An allocation, its result, and the figures that are printed beside them."""

    allocation: cf.Allocation
    result: cf.Result
    figures: dict[str, Any]


def keys(seed: Any) -> Array:
    """The keys to place, decide and score, as in the README's example."""
    return jax.random.split(jax.random.key(seed), 3)


def drawn(seed: int, system: cf.System, num_ues: int, num_aps: int) -> cf.Network:
    """The random network of this seed. It is the first UEs of any larger one."""
    count = padded_count(system, num_ues, num_aps)

    def draw(seed: Array, system: cf.System) -> dict[str, Array]:
        return vars(cf.random_network(keys(seed)[0], system, count, num_aps))

    warn_for_area(system)
    given, light = (np.uint32(seed), system), count * num_aps <= _FEW_LINKS
    program = Programs().start(("draw", count, num_aps), light, draw, *given)
    return resized(cf.Network(**program(*given)), num_ues)


def scorer(args: argparse.Namespace, name: str, policy: Policy) -> Callable[[cf.Network], Scored]:
    """From a network to what `policy` decides, scored beside the solver's powers. `policy` is what
    `resolve` made of `name`."""
    system, programs, seed = policy.system, Programs(), np.uint32(args.seed)
    by_solver = policy.uses_solver and policy.feedback is None and policy.knowledge.site is None
    deciding = "decide", _digest(name) if isinstance(policy, Learned) else ""
    objective, model = power_model.objective(args), power_model.read(args)
    scoring = (
        "score",
        by_solver,
        repr(objective),
        repr(model),
        args.draws,
        args.score_draws,
        args.method,
    )

    def decide(seed: Array, policy: Policy, network: cf.Network) -> Any:
        loaded = with_weights(policy, name)
        chosen, converged = loaded.run(keys(seed)[1], None, policy.without_absent(network))[1]
        return vars(chosen), converged

    def score(seed: Array, system: cf.System, network: cf.Network, weights: Any, own: Any) -> Any:
        _, solve, fresh = keys(seed)
        if by_solver or too_large_to_solve(system.operation, *network.gain_db.shape):
            result = cf.evaluate(fresh, system, network, own, args.score_draws, args.method)
            best = result if by_solver else None
        else:
            options = args.draws, args.score_draws, objective, weights, args.method
            result, best = cf.beside_solver(solve, fresh, system, network, own, *options)
        return vars(result), _figures(objective, model, system, network, weights, own, result, best)

    def scored(network: cf.Network) -> Scored:
        num_ues, num_aps = network.gain_db.shape
        count = padded_count(system, num_ues, num_aps)
        seen = count if policy.ignores_absent_ues else num_ues
        given = seed, _with_ues(policy, seen), resized(network, seen)
        simulates = not (isinstance(policy, Learned) and policy.own_powers) or policy.feedback
        light = not simulates and seen * num_aps <= _FEW_LINKS
        started = [decision := programs.start(deciding, light, decide, *given)]

        def to_score(fields: dict[str, Any]) -> tuple[Any, ...]:
            own = resized(resized(cf.Allocation(**fields), num_ues), count)
            weights = _with_ues(policy, count).method.objective.weights
            return seed, system, resized(network, count), weights, own

        if too_large_to_solve(system.operation, num_ues, num_aps):
            # Outside `jit`, where `evaluate` can see whether the clusters fit.
            scores = score
        else:
            # It compiles while the decision does.
            scores = programs.start(scoring, False, score, *to_score(decision.zeros[0]))
            started.append(scores)
        for program in started * may_not_fit(count, num_aps, system.antennas):
            check_program(program.compiled.result())
        fields, converged = decision(*given)
        result, figures = jax.device_get(scores(*to_score(fields)))
        own, found = (resized(x, num_ues) for x in (cf.Allocation(**fields), cf.Result(**result)))
        return Scored(own, found, {"converged": converged} | figures)

    return scored


def _with_ues(policy: Policy, count: int) -> Policy:
    """With a weight of 0 for each UE that padding adds."""

    def padded(method: Any) -> Any:
        if method is None or (weights := method.objective.weights) is None:
            return method
        weights = np.pad(weights, (0, count - len(weights)))
        objective = dataclasses.replace(method.objective, weights=weights)
        return dataclasses.replace(method, objective=objective)

    methods = {"method": padded(policy.method), "feedback": padded(policy.feedback)}
    return dataclasses.replace(policy, **methods)


def _figures(
    objective: Any,
    model: cf.PowerModel,
    system: cf.System,
    network: cf.Network,
    weights: Any,
    own: cf.Allocation,
    result: cf.Result,
    best: cf.Result | None,
) -> dict[str, Any]:
    here = present(network.gain_db)
    weights = here.astype(jnp.float32) if weights is None else weights
    figures = {
        "fronthaul_load": cf.fronthaul_load(system, own, network)._asdict(),
        "bits_per_joule": cf.energy_efficiency(system, own, result, model, network).bits_per_joule,
    }
    for link in "uplink", "downlink":
        solvers = getattr(best, f"{link}_se", None)
        worst = None if solvers is None else jnp.where(here, solvers, jnp.inf).min()
        figures[f"solver_worst_{link}_se"] = worst
    for prefix, each in ("", result), ("solver_", best):
        scores = each and cf.objective_scores(objective, system, network, own, each, weights)
        names = f"{prefix}uplink_score", f"{prefix}downlink_score"
        figures |= zip(names, scores or (None, None), strict=True)
    return figures


def _digest(name: str) -> str:
    """Of a model's files, since its weights are constants of the program."""
    files = (weights_folder(name) / file for file in (CONFIG_FILE, WEIGHTS_FILE))
    return hashlib.sha256(b"".join(x.read_bytes() for x in files if x.is_file())).hexdigest()
