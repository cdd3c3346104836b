"""`plan` against an exhaustive search and at full size, `coverage`, and a study of energy."""

import argparse
import dataclasses
import itertools
import resource
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.measure import save
from cf_jax.console import print_table
from cf_jax.planning.admission import meet, prelogs
from cf_jax.planning.receivers import optimise
from cf_jax.planning.subsets import Problem, with_aps

PLACE, PLAN, SCORE = jax.random.split(jax.random.key(0), 3)
# Demands in Mb/s on both links, which take about three to five of ten APs.
SMALL = {"centralised": 30, "distributed": 17}
# A set that reaches less than this in two rounds of design is given no more.
_HOPELESS = 0.7


def fewest_aps(system: cf.System, network: cf.Network, mbps: float, most: int) -> tuple[int, int]:
    """The fewest APs, up to `most`, that meet the demands with `plan`'s margin and without it.
    It tries every set of one AP fewer, for as long as one of them is enough."""
    num_ues, num_aps = network.gain_db.shape
    nats = np.full((2, num_ues), mbps * 1e6 / system.bandwidth_hz) / prelogs(system)
    whole, with_margin, without = Problem(SCORE, system, network, np.arange(num_aps)), most, most
    for count in range(most - 1, 0, -1):
        for aps in itertools.combinations(range(num_aps), count):
            problem, start = with_aps(whole, np.isin(range(num_aps), aps), num_aps, None)
            design = optimise(problem, start, nats, 2)
            if design.factor.min() < _HOPELESS:
                continue
            if (design := optimise(problem, design.allocation, nats, 12)).factor.min() >= 1:
                without = count
                if meet(problem, design.allocation, nats, 1000).holds:
                    with_margin = count
                    break
        if without > count:
            break
    return with_margin, without


def least_share(system: cf.System, network: cf.Network, found: cf.Plan) -> np.ndarray:
    """Each rate over its demand, on draws that the plan never saw."""
    result = cf.evaluate(SCORE, system, network, found.allocation)
    rates = system.bandwidth_hz / 1e6 * np.array([result.uplink_se, result.downlink_se])
    return (rates / [found.uplink_demand_mbps, found.downlink_demand_mbps])[:, found.met].ravel()


def exhaustive(args: argparse.Namespace) -> tuple[list[dict[str, Any]], Figure | None]:
    rows = []
    for operation in args.operation:
        system = cf.System(area_m=300, ap_layout="random", operation=operation)
        counts, shares, mbps = [], [], args.mbps or SMALL[operation]
        for key in jax.random.split(PLACE, args.networks):
            network = cf.random_network(key, system, 8, 10)
            if (found := cf.plan(PLAN, system, network, mbps, mbps)).met.all():
                chosen = int(found.on.sum())
                counts.append((chosen, *fewest_aps(system, jax.device_get(network), mbps, chosen)))
                shares.append(least_share(system, network, found))
                print(operation, *counts[-1], file=sys.stderr)
        chosen, fewest, unsafe = np.mean(counts, 0)
        rates = np.concatenate(shares)
        rows.append(
            {
                "operation": operation,
                "networks": len(counts),
                "plan": chosen,
                "exhaustive": fewest,
                "exhaustive, no margin": unsafe,
                "demands": rates.size,
                "missed": int((rates < 1).sum()),
                "median rate over demand": float(np.median(rates)),
            }
        )
    return rows, None


