"""`cf-jax train`."""

import argparse
import sys
from pathlib import Path

from cf_jax.files.coordinates import to_metres
from cf_jax.files.options import Options
from cf_jax.files.position_table import read_positions
from cf_jax.system import System
from cf_jax.training.loop import train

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
)


def run(args: argparse.Namespace, system: System) -> None:
    """Train or resume, and say how to use the result."""
    settings = {name: vars(args)[name] for name in _SETTINGS}
    if args.aps is not None:
        options = Options(
            position_unit=args.position_unit, decimal=args.decimal, encoding=args.encoding
        )
        aps = read_positions(Path(args.aps), "ap", options)
        settings["ap_xy_m"] = to_metres(aps, aps, args.position_unit)[0]
    train(args.out, args.model, system, **settings)
    print(f"Trained. Use it with --policy {args.out}", file=sys.stderr)
