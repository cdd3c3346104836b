"""Write networks with solved powers as a data set."""

import argparse

from cf_jax.cli.flags import (
    POLICY_HELP,
    add_count,
    add_feedback,
    add_hosts,
    add_one_size,
    add_policy_options,
    add_scoring,
)
from cf_jax.names import POWER_RULES


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", required=True, help="an .npz or .mat file")
    about = f"whose clusters and pilots: {POLICY_HELP} (default dcc)"
    parser.add_argument("--policy", default="dcc", metavar="NAME_OR_FOLDER", help=about)
    about = "whose powers (default solver)"
    parser.add_argument("--power", choices=("own", *POWER_RULES), default="solver", help=about)
    add_scoring(parser)
    add_count(parser, "--networks", None, "networks to draw when no file is given (default 1000)")
    add_policy_options(parser)
    add_one_size(parser)
    add_feedback(parser)
    add_hosts(parser)