def large(args: argparse.Namespace) -> tuple[list[dict[str, Any]], Figure | None]:
    rows, figure = [], Figure(figsize=(11, 4.8), layout="constrained")
    for operation in args.operation:
        system = cf.System(area_m=1000, ap_layout="random", operation=operation)
        network = cf.random_network(PLACE, system, args.num_ues, args.num_aps)
        start, cpu = time.perf_counter(), time.process_time()
        found = cf.plan(PLAN, system, network, 5, 10, curve=True, progress=True)
        row = {"operation": operation, "APs": int(found.on.sum()), "UEs met": int(found.met.sum())}
        row |= {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - cpu}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        row["peak MiB"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
        rows.append(row | {"least rate over demand": least_share(system, network, found).min()})
        if len(rows) == 1:
            left, right = figure.subplots(1, 2)
            cf.plots.plan_map(network, found, ax=left)
            cf.plots.plan_curve(found, ax=right)
    return rows, figure


def simulated_mbps(
    system: cf.System, network: Any, allocation: Any, xy_m: np.ndarray, downlink_mw: float
) -> np.ndarray:
    """The rates of one more UE at a point, as the manual defines them, by `evaluate`."""
    new_db = np.asarray(cf.make_network(system, network.ap_xy_m, xy_m[None]).gain_db)
    places = network.ap_xy_m, np.vstack([network.ue_xy_m, xy_m])
    joined = cf.make_network(system, *places, np.vstack([network.gain_db, new_db]))
    on, gain = allocation.serves.any(0), 10 ** (np.asarray(joined.gain_db, float) / 10)
    heard = np.bincount(allocation.pilot, gain[:-1, (gain[-1] * on).argmax()], system.pilot_symbols)
    root = gain[-1] ** 0.5 * on
    own = {"serves": on, "pilot": heard.argmin(), "downlink_mw": downlink_mw}
    own |= dict.fromkeys(("uplink_mw", "design_mw"), system.uplink_max_mw)
    own |= {"downlink_design_mw": np.median(allocation.downlink_design_mw)}
    own |= {} if allocation.downlink_share is None else {"downlink_share": root / root.sum()}
    fields = {x: np.concatenate([getattr(allocation, x), [y]]) for x, y in own.items()}
    result = cf.evaluate(SCORE, system, joined, cf.Allocation(**vars(allocation) | fields), 256)
    return system.bandwidth_hz / 1e6 * np.array([result.uplink_se[-1], result.downlink_se[-1]])


def coverage(args: argparse.Namespace) -> tuple[list[dict[str, Any]], Figure | None]:
    rows, random = [], np.random.default_rng(0)
    xy_m = random.uniform(0, 300, (args.points, 2))
    for operation in args.operation:
        system = cf.System(area_m=300, ap_layout="random", operation=operation, pilot_symbols=5)
        truths, errors, stated = [], [], []
        for key in jax.random.split(PLACE, max(args.networks // 4, 1)):
            network = cf.random_network(key, system, 8, 10)
            load = cf.meet_demands(PLAN, system, network, 10, 10).allocation
            start = time.process_time()
            found = cf.coverage(PLAN, system, network, load, xy_m, downlink_mw=100)
            seconds = time.process_time() - start
            truths += [simulated_mbps(system, network, load, point, 100) for point in xy_m[:30]]
            errors += [*np.stack([found.uplink_mbps, found.downlink_mbps], 1)[:30] - truths[-30:]]
            stated.append([found.uplink_error_mbps, found.downlink_error_mbps])
        rms = np.sqrt(np.mean(np.square(errors), 0)), np.sqrt(np.mean(np.square(stated), 0))
        for index, link in enumerate(("uplink", "downlink")):
            row = {"operation": operation, "link": link, "mean Mb/s": np.mean(truths, 0)[index]}
            row |= {"bias": np.mean(errors, 0)[index], "rms error": rms[0][index]}
            rows.append(row | {"stated error": rms[1][index], "CPU seconds, warm": seconds})  # pyright: ignore
    return rows, None


def energy(args: argparse.Namespace) -> tuple[list[dict[str, Any]], Figure | None]:
    """After Ngo et al. (2018): bits per joule against the number of APs."""
    system = cf.System.published("ngo-2017", uplink_symbols=0, ap_max_mw=1000)
    objective, rows = cf.energy_objective(downlink_mbps=10), []
    for num_aps in 20, 40, 80, 160:
        found: dict[str, list[Any]] = {}
        fields: Any = np.ones((10, num_aps), bool), np.arange(10), *np.ones((2, 10))
        every = cf.Allocation(*fields)
        for key in jax.random.split(PLACE, max(args.networks // 4, 1)):
            network = cf.random_network(key, system, 10, num_aps)
            chosen = cf.plan(PLAN, system, network, downlink_mbps=10, minimise="power")
            few = dataclasses.replace(every, serves=chosen.allocation.serves)
            schemes = {
                "All APs, full power": cf.assign_power(PLAN, system, network, every, "scalable"),
                "All APs, efficient powers": cf.assign_power(
                    PLAN, system, network, every, objective=objective
                ),
                "Chosen APs, least power": chosen.allocation,
                "Chosen APs, efficient powers": cf.assign_power(
                    PLAN, system, network, few, objective=objective._replace(margin=0.001)
                ),
            }
            for name, allocation in schemes.items():
                result = cf.evaluate(SCORE, system, network, allocation)
                score = cf.objective_scores(objective, system, network, allocation, result)[1]
                met = 1 - objective.unmet(system, result).mean()
                found.setdefault(name, []).append((score, met, allocation.serves.any(0).sum()))
        for name, values in found.items():
            means = zip(("Mbit/J", "demands met", "APs on"), np.mean(values, 0), strict=True)
            rows.append({"scheme": name, "APs": num_aps, **dict(means)})
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for name, marker in zip(dict.fromkeys(row["scheme"] for row in rows), "os^D", strict=True):
        points = [(row["APs"], row["Mbit/J"]) for row in rows if row["scheme"] == name]
        ax.plot(*np.transpose(points), marker=marker, label=name)
    ax.set(xlabel="APs that are built", ylabel="Energy efficiency (Mbit/J)", ylim=(0, None))
    ax.grid(alpha=0.3)
    ax.legend()
    return rows, figure


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (exhaustive, large, coverage, energy)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planning", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--operation", nargs="+", choices=SMALL, default=list(SMALL))
    about = "for exhaustive, and a quarter of them for coverage and energy; default 20"
    parser.add_argument("--networks", type=int, default=20, help=about)
    parser.add_argument("--mbps", type=float, help="each demand, for exhaustive; default 30 and 17")
    parser.add_argument("--num-aps", type=int, default=200, help="for large; default 200")
    parser.add_argument("--num-ues", type=int, default=60, help="for large; default 60")
    parser.add_argument("--points", type=int, default=100_000, help="for coverage; default 100000")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    rows, figure = parts[args.part](args)
    rows = [{name: np.asarray(value).item() for name, value in row.items()} for row in rows]
    cells = [[f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows]
    print_table(list(rows[0]), cells, 1)
    save(args.out, f"planning-{args.part}", {"rows": rows}, figure)


if __name__ == "__main__":
    main()
