"""The flags that commands share. Each module here is one command: its docstring and its `add`."""

import argparse
from typing import Any

from cf_jax.cli import inputs, power_model
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.names import DISTRIBUTED_ONLY, OBJECTIVES, PILOT_POWERS, PILOT_RULES, POLICIES

POLICY_HELP = f"{', '.join(POLICIES + DISTRIBUTED_ONLY)}, or a folder from `cf-jax train`"


def add_count(parser: Any, flag: str, default: int | None, about: str) -> None:
    shown = "" if default is None else f" (default {default})"
    parser.add_argument(flag, type=int, default=default, metavar="N", help=about + shown)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def add_objective(parser: argparse.ArgumentParser) -> None:
    about = "what a solver maximises (default max_min)"
    parser.add_argument("--objective", choices=OBJECTIVES, default="max_min", help=about)


def add_scoring(parser: argparse.ArgumentParser) -> None:
    add_objective(parser)
    power_model.add_objective_arguments(parser)
    about = "each UE's weight in the objective, in the UEs' order"
    parser.add_argument("--weights", type=float, nargs="+", metavar="W", help=about)
    add_count(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    add_count(parser, "--score-draws", SCORE_DRAWS, "fresh channel draws for the score")
    add_method(parser)


def add_feedback(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("with --power feedback")
    add_count(group, "--rounds", None, "how many times each UE reports its SINR (default 4)")
    about = "the standard deviation of a report's error (default 0.5)"
    group.add_argument("--report-error-db", type=float, metavar="DB", help=about)


def add_site(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a surveyed site")
    about = "a map from `cf-jax site`: decide from the UEs' positions, with the map's gains"
    group.add_argument("--site", metavar="FILE", help=about)
    about = (
        "the standard deviation of the error in each coordinate, for which powers leave a margin"
    )
    group.add_argument("--position-error-m", type=float, metavar="M", help=about)


def add_method(parser: argparse.ArgumentParser) -> None:
    about = "direct scores by the plain simulation of every stage, even where a faster way exists"
    parser.add_argument("--method", choices=("auto", "direct"), default="auto", help=about)


def add_policy_options(parser: argparse.ArgumentParser) -> None:
    about = "how a classical policy assigns pilots (default greedy)"
    parser.add_argument("--pilot-rule", choices=PILOT_RULES, help=about)
    about = "how a classical policy sets the pilots' powers (default full)"
    parser.add_argument("--pilot-power", choices=PILOT_POWERS, help=about)
    about = "let an AP serve a UE to which it has no path, to help cancel that UE's interferers"
    parser.add_argument("--serve-no-path", action="store_true", help=about)


def add_one_size(parser: argparse.ArgumentParser) -> None:
    add_count(parser, "--num-ues", None, "UEs to draw when no file is given (default 20)")
    add_count(parser, "--num-aps", None, "APs to draw when no file is given (default 16)")
    inputs.add_arguments(parser)


def add_hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add_count(group, "--num-processes", None, "how many processes take part")
    add_count(group, "--process-id", None, "this process's number, from 0")
