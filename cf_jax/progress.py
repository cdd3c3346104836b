"""Progress on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn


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
