"""Measure this device, such as a Colab TPU or GPU, and print a table to send to us."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks import accuracy
from benchmarks.measure import cost, machine, matrix_product_peak, save, seconds
from cf_jax.console import print_table, progress_bar

_CHECK_DRAWS = 400


def measured(case: accuracy.Case) -> dict[str, Any]:
    """A batch's cost, NumPy's time on the host, and how far the two differ in mean log SE."""
    keys, networks = accuracy.drawn(case)
    policy = cf.load_policy(case.policy, case.system, draws=accuracy.DRAWS)
    taken = cost(jax.vmap(policy), keys, networks)
    first = jax.device_get(jax.tree.map(lambda x: x[0], networks))
    baseline = (case.policy, case.system, first)
    problems, powers = accuracy.numpy_policy(*baseline, _CHECK_DRAWS, 0)
    full_mw: Any = np.full(case.num_ues, case.system.uplink_max_mw)
    chosen = cf.Allocation(*accuracy.numpy_clusters(*baseline), full_mw, full_mw)
    links = jax.device_get(cf.link_statistics(keys[0], case.system, first, chosen, _CHECK_DRAWS))
    apart = accuracy.log_se(links, powers) - accuracy.log_se(problems, powers)
    numpy_s = seconds(lambda: accuracy.numpy_policy(*baseline, accuracy.DRAWS, 0), 0, least=1)
    return {
        "Case": case.title,
        "Batch": case.networks,
        "Compile s": taken.compile_s,
        "ms a network": 1e3 * taken.run_s / case.networks,
        "NumPy / ours": numpy_s * case.networks / taken.run_s,
        "Memory MiB": taken.memory_bytes / 2**20,
        "SE off by %": 100 * float(apart.mean()),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest case only")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    cases, rows = accuracy.CASES[:1] if args.quick else accuracy.CASES, []
    with progress_bar("Measuring", len(cases)) as show:
        for case in cases:
            rows.append(measured(case))
            show(len(rows))
    about = machine() | {"cf-jax": cf.__version__, "GFLOP/s": round(matrix_product_peak() / 1e9)}
    print(", ".join(f"{name} {value}" for name, value in about.items()), end="\n\n")
    cells = [[f"{x:.2f}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows]
    print_table(list(rows[0]), cells, 1)
    print("\nSampling alone leaves SE off by up to about 1%. More than 3% is a fault: tell us.")
    save(args.out, "device", {"about": about, "rows": rows})


if __name__ == "__main__":
    main()
