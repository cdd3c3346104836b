"""Figures 5.10, 5.11, 5.12 and 6.8: means against one parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.book.example import DISTRIBUTED, SCALABLE, Example, panels

_SCHEMES = SCALABLE | {"MR": DISTRIBUTED["MR"]}


def _draw(ax: Axes, x: Sequence[int], curves: Mapping[str, Any], xlabel: str, ylabel: str) -> None:
    for label, values in curves.items():
        ax.plot(x, values, label=label, **cf.plots.style(label, ax))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")


def _uplink(example: Example, values: Sequence[int], fields: Sequence[str], xlabel: str) -> Figure:
    def mean(scheme: dict[str, Any], value: int) -> float:
        system = example.system("uplink", **scheme, **dict.fromkeys(fields, value))
        return example.se(system, few=True).mean()

    figure, (ax,) = panels("Uplink")
    curves = {name: [mean(scheme, x) for x in values] for name, scheme in _SCHEMES.items()}
    _draw(ax, values, curves, xlabel, "Mean SE (b/s/Hz)")
    return figure


def angular_spread(example: Example) -> Figure:
    """Figure 5.10. This sweep compiles once."""
    fields = "azimuth_spread_deg", "elevation_spread_deg"
    return _uplink(example, example.spreads_deg, fields, "Angular spread (degrees)")


def pilot_length(example: Example) -> Figure:
    """Figure 5.11."""
    return _uplink(example, example.pilot_lengths, ["pilot_symbols"], "Pilots, tau_p")


def fronthaul(example: Example) -> Figure:
    """Figure 5.12."""

    def load(scheme: dict[str, Any], num_ues: int, part: str) -> float:
        system, size = example.system("uplink", **scheme), (num_ues, example.sizes[-1][0])
        each = (example.setup(system, n, *size, "textbook-dcc") for n in range(example.few_setups))
        return float(np.mean([getattr(cf.fronthaul_load(system, x), part) for _, x in each]))

    figure, axes = panels("Uplink signals, in each block", "Statistics, at each change")
    schemes = (
        {"Centralised": {}, "Distributed": DISTRIBUTED["L-MMSE"]},
        {"Optimal LSFD": DISTRIBUTED["L-MMSE"], "Near-optimal LSFD": DISTRIBUTED["LP-MMSE"]},
    )
    for ax, part, shown in zip(axes, ("uplink", "statistics"), schemes, strict=True):
        curves = {name: [load(x, k, part) for k in example.loads] for name, x in shown.items()}
        _draw(ax, example.loads, curves, "Number of UEs, K", "Complex scalars")
        ax.set_ylim(bottom=0)
    return figure


def downlink_load(example: Example) -> Figure:
    """Figure 6.8."""
    systems = {name: example.system("downlink", **scheme) for name, scheme in _SCHEMES.items()}
    means = {
        name: np.array([example.se(system, k, few=True).mean() for k in example.loads])
        for name, system in systems.items()
    }
    sums = {name: values * example.loads for name, values in means.items()}
    figure, axes = panels("Downlink, each UE", "Downlink, all UEs")
    _draw(axes[0], example.loads, means, "Number of UEs, K", "Mean SE (b/s/Hz)")
    _draw(axes[1], example.loads, sums, "Number of UEs, K", "Sum SE (b/s/Hz)")
    return figure
