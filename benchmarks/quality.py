"""Every policy on the same unseen networks: worst and mean SE, links, and time for a decision.

Run again with the same --out, it resumes.
"""

import argparse
import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.measure import make_room, save, seconds
from benchmarks.memo import scores
from cf_jax import plots
from cf_jax.channel.network import seen_from_positions
from cf_jax.comparison import (
    MEASURES,
    REFERENCE,
    RULES,
    Bench,
    Case,
    Entry,
    Rule,
    batches,
    fractional_rule,
    summary,
)
from cf_jax.console import print_comparison, print_table
from cf_jax.control.joint import RECEIVER_ROUNDS
from cf_jax.control.power import with_matched_receivers
from cf_jax.names import POLICIES
from cf_jax.policies import choose

CASES = {
    "k10": Case(cf.System(), 10),
    "k20": Case(cf.System(), 20),
    "k40": Case(cf.System(), 40),
    "random": Case(cf.System(area_m=750, ap_layout="random"), 48, 36),
}
_TITLES = {"k10": "K=10", "k20": "K=20", "k40": "K=40", "random": "36 random APs, K=48"}
_EXPONENTS = (-0.25, -0.4, -0.5, -0.6, -0.75)
_BEST = "best fractional"
# `edge` with the positions hidden from it, and so the directions of arrival.
_GAINS_ALONE = "edge-gains-alone"
_NAMES = (*POLICIES, _GAINS_ALONE)


def _from_positions(rule: Rule) -> Rule:
    return lambda system, network, serves: rule(
        system, seen_from_positions(system, network, "this rule"), serves
    )


def _without_positions(_: jax.Array, network: cf.Network) -> cf.Network:
    return cf.Network(None, None, network.gain_db)


def entries(case: Case, names: Sequence[str]) -> list[Entry]:
    """The policies, each model with the simple rules that read the same input as it does."""
    on_gains = {f"{_BEST} {x}": fractional_rule(x) for x in _EXPONENTS}
    on_positions = {"equal": RULES["equal"]}
    on_positions |= {name: _from_positions(rule) for name, rule in on_gains.items()}
    extras: dict[str, dict[str, Any]] = {
        "dcc": {"rules": RULES},
        "joint": {"edits": {"ceiling": partial(ceiling, case)}},
        "cosformer": {"rules": on_positions, "solver": True},
        "edge": {"rules": RULES | on_gains},
        _GAINS_ALONE: {"view": _without_positions},
        "edge-positions": {"rules": on_positions},
    }
    return [
        Entry(
            name,
            choose(name.removesuffix("-gains-alone"), case.system, None, case.draws).load(),
            **extras.get(name, {}),
        )
        for name in dict.fromkeys([REFERENCE, *names])
        # The shipped cosformer knows only the paper's 16 APs.
        if name != "cosformer" or case.num_aps == 16
    ]


def ceiling(case: Case, key: jax.Array, network: cf.Network, joint: cf.Allocation) -> cf.Allocation:
    """All APs serve everyone, with `joint`'s pilots and receivers matched as it matches them."""
    everyone = dataclasses.replace(joint, serves=joint.serves | True)
    # With all APs the masked combiner is the cluster's, and cheaper.
    system = dataclasses.replace(case.system, combiner="masked_mmse")
    return with_matched_receivers(key, system, network, everyone, case.draws, RECEIVER_ROUNDS)


def run_case(name: str, names: Sequence[str], networks: int, folder: Path) -> list[dict[str, Any]]:
    """One row for each policy and power rule. Scores are remembered, and times never are."""
    bench, table, times = Bench(CASES[name]), {}, {}
    drawn = bench.draw(next(batches(networks)))
    for entry in entries(bench.case, names):
        table |= scores(folder, bench, entry, networks)
        make_room()
        decide = partial(bench.decide, entry, drawn)
        times[entry.name] = seconds(decide, 0.3, least=2) / len(drawn.decide)
    about = {"case": name, "num_ues": bench.case.num_ues, "networks": networks}
    return [
        about | {"policy": label, "seconds": times.get(label)} | summary(values, table[REFERENCE])
        for label, values in with_best_exponents(table).items()
    ]


def with_best_exponents(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each link's best exponent, picked on these very networks, which favours the rule."""
    groups = defaultdict(list)
    for label, values in table.items():
        groups[label.rpartition(" ")[0] if _BEST in label else label].append(values)
    best = {}
    for label, options in groups.items():
        up, down = (max(options, key=lambda x, link=link: x[:, link].mean()) for link in (0, 1))
        best[label] = np.where(["downlink" in name for name in MEASURES], down, up)
    return best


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
    parser.add_argument("--case", nargs="+", choices=CASES, help="default: all")
    parser.add_argument("--policy", nargs="+", choices=_NAMES, default=_NAMES)
    parser.add_argument("--networks", type=int, help="default 200")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    networks = (12 if args.quick else 200) if args.networks is None else args.networks
    if networks < 2:
        parser.error("--networks must be 2 or more, for a confidence interval")
    rows = []
    for name in args.case or (["k20"] if args.quick else CASES):
        new = run_case(name, args.policy, networks, args.out)
        print(f"\n{_TITLES[name]}, {networks} networks")
        print_comparison(new)
        timed = [[row["policy"], f"{row['seconds'] * 1e3:.2f}"] for row in new if row["seconds"]]
        print_table(["Policy", "ms for a decision"], timed, 1)
        rows += new
        save(args.out, "quality", {"rows": rows}, draw(rows))


if __name__ == "__main__":
    main()
