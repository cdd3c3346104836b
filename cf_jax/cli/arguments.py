"""The parser of all commands, and the `System` that its flags describe."""

import argparse
import dataclasses
import difflib
import importlib
import pkgutil
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from cf_jax import InputError, System, __version__
from cf_jax.cli import flags, inputs
from cf_jax.system import MODEL_DEFAULTS

_FIELDS = {spec.name: spec for spec in dataclasses.fields(System)}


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
        "the radio (flags win over the file, the file over --physics)"
    )
    group.add_argument("--physics", choices=("default", "paper"), default="default")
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


def _default(name: str) -> str:
    """A field's default, for each path-loss model if they differ."""
    models: dict[Any, list[str]] = {}
    for model, defaults in MODEL_DEFAULTS.items():
        models.setdefault(defaults.get(name), []).append(model)
    if len(models) == 1:
        return str(getattr(System, name))
    return "; ".join(f"{value:g} for {', '.join(names)}" for value, names in models.items())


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
