"""SE against handovers for hysteresis and edge-temporal, at three speeds.

Each is scored with exact gains, and with gains that are a step old and 3 dB in error.
"""

import argparse
import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.measure import save
from benchmarks.memo import Arrays, remembered
from cf_jax import plots
from cf_jax.console import print_table

SYSTEM, NUM_UES = cf.System(), 20
SPEEDS_MPS = (1.5, 6.0, 20.0)
MARGINS_DB = (0, 3, 6, 10, 15)
COSTS = (0.0003, 0.0012, 0.004, 0.012)
# A first choice stays good for a while, which would flatter a policy that never changes.
_STEPS, _SETTLING, _SCORED_EVERY, _DRAWS, _ERROR_DB = 60, 20, 5, 128, 3.0
# Past the tracks on which the default settings were chosen.
_FIRST_SEED = 1_000_000
_VIEWS = {"exact": "Exact gains", "stale": "A step old, 3 dB in error"}
_UNTRAINED = "edge-temporal, untrained"
_MEASURES = "handovers", "pilot_changes", "least_pilot_changes", "uplink_se", "downlink_se"

Row = dict[str, Any]


def tracks_of(number: int, speed_mps: float, view: str) -> tuple[cf.Network, cf.Network]:
    """A track as a policy is shown it, and as it is."""
    key = jax.random.key(_FIRST_SEED + number)
    whole = cf.random_track(key, SYSTEM, NUM_UES, steps=_STEPS + 1, speed_mps=speed_mps)
    true, old = (jax.tree.map(lambda x, s=s: np.asarray(x)[s], whole) for s in np.s_[1:, :-1])
    if view == "exact":
        return true, true
    error_db = _ERROR_DB * np.random.default_rng(number).standard_normal(old.gain_db.shape, "f")
    return dataclasses.replace(old, gain_db=old.gain_db + error_db), true


def measured(follower: Any, speed_mps: float, view: str, tracks: int) -> Arrays:
    """Each track's changes in a step, and its worst UE's SE, once the policy has settled."""
    found = []
    for number in range(tracks):
        shown, true = tracks_of(number, speed_mps, view)
        chosen = jax.device_get(cf.follow(jax.random.key(number), SYSTEM, shown, follower))
        worst = []
        for step in range(_SETTLING, _STEPS, _SCORED_EVERY):
            network, now = jax.tree.map(lambda x, step=step: x[step], (true, chosen))
            key = jax.random.key(1000 * (number + 1) + step)
            result = cf.evaluate(key, SYSTEM, network, now, _DRAWS)
            worst.append(np.min(jax.device_get((result.uplink_se, result.downlink_se)), 1))
        changes = np.mean(np.array(cf.count_changes(true, chosen))[:, _SETTLING:], 1)
        found.append([*changes, *np.mean(worst, 0)])
    return dict(zip(_MEASURES, np.transpose(found), strict=True))


def followers() -> dict[tuple[str, float | None], Any]:
    """`edge` afresh, and each policy at each of its settings."""
    found: dict[Any, Any] = {("edge", None): cf.load_follower("edge", SYSTEM)}
    for margin_db in MARGINS_DB:
        found["hysteresis", margin_db] = cf.load_follower("hysteresis", SYSTEM, margin_db=margin_db)
    for cost in COSTS:
        found["edge-temporal", cost] = cf.load_follower("edge-temporal", SYSTEM, handover_cost=cost)
    # Training starts from the shipped `edge`, and changes only the attention.
    usual: Any = cf.load_follower("edge-temporal", SYSTEM)
    found[_UNTRAINED, float(usual.handover_cost)] = wrappers.untrained(usual, "attention")
    return found


def rows_of(folder: Path, speed_mps: float, view: str, tracks: int) -> list[Row]:
    """Means over the tracks, and those relative to `edge` afresh with the same view."""
    rows = []
    for (policy, setting), follower in followers().items():
        settings = follower, speed_mps, view, tracks
        found = remembered(folder, policy, settings, partial(measured, *settings))
        row = {"view": view, "speed_mps": speed_mps, "policy": policy, "setting": setting}
        rows.append(row | {name: float(found[name].mean()) for name in _MEASURES})
    return [x | {f"relative_{name}": x[name] / rows[0][name] for name in _MEASURES} for x in rows]


