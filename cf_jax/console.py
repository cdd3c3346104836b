"""Tables and progress bars for a terminal. Users' names are printed as text, never as markup."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
from rich.table import Table

from cf_jax.names import score_unit

__all__ = ["print_comparison", "print_table", "progress_bar"]


def _console(pipe_width: int) -> Console:
    width = None if sys.stdout.isatty() else pipe_width
    return Console(markup=False, emoji=False, highlight=False, width=width)


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def print_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    text_columns: int,
    pipe_width: int = 10**5,
) -> None:
    """Print a table whose first `text_columns` are text and whose others are numbers.

    In a pipe each row stays one line, unless it is wider than `pipe_width`.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(
            heading, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(_printable, row))
    _console(pipe_width).print(table)


def print_comparison(
    rows: Sequence[Mapping[str, Any]],
    objective: str = "max_min",
    reference: str | None = "all-aps",
) -> None:
    """Print the rows of a `Comparison`: a table for the uplink and one for the downlink."""

    def cell(row: Mapping[str, Any], name: str) -> str:
        value, half = row[name], row[f"{name}_ci"]
        if name.endswith("_mbps"):
            return f"{value:.1f}"
        return "-" if value is None else f"{value:.3f}" + ("" if half is None else f" +-{half:.3f}")

    # With weights, max-min's score is no longer the worst SE.
    plain = objective == "max_min" and all(
        abs(row[f"{link}_score"] - row[f"worst_{link}_se"]) < 1e-5
        for row in rows
        for link in ("uplink", "downlink")
    )
    columns = {
        "Score": None if plain else "{}_score",
        "Worst SE": "worst_{}_se",
        "Worst Mb/s": "worst_{}_mbps",
        "Relative": None if reference is None else "relative_{}",
        "Mean SE": "mean_{}_se",
        "Mean Mb/s": "mean_{}_mbps",
        "UEs unmet": "unmet_ues",
    }
    for link in "uplink", "downlink":
        # Rows that an earlier release stored have no rates.
        names = {title: (name or "").format(link) for title, name in columns.items()}
        names = {title: name for title, name in names.items() if all(name in row for row in rows)}
        cells = [
            [row["policy"], str(row["num_ues"])]
            + [cell(row, name) for name in names.values()]
            + [f"{row['links']:.0f}"]
            for row in rows
        ]
        headings = (title.replace(" Mb/s", "\nMb/s") for title in names)
        print_table([link.capitalize(), "K", *headings, "Links"], cells, 1)
        print()
    note = "SE in b/s/Hz, with 95% confidence intervals."
    if not plain:
        note += f" Score: the value of {objective}, in {score_unit(objective)}."
    if reference is not None:
        note += f" Relative: the {'worst SE' if plain else 'score'} over that of {reference}."
    print(_printable(note))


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
