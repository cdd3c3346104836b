"""The time and memory that `read_survey` takes for a large table, and for the same as arrays."""

import argparse
import io
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import cf_jax as cf
from benchmarks.measure import save
from benchmarks.process import process
from cf_jax.console import print_table

_BLOCK = 10_000


def write(folder: Path, blocks: int, num_aps: int) -> None:
    """One block of random points, over and over. A tenth of the values were not measured."""
    random = np.random.default_rng(0)
    ap_xy_m, xy_m = random.uniform(0, 1000, (num_aps, 2)), random.uniform(0, 1000, (_BLOCK, 2))
    gain_db = random.uniform(-130, -60, (_BLOCK, num_aps)).astype(np.float32)
    gain_db[random.random(gain_db.shape) < 0.1] = np.nan
    np.savetxt(folder / "aps.csv", ap_xy_m, "%.1f", ",", header="x,y", comments="")
    np.savetxt(block := io.StringIO(), np.hstack([xy_m, gain_db]), "%.1f", ",")
    rows = block.getvalue().replace("nan", "")
    with (folder / "survey.csv").open("w") as file:
        print("x", "y", *(f"ap{ap}" for ap in range(num_aps)), sep=",", file=file)
        file.writelines([rows] * blocks)
    xy_m, gain_db = np.tile(xy_m, (blocks, 1)), np.tile(gain_db, (blocks, 1))
    np.savez(folder / "survey.npz", ap_xy_m=ap_xy_m, ue_xy_m=xy_m, gain_db=gain_db)


def read(name: str) -> None:
    """Print the points that were read, and the CPU seconds."""
    path, read_survey = Path(name), cf.files.read_survey
    tables = {"aps": path.with_name("aps.csv"), "gains": path}
    start = time.process_time()
    survey = read_survey(cf.System(), **(tables if path.suffix == ".csv" else {"network": path}))
    print(len(survey.xy_m), time.process_time() - start)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.survey_files", description=__doc__)
    parser.add_argument("--points", type=int, default=10**6, help="default 1,000,000")
    parser.add_argument("--num-aps", type=int, default=100, metavar="L", help="default 100")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args, rows = parser.parse_args(argv), []
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), max(args.points // _BLOCK, 1), args.num_aps)
        for path in sorted(Path(folder).glob("survey.*")):
            run = process(
                "", "-c", f"from benchmarks.survey_files import read; read({str(path)!r})"
            )
            points, seconds = map(float, run.output.split())
            sizes = {"file_mib": path.stat().st_size / 2**20, "points": points}
            rows.append({"file": path.name, **sizes, "cpu_s": seconds, "mib": run.mib})
    cells = [[name, *(f"{x:,.0f}" for x in rest)] for name, *rest in map(dict.values, rows)]
    print_table(["File", "MiB", "Points", "CPU seconds", "Peak of the process (MiB)"], cells, 1)
    save(args.out, "survey_files", {"num_aps": args.num_aps, "rows": rows})


if __name__ == "__main__":
    main()
