"""Speed and memory as ratios within one run, beside a NumPy baseline of the textbook formulas."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cf_jax as cf
from benchmarks import textbook, workloads
from benchmarks.measure import cost, save, seconds
from benchmarks.workloads import SYSTEM
from cf_jax.channel.network import gain_over_noise
from cf_jax.channel.scattering import correlation
from cf_jax.console import print_table
from cf_jax.control.pilots import harm, refined_pilots
from cf_jax.models.store import propose
from cf_jax.training.loss import labelled
from cf_jax.training.sampling import sample_key, sample_network

_AGREEMENT = 0.03


class Ratio(NamedTuple):
    """Two measurements in one unit."""

    what: str
    numerator: float
    denominator: float
    unit: str = "s"


def numpy_dcc(network: Any, draws: int, seed: int) -> np.ndarray:
    """The baseline's `dcc`, from a network to max-min powers `[link, ue]`."""
    serves = network.gain_db >= np.sort(network.gain_db, axis=1)[:, [-8]]
    pilot = textbook.greedy_pilots(network.gain_db, SYSTEM.pilot_symbols)
    design_mw = np.full(len(pilot), SYSTEM.uplink_max_mw)
    rng, correlation = np.random.default_rng(seed), textbook.correlation(SYSTEM, network)
    problems = textbook.problems(rng, SYSTEM, correlation, serves, pilot, design_mw, draws)
    return np.stack([textbook.max_min(problem)[0] for problem in problems])


def _each(networks: cf.Network) -> list[cf.Network]:
    arrays = jax.device_get(networks)
    return [jax.tree.map(lambda x, i=i: x[i], arrays) for i in range(len(arrays.gain_db))]


def simulator() -> Iterator[Ratio]:
    """`dcc` on 32 networks at 100 draws. Both sides' powers must score alike on fresh draws."""
    for num_ues in (10, 40):
        function, keys, networks = workloads.policy("dcc", 100, num_ues, 16, 32)
        decide, powers = jax.jit(function), []

        def baseline(networks: cf.Network = networks, powers: list[Any] = powers) -> None:
            powers[:] = [numpy_dcc(one, 100, seed) for seed, one in enumerate(_each(networks))]

        ours = decide(keys, networks)
        times = seconds(baseline, least=2), seconds(partial(decide, keys, networks), 3)
        uplink_mw, downlink_mw = np.array(powers, np.float32).swapaxes(0, 1)
        theirs = cf.Allocation(ours.serves, ours.pilot, uplink_mw, downlink_mw)
        fresh = jax.random.split(jax.random.key(1), len(keys))
        score = jax.jit(jax.vmap(lambda k, n, a: cf.evaluate(k, SYSTEM, n, a, 100)))
        results = score(fresh, networks, theirs), score(fresh, networks, ours)
        yield Ratio(f"dcc at K={num_ues}: NumPy / ours", *times)
        for link in ("uplink", "downlink"):
            worst = [float(getattr(result, f"{link}_se").min(1).mean()) for result in results]
            if not abs(worst[0] / worst[1] - 1) < _AGREEMENT:
                raise SystemExit(f"the baseline and cf-jax disagree on the {link}: {worst}")
            yield Ratio(f"  worst {link} SE: NumPy / ours", worst[0], worst[1], "b/s/Hz")


def models() -> Iterator[Ratio]:
    """One decision at K=40."""
    key = jax.random.key(0)
    network = cf.random_network(key, SYSTEM, 40)
    baseline = seconds(partial(numpy_dcc, jax.device_get(network), 500, 0))
    ours = {
        name: cost(cf.load_policy(name, SYSTEM), key, network).run_s
        for name in ("cosformer", "edge", "joint")
    }
    yield Ratio("K=40: NumPy dcc at 500 draws / cosformer", baseline, ours["cosformer"])
    yield Ratio("K=40: joint / edge", ours["joint"], ours["edge"])


def training() -> Iterator[Ratio]:
    """A step, against simulating and solving the same networks with the same clusters."""
    size, batch = (20, 16, True), 8
    card = workloads.cosformer_run(*size[:2], batch)
    step, state = workloads.training_step(*size[:2], batch)

    def prepare(index: jax.Array) -> tuple[jax.Array, cf.Network, cf.Allocation]:
        network_key, key = jax.random.split(sample_key(card, size, card.seed, state.step, index))
        network = sample_network(network_key, card, size)
        return key, network, propose(card, state.weights, SYSTEM, network).allocation

    inputs = jax.jit(jax.vmap(prepare))(np.arange(batch))
    alone = cost(jax.vmap(lambda key, *rest: labelled(key, card, *rest)), *inputs)
    yield Ratio("K=20: training step / simulator and solver", cost(step, state).run_s, alone.run_s)


