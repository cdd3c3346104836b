"""Redo the main comparisons of the field's landmark papers. Run again, it resumes."""

import argparse
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.book.example import panels
from benchmarks.literature import learned, studies
from benchmarks.measure import save
from benchmarks.memo import Arrays, remembered

Statistic = Callable[[np.ndarray], Any]
MEASURES: dict[str, Statistic] = {
    "mean SE": np.mean,
    "95%-likely SE": partial(np.quantile, q=0.05),
    "worst UE's SE": lambda se: se.min(1).mean(),
    "95%-likely Mb/s": lambda se: 20 * np.quantile(se, 0.05),
}
# Networks are stored this many to a file.
_BLOCK = 5
# Ngo et al.'s scripts and Zheng et al.'s draw this many.
_PUBLISHED_NETWORKS = 200
_QUICK = {"num_ues": 8, "num_aps": 16, "draws": 32}


class Study(NamedTuple):
    """A study, how many networks it takes, and the published values of its first measure."""

    curves: Callable[..., studies.Curves]
    networks: int
    measures: tuple[str, ...]
    published: dict[str, float] | None = None


STUDIES = {
    # Quoted at second hand.
    "ngo-2017": Study(
        studies.ngo,
        1000,
        ("95%-likely Mb/s",),
        {
            "Downlink: cell-free, independent": 14,
            "Downlink: cell-free, correlated": 8.12,
            "Uplink: cell-free, independent": 6.29,
            "Uplink: cell-free, correlated": 3.55,
        },
    ),
    "bjornson-2020": Study(studies.bjornson, 20, ("mean SE", "95%-likely SE")),
    "ozdogan-2019": Study(studies.ozdogan, 20, ("mean SE", "95%-likely SE")),
    # The means of the results that the authors stored in BJTU-MIMO/CF_CA_Correlated.
    "zheng-2021": Study(
        studies.zheng,
        200,
        ("mean SE",),
        {
            "Uplink: LSFD, doppler 0": 2.516,
            "Uplink: LSFD, doppler 0.002": 1.509,
            "Downlink: coherent, doppler 0": 2.216,
            "Downlink: coherent, doppler 0.002": 1.315,
            "Downlink: non-coherent, doppler 0": 0.736,
            "Downlink: non-coherent, doppler 0.002": 0.381,
        },
    ),
    "pilots": Study(studies.pilots, 30, ("worst UE's SE",)),
}


def measured(folder: Path, study: Study, networks: int, **sizes: int) -> Arrays:
    """Each curve's `[network, ue]` SE. A study whose code has changed is measured anew."""
    name, code = study.curves.__name__, inspect.getsource(study.curves)

    def measure(numbers: range) -> Arrays:
        each = [study.curves(jax.random.key(number), **sizes) for number in numbers]
        return {label: np.stack([curves[label] for curves in each]) for label in each[0]}

    blocks = []
    with cf.console.progress_bar(name, networks) as show:
        for first in range(0, networks, _BLOCK):
            numbers = range(networks)[first : first + _BLOCK]
            settings = repr((code, sizes, numbers))
            blocks.append(remembered(folder, name, settings, partial(measure, numbers)))
            show(numbers.stop)
    return {label: np.concatenate([block[label] for block in blocks]) for label in blocks[0]}


def with_error(statistic: Statistic, se: np.ndarray, networks: int) -> list[float]:
    """The statistic, and its standard error in a run of so many networks, by the bootstrap."""
    resampled = np.random.default_rng(0).integers(len(se), size=(400, networks))
    return [float(statistic(se)), float(np.std([statistic(se[rows]) for rows in resampled]))]


def rows_of(study: Study, curves: Arrays) -> list[dict[str, Any]]:
    """A row for each curve. A published value's error is ours, in a run of the paper's size."""
    rows = []
    for label, se in curves.items():
        row: dict[str, Any] = {"curve": label}
        row |= {name: with_error(MEASURES[name], se, len(se)) for name in study.measures}
        if study.published:
            error = with_error(MEASURES[study.measures[0]], se, _PUBLISHED_NETWORKS)[1]
            row["published"] = [study.published[label], error] if label in study.published else None
        rows.append(row)
    return sorted(rows, key=lambda row: row["curve"].partition(": ")[0])


def distributions(curves: Arrays) -> Figure:
    """The CDF of each curve, on the panel that its label names."""
    by_panel: dict[str, Arrays] = {}
    for label, se in curves.items():
        panel, _, name = label.partition(": ")
        by_panel.setdefault(panel, {})[name] = se
    figure, axes = panels(*by_panel)
    for ax, shown in zip(axes, by_panel.values(), strict=True):
        cf.plots.se_distribution(shown, ax=ax)
    return figure


def report(folder: Path, name: str, networks: int | None, quick: bool) -> None:
    """Print a study's table, and write it to `folder` with its figure."""
    # The published values are for the full size.
    study = STUDIES[name]._replace(published=None) if quick else STUDIES[name]
    networks = networks or study.networks
    curves = measured(folder, study, networks, **_QUICK if quick else {})
    rows = rows_of(study, curves)
    cells = [
        [label, *("{:.3f} +-{:.3f}".format(*x) if x else "-" for x in values)]
        for label, *values in map(dict.values, rows)
    ]
    print(f"\n{name}: {networks} networks, with standard errors")
    cf.console.print_table(list(rows[0]), cells, 1)
    save(folder, name, {"networks": networks, "rows": rows}, distributions(curves))


def main(argv: Sequence[str] | None = None) -> None:
    names = [*STUDIES, "learned"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.literature", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--networks", type=int, metavar="N", help="default: each study's own")
    parser.add_argument("--quick", action="store_true", help="small networks, not to be cited")
    parser.add_argument("--out", type=Path, default=Path("results/literature"), metavar="FOLDER")
    args = parser.parse_args(argv)
    if args.networks is not None and args.networks < 2:
        parser.error(f"--networks must be at least 2, for a standard error; got {args.networks}")
    networks = args.networks or (2 if args.quick else None)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            if name == "learned":
                learned.report(args.out, networks, args.quick)
            else:
                report(args.out, name, networks, args.quick)
    except (cf.InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
