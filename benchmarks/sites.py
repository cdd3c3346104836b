"""Decisions from positions on a site, against the survey, the position error and the reports."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks import ray_traced
from benchmarks.measure import save
from benchmarks.memo import Arrays, remembered
from benchmarks.munich import SYSTEM, GainMap, NoTracerError, load_or_trace
from cf_jax.console import print_table, progress_bar
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS

ROUNDS, REPORT_ERROR_DB = 8, 0.5
SURVEYS, POSITION_ERRORS_M = (100, 300, 1000, 4000), (0.0, 1.0, 3.0, 10.0)
_LINKS = ("uplink", "downlink")


class Place(NamedTuple):
    """True networks by their number, and a survey whose first points are the smaller surveys."""

    name: str
    network: Callable[[int], cf.Network]
    ap_xy_m: np.ndarray
    xy_m: np.ndarray
    gain_db: np.ndarray

    def site(self, points: int = 1000) -> cf.Site:
        """The map from that many points."""
        return cf.fit_site(SYSTEM, self.ap_xy_m, self.xy_m[:points], self.gain_db[:points])


class Setting(NamedTuple):
    """A policy, and what it knows: a map from `points`, or with none what it usually reads."""

    policy: str = "edge"
    points: int = 1000
    error_m: float = 1.0
    hedge: bool = True
    serve_no_path: bool = False


ROWS = {
    "all-aps, true gains": Setting("all-aps", 0, 0.0),
    "edge, true gains": Setting("edge", 0, 0.0),
    "edge, true gains, serve_no_path": Setting("edge", 0, 0.0, serve_no_path=True),
    "edge on the map": Setting(),
    "edge on the map, no hedging": Setting(hedge=False),
    "edge-positions": Setting("edge-positions", 0),
    "cosformer": Setting("cosformer", 0),
}


def grid(num_ues: int = 40) -> Place:
    """The paper's grid, with one draw of its shadowing."""
    truth = cf.random_site(jax.random.key(10), SYSTEM)
    xy_m, gain_db = truth.survey(jax.random.key(11), max(SURVEYS))

    def network(number: int) -> cf.Network:
        return truth.random_network(jax.random.fold_in(jax.random.key(12), number), num_ues)

    return Place(f"Grid, K={num_ues}", network, truth.ap_xy_m, xy_m, np.asarray(gain_db))


def munich(city: GainMap, num_ues: int = 20) -> Place:
    """The covered cells, split so that no UE ever stands on one that a survey holds."""
    spots = ray_traced.covered(city)
    order = np.random.default_rng(10).permutation(spots.sum())
    xy_m, gain_db, most = city.cell_xy_m[spots][order], city.gain_db[spots][order], max(SURVEYS)

    def network(number: int) -> cf.Network:
        random = np.random.default_rng([0, number])
        chosen = most + random.choice(len(order) - most, num_ues, replace=False)
        return cf.make_network(SYSTEM, city.ap_xy_m, xy_m[chosen], gain_db[chosen])

    return Place(f"Munich, K={num_ues}", network, city.ap_xy_m, xy_m[:most], gain_db[:most])


def _sinr(links: cf.Links, allocation: cf.Allocation) -> np.ndarray:
    """`[link, ue]`, with the downlink scaled down to the tightest AP, as `evaluate` does."""
    sinr = []
    for link, sent_mw in zip(links, (allocation.uplink_mw, allocation.downlink_mw), strict=True):
        signal, coupling, limits, power_mw = map(np.asarray, (*link, sent_mw))
        power_mw = power_mw / max((limits @ power_mw).max(), 1)
        sinr.append(signal * power_mw / (coupling @ power_mw + 1))
    return np.array(sinr)


