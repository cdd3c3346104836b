"""The time and memory that `fit_site` takes, against the size of the survey."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import cf_jax as cf
from benchmarks.measure import save
from benchmarks.process import process
from cf_jax.console import print_table

SYSTEM = cf.System(area_m=1000)
_CHUNK = 10_000


def fit(points: int, num_aps: int, missing: float) -> None:
    """Print the CPU seconds of one fit, and the map's error at fresh places."""
    truth, random = cf.random_site(jax.random.key(0), SYSTEM, num_aps), np.random.default_rng(0)
    xy_m = random.uniform(0, SYSTEM.area_m, (points + _CHUNK, 2))
    gain_db = np.empty((points, num_aps), np.float32)
    for start in range(0, points, _CHUNK):
        part = gain_db[start : start + _CHUNK]
        part[:] = truth.gain_db(xy_m[start : start + _CHUNK])[: len(part)]
        part[random.random(part.shape) < missing] = np.nan
    start = time.process_time()
    site = cf.fit_site(SYSTEM, truth.ap_xy_m, xy_m[:points], gain_db)
    seconds = time.process_time() - start
    error_db = np.asarray(site.gain_db(xy_m[points:]) - truth.gain_db(xy_m[points:]))
    print(seconds, np.sqrt(np.mean(error_db**2)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.site_size", description=__doc__)
    sizes = [10**4, 10**5, 10**6]
    parser.add_argument("--points", type=int, nargs="+", default=sizes, help=f"default {sizes}")
    parser.add_argument("--num-aps", type=int, default=100, metavar="L", help="default 100")
    about = "the share of values that are NaN; default 0"
    parser.add_argument("--missing", type=float, default=0.0, metavar="SHARE", help=about)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    rows = []
    for points in args.points:
        call = f"fit({points}, {args.num_aps}, {args.missing})"
        run = process("", "-c", f"from benchmarks.site_size import fit; {call}")
        seconds, error_db = map(float, run.output.split())
        rows.append({"points": points, "cpu_s": seconds, "mib": run.mib, "error_db": error_db})
    cells = [
        f"{x['points']:,} {x['cpu_s']:.1f} {x['mib']:,.0f} {x['error_db']:.2f}".split()
        for x in rows
    ]
    print_table(["Points", "CPU seconds", "Peak of the process (MiB)", "Error (dB)"], cells, 0)
    save(args.out, "site_size", {"num_aps": args.num_aps, "missing": args.missing, "rows": rows})


if __name__ == "__main__":
    main()
