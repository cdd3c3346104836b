"""The parser of all commands, and the `System` that its flags describe."""

import argparse
import dataclasses
import difflib
import importlib
import math
import pkgutil
import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from cf_jax import InputError, System, __version__
from cf_jax.cli import flags, inputs
from cf_jax.names import DISTRIBUTED_ONLY, POLICIES, TRACKS_ONLY
from cf_jax.presets import PRESETS
from cf_jax.system import MODEL_DEFAULTS

_FIELDS = {spec.name: spec for spec in dataclasses.fields(System)}
# kT at 290 K.
_THERMAL_DBM_PER_HZ = -173.975
_Maker = Callable[[dict[str, Any]], System]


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
    for found in pkgutil.iter_modules(flags.__path__):
        module = importlib.import_module(f"{flags.__name__}.{found.name}")
        command = commands.add_parser(found.name, help=module.__doc__, description=module.__doc__)
        module.add(command)
        flags.add_count(command, "--seed", 0, "fixes every random draw")
        _system(command)
    return parser


def _system(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the radio (flags win over the file, the file over --physics or a trained model's System)"
    )
    about = "the default physics, the paper's literal one, or a published setup"
    group.add_argument("--physics", choices=("default", "paper", *PRESETS), help=about)
    group.add_argument("--system", metavar="FILE", help="a TOML file of the fields below")
    for spec in _FIELDS.values():
        about = spec.metadata["about"].removesuffix("; each path-loss model has its own default")
        options: dict[str, Any] = {"help": f"{about} (default {_default(spec.name)})"}
        if isinstance(spec.default, bool):
            options["action"] = argparse.BooleanOptionalAction
        elif isinstance(spec.default, str):
            options["choices"] = spec.metadata["choices"]
        else:
            options |= {"type": int if isinstance(spec.default, int) else float, "metavar": "X"}
        group.add_argument(inputs.flag(spec.name), **options)
    about = "sets --noise-dbm: the thermal noise in --bandwidth-hz, plus this"
    group.add_argument("--noise-figure-db", type=float, metavar="DB", help=about)
    about = "a symbol's length in microseconds: channels then age with the UEs' speed"
    group.add_argument("--symbol-us", type=float, metavar="US", help=about)
    if parser.get_default("has_tracks") is None:
        about = "with --symbol-us, sets --doppler for UEs at this speed"
        group.add_argument("--speed-mps", type=float, metavar="X", help=about)


def _default(name: str) -> str:
    """A field's default, for each path-loss model if they differ."""
    models: dict[Any, list[str]] = {}
    for model, defaults in MODEL_DEFAULTS.items():
        models.setdefault(dict[Any, float](defaults).get(name), []).append(model)
    if len(models) == 1:
        return str(getattr(System, name))
    return "; ".join(f"{value:g} for {', '.join(names)}" for value, names in models.items())


def system_from(args: argparse.Namespace) -> System:
    """The `System` that the flags, the TOML file and a trained model's folder describe."""
    names = list(_FIELDS)
    values = _read_toml(Path(args.system), names) if args.system is not None else {}
    values |= {name: vars(args)[name] for name in names if vars(args)[name] is not None}
    trained = _trained_system(args) if args.physics is None else None

    def made(values: dict[str, Any]) -> System:
        if trained is not None:
            return dataclasses.replace(trained, **values)
        if args.physics in PRESETS:
            return System.published(args.physics, **values)
        return System.paper(**values) if args.physics == "paper" else System(**values)

    return made(_with_noise(args, made, _with_ageing(args, made, values)))


def _trained_system(args: argparse.Namespace) -> System | None:
    """The `System` that the folders in `--policy` were trained for, if they agree on one."""
    given = vars(args).get("policy") or []
    named = (*POLICIES, *DISTRIBUTED_ONLY, *TRACKS_ONLY)
    folders = [x for x in ([given] if isinstance(given, str) else given) if x not in named]
    if not folders:
        return None
    from cf_jax.models.config import read_card
    from cf_jax.parts import own_parts

    system, *others = {read_card(folder).system for folder in folders}
    # A user's functions are not stored, and the policy will say so.
    if others or own_parts(system) or system == System():
        return None
    notice = (
        f"starting from the System that {folders[0]} was trained for; --physics default does not"
    )
    print(f"cf-jax: {notice}", file=sys.stderr)
    return system


def _with_noise(args: argparse.Namespace, made: _Maker, values: dict[str, Any]) -> dict[str, Any]:
    if args.noise_figure_db is None:
        if args.bandwidth_hz is not None and "noise_dbm" not in values:
            warnings.warn(
                f"--bandwidth-hz leaves the noise at {made(values).noise_dbm:g} dBm; "
                "--noise-figure-db would set it from the bandwidth",
                stacklevel=1,
            )
        return values
    if args.noise_dbm is not None:
        raise InputError("--noise-figure-db sets the noise, so leave out --noise-dbm")
    if not 0 <= args.noise_figure_db <= 100:
        raise InputError(f"--noise-figure-db must be from 0 to 100; got {args.noise_figure_db}")
    thermal_dbm = _THERMAL_DBM_PER_HZ + 10 * math.log10(made(values).bandwidth_hz)
    return values | {"noise_dbm": thermal_dbm + args.noise_figure_db}


def _with_ageing(args: argparse.Namespace, made: _Maker, values: dict[str, Any]) -> dict[str, Any]:
    """On a track each UE has a speed of its own, which the command reads."""
    has_tracks = vars(args).get("has_tracks", False)
    if not has_tracks and (args.symbol_us is None) != (args.speed_mps is None):
        raise InputError("ageing from a speed needs both --speed-mps and --symbol-us")
    if args.symbol_us is None:
        return values
    if args.doppler is not None:
        raise InputError("--symbol-us sets the ageing from a speed, so leave out --doppler")
    from cf_jax.channel.doppler import doppler_of

    rest = {name: value for name, value in values.items() if name != "carrier_ghz"}
    system = made(rest)
    args.carrier_ghz = values.get("carrier_ghz", system.carrier_ghz)
    doppler = doppler_of(args.speed_mps or 0, args.carrier_ghz, args.symbol_us / 1e6)
    # Otherwise the `System` would refuse a carrier, as having no effect.
    reads_carrier = system.path_loss != "log_distance" or system.fading == "rician"
    return (values if reads_carrier else rest) | {"doppler": 0.0 if has_tracks else doppler}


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