def worst_se_by_round(
    number: int, allocation: cf.Allocation, reported: cf.Links, scored: cf.Links
) -> np.ndarray:
    """`[round, link]`. Feedback keeps the receivers, so one simulation serves every round."""
    random, worst = np.random.default_rng([1, number]), []
    for step in range(ROUNDS + 1):
        worst.append(_sinr(scored, allocation).min(1))
        sinr = _sinr(reported, allocation)
        sinr = sinr * 10 ** (random.normal(0, REPORT_ERROR_DB, sinr.shape) / 10)
        allocation = cf.feedback_power(SYSTEM, allocation, sinr[0], sinr[1], step, REPORT_ERROR_DB)
    return np.log2(1 + np.array(worst)) * [SYSTEM.uplink_prelog, SYSTEM.downlink_prelog]


def measure(place: Place, site: cf.Site | None, setting: Setting, networks: int) -> Arrays:
    """The worst SE on the true gains, on draws that neither policy nor reports saw."""
    known: dict[str, Any] = {"serve_no_path": setting.serve_no_path}
    if site is not None:
        known |= {"site": site, "position_error_m": setting.error_m, "hedge": setting.hedge}
    policy, worst_se = cf.load_policy(setting.policy, SYSTEM, **known), []
    for number in range(networks):
        true = place.network(number)
        keys = jax.random.split(jax.random.fold_in(jax.random.key(13), number), 3)
        xy_m = np.asarray(true.ue_xy_m)
        shift_m = np.random.default_rng([2, number]).normal(0, setting.error_m, xy_m.shape)
        told = dataclasses.replace(true, ue_xy_m=jax.numpy.asarray(xy_m + shift_m, "float32"))
        allocation = policy(keys[0], told)
        reported = cf.link_statistics(keys[1], SYSTEM, true, allocation, SOLVER_DRAWS)
        scored = cf.link_statistics(keys[2], SYSTEM, true, allocation, SCORE_DRAWS)
        worst_se.append(worst_se_by_round(number, allocation, reported, scored))
    return {"worst_se": np.array(worst_se)}


def study(folder: Path, place: Place, networks: int) -> dict[str, Any]:
    """Every setting's relative scores after each round, and each map's error."""
    by_points = [Setting(points=points) for points in SURVEYS]
    by_error = [Setting(error_m=error_m) for error_m in POSITION_ERRORS_M]
    tested = [place.network(number) for number in range(networks)]
    true_db = np.concatenate([network.gain_db for network in tested])
    tested_xy_m = np.concatenate([np.asarray(network.ue_xy_m) for network in tested])
    rows = {name: x for name, x in ROWS.items() if np.isinf(true_db).any() or not x.serve_no_path}
    settings = list(dict.fromkeys([*rows.values(), *by_points, *by_error]))
    site_of, worst_se = cache(place.site), {}
    with progress_bar(place.name, len(settings)) as show:
        for x in settings:
            site = site_of(x.points) if x.points else None
            # Not the gains, whose last bits can differ between two draws of one random site.
            name, inputs = f"{place.name} {x.policy}".lower(), (x, place.xy_m, tested_xy_m)
            with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
                found = remembered(folder, name, inputs, lambda: measure(place, site, x, networks))  # noqa: B023
            worst_se[x] = found["worst_se"]
            show(len(worst_se))

    def relative(setting: Setting) -> list[dict[str, Any]]:
        def named(se: np.ndarray) -> Arrays:
            return {f"{link}_score": se[:, index] for index, link in enumerate(_LINKS)}

        reference = named(worst_se[settings[0]][:, 0])
        return [
            cf.Comparison.summary(named(se), reference) for se in worst_se[setting].swapaxes(0, 1)
        ]

    def map_error_db(points: int) -> float:
        site = site_of(points)
        error_db = np.asarray(site.gain_db(tested_xy_m) - np.maximum(true_db, site.floor_db))
        return float(np.sqrt(np.mean(error_db**2)))

    return {
        "rows": {name: relative(setting) for name, setting in rows.items()},
        "points": {x.points: relative(x) for x in by_points},
        "error_m": {x.error_m: relative(x) for x in by_error},
        "map_error_db": {points: map_error_db(points) for points in SURVEYS},
    }


