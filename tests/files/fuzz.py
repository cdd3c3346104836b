"""Seeded damage to files of every format, read under a cap on memory and time. Linux only.

    python -m tests.files.fuzz --cases 100000 --seed 1

A case passes if the file reads or is refused with an `InputError`. The files of those that do not
are kept in the current folder.
"""

import argparse
import faulthandler
import io
import os
import random
import re
import resource
import shutil
import struct
import subprocess
import sys
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path

MOST_MB, MOST_SECONDS = 600, 30
WORDS = [0, 1, 5, 8, 14, 15, 255, 2**16, 2**24 - 1, 2**28 + 3, 2**31 - 1, 2**31, 2**32 - 1]
TOKENS = [*b'9999999999 1e308 -1e999 nan - " , ; # 0 () x time 3+4i \xff \0'.split(b" "), b"\n"]


def samples():
    """Name, content and reader of a sound file of each kind."""
    import numpy as np
    from scipy.io import savemat
    from scipy.sparse import csc_matrix

    from cf_jax.files import read_setups, read_survey, read_track
    from cf_jax.files.formats import large
    from cf_jax.npz import read_npz
    from tests.files import test_other_tools as tools
    from tests.files.helpers import SYSTEM, cell, mat73, workbook, write

    def reader(keyword, **others):
        return lambda name: read_setups(SYSTEM, **{keyword: name}, **others)

    gains = -80.0 - np.arange(6).reshape(3, 2)
    plain = {"gain_db": gains, "posAPs": 50 * np.eye(2), "UEpositions": np.c_[[9j, 5, 7]], "N": 2.0}
    nested = {"run": {"gain_db": cell([gains] * 2), "UEnames": cell(["a", "é", "c"])}, "K": 3.0}
    sparse = {"gainOverNoise": csc_matrix(np.eye(3)), "note": "text"}
    files = {"v5.mat": plain, "nested.mat": nested, "sparse.mat": sparse}
    for name, variables in files.items():
        savemat(name, variables)
    savemat("packed.mat", plain | nested, do_compression=True)
    savemat("v4.mat", sparse | {"N": 2.0}, format="4")
    np.savez_compressed("n.npz", **plain, ue=list("abc"))
    np.save("n.npy", gains)
    names = [*files, "packed.mat", "v4.mat", "n.npz", "n.npy"]
    names += mat73("v73.mat", **plain), mat73("nested73.mat", **nested)
    rows = [["ue", "a", "b", "x_m", "y_m"], ["ann", -80.5, None, 1, 2], ["bob", -91, -77, 30, 4]]
    text = "\n".join(",".join(str(value or "") for value in row) for row in rows)
    ues = write("ues.csv", "x,y\n10,20\n")
    readers = dict.fromkeys(names, reader("network")) | {
        workbook("g.xlsx", Sheet=rows): reader("gains"),
        write("g.csv", text): reader("gains"),
        write("links.csv", "ue;ap;gain_db\na;b;-80,5\nc;b;-90\n"): reader("gains"),
        write("aps.csv", text): reader("aps", ues=ues),
        write("complex.txt", "# APs\n50+50i\n150 - 50i\n"): reader("aps", ues=ues),
        shutil.copy("n.npz", "weights.npz"): lambda name: read_npz(name, 2**24),
    }
    aps, degrees = write("xy.csv", tools.APS), write("degrees.csv", tools.APS_DEG)

    def other(read, keyword, **others):
        return lambda name: read(SYSTEM, **{keyword: name}, **others)

    savemat("power_t1_tx0_r0.mat", {"power": [[-90, -95], [-80, np.nan]]})
    savemat("tx.mat", {"tx_position": np.transpose(tools.TX)})
    grid = {"cell_centers": np.arange(18.0).reshape(2, 3, 3), "tx_positions": tools.TX[:2]}
    np.savez("map.npz", path_gain=np.full((2, 2, 3), 1e-9), **grid)
    sumo = "timestep_time;person_id;person_x;person_y;vehicle_id;vehicle_x;vehicle_y\n"
    sumo += "0.00;;;;;;\n1.00;;;;a;1;2\n2.00;b;5;5;;;\n"
    wide = "x,y,mill,quay\n" + "1,2,-80,\n30,4.5,-91,-inf\n" * 20
    large.PIECE_BYTES = 200
    readers |= {
        write("fcd.xml", tools.FCD_XML): other(read_track, "ues", aps=aps),
        write("fcd.csv", sumo): other(read_track, "ues", aps=aps),
        write("walk.gpx", tools.GPX): other(read_track, "ues", aps=degrees),
        write("eth.txt", "0 1 2 3\n10 1 2.5 3\n"): other(read_track, "ues", aps=aps, frame_rate=25),
        write("log.csv", "t,ue,ap,gain\n0,a,n,-80\n1,a,n,-81\n"): other(read_track, "gains"),
        write("aps.geojson", tools.GEOJSON): reader("aps", ues=degrees),
        "tx.mat": reader("aps", ues=ues),
        "power_t1_tx0_r0.mat": reader("gains"),
        "map.npz": reader("network", sample=2),
        shutil.copy("map.npz", "survey.npz"): other(read_survey, "network"),
        write("wide.csv", wide): other(read_survey, "gains", aps=aps),
        write("long.csv", "x,y,ap,gain\n" + "1,2,mill,-80\n3,4,quay,-90\n" * 10): other(
            read_survey, "gains", aps=aps
        ),
    }
    return [(name, Path(name).read_bytes(), read) for name, read in readers.items()]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, way = rng.randrange(len(data) + 1), rng.randrange(8)
        if way < 3 and at < len(data):
            data[at] ^= 1 << rng.randrange(8)
        elif way < 5:
            data[at & ~3 : (at & ~3) + 4] = struct.pack("<I", rng.choice(WORDS))
        elif way < 7:
            token = rng.choice(TOKENS)
            data[at : at + rng.choice([0, len(token)])] = token
        else:
            del data[at : at + rng.choice([1, 8, len(data)])]
    return bytes(data)


