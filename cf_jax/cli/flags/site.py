"""Fit a radio map to a survey, check it at held-out places, and draw it."""

import argparse

from cf_jax.cli import inputs
from cf_jax.cli.flags import add_count, add_json


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the site to this .npz, for --site")
    parser.add_argument("--plot", metavar="FILE", help="draw the map in this .png, .pdf or .svg")
    parser.add_argument("--plot-ap", metavar="NAME", help="the AP to draw (default: the strongest)")
    about = "values at or below this gain are only the receiver's noise; auto finds each AP's level"
    parser.add_argument("--noise-floor-db", type=_floor_db, metavar="DB|auto", help=about)
    about = "the side of the held-out blocks (default: twice the points' spacing)"
    parser.add_argument("--block-m", type=float, metavar="M", help=about)
    parser.add_argument("--site", metavar="FILE", help="show a stored site, in place of a survey")
    add_count(
        parser, "--num-aps", None, "draw a random site of this many APs, in place of a survey"
    )
    add_json(parser)
    inputs.add_survey_arguments(parser)


def _floor_db(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a gain in dB, or auto; got {text!r}") from None
