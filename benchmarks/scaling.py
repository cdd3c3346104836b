"""How time and peak memory grow with K, L and the batch size."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import workloads
from benchmarks.measure import Cost, cost, save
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
        tokens, small = ((256, 2048), (16, 64), (1, 4)), ((4, 8), (4, 8), (2, 8))
        return {
            "cosformer": Subject(elu, (256, 16, 1), tokens),
            "transformer": Subject(softmax, (256, 16, 1), tokens),
            "simulator and solver": Subject(simulator, (4, 4, 2), small),
            "training step": Subject(step, (4, 4, 2), small),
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


def measure(chosen: dict[str, Subject], budget_s: float) -> list[dict[str, Any]]:
    """One curve for each subject and axis."""
    points = dict.fromkeys(
        (name, size) for name, s in chosen.items() for axis in range(3) for size in s.sizes(axis)
    )
    costs = {}
    with progress_bar("Scaling", len(points)) as show:
        for name, size in points:
            work = chosen[name].build(*size)
            costs[name, size] = work if isinstance(work, Cost) else cost(*work, budget_s=budget_s)
            show(len(costs), name)
    curves = []
    for name, subject in chosen.items():
        for axis, sizes in enumerate(subject.sweeps):
            measured = zip(*(costs[name, size] for size in subject.sizes(axis)), strict=True)
            compile_s, run_s, memory_bytes = measured
            curves.append(
                {
                    "subject": name,
                    "axis": AXES[axis],
                    "base": subject.base,
                    "sizes": sizes,
                    "compile_s": compile_s,
                    "run_s": run_s,
                    "memory_bytes": memory_bytes,
                    "time_exponent": exponent(sizes, run_s),
                    "memory_exponent": exponent(sizes, memory_bytes),
                }
            )
    return curves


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
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small sizes on each axis")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    # Sizes far past a model's training are the point here.
    warnings.simplefilter("ignore", RangeWarning)
    curves = measure(subjects(args.quick), 0.2 if args.quick else 1.0)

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
            f"{curve['time_exponent']:.2f}",
            f"{curve['memory_exponent']:.2f}",
        ]
        for curve in curves
    ]
    print_table([*headings, "Time exponent", "Memory exponent"], rows, 2)
    save(args.out, "scaling", {"curves": curves}, draw(curves))


if __name__ == "__main__":
    main()
