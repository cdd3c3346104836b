"""Speed and memory as ratios within one run, beside a NumPy baseline of the textbook formulas."""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import jax

import cf_jax as cf
from benchmarks import accuracy, beside, workloads
from benchmarks.measure import Ratio, cost, matrix_product_peak, save, seconds
from benchmarks.process import process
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
        _, large, small = (process(cache, *evaluate, count) for count in ("20", "200", "20"))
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
        runs = [process(cache, "-m", "cf_jax", "allocate", f"--seed={i}").seconds for i in range(6)]
        importing = min(process(cache, "-c", "import jax").seconds for _ in range(5))
    yield Ratio("first cf-jax allocate / import jax", runs[0], importing)
    yield Ratio("second cf-jax allocate / import jax", min(runs[1:]), importing)


def large() -> Iterator[Ratio]:
    """Peak memory for large networks at the paper's density of APs. This one takes minutes."""
    size = "--num-ues=400", "--num-aps=400", "--area-m=2500"
    taken = process("", "-m", "cf_jax", "allocate", "--policy=dcc", *size)
    yield Ratio(
        f"allocate dcc, K=L=400 ({taken.seconds:.0f} s): memory / 4 GiB", taken.mib, 4096, "MiB"
    )
    code = (
        "import jax, cf_jax as cf; key, system = jax.random.key(0), cf.System(area_m=4000);"
        "network = cf.random_network(key, system, 1000, 1000);"
        "assert cf.load_policy('edge', system)(key, network).uplink_mw.min() > 0"
    )
    yield Ratio("edge, K=L=1,000: memory / 4 GiB", process("", "-c", code).mib, 4096, "MiB")


def lean() -> Iterator[Ratio]:
    """Peak memory of distributed operation at the textbook's larger size."""
    size = "--num-ues=100", "--num-aps=400", "--antennas=1", "--area-m=1000", "--ap-layout=random"
    command = "-m", "cf_jax", "allocate", "--policy=textbook-dcc", "--operation=distributed"
    taken = process("", *command, *size)
    title = f"allocate, distributed, L=400, N=1, K=100 ({taken.seconds:.0f} s): memory / 2 GiB"
    yield Ratio(title, taken.mib, 2048, "MiB")


_PARTS = simulator, published, solver, peak, models, training, growth, links, start_up, lean, large
PARTS = {part.__name__: part for part in _PARTS}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    about = f"of {', '.join(PARTS)} (default: all but large); or with --beside, of "
    parser.add_argument("--only", nargs="+", metavar="NAME", help=about + ", ".join(beside.PARTS))
    about = "only simulator; or with --beside, dcc_k10 and dcc_k40"
    parser.add_argument("--quick", action="store_true", help=about)
    about = "give only this cf-jax's time over that of the last release, which is in this checkout"
    parser.add_argument("--beside", type=Path, metavar="FOLDER", help=about)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    parts, quick = PARTS, ["simulator"]
    if args.beside is not None:
        if not (args.beside / "cf_jax").is_dir():
            parser.error(f"--beside takes a checkout of cf-jax; {args.beside} is none")
        parts = {name: partial(part, args.beside.absolute()) for name, part in beside.PARTS.items()}
        quick = ["dcc_k10", "dcc_k40"]
    names = args.only or (quick if args.quick else [name for name in parts if name != "large"])
    if not set(names) <= parts.keys():
        parser.error(f"--only takes {', '.join(parts)}")
    ratios = []
    for name in names:
        for ratio in parts[name]():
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
