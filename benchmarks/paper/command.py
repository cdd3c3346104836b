"""Redo the paper's results, each as a picture and a CSV file. Run again, it resumes."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper import amendments, clusters, costs, efficiency, powers, variants
from benchmarks.paper.report import write
from benchmarks.paper.study import FULL, QUICK, Study
from cf_jax import InputError
from cf_jax.cli.cache import use_cache

EXPERIMENTS = {
    "amendments": amendments.ladder,
    "se": efficiency.against_ues,
    "links": clusters.links,
    "map": clusters.on_the_map,
    "row-order": clusters.row_order,
    "powers": powers.distributions,
    "position-errors": efficiency.position_errors,
    "readings": efficiency.readings,
    "feature-maps": variants.feature_maps,
    "architectures": variants.architectures,
    "costs": costs.table,
    "run-time": costs.run_time,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="default: all")
    parser.add_argument("--quick", action="store_true", help="a small run of each experiment")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), metavar="FOLDER")
    args = parser.parse_args(argv)
    if args.quick:
        # Compiling is most of a quick run, and this nearly halves it on a CPU.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    # `make_room` drops programs that later experiments need again.
    use_cache()
    study, names = Study(args.out, QUICK if args.quick else FULL), args.only or EXPERIMENTS
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        for number, name in enumerate(names, start=1):
            print(f"Experiment {number} of {len(names)}: {name}", file=sys.stderr)
            write(args.out, name, EXPERIMENTS[name](study))
            print(f"Written to {args.out / name}.csv and .png", flush=True)
    except (InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
