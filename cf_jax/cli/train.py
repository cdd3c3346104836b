"""`cf-jax train`."""

import argparse
import sys
import warnings

import numpy as np

import cf_jax as cf
from cf_jax.cli import inputs
from cf_jax.limits import MAX_UES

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
    elif args.aps and args.gains and args.ues is None:
        settings["networks"] = _surveyed(args, system)
    else:
        settings["networks"] = inputs.read(args, system)
    if args.site is not None:
        settings["site"] = cf.load_site(args.site)
    if args.loss is not None:
        settings["loss"] = cf.models.unsupervised_loss
    cf.train(args.out, args.model, system, **settings)
    print(f"Trained. Use it with --policy {args.out}", file=sys.stderr)


def _surveyed(args: argparse.Namespace, system: cf.System) -> cf.Network:
    """A survey, read as `cf-jax site` reads it, as one network whose UEs are its points."""
    if args.num_ues is None:
        raise cf.InputError("to train on a survey, give --num-ues: the points in each network")
    survey = inputs.read_survey(args, system)
    assert survey is not None
    known = np.isfinite(survey.gain_db)
    heard = np.flatnonzero(known.any(1))
    kept = np.sort(np.random.RandomState(args.seed).permutation(heard)[:MAX_UES])
    if np.isnan(survey.gain_db[kept]).any():
        message = "a link that was not measured counts as no link; a map for --site would fill it"
        warnings.warn(message, stacklevel=1)
    if len(kept) < len(known):
        message = f"kept {len(kept):,} points: those that an AP hears, and at most {MAX_UES:,}"
        warnings.warn(message, stacklevel=1)
    gain_db = np.where(known[kept], survey.gain_db[kept], -np.inf)
    return cf.make_network(system, survey.ap_xy_m, survey.xy_m[kept], gain_db)
