"""This cf-jax over an earlier one, side by side, for `benchmarks.speed --beside`."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks import earlier
from benchmarks.measure import Ratio
from benchmarks.process import process

_HERE = Path(cf.__file__).parents[1]


def _both(checkout: Path, *arguments: object) -> list[dict[str, Any]]:
    return [_measured(place, *arguments) for place in (_HERE, checkout)]


def _measured(place: Path, *arguments: object) -> dict[str, Any]:
    run = process("", earlier.__file__, *map(str, arguments), place=place)
    return json.loads(run.output) | {"mib": run.mib}


def start_up(checkout: Path) -> Iterator[Ratio]:
    """`cf-jax allocate`, with an empty cache and with a full one."""
    first = []
    for place in _HERE, checkout:
        with tempfile.TemporaryDirectory() as cache:
            # Python's own bytecode is no part of a first run.
            process(cache, "-m", "cf_jax", "allocate", "--num-ues=1000", place=place, fails=True)
            first.append([process(cache, "-m", "cf_jax", "allocate", place=place) for _ in "123"])
    yield Ratio("first cf-jax allocate: now / earlier", first[0][0].seconds, first[1][0].seconds)
    yield Ratio("  peak resident memory", first[0][0].mib, first[1][0].mib, "MiB")
    yield Ratio("  later runs", *(min(run.seconds for run in runs[1:]) for runs in first))


def simulator(checkout: Path) -> Iterator[Ratio]:
    """`evaluate` at three sizes."""
    for size, repeats in ((10, 16), 40), ((40, 16), 20), ((400, 400), 3):
        now, old = _both(checkout, "simulator", *size, 96, repeats)
        title = "evaluate, K={}, L={}: now / earlier at equal accuracy".format(*size)
        yield Ratio(title, now["seconds"] * now["variance"], old["seconds"] * old["variance"], "")
        yield Ratio("  time", now["seconds"], old["seconds"])
        yield Ratio("  peak resident memory", now["mib"], old["mib"], "MiB")


def training(checkout: Path) -> Iterator[Ratio]:
    """A step of `cosformer`, each with its own recipe."""
    now, old = _both(checkout, "training")
    yield Ratio("training step, K=20: now / earlier", now["seconds"], old["seconds"])


def models(checkout: Path) -> Iterator[Ratio]:
    """One decision of `joint` and of `edge`."""
    for name, networks in ("joint", 8), ("edge", 40):
        for num_ues in 10, 20, 40:
            now, old = _both(checkout, "decisions", name, num_ues, networks)
            yield Ratio(f"{name}, K={num_ues}: now / earlier", now["seconds"], old["seconds"])


def solver(checkout: Path) -> Iterator[Ratio]:
    """How far the reference has moved: both releases' `all-aps`, scored by this simulator."""
    for num_ues in 10, 20, 40:
        runs = _both(checkout, "decisions", "all-aps", num_ues, 24)
        now, old = (_score(num_ues, run["allocations"]) for run in runs)
        for link, ours, theirs in zip(("uplink", "downlink"), now, old, strict=True):
            title = f"all-aps, K={num_ues}, worst {link} SE: now / earlier"
            yield Ratio(title, ours, theirs, "b/s/Hz")


def _score(num_ues: int, allocations: list[dict[str, list[Any]]]) -> list[float]:
    worst = []
    for seed, stored in enumerate(allocations):
        allocation = cf.Allocation(**{name: jax.numpy.array(x) for name, x in stored.items()})
        site = earlier.grid_network(num_ues, 16, seed)
        result = cf.evaluate(jax.random.key(1000 + seed), *site, allocation)
        worst.append([result.uplink_se.min(), result.downlink_se.min()])
    return np.mean(worst, 0).tolist()


PARTS = {part.__name__: part for part in (start_up, simulator, training, models, solver)}
