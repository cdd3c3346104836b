"""`cf-jax site`."""

import argparse
import io
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from cf_jax.atomic import check_writable, write_atomically
from cf_jax.cli import inputs
from cf_jax.console import print_table
from cf_jax.files.results.folder import local_path, writing
from cf_jax.sites.survey import estimate_noise_floor_db


def run(args: argparse.Namespace, system: cf.System) -> None:
    """Fit, load or draw a site at random, say how good it is, and write it and its picture."""
    out = _destination("--out", args.out, ".npz")
    plot = _destination("--plot", args.plot, ".png", ".pdf", ".svg")
    if out is not None and os.path.lexists(out):
        try:
            cf.load_site(out)
        except cf.InputError:
            raise cf.InputError(f"{out} is no site, and would be replaced; move it first") from None
    if args.plot_ap is not None and plot is None:
        raise cf.InputError("--plot-ap has an effect only with --plot")
    site = _site(args, system)
    if out is not None:
        with writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
        site.save(out)
        print(f"cf-jax: wrote {out}", file=sys.stderr)
    if plot is not None:
        _draw(plot, site, args.plot_ap)
        print(f"cf-jax: wrote {plot}", file=sys.stderr)
    if args.json:
        print(json.dumps(_summary(site), allow_nan=False))
    else:
        _print(_summary(site))


def _destination(flag: str, name: str | None, *suffixes: str) -> Path | None:
    """Refuse now, and not after the fit, a file that could not be written."""
    if name is None:
        return None
    path = local_path(name)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise cf.InputError(
            f"{flag} must be a file that ends in {' or '.join(suffixes)}; got {name}"
        )
    with writing(path):
        check_writable(path.parent)
    return path


def _site(args: argparse.Namespace, system: cf.System) -> cf.Site:
    survey = inputs.read_survey(args, system)
    if sum(source is not None for source in (survey, args.site, args.num_aps)) != 1:
        raise cf.InputError(
            "give one of these: a survey (--aps and --gains, or --network), --site FILE, or "
            "--num-aps N for a random site"
        )
    if survey is None:
        if (args.noise_floor_db, args.block_m) != (None, None):
            raise cf.InputError("--noise-floor-db and --block-m have an effect only on a survey")
        if args.site is not None:
            return cf.load_site(os.path.expanduser(args.site))
        return cf.random_site(jax.random.key(args.seed), system, args.num_aps)
    floors = np.isfinite(estimate_noise_floor_db(survey.gain_db))
    if args.noise_floor_db is None and floors.any():
        warnings.warn(
            f"the faint values of {floors.sum()} of {len(floors)} APs gather at one level. If that "
            "is the receiver's noise, give --noise-floor-db auto, or the map takes it for a signal",
            stacklevel=1,
        )
    measured = survey.ap_xy_m, survey.xy_m, survey.gain_db
    options = args.noise_floor_db, args.block_m, survey.ap, survey.origin
    return cf.fit_site(system, *measured, *options)


def _summary(site: cf.Site) -> dict[str, Any]:
    held_out = site.held_out and site.held_out._asdict()
    unknown = np.full(site.num_aps, np.nan)
    columns = {
        "gain_at_1m_db": site.law.gain_at_1m_db,
        "path_loss_exponent": site.law.exponent,
        "shadowing_db": site.spread.far_db if site.spread else np.std(site.shadowing_db, (0, 1)),
        "held_out_error_db": held_out.pop("ap_error_db") if held_out else unknown,
    }
    rows = np.array(list(columns.values()), float).round(3).T.tolist()
    names = site.ap_names or [f"ap{index}" for index in range(site.num_aps)]
    aps = [
        {"ap": name}
        | {key: None if np.isnan(x) else x for key, x in zip(columns, row, strict=True)}
        for name, row in zip(names, rows, strict=True)
    ]
    return {"aps": aps, "held_out": held_out, "fitted": site.spread is not None}


def _print(summary: dict[str, Any]) -> None:
    headings = "AP", "Gain at 1 m (dB)", "Exponent", "Shadowing (dB)", "Held-out error (dB)"
    rows = (row.values() for row in summary["aps"])
    cells = [[name, *("-" if x is None else f"{x:.1f}" for x in rest)] for name, *rest in rows]
    print_table(headings, cells, 1)
    if held_out := summary["held_out"]:
        print(
            "\nAt {points:,} points held out in blocks of {block_m:.3g} m, the map is off by "
            "{error_db:.1f} dB (rms), and the path-loss law alone by {law_error_db:.1f} dB.\n"
            "{within_two_sigma:.0%} of the errors lie within twice the map's uncertainty; 95% "
            "would be right.".format(**held_out)
        )
    elif summary["fitted"]:
        print("\nThe survey fills too few blocks to hold any out, so the map is unchecked.")
    else:
        print("\nA random site is exact.")


def _draw(path: Path, site: cf.Site, ap: str | None) -> None:
    from matplotlib.figure import Figure

    from cf_jax.plots import site_map

    count = 1 + (site.spread is not None)
    figure = Figure(figsize=(6 * count, 5), layout="constrained")
    for index, ax in enumerate(figure.subplots(1, count, squeeze=False)[0]):
        site_map(site, ap, uncertainty=index == 1, ax=ax)
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, picture.getvalue())
