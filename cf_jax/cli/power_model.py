"""The flags of `PowerModel` and of `energy_objective`. No JAX is imported, for a fast `--help`."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import cf_jax as cf
from cf_jax.cli.inputs import flag

# The bandwidth is the System's.
_ABOUT = {
    "amplifier_efficiency": "radiated power over the amplifier's own (default 0.4)",
    "antenna_w": "the circuits of each antenna (default 0.2)",
    "fronthaul_fixed_w": "the fronthaul of each AP that is on (default 0.825)",
    "fronthaul_w_per_gbps": "the same, for each Gb/s that it carries (default 0.25)",
    "accounting": "whose data an AP carries; with all_ues no AP is off (default served_ues)",
    "sleep_w": "all that an AP draws while it is off (default 0)",
}
_DEMANDS = "uplink_mbps", "downlink_mbps"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field."""
    group = parser.add_argument_group("what an AP consumes, in watts")
    for name, about in _ABOUT.items():
        kind: dict[str, Any] = {"type": float, "metavar": "X"}
        if name == "accounting":
            kind = {"choices": ("served_ues", "all_ues")}
        group.add_argument(flag(name), help=about, **kind)


def add_objective_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the demands too."""
    group = parser.add_argument_group("with --objective energy_efficiency")
    for name in _DEMANDS:
        about = f"the least {name.removesuffix('_mbps')} rate of every UE (default 0)"
        group.add_argument(flag(name), type=float, metavar="X", help=about)
    add_arguments(parser)


def given(args: argparse.Namespace) -> dict[str, Any]:
    """The values of those flags that were given."""
    return {x: vars(args)[x] for x in (*_DEMANDS, *_ABOUT) if vars(args)[x] is not None}


def objective(args: argparse.Namespace) -> Any:
    """What `--objective` names, with the demands and the model if it reads them."""
    if args.objective == "energy_efficiency":
        return cf.energy_objective(args.uplink_mbps or 0, args.downlink_mbps or 0, read(args))
    # `allocate` prints bits per joule under any objective.
    for name in given(args).keys() - (_ABOUT if args.command == "allocate" else ()):
        raise cf.InputError(f"{flag(name)} has an effect only with --objective energy_efficiency")
    return args.objective


def warn_if_unmet(args: argparse.Namespace, system: Any, ue: Sequence[str], result: Any) -> None:
    """Name the UEs that are short of the objective's demands."""
    goal = objective(args)
    unmet = [] if isinstance(goal, str) else goal.unmet(system, result).nonzero()[0]
    if len(unmet):
        named = ", ".join(repr(ue[index]) for index in unmet[:10]) + ", ..." * (len(unmet) > 10)
        warnings.warn(
            f"{len(unmet)} UEs are short of their demands: {named}. --power solver aims for them, "
            "and `cf-jax plan` says which UEs to drop",
            stacklevel=1,
        )


def read(args: argparse.Namespace) -> "cf.PowerModel":
    """The model that the flags describe."""
    return cf.PowerModel(**{name: value for name, value in given(args).items() if name in _ABOUT})


def record(model: "cf.PowerModel") -> dict[str, Any]:
    """The flags' values, ready for JSON."""
    return {name: getattr(model, name) for name in _ABOUT}
