"""What `cf-jax allocate` prints."""

from collections.abc import Sequence
from typing import Any

from cf_jax.console import print_table


def print_allocations(
    records: Sequence[dict[str, Any]], power: str | None, budget_mw: float
) -> None:
    """Each UE's APs, powers and SE, and the worst UE's SE beside the solver's."""
    for number, record in enumerate(records):
        if len(records) > 1:
            print(f"\nSetup {number}")
        rows = [
            [
                ue,
                ", ".join(
                    ap for ap, on in zip(record["ap"], record["serves"][k], strict=True) if on
                ),
                str(record["pilot"][k]),
                *(f"{record[name][k]:.4g}" for name in ("uplink_mw", "downlink_mw")),
                *(f"{record[name][k]:.3f}" for name in ("uplink_se", "downlink_se")),
            ]
            for k, ue in enumerate(record["ue"])
        ]
        print_table(["UE", "APs", "Pilot", "Up mW", "Down mW", "Up SE", "Down SE"], rows, 2)
        links = sum(map(sum, record["serves"]))
        busiest_mw = max(record["ap_power_mw"])
        print(f"\n{links} links. The busiest AP radiates {busiest_mw:.4g} of {budget_mw:g} mW.\n")
        name = record["policy"] + (f" + {power}" if power else "")
        directions = "uplink", "downlink"
        rows = [
            [name, *(f"{min(record[f'{link}_se']):.3f}" for link in directions)],
            [
                "solver, on the same clusters",
                *(f"{record[f'solver_worst_{link}_se']:.3f}" for link in directions),
            ],
        ]
        print_table(["Worst UE's SE, b/s/Hz", "Uplink", "Downlink"], rows, 1)
