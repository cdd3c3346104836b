"""What `cf-jax allocate` prints."""

import argparse
from collections.abc import Sequence
from typing import Any

from cf_jax.console import print_table

_LINKS = "uplink", "downlink"


def print_allocations(
    records: Sequence[dict[str, Any]], args: argparse.Namespace, budget_mw: float
) -> None:
    """Each UE's APs, powers and SE, the costs, and the objective's value beside the solver's."""
    for number, record in enumerate(records):
        if len(records) > 1:
            print(f"\nSetup {number}")
        rows = [_ue_row(record, ue) for ue in range(len(record["ue"]))]
        rows += [[name, "(left out)", *["-"] * 5] for name in record["left_out_ues"]]
        print_table(["UE", "APs", "Pilot", "Up mW", "Down mW", "Up SE", "Down SE"], rows, 2)
        print("\nSE in b/s/Hz, with the standard error that the finite number of draws leaves.")
        links, busiest_mw = sum(map(sum, record["serves"])), max(record["ap_power_mw"])
        print(f"{links} links. The busiest AP radiates {busiest_mw:.4g} of {budget_mw:g} mW.")
        print(f"{_costs(record)}\n")
        _print_scores(record, args)


def _ue_row(record: dict[str, Any], ue: int) -> list[str]:
    aps = (ap for ap, on in zip(record["ap"], record["serves"][ue], strict=True) if on)
    return [
        record["ue"][ue],
        ", ".join(aps),
        str(record["pilot"][ue]),
        *(f"{record[f'{link}_mw'][ue]:.4g}" for link in _LINKS),
        *(f"{record[f'{x}_se'][ue]:.3f} +-{record[f'{x}_se_error'][ue]:.3f}" for x in _LINKS),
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
    ]
    print_table([f"{title}, b/s/Hz", "Uplink", "Downlink"], rows, 1)
