"""What every plot does to its axes."""

from typing import Any

from matplotlib.axes import Axes

# A user's text is never read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def finish(ax: Axes, xlabel: str, ylabel: str, from_zero: str = "y") -> Axes:
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel)
    ax.grid(alpha=0.3)
    ax.update_datalim([(0, 0)], updatex=from_zero == "x", updatey=from_zero == "y")
    ax.autoscale_view()
    # Left to itself, a legend drops a label that starts with an underscore.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith(("_child", "_nol"))]
    legend = ax.legend(lines, ["label"] * len(lines), fontsize="small", handlelength=3)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **LITERAL)
    return ax
