"""Figures 5.4, 5.6, 5.8, 6.3 and 6.5: the distribution of SE under each combiner or precoder."""

from typing import Any

from matplotlib.figure import Figure

from benchmarks.book.example import CENTRALISED, DISTRIBUTED, Example, panels
from cf_jax import plots


def _both_sizes(example: Example, link: str, schemes: dict[str, dict[str, Any]]) -> Figure:
    """The first scheme is drawn with all APs serving everyone too."""
    figure, axes = panels(*(f"{link.capitalize()}, L={aps}, N={n}" for aps, n in example.sizes))
    for ax, (num_aps, antennas) in zip(axes, example.sizes, strict=True):
        systems = {x: example.system(link, antennas=antennas, **schemes[x]) for x in schemes}
        first = next(iter(systems))
        se = {f"{first}, all APs": example.se(systems[first], num_aps=num_aps, clusters="all-aps")}
        se |= {name: example.se(system, num_aps=num_aps) for name, system in systems.items()}
        plots.se_distribution(se, ax=ax)
    return figure


def centralised_uplink(example: Example) -> Figure:
    """Figure 5.4."""
    return _both_sizes(example, "uplink", CENTRALISED)


def centralised_downlink(example: Example) -> Figure:
    """Figure 6.3."""
    return _both_sizes(
        example, "downlink", {x: CENTRALISED[x] for x in ("MMSE", "P-MMSE", "P-RZF")}
    )


def distributed_uplink(example: Example) -> Figure:
    """Figure 5.6."""
    return _both_sizes(example, "uplink", DISTRIBUTED)


def distributed_downlink(example: Example) -> Figure:
    """Figure 6.5."""
    return _both_sizes(example, "downlink", DISTRIBUTED)


def without_lsfd(example: Example) -> Figure:
    """Figure 5.8."""
    figure, (ax,) = panels("Uplink without LSFD")
    systems = {
        x: example.system("uplink", **DISTRIBUTED[x] | {"lsfd": "none"}) for x in DISTRIBUTED
    }
    plots.se_distribution({name: example.se(system) for name, system in systems.items()}, ax=ax)
    return figure
