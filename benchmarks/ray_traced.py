"""The policies on gains that sionna-rt traces in the streets of Munich."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.measure import save
from benchmarks.munich import NUM_APS, SYSTEM, GainMap, NoTracerError, load_or_trace
from cf_jax import plots
from cf_jax.console import print_comparison
from cf_jax.names import SHIPPED

POLICIES = ("all-aps", "dcc", "textbook-dcc", "joint", "edge", "edge-positions")
_WITH_RULES = ("dcc", "edge")
# At this gain a UE at full power reaches one antenna with an SNR of 0 dB.
LEAST_GAIN_DB = SYSTEM.noise_dbm - 10 * float(np.log10(SYSTEM.uplink_max_mw))


def covered(city: GainMap) -> Bool[np.ndarray, "row column"]:
    """Where a UE may stand. Elsewhere it would hold every policy's worst SE near zero."""
    return city.outdoors & (city.gain_db.max(-1) >= LEAST_GAIN_DB)


def coverage(city: GainMap) -> dict[str, float]:
    """How many outdoor spots were dropped and why, and what the others' gains are like."""
    kept_db, spots = city.gain_db[covered(city)], int(city.outdoors.sum())
    return {
        "outdoor_spots": spots,
        "dropped": spots - len(kept_db),
        "without_path": int(np.isinf(city.gain_db[city.outdoors]).all(-1).sum()),
        "least_gain_db": LEAST_GAIN_DB,
        "median_best_gain_db": float(np.median(kept_db.max(-1))),
        "missing_links": float(np.isinf(kept_db).mean()),
    }


def sample_network(city: GainMap, num_ues: int, number: int) -> cf.Network:
    """UEs at distinct covered spots, drawn uniformly.

    The positions go in too. cf-jax's fading is then correlated around the straight line from AP
    to UE, as in the other benchmarks, and `edge-positions` has something to read.
    """
    spots = covered(city)
    chosen = np.random.default_rng(number).choice(spots.sum(), num_ues, replace=False)
    ue_xy_m, gain_db = city.cell_xy_m[spots][chosen], city.gain_db[spots][chosen]
    return cf.make_network(SYSTEM, city.ap_xy_m, ue_xy_m, gain_db)


def compare(city: GainMap, num_ues: int, networks: int) -> list[dict[str, Any]]:
    """One row for each policy and power rule, all on the same networks and channel draws."""
    sampled = [sample_network(city, num_ues, number) for number in range(networks)]
    power: dict[str, Any] = dict.fromkeys(_WITH_RULES, ("own", "equal", "fractional"))
    key = jax.random.key(0)
    policies: dict[str, Any] = {}
    for name in POLICIES:
        policies[name] = name
        if name in SHIPPED:
            policies[f"{name}, untrained"] = wrappers.untrained(cf.load_policy(name, SYSTEM))
    return cf.compare(key, SYSTEM, policies, networks=sampled, power=power, progress=True).rows


def _draw_map(ax: Axes, city: GainMap) -> None:
    x_m, y_m = np.moveaxis(city.cell_xy_m, -1, 0)
    best_db = np.where(covered(city), city.gain_db.max(-1), np.nan)
    ax.pcolormesh(x_m, y_m, city.outdoors, cmap="gray", vmin=-3, vmax=1)
    ax.figure.colorbar(ax.pcolormesh(x_m, y_m, best_db), ax=ax, label="Gain to the best AP (dB)")
    ax.plot(*city.ap_xy_m.T, "^", ms=8, mec="white", mfc="black", label="AP")
    for label, face in (("building", "0.75"), ("no coverage", "white")):
        ax.plot([], [], "s", mec="black", mew=0.5, mfc=face, label=label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")


def draw(city: GainMap, rows: list[dict[str, Any]]) -> Figure:
    """The map of the best gain, and each policy's relative scores with their 95% intervals."""
    figure = Figure(figsize=(11.5, 4.6), layout="constrained")
    halves = figure.add_gridspec(1, 2)
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _draw_map(left.subplots(), city)
    panels = right.subplots(1, 2, sharex=True, sharey=True)
    for ax, link in zip(panels, ("uplink", "downlink"), strict=True):
        for row in rows:
            label, name = row["policy"], f"relative_{link}"
            look = plots.style(label) | {"mfc": "white" if "+" in label else None}
            ax.errorbar([row[name]], [label], xerr=row[f"{name}_ci"], **look)
        ax.set_xlabel(f"Worst {link} SE / all-aps'")
        ax.grid(alpha=0.3)
    panels[0].set_xlim(left=0)
    panels[0].invert_yaxis()
    figure.supxlabel("Buildings © OpenStreetMap contributors (ODbL)", x=0.01, ha="left", size=7)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ray_traced", description=__doc__)
    parser.add_argument("--networks", type=int, default=40, help="default 40")
    parser.add_argument("--num-ues", type=int, default=20, metavar="K", help="default 20")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="also keeps the traced gains for the next run; default results",
    )
    args = parser.parse_args(argv)
    if args.networks < 2:
        parser.error("--networks must be 2 or more, for a confidence interval")
    if not 1 <= args.num_ues <= (most := NUM_APS * SYSTEM.pilot_symbols):
        parser.error(f"--num-ues must be from 1 to {most} (L x tau_p); got {args.num_ues}")
    try:
        city = load_or_trace(args.out / "munich_gains.npz")
    except (NoTracerError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    spots = coverage(city)
    print(
        "Dropped {dropped:,} of {outdoor_spots:,} outdoor spots, whose best gain is below "
        "{least_gain_db:g} dB; {without_path:,} of them have no path.\n"
        "At the others the median best gain is {median_best_gain_db:.0f} dB, and "
        "{missing_links:.0%} of links are missing.".format(**spots)
    )
    rows = compare(city, args.num_ues, args.networks)
    print(f"\nMunich, {args.networks} networks")
    print_comparison(rows)
    save(args.out, "ray_traced", {"coverage": spots, "rows": rows}, draw(city, rows))


if __name__ == "__main__":
    main()
