"""Trace the real site that `edge` trains on: the streets around the Arc de Triomphe in Paris.

Munich is kept for testing. The buildings are © OpenStreetMap contributors (ODbL).
"""

import argparse
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.munich import NoTracerError, trace
from benchmarks.ray_traced import covered
from cf_jax.files import write_atomically

_NUM_APS, _SPOTS, _RAYS = 49, 800, 2 * 10**6


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.etoile", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("cf_jax/training/etoile.npz"))
    args = parser.parse_args(argv)
    try:
        city = trace("etoile", _NUM_APS, samples_per_tx=_RAYS)
    except NoTracerError as error:
        parser.exit(2, f"error: {error}\n")
    spots = covered(city)
    chosen = np.random.default_rng(0).choice(spots.sum(), _SPOTS, replace=False)
    content = io.BytesIO()
    # Whole metres and dB keep the file small.
    np.savez_compressed(
        content,
        ap_xy_m=city.ap_xy_m.round().astype(np.float16),
        ue_xy_m=city.cell_xy_m[spots][chosen].round().astype(np.float16),
        gain_db=city.gain_db[spots][chosen].round().astype(np.float16),
    )
    write_atomically(args.out, content.getvalue())


if __name__ == "__main__":
    main()
