"""Decide clusters, pilots and powers for a network."""

import argparse

from cf_jax.cli.flags import (
    POLICY_HELP,
    add_json,
    add_one_size,
    add_scoring,
)
from cf_jax.names import (
    POWER_RULES,
)


def add(parser: argparse.ArgumentParser) -> None:
    about = f"{POLICY_HELP} (default edge, or edge-positions with only positions)"
    parser.add_argument("--policy", metavar="NAME_OR_FOLDER", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and a picture here")
    about = "leave out the UEs that are so faint that max-min would starve all others"
    parser.add_argument("--drop-hopeless", action="store_true", help=about)
    add_json(parser)
    add_scoring(parser)
    add_one_size(parser)
