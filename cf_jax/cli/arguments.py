"""The commands' flags."""

import argparse
import dataclasses
import difflib
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from cf_jax import InputError, System, __version__
from cf_jax.cli import inputs
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS
from cf_jax.names import (
    DISTRIBUTED_ONLY,
    DOWNLINK_HEADS,
    MODELS,
    OBJECTIVES,
    POLICIES,
    POWER_RULES,
    RECIPES,
    TRACKS_ONLY,
)

_POLICY_HELP = f"{', '.join(POLICIES + DISTRIBUTED_ONLY)}, or a folder from `cf-jax train`"
# Fewer than for one network, since a track's score is a mean over its steps.
_STEP_DRAWS = 256
_FIELDS = {spec.name: spec for spec in dataclasses.fields(System)}
_ONE_FOR_EACH_LAW = [System(path_loss=law) for law in _FIELDS["path_loss"].metadata["choices"]]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    parser = _Parser(prog="cf-jax", description="Clusters and powers for cell-free massive MIMO.")
    parser.add_argument("--version", action="version", version=f"cf-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Parser)
    for name, add, about in (
        ("allocate", _allocate, "decide clusters, pilots and powers for a network"),
        ("follow", _follow, "run a policy along the tracks of moving UEs"),
        ("train", _train, "train a model; run again on the same folder to resume"),
        ("evaluate", _evaluate, "compare policies on random networks"),
        ("export", _export, "write networks with solved powers as a data set"),
    ):
        command = commands.add_parser(name, help=about, description=about)
        add(command)
        _number(command, "--seed", 0, "fixes every random draw")
        _system(command)
    return parser


def _number(parser: Any, flag: str, default: int | None, about: str) -> None:
    shown = "" if default is None else f" (default {default})"
    parser.add_argument(flag, type=int, default=default, metavar="N", help=about + shown)


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def _objective(parser: argparse.ArgumentParser) -> None:
    about = "what a solver maximises (default max_min)"
    parser.add_argument("--objective", choices=OBJECTIVES, default="max_min", help=about)


def _scoring(parser: argparse.ArgumentParser) -> None:
    _objective(parser)
    about = "each UE's weight in the objective, in the UEs' order"
    parser.add_argument("--weights", type=float, nargs="+", metavar="W", help=about)
    _number(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    _number(parser, "--score-draws", SCORE_DRAWS, "fresh channel draws for the score")


def _allocate(parser: argparse.ArgumentParser) -> None:
    about = f"{_POLICY_HELP} (default edge, or edge-positions with only positions)"
    parser.add_argument("--policy", metavar="NAME_OR_FOLDER", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and a picture here")
    about = "leave out the UEs that are so faint that max-min would starve all others"
    parser.add_argument("--drop-hopeless", action="store_true", help=about)
    _json(parser)
    _scoring(parser)
    _one_size(parser)


def _follow(parser: argparse.ArgumentParser) -> None:
    about = f"{', '.join(TRACKS_ONLY)}, {_POLICY_HELP} (default edge-temporal)"
    parser.add_argument("--policy", default="edge-temporal", metavar="NAME_OR_FOLDER", help=about)
    about = "for hysteresis: how much better a link must be to replace one in use (default 6)"
    parser.add_argument("--margin-db", type=float, metavar="DB", help=about)
    about = "for edge-temporal: the share of SINR that a handover must gain (default 0.0012)"
    parser.add_argument("--handover-cost", type=float, metavar="X", help=about)
    parser.add_argument("--power", choices=POWER_RULES, help="replace the policy's own powers")
    parser.add_argument("--out", metavar="FOLDER", help="write tables, arrays and pictures here")
    about = "count a UE as absent while it is so faint that max-min would starve all others"
    parser.add_argument("--drop-hopeless", action="store_true", help=about)
    _json(parser)
    _objective(parser)
    _number(parser, "--draws", SOLVER_DRAWS, "channel draws for a solver")
    _number(parser, "--score-draws", _STEP_DRAWS, "fresh channel draws for each step's score")
    about = "seconds between steps (default 1, or a table's usual gap between a UE's rows)"
    parser.add_argument("--step-s", type=float, metavar="S", help=about)
    drawn = parser.add_argument_group("a random track, when no file is given")
    _number(drawn, "--num-ues", None, "UEs (default 20)")
    _number(drawn, "--num-aps", None, "APs (default 16)")
    _number(drawn, "--steps", None, "steps (default 60)")
    drawn.add_argument("--speed-mps", type=float, metavar="X", help="the UEs' speed (default 1.5)")
    inputs.add_track_arguments(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", required=True, help="an .npz or .mat file")
    about = f"whose clusters and pilots: {_POLICY_HELP} (default dcc)"
    parser.add_argument("--policy", default="dcc", metavar="NAME_OR_FOLDER", help=about)
    about = "whose powers (default solver)"
    parser.add_argument("--power", choices=("own", *POWER_RULES), default="solver", help=about)
    _scoring(parser)
    _number(parser, "--networks", None, "networks to draw when no file is given (default 1000)")
    _one_size(parser)
    _hosts(parser)


def _one_size(parser: argparse.ArgumentParser) -> None:
    _number(parser, "--num-ues", None, "UEs to draw when no file is given (default 20)")
    _number(parser, "--num-aps", None, "APs to draw when no file is given (default 16)")
    inputs.add_arguments(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.description = f"{parser.description}. Unset numbers take the recipe's values."
    parser.add_argument("--model", choices=MODELS, required=True)
    parser.add_argument("--out", metavar="FOLDER", required=True, help="where the run is kept")
    parser.add_argument("--recipe", choices=RECIPES, default="default")
    _objective(parser)
    _number(parser, "--steps", None, "the total, which also fixes the learning-rate schedule")
    _number(parser, "--batch-size", None, "networks in a step, over all devices")
    _number(parser, "--draws", None, "channel draws for each network; 0 takes a teacher's labels")
    parser.add_argument("--learning-rate", type=float, metavar="X", help="its peak")
    parser.add_argument("--num-ues", type=int, nargs="+", metavar="K", help="taken in turn")
    _number(parser, "--num-aps", None, "APs in each network")
    parser.add_argument("--aps", metavar="FILE", help="train for the AP positions in this table")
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
    about = "leave out all-aps and the relative scores, which is faster on large networks"
    parser.add_argument("--no-reference", action="store_true", help=about)
    _json(parser)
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
    for spec in _FIELDS.values():
        about = spec.metadata["about"].removesuffix("; each path-loss law has its own default")
        options: dict[str, Any] = {"help": f"{about} (default {_default(spec.name)})"}
        if isinstance(spec.default, bool):
            options["action"] = argparse.BooleanOptionalAction
        elif isinstance(spec.default, str):
            options["choices"] = spec.metadata["choices"]
        else:
            options |= {"type": int if isinstance(spec.default, int) else float, "metavar": "X"}
        group.add_argument(inputs.flag(spec.name), **options)


def _default(name: str) -> str:
    """A field's default, for each path-loss law if they differ."""
    laws: dict[Any, list[str]] = {}
    for system in _ONE_FOR_EACH_LAW:
        laws.setdefault(getattr(system, name), []).append(str(system.path_loss))
    if len(laws) == 1 or name == "path_loss":
        return str(getattr(System, name))
    return "; ".join(f"{value:g} for {', '.join(names)}" for value, names in laws.items())


def system_from(args: argparse.Namespace) -> System:
    """The `System` that the flags and the TOML file describe."""
    names = list(_FIELDS)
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
