"""The flags that commands share. Each module here is one command: its docstring and its `add`."""

import argparse
from typing import Any

from cf_jax.cli import inputs
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.names import DISTRIBUTED_ONLY, OBJECTIVES, POLICIES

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
    about = "each UE's weight in the objective, in the UEs' order"
    parser.add_argument("--weights", type=float, nargs="+", metavar="W", help=about)
    add_count(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    add_count(parser, "--score-draws", SCORE_DRAWS, "fresh channel draws for the score")


def add_one_size(parser: argparse.ArgumentParser) -> None:
    add_count(parser, "--num-ues", None, "UEs to draw when no file is given (default 20)")
    add_count(parser, "--num-aps", None, "APs to draw when no file is given (default 16)")
    inputs.add_arguments(parser)


def add_hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add_count(group, "--num-processes", None, "how many processes take part")
    add_count(group, "--process-id", None, "this process's number, from 0")
