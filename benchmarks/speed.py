"""Speed and memory as ratios within one run, beside a NumPy baseline of the textbook formulas."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax

import cf_jax as cf
from benchmarks import accuracy, workloads
from benchmarks.measure import Ratio, cost, matrix_product_peak, save, seconds
from benchmarks.workloads import SYSTEM
from cf_jax.console import print_table


def simulator() -> Iterator[Ratio]:
    """`dcc` with 16 APs, at equal accuracy."""
    for case in accuracy.CASES[:2]:
        yield from accuracy.at_equal_accuracy(case)


def published() -> Iterator[Ratio]:
    """The field's usual 100 APs and 40 UEs, in both operations, at equal accuracy."""
    for case in accuracy.CASES[2:]:
        yield from accuracy.at_equal_accuracy(case)


def solver() -> Iterator[Ratio]:
    """How near the optimum the default draws bring the solver."""
    for num_ues in (20, 40):
        yield from accuracy.kept_of_the_optimum(num_ues)


def peak() -> Iterator[Ratio]:
    """`dcc` at K=40 among 16 APs, and among 100 at the same density."""
    draws, ues, rows, times = 512, 40, 8 * SYSTEM.antennas, {}
    for num_aps in (16, 100):
        system, key = cf.System(area_m=125 * num_aps**0.5), jax.random.key(0)
        network = cf.random_network(key, system, ues, num_aps)
        times[num_aps] = cost(cf.load_policy("dcc", system, draws=draws), key, network).run_s
    # Complex multiply-adds in a draw, each eight operations: the estimates, half a Gram matrix,
    # each UE's Cholesky factor and substitutions, and its gains and outer products.
    antennas = 16 * SYSTEM.antennas
    each_ue = rows**3 / 6 + rows**2 + rows * (ues + SYSTEM.antennas)
    needed = 8 * draws * ues * (antennas * (SYSTEM.antennas + antennas / 2) + each_ue)
    rates = needed / times[16] / 1e9, matrix_product_peak() / 1e9
    yield Ratio("dcc, L=16, K=40: needed operations / matrix-product peak", *rates, "GFLOP/s")
    yield Ratio("dcc, K=40: 100 / 16 APs", times[100], times[16])


def models() -> Iterator[Ratio]:
    """One decision at K=40."""
    key = jax.random.key(0)
    network = cf.random_network(key, SYSTEM, 40)
    baseline = seconds(
        partial(accuracy.numpy_policy, "dcc", SYSTEM, jax.device_get(network), 500, 0)
    )
    ours = {
        name: cost(cf.load_policy(name, SYSTEM), key, network).run_s
        for name in ("cosformer", "edge", "joint")
    }
    yield Ratio("K=40: NumPy dcc at 500 draws / cosformer", baseline, ours["cosformer"])
    yield Ratio("K=40: joint / edge", ours["joint"], ours["edge"])


def training() -> Iterator[Ratio]:
    """A step, against simulating and solving as many networks of its size."""
    alone = cost(*workloads.policy("dcc", 32, 20, 16, 8)).run_s
    step = workloads.training_step(20, 16, 8).run_s
    yield Ratio("K=20: training step / simulator and solver", step, alone)


def growth() -> Iterator[Ratio]:
    """Ten times the draws, and ten times the networks."""
    many, few = (cost(*workloads.policy("dcc", draws, 10, 16, 8)) for draws in (5000, 500))
    yield Ratio("5,000 / 500 draws: time", many.run_s, few.run_s)
    yield Ratio("  memory", many.memory_bytes / 2**20, few.memory_bytes / 2**20, "MiB")
    evaluate = "-m", "cf_jax", "evaluate", "--policy", "all-aps", "--num-ues", "10", "--networks"
    with tempfile.TemporaryDirectory() as cache:
        _, large, small = (_process(cache, *evaluate, count) for count in ("20", "200", "20"))
    yield Ratio("cf-jax evaluate, 200 / 20 networks: time", large.seconds, small.seconds)
    yield Ratio("  peak resident memory", large.mib, small.mib, "MiB")


def links() -> Iterator[Ratio]:
    """`edge` on more links, less the time that its pilots take when they are assigned alone."""
    key, system = jax.random.key(0), cf.System(area_m=4000)

    def pilots(network: cf.Network) -> jax.Array:
        return cf.models.clusters_and_pilots(system, network)[1]

    def without_pilots(num_ues: int, num_aps: int) -> float:
        network = cf.random_network(key, system, num_ues, num_aps)
        whole = cost(cf.load_policy("edge", system), key, network).run_s
        return whole - cost(pilots, network).run_s

    base = without_pilots(250, 250)
    yield Ratio("edge less pilots, 4 times the UEs", without_pilots(1000, 250), base)
    yield Ratio("  4 times the UEs and the APs", without_pilots(1000, 1000), base)


def start_up() -> Iterator[Ratio]:
    """A second `cf-jax allocate` of the same shape."""
    with tempfile.TemporaryDirectory() as cache:
        runs = [
            _process(cache, "-m", "cf_jax", "allocate", f"--seed={i}").seconds for i in range(6)
        ]
        importing = min(_process(cache, "-c", "import jax").seconds for _ in range(5))
    yield Ratio("first cf-jax allocate / import jax", runs[0], importing)
    yield Ratio("second cf-jax allocate / import jax", min(runs[1:]), importing)


