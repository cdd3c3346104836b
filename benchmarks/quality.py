"""Every policy on the same unseen networks: worst and mean SE, links, and time for a decision.

Run again with the same --out, it resumes.
"""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks import systems, wrappers
from benchmarks.measure import make_room, save, seconds
from benchmarks.memo import REFERENCE, Case, Entry, scores
from cf_jax import plots
from cf_jax.console import print_comparison, print_table

_SCORE_DRAWS = 500
CASES = {
    "k10": Case(cf.System(), 10, score_draws=_SCORE_DRAWS),
    "k20": Case(cf.System(), 20, score_draws=_SCORE_DRAWS),
    "k40": Case(cf.System(), 40, score_draws=_SCORE_DRAWS),
    "random": Case(cf.System(area_m=750, ap_layout="random"), 48, 36, score_draws=_SCORE_DRAWS),
}
_USUAL = "k10", "k20", "k40", "systems"
_TITLES = {"k10": "K=10", "k20": "K=20", "k40": "K=40", "random": "36 random APs, K=48"}
# `edge` with the positions hidden from it, and so the directions of arrival.
_GAINS_ALONE = "edge-gains-alone"
_MODELS = ("cosformer", "edge", "edge-positions")
_NAMES = ("all-aps", "dcc", "textbook-dcc", "joint", *_MODELS, _GAINS_ALONE)


def entries(case: Case, names: Sequence[str]) -> list[Entry]:
    """The policies. Each model comes untrained too, and with a rule that reads what it reads."""
    powers = {"dcc": ("own", "equal", "fractional"), "cosformer": ("own", "solver")}
    found = []
    for name in dict.fromkeys([REFERENCE, *names]):
        # The shipped cosformer knows only the paper's 16 APs.
        if name == "cosformer" and case.num_aps != 16:
            continue
        policy = cf.load_policy(name.removesuffix("-gains-alone"), case.system, draws=case.draws)
        if name == _GAINS_ALONE:
            policy = wrappers.seeing(wrappers.gains_alone, policy)
        found.append(Entry(name, policy, powers.get(name, ("own",))))
        if name == "joint":
            found.append(Entry("ceiling", wrappers.ceiling(case.system, policy)))
        if name in _MODELS:
            found.append(Entry(f"{name}, untrained", wrappers.untrained(policy)))
            ruled = wrappers.best_fractional(case.system, policy, name != "edge")
            found.append(Entry(f"{name} + best fractional", ruled))
    return found


def decision_seconds(case: Case, policy: wrappers.Policy) -> float:
    """The time for one network, in a batch that suits the device."""
    batch = 4 if jax.devices()[0].platform == "cpu" else 32
    place, decide = jax.random.split(jax.random.key(0), (2, batch))
    draw = jax.vmap(lambda key: cf.random_network(key, case.system, case.num_ues, case.num_aps))
    make_room()
    return seconds(partial(jax.jit(jax.vmap(policy)), decide, draw(place)), 0.3) / batch


def run_case(name: str, names: Sequence[str], networks: int, folder: Path) -> list[dict[str, Any]]:
    """One row for each policy and power rule. Scores are remembered, and times never are."""
    case, table, times = CASES[name], {}, {}
    with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
        for entry in entries(case, names):
            table |= scores(folder, case, entry, networks)
            if entry.name in _NAMES:
                times[entry.name] = decision_seconds(case, entry.policy)
    about = {"case": name, "num_ues": case.num_ues, "networks": networks}
    return [
        about
        | {"policy": label, "seconds": times.get(label)}
        | cf.Comparison.summary(measures, table[REFERENCE])
        for label, measures in table.items()
    ]


def draw(rows: list[dict[str, Any]]) -> Figure:
    """Relative score against time for a decision, a column for each case."""
    cases = list(dict.fromkeys(row["case"] for row in rows))
    # Never narrower than the legend.
    figure = Figure(figsize=(max(8, 2 + 2.6 * len(cases)), 6), layout="constrained")
    panels = figure.subplots(2, len(cases), sharey=True, squeeze=False)
    for row in rows:
        column = panels[:, cases.index(row["case"])]
        for ax, link in zip(column, ("uplink", "downlink"), strict=True):
            look, score = plots.style(row["policy"]), row[f"relative_{link}"]
            if row["policy"] == "ceiling":
                ax.axhline(score, color=look["color"], linestyle="--", label="ceiling")
            elif row["seconds"] is not None:
                look |= {"linestyle": "none", "label": row["policy"]}
                ax.errorbar(row["seconds"] * 1e3, score, row[f"relative_{link}_ci"], **look)
            ax.set(xscale="log", ylabel=f"Worst {link} SE / all-aps'")
        column[0].set_title(_TITLES[row["case"]])
        column[1].set_xlabel("Time for a decision (ms)")
    for ax in panels.flat:
        ax.label_outer()
        ax.grid(alpha=0.3)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="12 networks at K=20")
    parser.add_argument(
        "--case",
        nargs="+",
        choices=[*CASES, *systems.TABLES],
        help="default: k10 k20 k40 systems. systems and beyond score edge against joint",
    )
    parser.add_argument("--policy", nargs="+", choices=_NAMES, default=_NAMES)
    parser.add_argument("--networks", type=int, help="default 200, and 16 for systems and beyond")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    networks = (12 if args.quick else 200) if args.networks is None else args.networks
    if networks < 2:
        parser.error("--networks must be 2 or more, for a confidence interval")
    rows = []
    for name in args.case or (["k20"] if args.quick else _USUAL):
        if name in systems.TABLES:
            systems.report(args.out, name, args.networks or min(networks, 16))
            continue
        new = run_case(name, args.policy, networks, args.out)
        print(f"\n{_TITLES[name]}, {networks} networks")
        print_comparison(new)
        timed = [[row["policy"], f"{row['seconds'] * 1e3:.2f}"] for row in new if row["seconds"]]
        print_table(["Policy", "ms for a decision"], timed, 1)
        rows += new
        save(args.out, "quality", {"rows": rows}, draw(rows))


if __name__ == "__main__":
    main()
