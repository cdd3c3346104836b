"""Curves of spectral efficiency."""

import numbers
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cf_jax.comparison import Comparison
from cf_jax.errors import InputError
from cf_jax.names import score_unit
from cf_jax.plots.axes import LITERAL, finish, given_or_new
from cf_jax.plots.looks import style
from cf_jax.system import part_name

_SCORES = {
    "max_min": "Worst {} SE",
    "sum_se": "Sum of {} SE",
    "proportional_fair": "Geometric mean of {} SE",
    "energy_efficiency": "Energy efficiency of the {}",
}
_COUNTS = {
    "links": "AP-UE links",
    "unserved_ues": "UEs with no AP",
    "unmet_ues": "UEs short of their demands",
}


def se_distribution(se: Mapping[str, Any] | Comparison, *, ax: Axes | None = None) -> Axes:
    """The cumulative distribution function (CDF) of the SE, with a curve for each label.

    Args:
        se: Each label's SE values, in an array of any shape. A `Comparison` shows its uplink, or
            its downlink if the uplink has no data; for another choice give
            `comparison.se(link, num_ues)`.
        ax: The axes to draw on; `None` makes a figure.

    Returns:
        The axes.

    Example:
        >>> ax = se_distribution({"MR": [0.8, 1.1, 2.0], "MMSE": [2.1, 2.4, 3.9]})
        >>> len(ax.lines)
        2
    """
    if isinstance(se, Comparison):
        link = _link_with_data([se])
        ax = se_distribution(se.se(link), ax=ax)
        ax.set_xlabel(f"{link.capitalize()} SE (b/s/Hz)")
        return _with_rates(ax, "top", [se])
    curves = {label: np.sort(_finite(label, values).ravel()) for label, values in se.items()}
    ax = given_or_new(ax)
    for label, values in curves.items():
        share = np.arange(len(values) + 1) / len(values)
        marks = np.unique(np.linspace(1, len(values), 9).round().astype(int)).tolist()
        steps = {"drawstyle": "steps-post", "markevery": marks, "label": str(label)}
        ax.plot(np.r_[values[0], values], share, **steps, **style(label, ax))
    ax.set_ylim(0, 1.02)
    # From 0, or the nearly equal SEs of a max-min allocation would look far apart.
    return finish(ax, "Spectral efficiency (b/s/Hz)", "Cumulative fraction", from_zero="x")


def se_against_ues(
    num_ues: Any,
    means: Mapping[str, Any] | None = None,
    intervals: Mapping[str, Any] | None = None,
    *,
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The SE against the number of UEs, with a curve for each label.

    Args:
        num_ues: A `Comparison` of several sizes, or the values of K.
        means: With values of K, each label's SE at each of them. NaN or `None` leaves a gap, for a
            size that a policy cannot serve.
        intervals: Likewise, the half width of a band around each mean.
        measure: With a `Comparison`, the key of its rows to draw, as for `sweep`.
        ax: The axes to draw on; `None` makes a figure.

    Returns:
        The axes.

    Example:
        >>> ax = se_against_ues([10, 20], {"mine": [3.0, 2.0]}, {"mine": [0.1, 0.1]})
        >>> ax.get_xlabel()
        'Number of UEs, K'
    """
    ylabel, in_se = "Spectral efficiency (b/s/Hz)", []
    if isinstance(comparison := num_ues, Comparison):
        if means is not None or intervals is not None:
            raise InputError("a Comparison has its own means and intervals; choose with measure=")
        measure, ylabel = _measure([comparison], measure)
        in_se = [comparison] * ylabel.endswith("(b/s/Hz)")
        points = [(row["num_ues"], row) for row in comparison.rows]
        num_ues, means, intervals = _curves(points, measure, {"num_aps": "L"})
    elif means is None or measure is not None:
        raise InputError("give num_ues and means, or a Comparison and a measure")
    ax = _draw_curves(_finite("num_ues", num_ues).ravel(), means, intervals or {}, ax)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    return _with_rates(finish(ax, "Number of UEs, K", ylabel), "right", in_se)


def sweep(
    comparisons: Mapping[Any, Comparison],
    xlabel: str = "",
    *,
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each policy's score against any parameter, in a band of its 95% confidence interval.

    Args:
        comparisons: What `compare` found for each value of the parameter. The values are numbers,
            names or functions.
        xlabel: The parameter's name and unit.
        measure: The key of the rows to draw, such as `mean_downlink_se`. `None` is the uplink's
            score, or the downlink's if the uplink has no data.
        ax: The axes to draw on; `None` makes a figure.

    Returns:
        The axes.

    Example:
        >>> import jax, cf_jax as cf
        >>> sizes = {"num_ues": 2, "num_aps": 3, "networks": 5, "draws": 32, "score_draws": 32}
        >>> found = {}
        >>> for dbm in (-100, -90):
        ...     system = cf.System(antennas=1, combiner="mr", noise_dbm=dbm)
        ...     found[dbm] = cf.compare(jax.random.key(0), system, "all-aps", **sizes)
        >>> sweep(found, "Noise (dBm)", measure="mean_downlink_se").get_ylabel()
        'Mean downlink SE (b/s/Hz)'
    """
    is_mapping = isinstance(comparisons, Mapping) and comparisons
    if not is_mapping or not all(isinstance(x, Comparison) for x in comparisons.values()):
        raise InputError("a sweep maps each value of the parameter to a Comparison")
    measure, ylabel = _measure(list(comparisons.values()), measure)
    points = [(value, row) for value, each in comparisons.items() for row in each.rows]
    values, means, intervals = _curves(points, measure, {"num_ues": "K", "num_aps": "L"})
    if all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in values):
        ax = _draw_curves(_finite("the parameter", values), means, intervals, ax)
    else:
        ax = _draw_curves(np.arange(len(values)), means, intervals, ax)
        names = [part_name(x) if callable(x) else str(x) for x in values]
        ax.set_xticks(range(len(values)), names, **LITERAL)
    in_se = list(comparisons.values()) * ylabel.endswith("(b/s/Hz)")
    return _with_rates(finish(ax, xlabel, ylabel), "right", in_se)


