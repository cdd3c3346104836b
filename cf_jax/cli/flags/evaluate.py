"""Compare policies on random networks."""

import argparse

from cf_jax.cli.flags import (
    POLICY_HELP,
    add_count,
    add_hosts,
    add_json,
    add_scoring,
)
from cf_jax.names import (
    POWER_RULES,
)


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy", nargs="+", required=True, metavar="NAME_OR_FOLDER", help=POLICY_HELP
    )
    parser.add_argument(
        "--power",
        nargs="+",
        choices=("own", *POWER_RULES),
        help="powers to score on each policy's clusters (default own; for a model, also equal and "
        "fractional)",
    )
    parser.add_argument(
        "--num-ues", type=int, nargs="+", default=[10, 20, 40], metavar="K", help="default 10 20 40"
    )
    add_count(parser, "--num-aps", 16, "APs in each network")
    add_count(parser, "--networks", 200, "networks for each K")
    about = "leave out all-aps and the relative scores, which is faster on large networks"
    parser.add_argument("--no-reference", action="store_true", help=about)
    add_json(parser)
    add_scoring(parser)
    add_hosts(parser)
