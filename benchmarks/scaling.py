"""How time and peak memory grow with K, L and the batch size.

Each point is kept in the output folder once it is measured, so a run that is stopped resumes.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks import workloads
from benchmarks.measure import Cost, cost, machine, save
from benchmarks.memo import Arrays, remembered
from cf_jax import RangeWarning, plots
from cf_jax.console import print_table, progress_bar

AXES = ("UEs, K", "APs, L", "Batch size")


class Subject(NamedTuple):
    """Work to measure at `base` (K, L, batch), with each of the three varied in turn."""

    build: Callable[[int, int, int], workloads.Workload | Cost]
    base: tuple[int, int, int]
    sweeps: tuple[Sequence[int], Sequence[int], Sequence[int]]

    def sizes(self, axis: int) -> list[tuple[int, ...]]:
        return [(*self.base[:axis], size, *self.base[axis + 1 :]) for size in self.sweeps[axis]]


def subjects(quick: bool) -> dict[str, Subject]:
    """What is measured, and at which sizes."""
    elu, softmax = (partial(workloads.encoder, kind) for kind in ("elu", "softmax"))
    simulator, step = partial(workloads.policy, "dcc", 100), workloads.training_step
    if quick:
        # Compiling takes the time: about a second for an encoder, and ten for the simulator.
        tokens = (256, 2048), (16, 64), (1, 4)
        return {
            "cosformer": Subject(elu, (256, 16, 1), tokens),
            "transformer": Subject(softmax, (256, 16, 1), (tokens[0], (), ())),
            "simulator and solver": Subject(simulator, (4, 4, 1), ((4, 16), (), ())),
        }
    ues, rest = (256, 1024, 4096, 16384), ((16, 64, 256), (1, 4, 16))
    radio = (10, 20, 40), (16, 32, 64), (8, 32)
    edge = partial(workloads.policy, "edge", 1)
    return {
        "cosformer": Subject(elu, (256, 16, 1), (ues, *rest)),
        "transformer": Subject(softmax, (256, 16, 1), (ues[:3], *rest)),
        "simulator and solver": Subject(simulator, (10, 16, 8), radio),
        "training step": Subject(step, (10, 16, 8), radio),
        "edge": Subject(edge, (250, 250, 1), ((250, 1000), (250, 1000), (1, 4))),
    }


def exponent(sizes: Sequence[float], values: Sequence[float]) -> float:
    """The slope of a least-squares line through the points on logarithmic axes."""
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def interval(sizes: Sequence[float], runs_s: Sequence[np.ndarray]) -> list[float]:
    """The range of 95% of the exponents that one timed run at each size gives."""
    rng = np.random.default_rng(0)
    slopes = np.polyfit(np.log(sizes), np.log([rng.choice(x, 1000) for x in runs_s]), 1)[0]
    return np.quantile(slopes, [0.025, 0.975]).tolist()


def measure(chosen: dict[str, Subject], budget_s: float, folder: Path) -> list[dict[str, Any]]:
    """One curve for each subject and each axis that it is varied on."""

    def measured(name: str, size: tuple[int, ...]) -> Arrays:
        work = chosen[name].build(*size)
        found = work if isinstance(work, Cost) else cost(*work, budget_s=budget_s)
        return {field: np.array(value) for field, value in found._asdict().items()}

    points = dict.fromkeys(
        (name, size) for name, s in chosen.items() for axis in range(3) for size in s.sizes(axis)
    )
    costs = {}
    with progress_bar("Scaling", len(points)) as show:
        for name, size in points:
            settings = size, budget_s, machine()
            costs[name, size] = remembered(folder, name, settings, partial(measured, name, size))
            show(len(costs), name)

    def curve(name: str, axis: int, sizes: Sequence[int]) -> dict[str, Any]:
        each = [costs[name, size] for size in chosen[name].sizes(axis)]
        values = {field: [x[field].item() for x in each] for field in Cost._fields[:3]}
        return {
            "subject": name,
            "axis": AXES[axis],
            "base": chosen[name].base,
            "sizes": sizes,
            **values,
            "time_exponent": exponent(sizes, values["run_s"]),
            "time_exponent_interval": interval(sizes, [x["runs_s"] for x in each]),
            "memory_exponent": exponent(sizes, values["memory_bytes"]),
        }

    return [
        curve(name, axis, sizes)
        for name, subject in chosen.items()
        for axis, sizes in enumerate(subject.sweeps)
        if sizes
    ]


def draw(curves: list[dict[str, Any]]) -> Figure:
    """Time above and memory below, with a column for each axis."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = figure.subplots(2, 3, sharex="col")
    for curve in curves:
        above, below = panels[:, AXES.index(curve["axis"])]
        look = plots.style(curve["subject"])
        above.loglog(curve["sizes"], np.array(curve["run_s"]) * 1e3, label=curve["subject"], **look)
        below.loglog(curve["sizes"], np.array(curve["memory_bytes"]) / 2**20, **look)
        above.set_ylabel("Time (ms)")
        below.set(xlabel=curve["axis"], ylabel="Peak memory (MiB)")
    for panel in panels[1]:
        panel.set_xscale("log", base=4)
        panel.xaxis.set(major_formatter="{x:,.0f}", minor_locator=NullLocator())
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two sizes, and no training step")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    # Sizes far past a model's training are the point here.
    warnings.simplefilter("ignore", RangeWarning)
    busy = hasattr(os, "getloadavg") and os.getloadavg()[0] > (os.cpu_count() or 1) / 2
    try:
        curves = measure(subjects(args.quick), 0.2 if args.quick else 1.0, args.out)
    except KeyboardInterrupt:
        raise SystemExit(f"Stopped. To go on, run it again with --out {args.out}") from None

    def span(values: Sequence[float], scale: float = 1) -> str:
        return f"{values[0] * scale:,.1f} to {values[-1] * scale:,.1f}"

    headings = ["Subject", "Against", "Sizes", "Compile s", "Run ms", "Memory MiB"]
    rows = [
        [
            curve["subject"],
            curve["axis"],
            f"{curve['sizes'][0]} to {curve['sizes'][-1]}",
            span(curve["compile_s"]),
            span(curve["run_s"], 1e3),
            span(curve["memory_bytes"], 2**-20),
            "{:.2f} ({:.2f} to {:.2f})".format(
                curve["time_exponent"], *curve["time_exponent_interval"]
            ),
            f"{curve['memory_exponent']:.2f}",
        ]
        for curve in curves
    ]
    print_table([*headings, "Time exponent", "Memory exponent"], rows, 2)
    print("Exponents are of the shortest runs. In brackets is the range for 95% of single runs.")
    if busy or any(np.ptp(curve["time_exponent_interval"]) > 1 for curve in curves):
        print(
            "Warning: the machine was busy or its times were uneven, so the time exponents mean "
            f"little. To measure anew, delete {args.out / 'measured'}."
        )
    save(args.out, "scaling", {"curves": curves}, draw(curves))


if __name__ == "__main__":
    main()
