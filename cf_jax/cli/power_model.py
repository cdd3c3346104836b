"""The flags of `PowerModel`. This module imports no JAX, for a fast `--help`."""

import argparse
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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field."""
    group = parser.add_argument_group("what an AP consumes, in watts")
    for name, about in _ABOUT.items():
        kind: dict[str, Any] = {"type": float, "metavar": "X"}
        if name == "accounting":
            kind = {"choices": ("served_ues", "all_ues")}
        group.add_argument(flag(name), help=about, **kind)


def read(args: argparse.Namespace) -> "cf.PowerModel":
    """The model that the flags describe."""
    given = {name: vars(args)[name] for name in _ABOUT}
    return cf.PowerModel(**{name: value for name, value in given.items() if value is not None})


def record(model: "cf.PowerModel") -> dict[str, Any]:
    """The flags' values, ready for JSON."""
    return {name: getattr(model, name) for name in _ABOUT}
