"""Train a model; run again on the same folder to resume."""

import argparse

from cf_jax.cli import inputs
from cf_jax.cli.flags import (
    add_count,
    add_hosts,
    add_objective,
)
from cf_jax.names import (
    DOWNLINK_HEADS,
    MODELS,
    RECIPES,
)


def add(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"{parser.description} Unset numbers take the recipe's values. It trains on random "
        "networks, on --site, or on the setups in --network. With --aps alone, it draws UEs "
        "around those APs. With --aps and a survey in --gains, it draws --num-ues of its points."
    )
    parser.add_argument("--model", choices=MODELS, required=True)
    parser.add_argument("--out", metavar="FOLDER", required=True, help="where the run is kept")
    parser.add_argument("--recipe", choices=RECIPES, default="default")
    add_objective(parser)
    add_count(parser, "--steps", None, "the total, which also fixes the learning-rate schedule")
    add_count(parser, "--batch-size", None, "networks in a step, over all devices")
    add_count(
        parser, "--draws", None, "channel realisations for each network; 0 distils edge-positions"
    )
    parser.add_argument("--learning-rate", type=float, metavar="X", help="its peak")
    parser.add_argument("--num-ues", type=int, nargs="+", metavar="K", help="taken in turn")
    add_count(parser, "--num-aps", None, "APs in each network")
    parser.add_argument("--site", metavar="FILE", help="draw the networks on this radio map")
    about = "in place of the recipe's: minus the log of the objective, with no labels"
    parser.add_argument("--loss", choices=("unsupervised",), help=about)
    parser.add_argument("--downlink-head", choices=DOWNLINK_HEADS, default="per-ap")
    parser.add_argument(
        "--amend",
        nargs="+",
        default=(),
        dest="amendments",
        metavar="CHANGE",
        help="to the published recipe, such as mask-gradient, threshold=0 or lambda=1",
    )
    parser.add_argument("--start-from", metavar="NAME_OR_FOLDER", help="begin with its weights")
    inputs.add_arguments(parser)
    add_hosts(parser)