def _with_rates(ax: Axes, side: Literal["top", "right"], comparisons: list[Comparison]) -> Axes:
    """A second axis in Mb/s beside that of the SE, if all rows have one bandwidth."""
    bands_hz = {row.get("bandwidth_hz") for each in comparisons for row in each.rows}
    if len(bands_hz) == 1 and (band_hz := bands_hz.pop()) and not ax.child_axes:
        mhz, label = band_hz / 1e6, f"Mb/s in {band_hz / 1e6:g} MHz"
        scales = (lambda se: np.multiply(se, mhz)), (lambda mbps: np.divide(mbps, mhz))
        if side == "top":
            ax.secondary_xaxis(side, functions=scales).set_xlabel(label)
        else:
            ax.secondary_yaxis(side, functions=scales).set_ylabel(label)
    return ax


def _link_with_data(comparisons: list[Comparison]) -> str:
    rows = [row for comparison in comparisons for row in comparison.rows]
    return "uplink" if any(row["mean_uplink_se"] for row in rows) else "downlink"


def _measure(comparisons: list[Comparison], measure: str | None) -> tuple[str, str]:
    """The key of the rows to draw, and its axis label."""
    measure = f"{_link_with_data(comparisons)}_score" if measure is None else measure
    for comparison in comparisons:
        known = [name for name in comparison.rows[0] if f"{name}_ci" in comparison.rows[0]]
        if measure not in known:
            raise InputError(f"measure must be one of {', '.join(known)}; got {measure!r}")
    link, first = "downlink" if "downlink" in measure else "uplink", comparisons[0]
    if measure.startswith("relative"):
        return measure, f"Relative {link} score"
    if measure.endswith("_score"):
        if any(each.objective != first.objective for each in comparisons):
            raise InputError(f"scores of different objectives share no axis: try mean_{link}_se")
        weighted = "" if first.weights is None else ", weighted"
        return (
            measure,
            f"{_SCORES[first.objective].format(link)}{weighted} ({score_unit(first.objective)})",
        )
    what = "rate (Mb/s)" if measure.endswith("_mbps") else "SE (b/s/Hz)"
    return measure, _COUNTS.get(measure, f"{measure.split('_')[0].capitalize()} {link} {what}")


def _curves(
    points: list[tuple[Any, dict[str, Any]]], measure: str, sizes: Mapping[str, str]
) -> tuple[list[Any], dict[str, list[Any]], dict[str, list[Any]]]:
    """The values of x, and each policy's means and intervals there. A policy with rows of several
    `sizes` at one x has a curve for each."""
    xs = list(dict.fromkeys(x for x, _ in points))
    several = [
        name
        for name in sizes
        if any(len({row[name] for x, row in points if x == at}) > 1 for at in xs)
    ]
    curves: dict[str, dict[Any, Any]] = {}
    for x, row in points:
        label = ", ".join([row["policy"], *(f"{sizes[name]}={row[name]}" for name in several)])
        curves.setdefault(label, {})[x] = row
    means, intervals = (
        {label: [rows.get(x, {}).get(name) for x in xs] for label, rows in curves.items()}
        for name in (measure, f"{measure}_ci")
    )
    return xs, means, intervals


def _draw_curves(
    xs: np.ndarray, means: Mapping[str, Any], intervals: Mapping[str, Any], ax: Axes | None
) -> Axes:
    order = np.argsort(xs)

    def in_order(label: str, values: Any) -> np.ndarray:
        if (values := np.asarray(values, float)).shape != xs.shape:
            raise InputError(f"{label!r} must hold {len(xs)} values; got shape {values.shape}")
        return values[order]

    lines = {label: in_order(label, values) for label, values in means.items()}
    halves = {label: in_order(label, values) for label, values in intervals.items()}
    if strays := [label for label in halves if label not in lines]:
        raise InputError(f"intervals has {strays[0]!r}, but means does not")
    ax = given_or_new(ax)
    for label, mean in lines.items():
        look = style(label, ax)
        ax.plot(xs[order], mean, label=str(label), **look)
        if label in halves:
            low, high = mean - halves[label], mean + halves[label]
            ax.fill_between(xs[order], low, high, color=look["color"], alpha=0.15, lw=0)
            ax.vlines(xs[order], low, high, color=look["color"], lw=1)
    return ax


def _finite(label: str, values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{label!r} must hold one or more numbers, all finite")
    return values
