"""Decide clusters, pilots and powers for a network."""

import argparse

from cf_jax.cli.flags import (
    POLICY_HELP,
    add_feedback,
    add_json,
    add_one_size,
    add_policy_options,
    add_scoring,
    add_site,
)
from cf_jax.names import POWER_RULES


def add(parser: argparse.ArgumentParser) -> None:
    about = (
        f"{POLICY_HELP} (default edge; edge-positions for positions alone, in the System it knows)"
    )
    parser.add_argument("--policy", metavar="NAME_OR_FOLDER", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and a picture here")
    about = "leave out the UEs that are so faint that max-min would starve all others"
    parser.add_argument("--drop-hopeless", action="store_true", help=about)
    add_json(parser)
    add_scoring(parser)
    add_policy_options(parser)
    add_one_size(parser)
    add_site(parser)
    add_feedback(parser)
