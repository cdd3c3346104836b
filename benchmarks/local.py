"""edge-local against the solver and the scalable rules, and its cost up to 2,000 APs."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.measure import save, seconds
from cf_jax.console import print_table

_LINKS = "uplink", "downlink"
_UNTRAINED = "edge-local, untrained"
_SIZES = (100, 500, 2000)
_DRAWS = 256


def system_for(num_aps: int, wrap_around: bool = False) -> cf.System:
    """The textbook's running example, with 100 APs to a square kilometre."""
    layout: dict[str, Any] = {"ap_layout": "random", "wrap_around": wrap_around}
    return cf.System(operation="distributed", area_m=100 * num_aps**0.5, **layout)


def _policies(system: cf.System) -> dict[str, Any]:
    local = cf.load_policy("edge-local", system)
    return {"edge-local": local, _UNTRAINED: wrappers.untrained(local)}


def _scores(label: str, se: Any) -> dict[str, Any]:
    """From each link's SE by network and UE."""
    worst, fifth = [float(x.min(1).mean()) for x in se], [float(np.quantile(x, 0.05)) for x in se]
    return {"policy": label, "worst_se": worst, "fifth_percentile_se": fifth}


def usual(networks: int) -> list[dict[str, Any]]:
    """L=100 and K=40, on a square that wraps around."""
    system = system_for(100, wrap_around=True)
    policies = _policies(system) | {
        "textbook-dcc": cf.load_policy("textbook-dcc", system, "scalable")
    }
    settings: dict[str, Any] = {"num_aps": 100, "networks": networks, "reference": None}
    settings |= {"power": {"edge-local": ("own", "solver", "scalable")}, "score_draws": _DRAWS}
    found = cf.compare(jax.random.key(0), system, policies, 40, progress=True, **settings)
    uplink, downlink = (found.se(link, 40) for link in _LINKS)
    return [_scores(label, (uplink[label], downlink[label])) for label in uplink]


def _network(num_aps: int) -> cf.Network:
    return cf.random_network(jax.random.key(1), system_for(num_aps), num_aps * 2 // 5, num_aps)


def costs() -> list[dict[str, Any]]:
    """Time and neighbours for each AP. An AP's messages are a fixed number for each neighbour."""
    module, rows, calls = cf.models.load_module("edge-local"), [], []
    for num_aps in _SIZES:
        system, network = system_for(num_aps), _network(num_aps)
        policy = jax.jit(cf.load_policy("edge-local", system))
        calls.append(partial(policy, jax.random.key(0), network))
        neighbours = np.asarray(module.neighbours(system, network)).sum(1)
        rows.append(
            {
                "num_aps": num_aps,
                "mean_neighbours": float(neighbours.mean()),
                "most_neighbours": int(neighbours.max()),
                "unserved_ues": int((~calls[-1]().serves.any(1)).sum()),
            }
        )
    # The sizes take turns, so that a slow spell of the machine falls on all of them.
    taken = np.min([[seconds(call) for call in calls] for _ in range(4)], axis=0) / _SIZES
    return [
        row | {"us_for_an_ap": 1e6 * each, "percent_of_first": 100 * each / taken[0]}
        for row, each in zip(rows, taken, strict=True)
    ]


def large(draws: int) -> list[dict[str, Any]]:
    """One network of 2,000 APs, decided and scored whole."""
    system, network = system_for(_SIZES[-1]), _network(_SIZES[-1])
    decide, score = jax.random.split(jax.random.key(0))
    decided = {label: policy(decide, network) for label, policy in _policies(system).items()}
    ruled = {"edge-local + scalable": "edge-local", "textbook-dcc": "textbook-dcc"}
    for label, name in ruled.items():
        decided[label] = cf.load_policy(name, system, "scalable")(decide, network)
    results = {x: cf.evaluate(score, system, network, decided[x], draws) for x in decided}
    return [
        _scores(label, np.array([[result.uplink_se], [result.downlink_se]]))
        for label, result in results.items()
    ]


def _print(title: str, rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, list):
            return "{:.3f} / {:.3f}".format(*value)
        return f"{value:.1f}" if isinstance(value, float) else str(value)

    print(f"\n{title}")
    headings = [name.replace("_", " ") for name in rows[0]]
    print_table(headings, [list(map(cell, row.values())) for row in rows], 1)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.local", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("usual", "large", "costs"))
    parser.add_argument("--quick", action="store_true", help="4 networks; 32 draws at L=2,000")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    networks, draws = (4, 32) if args.quick else (32, _DRAWS)
    parts = {
        "usual": (f"L=100, K=40, {networks} networks: SE up / down", lambda: usual(networks)),
        "large": (f"L=2,000, K=800, {draws} draws: SE up / down", lambda: large(draws)),
        "costs": ("For each AP, with 0.4 UEs to an AP", costs),
    }
    for name in args.only or parts:
        title, measure = parts[name]
        _print(title, rows := measure())
        save(args.out, f"local_{name}", {"rows": rows})


if __name__ == "__main__":
    main()
