"""An experiment's table and picture."""

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.measure import save_picture
from cf_jax import plots
from cf_jax.files import write_atomically

Row = dict[str, Any]

PAPERS_NAMES = {
    "all-aps": "Optimal CF",
    "all-aps + equal": "All APs, equal power",
    "dcc": "DCC",
    "dcc + equal": "DCC, equal power",
    "cosformer": "Predicted UC-CF",
    "cosformer + solver": "Optimal UC-CF",
    "cosformer + equal": "UC-CF, equal power",
}
SE_LABELS = {
    "mean_uplink_se": "Mean uplink SE (b/s/Hz)",
    "mean_downlink_se": "Mean downlink SE (b/s/Hz)",
    "worst_uplink_se": "Worst uplink SE (b/s/Hz)",
    "worst_downlink_se": "Worst downlink SE (b/s/Hz)",
}


class Report(NamedTuple):
    """Rows that share their keys, and their picture."""

    rows: list[Row]
    figure: Figure


def write(folder: Path, name: str, report: Report) -> None:
    """Write `NAME.csv` and `NAME.png`."""
    text = io.StringIO()
    table = csv.DictWriter(text, list(report.rows[0]), lineterminator="\n")
    table.writeheader()
    for row in report.rows:
        table.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})
    write_atomically(folder / f"{name}.csv", text.getvalue().encode())
    save_picture(folder / f"{name}.png", report.figure)


def where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if wanted.items() <= row.items()]


def over_seeds(measure: str, values: np.ndarray) -> Row:
    """The columns for the mean, the least and the greatest of a value for each seed."""
    spread = {"": values.mean(), "_least": values.min(), "_most": values.max()}
    return {measure + end: float(value) for end, value in spread.items()}


def panels(titles: Sequence[str], columns: int, across: int = 1) -> tuple[Figure, list[Any]]:
    """A figure with a titled strip of `columns` axes for each title, `across` strips to a row."""
    down = -(-len(titles) // across)
    size = max(3.1 * columns * across, 8), 3.1 * down + 0.9
    figure = Figure(figsize=size, layout="constrained")
    strips = figure.subfigures(down, across, squeeze=False).ravel()
    for strip, title in zip(strips, titles, strict=False):
        strip.suptitle(title, fontsize="medium")
    return figure, [strip.subplots(1, columns, squeeze=False)[0] for strip in strips[: len(titles)]]


def finish(figure: Figure, note: str, legend_from: Axes | None = None) -> Figure:
    """Add the note on the method, and one legend for all panels."""
    if legend_from is not None:
        handles = legend_from.get_legend_handles_labels()
        columns = 4 if len(handles[0]) > 5 else 5
        figure.legend(*handles, loc="outside upper center", ncols=columns, handlelength=3.5)
    figure.supxlabel(note, fontsize="small")
    return figure


def look(policy: str) -> dict[str, Any]:
    """The policy's look everywhere. Markers are hollow, so that curves that agree stay visible."""
    size = 3 if policy.endswith("equal") else 9 if policy.endswith("solver") else 6
    return plots.style(policy) | {"markerfacecolor": "none", "markersize": size}


def against_ues(
    ax: Axes,
    rows: Sequence[Row],
    measure: str,
    names: Mapping[str, str],
    look: Callable[[str], dict[str, Any]] = look,
) -> None:
    """A curve for each policy in `names`. Its band spans `MEASURE_least` to `MEASURE_most` if the
    rows have them, and the confidence interval if not."""
    for policy, name in names.items():
        own, style = where(rows, policy=policy), look(policy)
        counts, values = (np.array([row[key] for row in own]) for key in ("num_ues", measure))
        ax.plot(counts, values, label=name, **style)
        if f"{measure}_least" in own[0]:
            low, high = [[row[f"{measure}_{end}"] for row in own] for end in ("least", "most")]
        else:
            half = np.array([row[f"{measure}_ci"] for row in own])
            low, high = values - half, values + half
        ax.fill_between(counts, low, high, color=style["color"], alpha=0.12, linewidth=0)
    ax.set(xlabel="Number of UEs, K", ylabel=SE_LABELS.get(measure))
    ax.set_xticks(sorted({row["num_ues"] for row in rows}))
    ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
