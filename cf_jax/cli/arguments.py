"""The commands' flags."""

import argparse
import dataclasses
import difflib
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from cf_jax import __version__
from cf_jax.cli import inputs
from cf_jax.errors import InputError
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.names import DOWNLINK_HEADS, MODELS, POLICIES, POWER_RULES, RECIPES
from cf_jax.system import System

_POLICY_HELP = f"{', '.join(POLICIES)}, or a folder from `cf-jax train`"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all three commands."""
    parser = _Parser(prog="cf-jax", description="Max-min allocation for cell-free massive MIMO.")
    parser.add_argument("--version", action="version", version=f"cf-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Parser)
    for name, add, about in (
        ("allocate", _allocate, "decide clusters, pilots and powers for a network"),
        ("train", _train, "train a model; run again on the same folder to resume"),
        ("evaluate", _evaluate, "compare policies on random networks"),
    ):
        command = commands.add_parser(name, help=about, description=about)
        add(command)
        _number(command, "--seed", 0, "fixes every random draw")
        _system(command)
    return parser


def _number(parser: Any, flag: str, default: int | None, about: str) -> None:
    shown = "" if default is None else f" (default {default})"
    parser.add_argument(flag, type=int, default=default, metavar="N", help=about + shown)


def _scoring(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    _number(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    _number(parser, "--score-draws", SCORE_DRAWS, "fresh channel draws for the score")


def _allocate(parser: argparse.ArgumentParser) -> None:
    about = f"{_POLICY_HELP} (default edge, or edge-positions with only positions)"
    parser.add_argument("--policy", metavar="NAME_OR_FOLDER", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and a picture here")
    _scoring(parser)
    _number(parser, "--num-ues", None, "UEs to draw when no file is given (default 20)")
    _number(parser, "--num-aps", None, "APs to draw when no file is given (default 16)")
    inputs.add_arguments(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.description = f"{parser.description}. Unset numbers take the recipe's values."
    parser.add_argument("--model", choices=MODELS, required=True)
    parser.add_argument("--out", metavar="FOLDER", required=True, help="where the run is kept")
    parser.add_argument("--recipe", choices=RECIPES, default="default")
    _number(parser, "--steps", None, "the total, which also fixes the learning-rate schedule")
    _number(parser, "--batch-size", None, "networks in a step, over all devices")
    _number(parser, "--draws", None, "channel draws for each network")
    parser.add_argument("--learning-rate", type=float, metavar="X", help="its peak")
    parser.add_argument("--num-ues", type=int, nargs="+", metavar="K", help="taken in turn")
    _number(parser, "--num-aps", None, "APs in each network")
    parser.add_argument("--aps", metavar="FILE", help="train for the AP positions in this table")
    parser.add_argument("--downlink-head", choices=DOWNLINK_HEADS, default="per-ap")
    parser.add_argument("--start-from", metavar="NAME_OR_FOLDER", help="begin with its weights")
    inputs.add_options(parser, ("position_unit", "decimal", "encoding"))
    _hosts(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy", nargs="+", required=True, metavar="NAME_OR_FOLDER", help=_POLICY_HELP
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
    _number(parser, "--num-aps", 16, "APs in each network")
    _number(parser, "--networks", 200, "networks for each K")
    _scoring(parser)
    _hosts(parser)


def _hosts(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    _number(group, "--num-processes", None, "how many processes take part")
    _number(group, "--process-id", None, "this process's number, from 0")


def _system(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the radio (flags win over the file, the file over --physics)"
    )
    group.add_argument("--physics", choices=("default", "paper"), default="default")
    group.add_argument("--system", metavar="FILE", help="a TOML file of the fields below")
    for spec in dataclasses.fields(System):
        options: dict[str, Any] = {"help": f"{spec.metadata['about']} (default {spec.default})"}
        if isinstance(spec.default, bool):
            options["action"] = argparse.BooleanOptionalAction
        elif isinstance(spec.default, str):
            options["choices"] = spec.metadata["choices"]
        else:
            options |= {"type": int if isinstance(spec.default, int) else float, "metavar": "X"}
        group.add_argument(inputs.flag(spec.name), **options)


def system_from(args: argparse.Namespace) -> System:
    """The `System` that the flags and the TOML file describe."""
    names = [spec.name for spec in dataclasses.fields(System)]
    values = _read_toml(Path(args.system), names) if args.system is not None else {}
    values |= {name: vars(args)[name] for name in names if vars(args)[name] is not None}
    return System.paper(**values) if args.physics == "paper" else System(**values)


def _read_toml(path: Path, names: list[str]) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        # Only a comment can hold a byte that is not ASCII.
        table = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if isinstance(table.get("system"), dict):
        table = table.pop("system") | table
    if not table:
        raise InputError(f"{path} is empty: it sets no field of System")
    values = {name.replace("-", "_"): value for name, value in table.items()}
    for name in values.keys() - set(names):
        hint = "".join(f"; did you mean {x}?" for x in difflib.get_close_matches(name, names, 1))
        raise InputError(f"{path}: {name!r} is not a field of System{hint}")
    return values
