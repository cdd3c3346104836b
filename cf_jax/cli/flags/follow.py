"""Run a policy along the tracks of moving UEs."""

import argparse

from cf_jax.cli import inputs, power_model
from cf_jax.cli.flags import (
    POLICY_HELP,
    add_count,
    add_feedback,
    add_json,
    add_method,
    add_objective,
    add_policy_options,
    add_site,
)
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.names import POWER_RULES, TRACKS_ONLY

# Fewer than for one network, since a track's score is a mean over its steps.
_STEP_DRAWS = 256


def add(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(has_tracks=True)
    about = f"{', '.join(TRACKS_ONLY)}, {POLICY_HELP} (default edge-temporal)"
    parser.add_argument("--policy", default="edge-temporal", metavar="NAME_OR_FOLDER", help=about)
    about = "for hysteresis: how much better a link must be to replace one in use (default 6)"
    parser.add_argument("--margin-db", type=float, metavar="DB", help=about)
    about = "for edge-temporal: the share of SINR that a handover must gain (default 0.0012)"
    parser.add_argument("--handover-cost", type=float, metavar="X", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and pictures here")
    about = "count a UE as absent while it is so faint that max-min would starve all others"
    parser.add_argument("--drop-hopeless", action="store_true", help=about)
    add_json(parser)
    add_objective(parser)
    power_model.add_objective_arguments(parser)
    add_count(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    add_count(parser, "--score-draws", _STEP_DRAWS, "fresh channel draws for each step's score")
    add_method(parser)
    about = "seconds between steps (default 1, or a table's usual gap between a UE's rows)"
    parser.add_argument("--step-s", type=float, metavar="S", help=about)
    drawn = parser.add_argument_group("a random track, when no file is given")
    add_count(drawn, "--num-ues", None, "UEs (default 20)")
    add_count(drawn, "--num-aps", None, "APs (default 16)")
    add_count(drawn, "--steps", None, "steps (default 60)")
    drawn.add_argument("--speed-mps", type=float, metavar="X", help="the UEs' speed (default 1.5)")
    add_policy_options(parser)
    inputs.add_track_arguments(parser)
    add_site(parser)
    add_feedback(parser)
