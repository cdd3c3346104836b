"""Compare policies on random networks, or on your own."""

import argparse

from cf_jax.cli import inputs
from cf_jax.cli.flags import (
    POLICY_HELP,
    add_count,
    add_feedback,
    add_hosts,
    add_json,
    add_policy_options,
    add_scoring,
    add_site,
)
from cf_jax.names import POWER_RULES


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
    parser.add_argument("--num-ues", type=int, nargs="+", metavar="K", help="default 10 20 40")
    add_count(parser, "--num-aps", None, "APs in each random network (default 16)")
    add_count(parser, "--networks", None, "random networks for each K (default 200)")
    about = "leave out all-aps and the relative scores, which is faster on large networks"
    parser.add_argument("--no-reference", action="store_true", help=about)
    about = "also score the same antennas and total power at this many sites; 1 is co-located"
    parser.add_argument("--cellular", type=int, nargs="+", default=[], metavar="N", help=about)
    add_json(parser)
    add_scoring(parser)
    add_policy_options(parser)
    inputs.add_arguments(parser)
    add_site(parser)
    add_feedback(parser)
    add_hosts(parser)
