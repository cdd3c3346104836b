"""edge-local against the solver and the scalable rules, and its cost up to 2,000 APs."""

import argparse
import dataclasses
from collections.abc import Sequence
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
# A window's UEs that are scored, and all the UEs and APs that are simulated around them.
_SCORED, _WINDOW_UES, _WINDOW_APS = 40, 140, 350


def system_for(num_aps: int, wrap_around: bool = False) -> cf.System:
    """The textbook's running example, with 100 APs to a square kilometre."""
    layout: dict[str, Any] = {"ap_layout": "random", "wrap_around": wrap_around}
    return cf.System(operation="distributed", area_m=100 * num_aps**0.5, **layout)


def _policies(system: cf.System) -> dict[str, Any]:
    local = cf.load_policy("edge-local", system)
    return {"edge-local": local, _UNTRAINED: wrappers.untrained(local)}


def _scores(label: str, se: Sequence[np.ndarray]) -> dict[str, Any]:
    """From each link's SE by network and UE."""
    worst, fifth = [float(x.min(1).mean()) for x in se], [float(np.quantile(x, 0.05)) for x in se]
    return {"policy": label, "worst_se": worst, "fifth_percentile_se": fifth}


def usual(networks: int) -> list[dict[str, Any]]:
    """L=100 and K=40, on a square that wraps around."""
    system = system_for(100, wrap_around=True)
    policies = _policies(system) | {"textbook-dcc": _textbook(system)}
    settings: dict[str, Any] = {"num_aps": 100, "networks": networks, "reference": None}
    settings |= {"power": {"edge-local": ("own", "solver", "scalable")}, "score_draws": _DRAWS}
    found = cf.compare(jax.random.key(0), system, policies, 40, progress=True, **settings)
    uplink, downlink = (found.se(link, 40) for link in _LINKS)
    return [_scores(label, (uplink[label], downlink[label])) for label in uplink]


def _textbook(system: cf.System) -> Any:
    return cf.load_policy("textbook-dcc", system, "scalable", draws=16)


def _network(num_aps: int) -> cf.Network:
    return cf.random_network(jax.random.key(1), system_for(num_aps), num_aps * 2 // 5, num_aps)


def costs() -> list[dict[str, Any]]:
    """Time and neighbours for each AP. An AP's messages are a fixed number for each neighbour."""
    module, rows = cf.models.load_module("edge-local"), []
    for num_aps in _SIZES:
        system, network = system_for(num_aps), _network(num_aps)
        policy = jax.jit(cf.load_policy("edge-local", system))
        taken = seconds(lambda: policy(jax.random.key(0), network))  # noqa: B023
        neighbours = np.asarray(module.neighbours(system, network)).sum(1)
        unserved = ~np.asarray(policy(jax.random.key(0), network).serves).any(1)
        row = {"num_aps": num_aps, "us_for_an_ap": 1e6 * taken / num_aps}
        row |= {
            "mean_neighbours": float(neighbours.mean()),
            "most_neighbours": int(neighbours.max()),
        }
        rows.append(row | {"unserved_ues": int(unserved.sum())})
    return rows


def window(network: Any, chosen: Any, ues: np.ndarray, aps: np.ndarray) -> tuple[Any, Any]:
    """Some UEs and APs of a network, in which each AP sends each UE what it did in the whole."""
    part = cf.Network(network.ap_xy_m[aps], network.ue_xy_m[ues], network.gain_db[ues][:, aps])
    serves, share = chosen.serves[ues][:, aps], chosen.downlink_share[ues][:, aps]
    kept = share.sum(1)
    of_ues = {name: vars(chosen)[name][ues] for name in ("pilot", "uplink_mw", "design_mw")}
    share = share / np.maximum(kept, 1e-30)[:, None]
    downlink = {"downlink_mw": chosen.downlink_mw[ues] * kept, "downlink_share": share}
    return part, dataclasses.replace(chosen, serves=serves, **of_ues, **downlink)


def large(side: int) -> list[dict[str, Any]]:
    """2,000 APs decide at once. That is past the simulator's limit, so `side` x `side` windows
    are scored, each with its surroundings and without the interference from further off."""
    system, key = system_for(_SIZES[-1]), jax.random.key(0)
    network: Any = jax.device_get(_network(_SIZES[-1]))
    decided = {x: jax.device_get(policy(key, network)) for x, policy in _policies(system).items()}
    se: dict[str, list[Any]] = {}
    for number, place in enumerate(np.ndindex(side, side)):
        centre_m = system.area_m * (0.1 + 0.8 * (np.array(place) + 0.5) / side)
        ues, aps = (
            np.linalg.norm(xy_m - centre_m, axis=1).argsort()[:count]
            for xy_m, count in ((network.ue_xy_m, _WINDOW_UES), (network.ap_xy_m, _WINDOW_APS))
        )
        parts = {label: window(network, chosen, ues, aps) for label, chosen in decided.items()}
        part, own = parts["edge-local"]
        plain = cf.Allocation(own.serves, own.pilot, own.uplink_mw, own.downlink_mw)
        ruled = cf.assign_power(key, system, part, plain, "scalable", draws=16)
        parts["edge-local + scalable"] = part, ruled
        parts["textbook-dcc"] = part, _textbook(system)(key, part)
        for label, given in parts.items():
            result = cf.evaluate(jax.random.key(number + 1), system, *given, _DRAWS // 2)
            se.setdefault(label, []).append([result.uplink_se, result.downlink_se])
    return [_scores(x, np.swapaxes(se[x], 0, 1)[..., :_SCORED]) for x in se]  # pyright: ignore[reportArgumentType]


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
    parser.add_argument("--quick", action="store_true", help="4 networks, and one window")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    networks, side = (4, 1) if args.quick else (32, 3)
    parts = {
        "usual": (f"L=100, K=40, {networks} networks: SE up / down", lambda: usual(networks)),
        "large": (f"L=2,000, K=800, {side**2} windows: SE up / down", lambda: large(side)),
        "costs": ("For each AP, with 0.4 UEs to an AP", costs),
    }
    for name in args.only or parts:
        title, measure = parts[name]
        _print(title, rows := measure())
        save(args.out, f"local_{name}", {"rows": rows})


if __name__ == "__main__":
    main()