def _se(row: Row) -> float:
    return (row["relative_uplink_se"] * row["relative_downlink_se"]) ** 0.5


def handovers_at_equal_se(rows: Sequence[Row], se: float) -> float | None:
    """The fewest with which these settings, or a blend of two, reach `se`; `None` if none does."""
    points = [(_se(row), row["relative_handovers"]) for row in rows]
    above = [point for point in points if point[0] >= se]
    blends = [
        np.interp(se, (low[0], high[0]), (low[1], high[1]))
        for high in above
        for low in points
        if low[0] < se
    ]
    return float(min([*blends, *(count for _, count in above)])) if above else None


def _style(policy: str) -> dict[str, Any]:
    if policy == _UNTRAINED:
        return plots.style("edge-temporal") | {"markerfacecolor": "white", "linestyle": ""}
    return plots.style(policy)


def draw(rows: list[Row]) -> Figure:
    """A panel for each view and speed."""
    speeds = list(dict.fromkeys(row["speed_mps"] for row in rows))
    figure = Figure(figsize=(max(8, 3.6 * len(speeds)), 6.4), layout="constrained")
    panels = figure.subplots(len(_VIEWS), len(speeds), sharey="row", squeeze=False)
    for strip, (view, title) in zip(panels, _VIEWS.items(), strict=True):
        for ax, speed_mps in zip(strip, speeds, strict=True):
            here = [row for row in rows if (row["view"], row["speed_mps"]) == (view, speed_mps)]
            for policy in dict.fromkeys(row["policy"] for row in here):
                own = [row for row in here if row["policy"] == policy]
                points = [row["relative_handovers"] for row in own], list(map(_se, own))
                ax.plot(*points, label=policy, **_style(policy))
            ax.set(title=f"{title}, {speed_mps:g} m/s", xlabel="Handovers / edge's", xlim=0)
            ax.grid(alpha=0.3)
        strip[0].set_ylabel("Worst SE / edge's, mean of both links")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _print(rows: list[Row]) -> None:
    first, baseline = rows[0], [row for row in rows if row["policy"] == "hysteresis"]
    print(
        f"\n{_VIEWS[first['view']]}, {first['speed_mps']:g} m/s. In a step, edge makes "
        "{handovers:.1f} handovers and {pilot_changes:.1f} pilot changes ({least_pilot_changes:.1f}"
        " after renumbering), with {uplink_se:.2f} / {downlink_se:.2f} b/s/Hz".format(**first)
    )
    cells = []
    for row in rows[1:]:
        rival = handovers_at_equal_se(baseline, _se(row))
        figures = [row[f"relative_{name}"] for name in _MEASURES]
        figures[2] = row["pilot_changes"] / first["least_pilot_changes"]
        at_equal = "" if row in baseline else "never" if rival is None else f"{rival:.3f}"
        cells.append(
            [row["policy"], f"{row['setting']:g}", *map("{:.3f}".format, figures), at_equal]
        )
    changes = "Handovers", "Pilots", "Pilots / renumbered"
    print_table(["Policy", "Setting", *changes, "Up", "Down", "hysteresis at this SE"], cells, 1)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mobility", description=__doc__)
    parser.add_argument("--tracks", type=int, default=8, help="at each speed (default 8)")
    parser.add_argument("--quick", action="store_true", help="one track at 6 m/s")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    if args.tracks < 1:
        parser.error("--tracks must be 1 or more")
    rows = []
    for view in _VIEWS:
        for speed_mps in SPEEDS_MPS[1:2] if args.quick else SPEEDS_MPS:
            rows += (new := rows_of(args.out, speed_mps, view, 1 if args.quick else args.tracks))
            _print(new)
    save(args.out, "mobility", {"rows": rows}, draw(rows))


if __name__ == "__main__":
    main()
