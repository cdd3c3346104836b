"""Measurements kept on disk, so that a long benchmark resumes where it stopped."""

import hashlib
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cf_jax as cf
from benchmarks.measure import make_room
from benchmarks.wrappers import Policy
from cf_jax.files import write_atomically
from cf_jax.limits import SCORE_DRAWS, SOLVER_DRAWS

Arrays = dict[str, np.ndarray]
# Each label's measures, with a value for each network.
Table = dict[str, Arrays]
REFERENCE = "all-aps"


@dataclass(frozen=True)
class Case:
    """The networks of a comparison, and the channel draws for solving and for scoring."""

    system: cf.System
    num_ues: int
    num_aps: int = 16
    draws: int = SOLVER_DRAWS
    score_draws: int = SCORE_DRAWS


class Entry(NamedTuple):
    """A policy with its label, and the powers to score on its clusters."""

    name: str
    policy: Policy
    power: tuple[str, ...] = ("own",)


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


def compared(case: Case, entry: Entry, networks: int, keep: bool = False) -> cf.Comparison:
    """The entry alone, on the networks and draws that every entry gets."""
    # The experiments take models outside their range on purpose.
    with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
        return cf.compare(
            jax.random.key(0),
            case.system,
            {entry.name: entry.policy},
            case.num_ues,
            num_aps=case.num_aps,
            networks=networks,
            power=entry.power,
            reference=None,
            draws=case.draws,
            score_draws=case.score_draws,
            keep=keep,
            progress=True,
        )


def scores(folder: Path, case: Case, entry: Entry, networks: int) -> Table:
    """The measures of the entry's rows, remembered. New weights are measured anew."""

    def measure() -> Arrays:
        found = compared(case, entry, networks)
        return {
            f"{row['policy']}:{name}": values
            for row, measures in zip(found.rows, found.measures, strict=True)
            for name, values in measures.items()
        }

    table: Table = {}
    name, settings = f"{entry.name} k{case.num_ues}", (case, networks, entry)
    for key, values in remembered(folder, name, settings, measure).items():
        label, _, measure_name = key.rpartition(":")
        table.setdefault(label, {})[measure_name] = values
    return table