def growth() -> Iterator[Ratio]:
    """Ten times the draws, and ten times the networks."""
    many, few = (cost(*workloads.policy("dcc", draws, 10, 16, 8)) for draws in (5000, 500))
    yield Ratio("5,000 / 500 draws: time", many.run_s, few.run_s)
    yield Ratio("  memory", many.memory_bytes / 2**20, few.memory_bytes / 2**20, "MiB")
    evaluate = "-m", "cf_jax", "evaluate", "--policy", "all-aps", "--num-ues", "10", "--networks"
    with tempfile.TemporaryDirectory() as cache:
        _, large, small = (_process(cache, *evaluate, count) for count in ("20", "200", "20"))
    yield Ratio("cf-jax evaluate, 200 / 20 networks: time", large[0], small[0])
    yield Ratio("  peak resident memory", large[1], small[1], "MiB")


def links() -> Iterator[Ratio]:
    """`edge` on more links, less the time that its pilots take when they are assigned alone."""
    key, system = jax.random.key(0), cf.System(area_m=4000)

    def pilots(network: cf.Network) -> jax.Array:
        losses = harm(correlation(system, network))
        return refined_pilots(losses, gain_over_noise(system, network), system.pilot_symbols)

    def without_pilots(num_ues: int, num_aps: int) -> float:
        network = cf.random_network(key, system, num_ues, num_aps)
        whole = cost(cf.load_policy("edge", system), key, network).run_s
        # The model needs the correlation matrices too, so their time stays in.
        shared = cost(partial(correlation, system), network).run_s
        return whole - cost(pilots, network).run_s + shared

    base = without_pilots(250, 250)
    yield Ratio("edge less pilots, 4 times the UEs", without_pilots(1000, 250), base)
    yield Ratio("  4 times the UEs and the APs", without_pilots(1000, 1000), base)


def start_up() -> Iterator[Ratio]:
    """A second `cf-jax allocate` of the same shape."""
    with tempfile.TemporaryDirectory() as cache:
        runs = [_process(cache, "-m", "cf_jax", "allocate", f"--seed={i}")[0] for i in range(6)]
        importing = min(_process(cache, "-c", "import jax")[0] for _ in range(5))
    yield Ratio("first cf-jax allocate / import jax", runs[0], importing)
    yield Ratio("second cf-jax allocate / import jax", min(runs[1:]), importing)


def large() -> Iterator[Ratio]:
    """Peak memory for large networks at the paper's density of APs. This one takes minutes."""
    size = "--num-ues=400", "--num-aps=400", "--area-m=2500"
    taken = _process("", "-m", "cf_jax", "allocate", "--policy=dcc", *size)
    yield Ratio(f"allocate dcc, K=L=400 ({taken[0]:.0f} s): memory / 4 GiB", taken[1], 4096, "MiB")
    code = (
        "import jax, cf_jax as cf; key, system = jax.random.key(0), cf.System(area_m=4000);"
        "network = cf.random_network(key, system, 1000, 1000);"
        "assert cf.load_policy('edge', system)(key, network).uplink_mw.min() > 0"
    )
    yield Ratio("edge, K=L=1,000: memory / 4 GiB", _process("", "-c", code)[1], 4096, "MiB")


def _process(cache: str, *arguments: str) -> tuple[float, float]:
    """Seconds and peak resident MiB of a new Python process."""
    # A child inherits its parent's peak, so a small go-between starts it and reports.
    go_between = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", go_between, sys.executable, *arguments]
    environment = os.environ | {"CF_JAX_CACHE": cache}
    if cache:
        # Without cached bytecode `import jax` is slow, which would flatter a ratio against it.
        environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    taken, peak = map(float, done.stdout.split())
    return taken, peak / (2**20 if sys.platform == "darwin" else 2**10)


PARTS = {
    part.__name__: part for part in (simulator, models, training, growth, links, start_up, large)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="default: all but `large`")
    parser.add_argument("--quick", action="store_true", help="the same as --only simulator")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    ratios = []
    for name in args.only or (["simulator"] if args.quick else list(PARTS)[:-1]):
        print(f"Measuring {name}", file=sys.stderr)
        ratios += PARTS[name]()
    rows = [
        [what, f"{top:.4g} {unit}", f"{bottom:.4g} {unit}", f"{top / bottom:,.2f}"]
        for what, top, bottom, unit in ratios
    ]
    print_table(["What", "First", "Second", "Ratio"], rows, 1)
    records = [x._asdict() | {"ratio": x.numerator / x.denominator} for x in ratios]
    save(args.out, "speed", {"ratios": records})


if __name__ == "__main__":
    main()
