"""Tables for a terminal. Users' names are printed as text, never as markup."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def _console() -> Console:
    # In a pipe nothing is wrapped or cut, so that each row stays one line.
    width = None if sys.stdout.isatty() else 10**5
    return Console(markup=False, emoji=False, highlight=False, width=width)


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Print a table whose first `text_columns` are text and whose others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(
            heading, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(_printable, row))
    _console().print(table)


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


def print_comparison(rows: Sequence[dict[str, Any]]) -> None:
    """Policies by K, with confidence intervals."""

    def cell(row: dict[str, Any], name: str) -> str:
        return f"{row[name]:.3f} +-{row[f'{name}_ci']:.3f}"

    columns = {
        "Worst up": "worst_uplink_se",
        "Worst down": "worst_downlink_se",
        "Relative up": "relative_uplink",
        "Relative down": "relative_downlink",
        "Mean up": "mean_uplink_se",
        "Mean down": "mean_downlink_se",
    }
    cells = [
        [
            row["policy"],
            str(row["num_ues"]),
            *(cell(row, name) for name in columns.values()),
            f"{row['links']:.0f}",
        ]
        for row in rows
    ]
    print_table(["Policy", "K", *columns, "Links"], cells, 1)
    print("\nSE in b/s/Hz, with 95% confidence intervals. Relative: the worst SE over all-aps'.")