def mutated(name, data, rng):
    """Most damage to a packed file goes inside the packing, or a checksum would stop it all."""
    if data.startswith(b"PK") and rng.random() < 0.7:
        old = zipfile.ZipFile(io.BytesIO(data))
        target = rng.choice([n for n in old.namelist() if re.search("npy|sheet|workbook", n)])
        with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
            for part in old.namelist():
                new.writestr(
                    part, damaged(old.read(part), rng) if part == target else old.read(part)
                )
        return file.getvalue()
    if name == "packed.mat" and rng.random() < 0.7:
        end = 136 + struct.unpack_from("<I", data, 132)[0]
        body = zlib.compress(damaged(zlib.decompress(data[136:end]), rng))
        return data[:132] + struct.pack("<I", len(body)) + body + data[end:]
    return damaged(data, rng)


def work(seed, first, cases, only):
    """Read the cases from `first` on, naming each beforehand. Any failure ends the process."""
    from cf_jax import InputError

    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    sound = [sample for sample in samples() if re.search(only, sample[0])]
    for name, _, read in sound:
        read(name)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + MOST_MB * 2**20, resource.RLIM_INFINITY))
    for case in range(first, cases):
        name, data, read = sound[case % len(sound)]
        Path(name).write_bytes(mutated(name, data, random.Random(f"{seed} {case}")))
        print(case, name, flush=True)
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        try:
            read(name)
        except InputError as error:
            if isinstance(error.__cause__, MemoryError | Warning):
                raise


def failures(seed, cases, only=""):
    """A line for each case that crashed, raised anything else, or passed a cap."""
    first, root = 0, str(Path(__file__).parents[2])
    while first < cases:
        with tempfile.TemporaryDirectory() as folder:
            code = f"from tests.files.fuzz import work; work{seed, first, cases, only}"
            command, env = [sys.executable, "-c", code], os.environ | {"PYTHONPATH": root}
            done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
            assert done.stdout, done.stderr
            case, name = done.stdout.split()[-2:]
            if done.returncode:
                kept = shutil.copy(Path(folder, name), f"fuzz-{seed}-{case}-{name}")
                yield f"{kept}: status {done.returncode}: {done.stderr[-400:]}"
        first = int(case) + 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="a pattern for the samples' names, such as mat")
    args, count = parser.parse_args(), 0
    for count, line in enumerate(failures(args.seed, args.cases, args.only), 1):
        print(f"{count}. {line}", flush=True)
    print(f"{count} of {args.cases} cases failed")
    sys.exit(bool(count))
