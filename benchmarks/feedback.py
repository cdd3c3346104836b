"""What feedback from noisy reports does to powers that the solver has already balanced."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np

import cf_jax as cf
from benchmarks.measure import save
from benchmarks.memo import Arrays, remembered
from cf_jax.console import print_table

ROUNDS = (1, 4, 8)
_LINKS = ("uplink", "downlink")
_OPERATIONS = ("centralised", "distributed")


def measure(system: cf.System, num_ues: int, networks: int) -> Arrays:
    """Each link's worst SE as `[network, rounds]`, with the solver's own powers first."""
    policy, worst_se = cf.load_policy("dcc", system), []
    for number in range(networks):
        place, solve, report, score = jax.random.split(jax.random.key(number), 4)
        network = cf.random_network(place, system, num_ues)
        solved = policy(solve, network)
        corrected = (
            cf.assign_power(report, system, network, solved, "feedback", rounds=x) for x in ROUNDS
        )
        results = [cf.evaluate(score, system, network, x) for x in (solved, *corrected)]
        worst_se.append([[x.uplink_se.min(), x.downlink_se.min()] for x in results])
    return dict(zip(_LINKS, np.moveaxis(np.array(worst_se), -1, 0), strict=True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.feedback", description=__doc__)
    parser.add_argument("--networks", type=int, default=16, help="default 16")
    parser.add_argument("--num-ues", type=int, default=40, metavar="K", help="default 40")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    report, cells = {}, []
    for operation in _OPERATIONS:
        case = cf.System(operation=operation), args.num_ues, args.networks
        found = remembered(args.out, f"feedback {operation}", case, partial(measure, *case))
        before, *after = (
            {f"{link}_score": found[link][:, index] for link in _LINKS}
            for index in range(1 + len(ROUNDS))
        )
        rows = [cf.Comparison.summary(x, before) for x in after]
        report[operation] = dict(zip(ROUNDS, rows, strict=True))
        pair = "{relative_uplink:.3f} / {relative_downlink:.3f}"
        cells.append([operation, *(pair.format(**row) for row in rows)])
    print_table(["Score after / before", *(f"Rounds: {x}" for x in ROUNDS)], cells, 1)
    save(args.out, f"feedback_{args.num_ues}", report)


if __name__ == "__main__":
    main()
