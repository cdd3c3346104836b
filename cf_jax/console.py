"""Tables and progress bars for a terminal. Users' names are printed as text, never as markup."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
from rich.table import Table

__all__ = ["print_comparison", "print_table", "progress_bar"]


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


def print_comparison(
    rows: Sequence[Mapping[str, Any]],
    objective: str = "max_min",
    reference: str | None = "all-aps",
) -> None:
    """Print the rows of a `Comparison`: policies by K, with confidence intervals."""

    def cell(row: Mapping[str, Any], name: str) -> str:
        value, half = row[name], row[f"{name}_ci"]
        return "-" if value is None else f"{value:.3f}" + ("" if half is None else f" +-{half:.3f}")

    # With weights, max-min's score is no longer the worst SE.
    plain = objective == "max_min" and all(
        abs(row[f"{link}_score"] - row[f"worst_{link}_se"]) < 1e-5
        for row in rows
        for link in ("uplink", "downlink")
    )
    measures = {
        "Score": None if plain else "{}link_score",
        "Worst": "worst_{}link_se",
        "Relative": None if reference is None else "relative_{}link",
        "Mean": "mean_{}link_se",
    }
    columns = {
        f"{title} {link}": name.format(link)
        for title, name in measures.items()
        for link in ("up", "down")
        if name is not None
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
    note = "SE in b/s/Hz, with 95% confidence intervals."
    if not plain:
        note += f" Score: the value of {objective}."
    if reference is not None:
        note += f" Relative: the {'worst SE' if plain else 'score'} over that of {reference}."
    print(f"\n{_printable(note)}")


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields `show(done, note)`: a bar on a terminal or in a notebook, and ten lines in a log."""
    console = Console(stderr=True, markup=False, highlight=False)
    live = console.is_terminal or console.is_jupyter
    columns = (
        TextColumn("{task.description}", markup=False),
        *Progress.get_default_columns()[1:],
        MofNCompleteColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(*columns, console=console, redirect_stdout=False)
    task = bar.add_task(title, total=total, note="")

    def show(done: int, note: str = "") -> None:
        if not live and 10 * done // total > 10 * bar.tasks[0].completed // total:
            console.print(f"{title}: {done}/{total} {note}".strip(), soft_wrap=True)
        bar.update(task, completed=done, note=note)

    with bar if live else contextlib.nullcontext():
        yield show
