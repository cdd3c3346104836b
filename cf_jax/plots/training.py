"""The curves of a training run, from its log."""

import csv
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cf_jax.errors import InputError
from cf_jax.plots.axes import finish, given_or_new
from cf_jax.plots.looks import style


def training_curves(folder_or_csv: str | PathLike[str], *, ax: Axes | None = None) -> Axes:
    """The uplink's and downlink's validation scores, and the loss on a second axis, by step.

    Args:
        folder_or_csv: A folder that `train` wrote or is writing, or its `log.csv`.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes of the scores.

    Example:
        >>> training_curves("runs/first").figure.savefig("training.png")  # doctest: +SKIP
    """
    path = Path(folder_or_csv).expanduser()
    log = _read_log(path / "log.csv" if path.is_dir() else path)
    ax = given_or_new(ax)
    for link in ("uplink", "downlink"):
        steps, se = log[f"{link}_se"]
        ax.plot(steps, se, label=link, markevery=max(1, len(steps) // 12), **style(link))
    twin: Any = ax.twinx()
    twin.plot(*log["loss"], color="#999999", lw=0.8)
    twin.set_ylabel("Training loss", color="#666666")
    ax.plot([], [], color="#999999", lw=0.8, label="loss")
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return finish(ax, "Step", "Validation score (b/s/Hz)")


def _read_log(path: Path) -> dict[str, np.ndarray]:
    """Steps and values of each curve, from the rows that have it."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        # A run in progress may be halfway through its last line.
        rows = [row for row in csv.DictReader(text.splitlines()) if None not in row.values()]
        if not rows:
            raise ValueError("it has no rows")
        return {
            name: np.array([(r["step"], r[name]) for r in rows if r[name]], float).reshape(-1, 2).T
            for name in ("loss", "uplink_se", "downlink_se")
        }
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except KeyError as error:
        raise InputError(f"{path} is not a training log: it has no column {error}") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is not a training log: {error}") from None
