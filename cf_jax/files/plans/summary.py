"""A plan in words and rows, for the terminal and the report alike."""

from collections.abc import Sequence

import numpy as np

from cf_jax.files.plans.geojson import lon_lat_deg
from cf_jax.files.records import Setup
from cf_jax.planning.demands import Plan

# Headings, rows, and how many of the first columns are text.
Rows = tuple[list[str], list[list[str]], int]


def number(value: float) -> str:
    """Three digits, or the whole part if that is longer."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _amount(value: float) -> str:
    """A number that the user gave, in full."""
    return f"{value:,.10g}"


def findings(plan: Plan) -> list[str]:
    """What a reader wants to know first."""
    met, factor = np.atleast_2d(plan.met), np.atleast_1d(plan.factor)
    wanted = np.atleast_2d(plan.uplink_demand_mbps + plan.downlink_demand_mbps) > 0
    first = f"{plan.on.sum():,} of {len(plan.on):,} candidate APs are on"
    first += (
        f", at a cost of {_amount(float(plan.cost @ plan.on))}." if plan.cost is not None else "."
    )
    if len(met) > 1:
        second = f"Every demand is met in {met.all(1).sum():,} of {len(met):,} setups, and "
        second += f"{(met & wanted).sum() / wanted.sum():.1%} of all demands are."
    elif met.all():
        second = f"Every demand is met, and {factor[0]:.3g} times each could be."
    else:
        second = f"{(met & wanted).sum():,} of {wanted.sum():,} UEs get their demands. With every "
        second += f"AP on, all could get {factor[0]:.3g} times theirs."
    watts = np.atleast_2d(plan.consumed_w).sum(1).mean()
    return [first, second, f"The APs consume {number(watts)} W{' on average' * (len(met) > 1)}."]


def ap_rows(setup: Setup, plan: Plan) -> Rows:
    """The chosen APs. Powers are means over the setups."""
    columns: dict[str, Sequence[str]] = {"AP": setup.ap}
    if plan.fixed_on.any():
        columns["Fixed"] = ["yes" if fixed else "no" for fixed in plan.fixed_on]
    text_columns = len(columns)
    if setup.origin.in_degrees:
        lon, lat = ([f"{x:.6f}" for x in axis] for axis in lon_lat_deg(setup, "ap").T)
        columns |= {"Latitude": lat, "Longitude": lon}
    elif setup.network.ap_xy_m is not None:
        xy_m = np.asarray(setup.network.ap_xy_m, float) + setup.origin[:2]
        columns |= {f"{x} (m)": [f"{v:.1f}" for v in xy_m[:, i]] for i, x in enumerate("xy")}
    if plan.cost is not None:
        columns["Cost"] = list(map(_amount, plan.cost))
    for name, values in ("Radiated mW", plan.result.ap_power_mw), ("Consumed W", plan.consumed_w):
        columns[name] = list(map(number, np.atleast_2d(values).mean(0)))
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return list(columns), [rows[ap] for ap in np.flatnonzero(plan.on)], text_columns


def ue_rows(setup: Setup, plan: Plan) -> Rows:
    """Each UE's demands and rates. With many setups, these are means over those that meet it."""
    met = np.atleast_2d(plan.met)
    counts = [f"{count} of {len(met)}" for count in met.sum(0)]
    columns = {"UE": setup.ue, "Met": counts if len(met) > 1 else np.where(met[0], "yes", "NO")}
    for link, short in ("uplink", "Up"), ("downlink", "Down"):
        demand, rate = (np.atleast_2d(getattr(plan, link + x)) for x in ("_demand_mbps", "_mbps"))
        if demand.any():
            columns[f"{short} demand"] = [f"{x:.6g}" for x in demand.mean(0)]
            mean = (rate * met).sum(0) / met.sum(0).clip(1)
            columns[f"{short} rate"] = [f"{x:.2f}" if x >= 1 else f"{x:.3g}" for x in mean]
    return list(columns), [list(map(str, row)) for row in zip(*columns.values(), strict=True)], 2


def curve_rows(plan: Plan) -> Rows:
    assert plan.curve is not None
    points = zip(plan.curve.num_aps, plan.curve.share_met, strict=True)
    return ["APs", "Demands met"], [[str(count), f"{share:.0%}"] for count, share in points], 0
