"""Curves of spectral efficiency."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cf_jax.errors import InputError
from cf_jax.plots.axes import finish, given_or_new
from cf_jax.plots.looks import style


def se_distribution(se: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The cumulative distribution of each label's SE values, which may have any shape."""
    curves = {label: np.sort(_finite(label, values).ravel()) for label, values in se.items()}
    ax = given_or_new(ax)
    for label, values in curves.items():
        share = np.arange(len(values) + 1) / len(values)
        marks = np.unique(np.linspace(1, len(values), 9).round().astype(int)).tolist()
        steps = {"drawstyle": "steps-post", "markevery": marks, "label": str(label)}
        ax.plot(np.r_[values[0], values], share, **steps, **style(label))
    ax.set_ylim(0, 1.02)
    # From 0, or the nearly equal SEs of a max-min allocation would look far apart.
    return finish(ax, "Spectral efficiency (b/s/Hz)", "Cumulative fraction", from_zero="x")


def se_against_ues(
    num_ues: Any,
    means: Mapping[str, Any],
    intervals: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each label's SE at each of `num_ues`, in a band of its half widths in `intervals`.

    A NaN or `None` leaves a gap, for a size that a policy cannot serve.
    """
    counts = _finite("num_ues", num_ues).ravel()
    order = np.argsort(counts)

    def in_order(label: str, values: Any) -> np.ndarray:
        if (values := np.asarray(values, float)).shape != counts.shape:
            raise InputError(f"{label!r} must hold {len(counts)} values; got shape {values.shape}")
        return values[order]

    lines = {label: in_order(label, values) for label, values in means.items()}
    halves = {label: in_order(label, values) for label, values in (intervals or {}).items()}
    if strays := [label for label in halves if label not in lines]:
        raise InputError(f"intervals has {strays[0]!r}, but means does not")
    ax = given_or_new(ax)
    for label, mean in lines.items():
        look = style(label)
        ax.plot(counts[order], mean, label=str(label), **look)
        if label in halves:
            low, high = mean - halves[label], mean + halves[label]
            ax.fill_between(counts[order], low, high, color=look["color"], alpha=0.15, lw=0)
            ax.vlines(counts[order], low, high, color=look["color"], lw=1)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    return finish(ax, "Number of UEs, K", "Spectral efficiency (b/s/Hz)")


def _finite(label: str, values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{label!r} must hold one or more numbers, all finite")
    return values
