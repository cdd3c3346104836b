"""Figures 7.1, 7.2 and 7.3: the distribution of SE under each way to choose powers."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.book.example import SCALABLE, Example, panels

_POWERS: dict[str, dict[str, Any]] = {
    "Fractional, 0.5": {"power": "scalable", "exponent": 0.5},
    "Fractional, -0.5": {"power": "scalable", "exponent": -0.5},
    "Max-min": {"power": "solver"},
    "Sum SE": {"power": "solver", "objective": "sum_se"},
}


def _draw(ax: Axes, example: Example, system: cf.System, plain: dict[str, Any]) -> None:
    se = {name: example.se(system, few=True, **power) for name, power in (plain | _POWERS).items()}
    cf.plots.se_distribution(se, ax=ax)


def uplink(example: Example) -> Figure:
    """Figure 7.1, by the use-and-then-forget bound, which is the one that the solvers see."""
    figure, axes = panels(*(f"Uplink, {name}" for name in SCALABLE))
    for ax, scheme in zip(axes, SCALABLE.values(), strict=True):
        system = example.system("uplink", **scheme, uplink_bound="use_and_forget")
        _draw(ax, example, system, {"Full power": {}})
    return figure


def centralised_downlink(example: Example) -> Figure:
    """Figure 7.2."""
    figure, (ax,) = panels("Downlink, P-MMSE")
    system = example.system("downlink", **SCALABLE["P-MMSE"], uplink_bound="use_and_forget")
    _draw(ax, example, system, {"Equal": {"power": "equal"}})
    return figure


def distributed_downlink(example: Example) -> Figure:
    """Figure 7.3. Equal power is each AP's even split of its budget."""
    figure, (ax,) = panels("Downlink, LP-MMSE")
    system = example.system("downlink", **SCALABLE["LP-MMSE"])
    _draw(ax, example, system, {"Equal": {"power": "scalable", "exponent": 0.0}})
    return figure
