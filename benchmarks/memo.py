"""Measurements kept on disk, so that a long benchmark resumes where it stopped."""

import hashlib
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks.measure import make_room
from cf_jax.atomic import write_atomically
from cf_jax.comparison import Bench, Entry
from cf_jax.console import progress_bar

Arrays = dict[str, np.ndarray]


def remembered(folder: Path, name: str, settings: Any, measure: Callable[[], Arrays]) -> Arrays:
    """`measure()`, or what it gave before for the same `settings` and version of cf-jax."""
    digest = hashlib.sha256(cf.__version__.encode())
    for leaf in jax.tree.leaves(settings):
        digest.update(np.asarray(leaf).tobytes() if hasattr(leaf, "shape") else repr(leaf).encode())
    path = folder / "measured" / f"{re.sub(r'[^a-z0-9]+', '-', name)}-{digest.hexdigest()[:12]}.npz"
    if not path.exists():
        make_room()
        content = io.BytesIO()
        arrays: dict[str, Any] = measure()
        np.savez(content, **arrays)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())
    with np.load(path) as stored:
        return dict(stored)


def scores(folder: Path, bench: Bench, entry: Entry, networks: int) -> Arrays:
    """`bench.run`, remembered. New weights are measured anew."""
    case, weights = bench.case, getattr(entry.policy, "weights", None)
    settings = case, networks, entry.own, entry.solver, [*entry.rules, *entry.edits], weights

    def measure() -> Arrays:
        with progress_bar(f"{entry.name} at K={case.num_ues}", networks) as show:
            return bench.run(entry, networks, show)

    return remembered(folder, f"{entry.name} k{case.num_ues}", settings, measure)
