"""`cf-jax train`."""

import argparse
import sys

import cf_jax as cf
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


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Train or resume, and say how to use the result."""
    settings = {name: vars(args)[name] for name in _SETTINGS}
    if args.aps is not None and (args.ues, args.gains, args.network) == (None, None, None):
        settings["ap_xy_m"] = inputs.read_aps(args)
    else:
        settings["networks"] = inputs.read(args, system)
    if args.site is not None:
        settings["site"] = cf.load_site(args.site)
    if args.loss is not None:
        settings["loss"] = cf.models.unsupervised_loss
    cf.train(args.out, args.model, system, **settings)
    print(f"Trained. Use it with --policy {args.out}", file=sys.stderr)
