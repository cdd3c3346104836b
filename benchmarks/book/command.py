"""Redraw the textbook's figures from its running example. Run again, it resumes."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.book import power, schemes, sweeps, values
from benchmarks.book.example import Example
from benchmarks.measure import save, save_picture

FIGURES = {
    "5.4": schemes.centralised_uplink,
    "5.6": schemes.distributed_uplink,
    "5.8": schemes.without_lsfd,
    "5.10": sweeps.angular_spread,
    "5.11": sweeps.pilot_length,
    "5.12": sweeps.fronthaul,
    "6.3": schemes.centralised_downlink,
    "6.5": schemes.distributed_downlink,
    "6.8": sweeps.downlink_load,
    "7.1": power.uplink,
    "7.2": power.centralised_downlink,
    "7.3": power.distributed_downlink,
}
# The same density of APs, on a ninth of the area.
_QUICK: dict[str, Any] = {
    "sizes": ((11, 4),),
    "area_m": 333,
    "num_ues": 12,
    "setups": 3,
    "few_setups": 3,
    "draws": 32,
    "solver_draws": 32,
    "spreads_deg": (5, 30),
    "pilot_lengths": (5, 10),
    "loads": (6, 12),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.book", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["values", *FIGURES], help="default: all")
    parser.add_argument("--quick", action="store_true", help="a small network, not to be cited")
    parser.add_argument("--out", type=Path, default=Path("results/book"), metavar="FOLDER")
    args = parser.parse_args(argv)
    example = Example(args.out, **_QUICK) if args.quick else Example(args.out)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        for name in args.only or ["values", *FIGURES]:
            print(f"Working on {name}", file=sys.stderr)
            if name == "values":
                _print_values(example, args.quick)
            else:
                _print_curves(figure := FIGURES[name](example))
                save_picture(path := args.out / f"figure-{name}.png", figure)
                print(f"Written to {path}", flush=True)
    except (cf.InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")


def _print_values(example: Example, quick: bool) -> None:
    rows = values.rows(example)
    if quick:
        # They are for the full size.
        rows = [{key: row[key] for key in row if not key.startswith("Outside")} for row in rows]
    cells = [[x if isinstance(x, str) else f"{x:.2f}" for x in row.values()] for row in rows]
    cf.console.print_table(list(rows[0]), cells, 1)
    save(example.folder, "values", {"rows": rows})


def _print_curves(figure: Figure) -> None:
    """Each distribution's mean and 10th percentile, or each sweep's points."""
    for ax in figure.axes:
        headings, cells = [], []
        for line in ax.lines:
            x, y = np.asarray(line.get_xydata()).T
            shown = dict(zip((f"{value:g}" for value in x), y, strict=True))
            if line.get_drawstyle() != "default":
                # A CDF's steps begin with its least value twice.
                shown = {"Mean": x[1:].mean(), "10th": np.quantile(x[1:], 0.1)}
            cells.append([str(line.get_label()), *(f"{value:.2f}" for value in shown.values())])
            headings = [ax.get_title(), *shown]
        cf.console.print_table(headings, cells, 1)
