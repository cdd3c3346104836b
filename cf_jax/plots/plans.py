"""Pictures of a plan: its sites, its coverage, and what fewer APs would meet."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cf_jax.channel.network import Network, positions
from cf_jax.errors import InputError
from cf_jax.plots import maps
from cf_jax.plots.axes import given_or_new

if TYPE_CHECKING:
    from cf_jax.planning.coverage import Coverage
    from cf_jax.planning.demands import Plan


def plan_map(
    network: Network,
    plan: "Plan",
    *,
    ue: Sequence[str] | None = None,
    ap: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The chosen APs among the candidates, and the UEs whose demands are met.

    Args:
        network: One network with positions; of many setups, the first.
        plan: From `plan` or `meet_demands`.
        ue: The UEs' names, as for `cluster_map`.
        ap: The candidates' names. Only the chosen ones are shown.
        ax: The axes to draw on, such as those of a `coverage_map`; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax, cf_jax as cf
        >>> system, key = cf.System(operation="distributed", combiner="mr"), jax.random.key(0)
        >>> network = cf.make_network(system, [[0, 0], [90, 0]], [[20, 20], [70, 10]])
        >>> plan_map(network, cf.plan(key, system, network, downlink_mbps=5)).get_xlabel()
        'x (m)'
    """
    ap_xy, ue_xy = map(np.asarray, positions(network, "a map"))
    on, met = np.asarray(plan.on), np.atleast_2d(plan.met)[0]
    if network.gain_db.shape != (len(met), len(on)):
        raise InputError(
            f"a map shows one network and its plan; got gains of shape {network.gain_db.shape} "
            f"and a plan for {(len(met), len(on))}"
        )
    maps.check_names(network.gain_db.shape, ue, ap)
    markers = {
        "unused candidate": (ap_xy[~on], maps.IDLE_AP),
        "UE, demand met": (ue_xy[met], maps.UE),
        "UE, not met": (ue_xy[~met], maps.UNSERVED_UE),
        "chosen AP": (ap_xy[on], maps.AP),
    }
    chosen = None if ap is None else [ap[index] for index in np.flatnonzero(on).tolist()]
    ax = given_or_new(ax)
    maps.draw_nodes(ax, markers, [(ap_xy[on], chosen, maps.AP_TEXT), (ue_xy, ue, maps.UE_TEXT)])
    return ax


def coverage_map(coverage: "Coverage", link: str = "downlink", *, ax: Axes | None = None) -> Axes:
    """The rate that one more UE would get at each point.

    Args:
        coverage: From `coverage`. Points on an even grid fill their cells, and others are dots.
        link: `uplink` or `downlink`.
        ax: The axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> from cf_jax import Coverage
        >>> xy_m, mbps = np.array([[0, 0], [5, 0], [0, 5]]), np.array([10, 20, 30])
        >>> coverage_map(Coverage(xy_m, mbps, mbps, 0, 0)).get_xlabel()
        'x (m)'
    """
    if link not in ("uplink", "downlink"):
        raise InputError(f"link must be uplink or downlink; got {link!r}")
    if coverage.xy_m is None:
        raise InputError("a map needs positions, and this coverage was made from gains alone")
    ax, rates = given_or_new(ax), getattr(coverage, f"{link}_mbps")
    xy_m = np.asarray(coverage.xy_m, float)
    look = {"cmap": "viridis", "vmin": 0, "vmax": max(np.quantile(rates, 0.99), 1e-3)}
    low_m, span_m = xy_m.min(0), np.ptp(xy_m, axis=0)
    gaps_m = [np.diff(np.unique(values)).min(initial=np.inf) for values in xy_m.T]
    counts = (span_m / gaps_m).round()
    cell = (xy_m - low_m) / (step_m := span_m.clip(1e-9) / counts.clip(1))
    if 0 < counts.prod() <= 20 * len(xy_m) and np.abs(cell - cell.round()).max() < 0.1:
        image = np.full(counts.astype(int)[::-1] + 1, np.nan)
        image[tuple(cell.round().astype(int).T[::-1])] = rates
        extent = tuple(np.stack([low_m - step_m / 2, low_m + span_m + step_m / 2]).T.ravel())
        shown = ax.imshow(image, origin="lower", extent=extent, interpolation="nearest", **look)
    else:
        size = np.clip(4e4 / len(xy_m), 1, 60)
        shown = ax.scatter(*xy_m.T, s=size, c=rates, linewidths=0, rasterized=True, **look)
    label = f"{link.capitalize()} of one more UE (Mb/s)"
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label, extend="max")
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return ax


def plan_curve(plan: "Plan", *, ax: Axes | None = None) -> Axes:
    """The share of the demands that is met, against the number of APs.

    Args:
        plan: From `plan(..., curve=True)`.
        ax: The axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax, cf_jax as cf
        >>> system, key = cf.System(operation="distributed", combiner="mr"), jax.random.key(0)
        >>> network = cf.make_network(system, [[0, 0], [90, 0]], [[20, 20], [70, 10]])
        >>> plan_curve(cf.plan(key, system, network, downlink_mbps=5, curve=True)).get_ylabel()
        'Demands met'
    """
    if plan.curve is None:
        raise InputError("this plan has no curve; ask plan for one with curve=True")
    ax = given_or_new(ax)
    ax.plot(plan.curve.num_aps, plan.curve.share_met, "o-", color="#0072B2")
    ax.set(xlabel="APs that are on", ylabel="Demands met", xlim=(0, None), ylim=(0, 1.05))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(alpha=0.3)
    return ax
