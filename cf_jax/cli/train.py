"""`cf-jax train`."""

import argparse
import sys

from cf_jax import System, train
from cf_jax.cli import inputs

_SETTINGS = (
    "recipe",
    "steps",
    "seed",
    "num_ues",
    "num_aps",
    "batch_size",
    "draws",
    "learning_rate",
    "downlink_head",
    "start_from",
    "objective",
    "amendments",
)


def run(args: argparse.Namespace, system: System) -> None:
    """Train or resume, and say how to use the result."""
    settings = {name: vars(args)[name] for name in _SETTINGS}
    train(args.out, args.model, system, ap_xy_m=inputs.read_aps(args), **settings)
    print(f"Trained. Use it with --policy {args.out}", file=sys.stderr)