def large() -> Iterator[Ratio]:
    """Peak memory for large networks at the paper's density of APs. This one takes minutes."""
    size = "--num-ues=400", "--num-aps=400", "--area-m=2500"
    taken = _process("", "-m", "cf_jax", "allocate", "--policy=dcc", *size)
    yield Ratio(
        f"allocate dcc, K=L=400 ({taken.seconds:.0f} s): memory / 4 GiB", taken.mib, 4096, "MiB"
    )
    code = (
        "import jax, cf_jax as cf; key, system = jax.random.key(0), cf.System(area_m=4000);"
        "network = cf.random_network(key, system, 1000, 1000);"
        "assert cf.load_policy('edge', system)(key, network).uplink_mw.min() > 0"
    )
    yield Ratio("edge, K=L=1,000: memory / 4 GiB", _process("", "-c", code).mib, 4096, "MiB")


def lean() -> Iterator[Ratio]:
    """Peak memory of distributed operation at the textbook's larger size."""
    size = "--num-ues=100", "--num-aps=400", "--antennas=1", "--area-m=1000", "--ap-layout=random"
    command = "-m", "cf_jax", "allocate", "--policy=textbook-dcc", "--operation=distributed"
    taken = _process("", *command, *size)
    title = f"allocate, distributed, L=400, N=1, K=100 ({taken.seconds:.0f} s): memory / 2 GiB"
    yield Ratio(title, taken.mib, 2048, "MiB")


def beside(earlier: Path) -> Iterator[Ratio]:
    """This cf-jax over the one in the checkout `earlier`."""
    places = Path(cf.__file__).parents[1], earlier.absolute()
    script = str(Path(__file__).with_name("earlier.py"))

    def measured(place: Path, *arguments: object) -> dict[str, float]:
        run = _process("", script, *map(str, arguments), place=place)
        return json.loads(run.output) | {"mib": run.mib}

    first = []
    for place in places:
        with tempfile.TemporaryDirectory() as cache:
            # Python's own bytecode is no part of a first run.
            _process(cache, "-m", "cf_jax", "allocate", "--num-ues=1000", place=place, fails=True)
            first.append([_process(cache, "-m", "cf_jax", "allocate", place=place) for _ in "123"])
    yield Ratio("first cf-jax allocate: now / earlier", first[0][0].seconds, first[1][0].seconds)
    yield Ratio("  peak resident memory", first[0][0].mib, first[1][0].mib, "MiB")
    yield Ratio("  later runs", *(min(run.seconds for run in runs[1:]) for runs in first))
    for size, repeats in ((10, 16), 40), ((40, 16), 20), ((400, 400), 3):
        now, old = (measured(place, "simulator", *size, 96, repeats) for place in places)
        title = "evaluate, K={}, L={}: now / earlier at equal accuracy".format(*size)
        yield Ratio(title, now["seconds"] * now["variance"], old["seconds"] * old["variance"], "")
        yield Ratio("  time", now["seconds"], old["seconds"])
        yield Ratio("  peak resident memory", now["mib"], old["mib"], "MiB")
    draws = 16, 32
    steps = [measured(place, "training", n) for place, n in zip(places, draws, strict=True)]
    # At twice the draws each, since `evaluate` takes no fewer than 32.
    labels = [
        measured(x, "simulator", 20, 16, n, 40) for x, n in zip(places, (32, 64), strict=True)
    ]
    yield Ratio(
        "training step, K=20: now at 16 draws / earlier at 32",
        steps[0]["seconds"],
        steps[1]["seconds"],
    )
    yield Ratio("  variance of log SE", labels[0]["variance"], labels[1]["variance"], "")


class _Run(NamedTuple):
    seconds: float
    mib: float
    output: str


def _process(cache: str, *arguments: str, place: Path | None = None, fails: bool = False) -> _Run:
    """A new Python process's time and peak resident memory, with the cf-jax that is in `place`."""
    # A child inherits its parent's peak, so a small go-between starts it and reports.
    go_between = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        f"subprocess.run(sys.argv[1:], check={not fails});"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", go_between, sys.executable, *arguments]
    environment = os.environ | {"CF_JAX_CACHE": cache}
    if place is not None:
        environment["PYTHONPATH"] = str(place)
    if cache:
        # Without cached bytecode `import jax` is slow, which would flatter a ratio against it.
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    done = subprocess.run(command, env=environment, cwd=place, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    output, _, last = done.stdout.rstrip().rpartition("\n")
    taken, peak = map(float, last.split())
    return _Run(taken, peak / (2**20 if sys.platform == "darwin" else 2**10), output)


_PARTS = simulator, published, solver, peak, models, training, growth, links, start_up, lean, large
PARTS = {part.__name__: part for part in _PARTS}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="default: all but `large`")
    parser.add_argument("--quick", action="store_true", help="the same as --only simulator")
    about = "measure only beside the earlier cf-jax in this checkout"
    parser.add_argument("--beside", type=Path, metavar="FOLDER", help=about)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    names = args.only or (["simulator"] if args.quick else list(PARTS)[:-1])
    parts = {name: PARTS[name] for name in names}
    if args.beside is not None:
        if args.only or args.quick or not (args.beside / "cf_jax").is_dir():
            parser.error("--beside takes a checkout of cf-jax, and neither --only nor --quick")
        parts = {"both releases": partial(beside, args.beside)}
    ratios = []
    for name, part in parts.items():
        for ratio in part():
            print(
                f"{name}: {ratio.what}: {ratio.numerator / ratio.denominator:.3f}", file=sys.stderr
            )
            ratios.append(ratio)
    rows = [
        [what, f"{top:.4g} {unit}", f"{bottom:.4g} {unit}", f"{top / bottom:,.3f}"]
        for what, top, bottom, unit in ratios
    ]
    print_table(["What", "First", "Second", "Ratio"], rows, 1)
    records = [x._asdict() | {"ratio": x.numerator / x.denominator} for x in ratios]
    save(args.out, "speed", {"ratios": records})


if __name__ == "__main__":
    main()
