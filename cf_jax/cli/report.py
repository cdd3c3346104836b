"""What `cf-jax allocate` and `cf-jax follow` print."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from cf_jax.console import print_table
from cf_jax.names import score_unit

_LINKS = "uplink", "downlink"
_MOST_STEPS, _WIDTH = 12, 100


def print_allocations(records: Sequence[dict[str, Any]], args: argparse.Namespace) -> None:
    """Each UE's APs, powers and rates, the costs, and the objective's value beside the solver's."""
    for number, record in enumerate(records):
        if len(records) > 1:
            print(f"\nSetup {number}")
        rows = [_cluster_row(record, ue) for ue in range(len(record["ue"]))]
        rows += [[name, "(left out)"] for name in record["left_out_ues"]]
        print_table(["UE", "APs"], rows, 2, _WIDTH)
        print()
        rows = [_ue_row(record, ue) for ue in range(len(record["ue"]))]
        units = [f"{link} {unit}" for unit in ("mW", "SE", "Mb/s") for link in ("Up", "Down")]
        print_table(["UE", "Pilot", *units], rows, 1)
        band = f"Mb/s in {record['bandwidth_hz'] / 1e6:g} MHz"
        print(f"\nSE in b/s/Hz, with the standard error of the Monte Carlo estimate. {band}.")
        links, busiest_mw = sum(map(sum, record["serves"])), max(record["ap_power_mw"])
        print(f"{links} links. The busiest AP radiates {busiest_mw:.4g} mW.")
        print(f"{_costs(record)}\n")
        _print_scores(record, args)


def _cluster_row(record: dict[str, Any], ue: int) -> list[str]:
    aps = (ap for ap, on in zip(record["ap"], record["serves"][ue], strict=True) if on)
    return [record["ue"][ue], ", ".join(aps)]


def _ue_row(record: dict[str, Any], ue: int) -> list[str]:
    return [
        record["ue"][ue],
        str(record["pilot"][ue]),
        *(f"{record[f'{link}_mw'][ue]:.4g}" for link in _LINKS),
        *(f"{record[f'{x}_se'][ue]:.3f} +-{record[f'{x}_se_error'][ue]:.3f}" for x in _LINKS),
        *(f"{record[f'{link}_mbps'][ue]:.1f}" for link in _LINKS),
    ]


def _costs(record: dict[str, Any]) -> str:
    load = "Fronthaul: {uplink:,.0f} up and {downlink:,.0f} down, in complex numbers a block."
    line, efficiency = load.format(**record["fronthaul_load"]), record["bits_per_joule"]
    return line if efficiency is None else f"{line} Downlink: {efficiency / 1e6:.3g} Mbit/J."


def _print_scores(record: dict[str, Any], args: argparse.Namespace) -> None:
    title = "Worst UE's SE" if args.objective == "max_min" else f"Value of {args.objective}"
    title += ", weighted" * (args.weights is not None)
    labels = {
        "": record["policy"] + (f" + {args.power}" if args.power else ""),
        "solver_": "solver, on the same clusters",
    }
    rows = [
        [label, *(f"{record[f'{prefix}{link}_score']:.3f}" for link in _LINKS)]
        for prefix, label in labels.items()
        if record[f"{prefix}uplink_score"] is not None
    ]
    print_table([f"{title}, {score_unit(args.objective)}", "Uplink", "Downlink"], rows, 1)
    if len(rows) < len(labels):
        print("The network is too large for the solver, so there is no comparison with it.")


def print_track(policy: str, steps: dict[str, np.ndarray], summary: dict[str, Any]) -> None:
    """The track in a few stretches of time, and then as a whole."""
    count, rows = len(steps["time_s"]), []
    for part in np.array_split(np.arange(count), min(count, _MOST_STEPS)):
        times = dict.fromkeys(f"{time:g}" for time in steps["time_s"][part[[0, -1]]])
        busy = part[steps["num_ues"][part] > 0]
        worst = (steps[f"worst_{link}_se"][busy] for link in _LINKS)
        rows.append(
            [
                " to ".join(times),
                str(steps["num_ues"][part].max()),
                *(str(steps[name][part].sum()) for name in ("handovers", "pilot_changes")),
                *(f"{se.mean():.3f}" if se.size else "-" for se in worst),
            ]
        )
    headings = ["Time (s)", "UEs", "Handovers", "Pilot changes", "Worst up SE", "Worst down SE"]
    print_table(headings, rows, 1)
    changes = f"{summary['handovers']:,} handovers and {summary['pilot_changes']:,} pilot changes"
    print(f"\n{count:,} steps: {changes}.")
    if (least := summary["least_pilot_changes"]) < summary["pilot_changes"]:
        print(f"With each step's pilots renumbered to match the last, {least:,} changes remain.")
    rows = [
        [f"{policy}, {kind} UE"]
        + [f"{summary[f'{kind}_{link}_se']:.3f}" for link in _LINKS]
        + [f"{summary[f'{kind}_{link}_mbps']:.1f}" for link in _LINKS]
        for kind in ("worst", "mean")
    ]
    print()
    print_table(["Mean over the steps", "Up SE", "Down SE", "Up Mb/s", "Down Mb/s"], rows, 1)
