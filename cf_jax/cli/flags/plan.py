"""Choose the APs that meet each UE's demand in Mb/s."""

import argparse

from cf_jax.cli import inputs, power_model
from cf_jax.cli.flags import add_count, add_json
from cf_jax.limits import SCORE_DRAWS
from cf_jax.names import PLAN_GOALS

COLUMNS = {
    "uplink_column": "the uplink demands",
    "downlink_column": "the downlink demands",
    "cost_column": "each AP's cost",
    "fixed_column": "whether an AP must be on",
}


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FOLDER", help="write the report, tables and arrays here")
    add_json(parser)
    group = parser.add_argument_group("what the plan must do")
    for link in "uplink", "downlink":
        about = f"the {link} demand of each UE that has none in the table"
        group.add_argument(f"--{link}-mbps", type=float, metavar="X", help=about)
    about = (
        "the number of APs, their cost or their power (default: cost if it has a column, or aps)"
    )
    group.add_argument("--minimise", choices=PLAN_GOALS, help=about)
    about = "APs that must be on, by name"
    group.add_argument("--fixed-on", nargs="+", action="extend", metavar="AP", help=about)
    add_count(group, "--ues-per-ap", None, "the most UEs that an AP may serve (default: all)")
    about = "plan for this many draws of shadowing, or of a site's error (default: none)"
    add_count(group, "--shadowing-draws", None, about)
    about = "the share of the draws, or of a file's setups, that must meet every demand (default 1)"
    group.add_argument("--share", type=float, default=1.0, metavar="X", help=about)
    add_count(group, "--draws", SCORE_DRAWS, "channel draws that check a plan")
    for name, about in ("curve", "what fewer APs would meet"), ("coverage", "the coverage map"):
        group.add_argument(f"--no-{name}", action="store_true", help=f"leave out {about}")
    inputs.add_arguments(parser)
    about = "a radio map from `cf-jax site`, whose APs are the candidates"
    parser.add_argument("--site", metavar="FILE", help=about)
    group = parser.add_argument_group("columns with unusual headings (none leaves one out)")
    for name, about in COLUMNS.items():
        group.add_argument(inputs.flag(name), metavar="HEADING", help=about)
    power_model.add_arguments(parser)