def draw(studies: dict[str, dict[str, Any]]) -> Figure:
    """For each place, the score against the survey's size, the position error and the rounds."""
    figure = Figure(figsize=(11.5, 3.6 * len(studies) + 0.6), layout="constrained")
    panels = figure.subplots(len(studies), 3, sharey="row", squeeze=False)
    looks = {
        "edge, true gains, serve_no_path": ("#999999", "D"),
        "edge, true gains": ("#000000", "o"),
        "edge on the map": ("#D55E00", "P"),
        "edge-positions": ("#0072B2", "X"),
        "cosformer": ("#CC79A7", "v"),
    }

    def curves(ax: Any, x: Any, rows: list[dict[str, Any]], label: str, look: Any) -> None:
        for link, line in zip(_LINKS, ("-", "--"), strict=True):
            y = [row[f"relative_{link}"] for row in rows]
            named = label if link == "uplink" else None
            ax.plot(x, y, line, color=look[0], marker=look[1], ms=4, label=named)

    for (name, found), axes in zip(studies.items(), panels, strict=True):
        for ax, swept in zip(axes, ("points", "error_m"), strict=False):
            for rounds, label, look in (
                (4, "edge on the map, 4 rounds", looks["edge on the map"]),
                (0, "edge on the map, no report", ("#E69F00", "s")),
            ):
                curves(
                    ax, list(found[swept]), [x[rounds] for x in found[swept].values()], label, look
                )
        for label, look in looks.items():
            if label in found["rows"]:
                curves(axes[2], range(ROUNDS + 1), found["rows"][label], label, look)
        axes[0].set(xscale="log", xlabel="Surveyed points", ylabel=f"{name}: relative score")
        axes[0].set_xticks(SURVEYS, [f"{points:,}" for points in SURVEYS])
        axes[1].set(xlabel="Position error (m)")
        axes[2].set(xlabel="Rounds of reports", ylim=(0.3, None))
        for ax in axes:
            ax.grid(alpha=0.3)
            ax.axhline(1, color="black", lw=0.6)
            ax.legend(loc="lower right", fontsize="small")
    figure.suptitle("Solid: uplink. Dashed: downlink", size="medium")
    figure.supxlabel("Buildings © OpenStreetMap contributors (ODbL)", x=0.01, ha="left", size=7)
    return figure


def _print(name: str, found: dict[str, Any]) -> None:
    def cell(row: dict[str, Any]) -> str:
        return " / ".join(
            f"{row[f'relative_{link}']:.3f} +-{row[f'relative_{link}_ci']:.2f}" for link in _LINKS
        )

    rows = found["rows"] | {f"{points:,} points": x for points, x in found["points"].items()}
    rows |= {f"{error_m:g} m off": x for error_m, x in found["error_m"].items()}
    cells = [[label, *(cell(x[n]) for n in (0, 2, 4, 8))] for label, x in rows.items()]
    print_table([name, "No report", "2 rounds", "4 rounds", "8 rounds"], cells, 1)
    errors = (f"{db:.1f} dB from {points:,}" for points, db in found["map_error_db"].items())
    print(f"The map's error: {', '.join(errors)} points.\n")


def arguments(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """`argv` by `parser`, with the flags that the benchmarks on these sites share."""
    parser.add_argument("--networks", type=int, default=40, help="to score on; default 40")
    both = ["grid", "munich"]
    parser.add_argument("--places", nargs="+", choices=both, default=both, help="default both")
    about = "also keeps all that is finished, so that a run resumes; default results"
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER", help=about)
    args = parser.parse_args(argv)
    if args.networks < 2:
        parser.error("--networks must be 2 or more, for a confidence interval")
    return args


def places_of(args: argparse.Namespace) -> list[Place]:
    """The sites that `--places` names."""
    gains = args.out / "munich_gains.npz"
    return [grid() if name == "grid" else munich(load_or_trace(gains)) for name in args.places]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sites", description=__doc__)
    args = arguments(parser, argv)
    try:
        places = places_of(args)
    except (NoTracerError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    studies = {}
    for place in places:
        studies[place.name] = study(args.out, place, args.networks)
        _print(place.name, studies[place.name])
    save(args.out, "sites", studies, draw(studies))


if __name__ == "__main__":
    main()
