"""`cf-jax evaluate`."""

import argparse
import json

import jax
import numpy as np

from cf_jax.channel.network import random_network
from cf_jax.comparison import REFERENCE, RULES, Bench, Case, Entry, summary
from cf_jax.console import print_comparison, progress_bar
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, MAX_NETWORKS, check_count
from cf_jax.policies import Choice, choose
from cf_jax.system import System


def _entry(choice: Choice, powers: list[str] | None) -> Entry:
    if powers is None:
        powers = ["own"] if choice.card is None else ["own", *RULES]
    rules = {name: rule for name, rule in RULES.items() if name in powers}
    own = "own" in powers or choice.name == REFERENCE
    return Entry(choice.name, choice.load(), own, "solver" in powers, rules)


def run(args: argparse.Namespace, system: System) -> None:
    """Score the policies, and `all-aps` as their reference, for each K."""
    check_count("--networks", args.networks, MAX_NETWORKS, least=2)
    check_count("--score-draws", args.score_draws, MAX_DRAWS)
    names = dict.fromkeys([*args.policy, REFERENCE])
    choices = [choose(name, system, None, args.draws) for name in names]
    for num_ues in args.num_ues:
        example = random_network(jax.random.key(args.seed), system, num_ues, args.num_aps)
        for choice in choices:
            choice.check_network(example)
    entries = [
        _entry(choice, args.power if choice.name in args.policy else None) for choice in choices
    ]
    rows = []
    for num_ues in args.num_ues:
        if rows:
            # Each K has programs of its own, and too many of them exhaust the memory maps.
            jax.clear_caches()
        case = Case(system, num_ues, args.num_aps, args.seed, args.draws, args.score_draws)
        bench, values = Bench(case), {}
        for entry in entries:
            with progress_bar(f"{entry.name} at K={num_ues}", args.networks) as show:
                values |= bench.run(entry, args.networks, show)
        for label, measured in values.items():
            if not np.isfinite(measured).all():
                raise InputError(f"{label} overflowed at K={num_ues}: check the gains and powers")
            about = {"policy": label, "num_ues": num_ues, "num_aps": args.num_aps}
            rows.append(about | {"networks": args.networks} | summary(measured, values[REFERENCE]))
    if jax.process_index() != 0:
        return
    if args.json:
        print(json.dumps(rows, allow_nan=False))
    else:
        print_comparison(rows)
