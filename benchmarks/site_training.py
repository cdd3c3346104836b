"""The ELU-CosFormer trained on a site, beside the site's map and its untrained self."""

import argparse
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import cf_jax as cf
from benchmarks import sites
from benchmarks.measure import save
from benchmarks.memo import remembered
from benchmarks.munich import SYSTEM, NoTracerError
from benchmarks.sites import Place, Setting
from cf_jax.console import print_table
from cf_jax.models.config import model_folder

_LINKS, _ROUNDS = ("uplink", "downlink"), (0, 4)
_OTHERS = {
    "edge-positions": sites.ROWS["edge-positions"],
    "edge on the map": Setting(),
    "edge on the map of 4,000 points": Setting(points=4000),
}


def trained(folder: Path, place: Place, steps: int) -> dict[str, Path]:
    """Each model's folder. Training starts from the shipped weights, and resumes."""
    num_ues, name = len(place.network(0).gain_db), place.name.split(",")[0].lower()
    survey = cf.make_network(SYSTEM, place.ap_xy_m, place.xy_m, place.gain_db)
    data = {
        "the map": {"site": place.site()},
        f"{len(place.xy_m):,} surveyed points": {"networks": survey},
    }
    settings: dict[str, Any] = {"steps": steps, "num_ues": [num_ues], "start_from": "cosformer"}
    return {
        f"cosformer, trained on {label}": cf.train(
            folder / f"{name}-{next(iter(given))}-{steps}", "cosformer", SYSTEM, **settings | given
        )
        for label, given in data.items()
    }


def untrained(folder: Path) -> Path:
    """The model with its weights at zero, which decides as any untrained one does."""
    shutil.copytree(model_folder("cosformer"), folder, dirs_exist_ok=True)
    with np.load(model_folder("cosformer") / "weights.npz") as stored:
        zeros: dict[str, Any] = {name: np.zeros_like(array) for name, array in stored.items()}
    np.savez(folder / "weights.npz", **zeros)
    return folder


def study(folder: Path, place: Place, models: dict[str, Path], networks: int) -> dict[str, Any]:
    """Each row's relative scores, on the networks and draws of `benchmarks.sites`."""
    tested = [place.network(number) for number in range(networks)]

    def worst_se(setting: Setting, model: Path | None = None) -> np.ndarray:
        site = place.site(setting.points) if setting.points else None
        inputs: Any = setting, tested, site and site.digest()
        if model is not None:
            inputs = inputs, np.frombuffer((model / "weights.npz").read_bytes(), np.uint8)
        given = setting._replace(policy=str(model or setting.policy))
        with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
            name = f"{place.name} {setting.policy}".lower()
            found = remembered(
                folder, name, inputs, lambda: sites.measure(place, site, given, networks)
            )
        return found["worst_se"]

    def relative(se: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
        both = ({f"{x}_score": y[:, i] for i, x in enumerate(_LINKS)} for y in (se, reference))
        return cf.Comparison.summary(*both)

    reference, shipped = worst_se(sites.ROWS["all-aps, true gains"]), sites.ROWS["cosformer"]
    found = {"cosformer, shipped": worst_se(shipped)}
    found |= {label: worst_se(shipped, model) for label, model in models.items()}
    found |= {label: worst_se(setting) for label, setting in _OTHERS.items()}
    return {
        label: {rounds: relative(se[:, rounds], reference[:, 0]) for rounds in _ROUNDS}
        | {"over shipped": relative(se[:, 0], found["cosformer, shipped"][:, 0])}
        for label, se in found.items()
    }


def _cell(row: dict[str, Any]) -> str:
    return " / ".join(f"{row[f'relative_{x}']:.2f} +-{row[f'relative_{x}_ci']:.2f}" for x in _LINKS)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.site_training", description=__doc__)
    parser.add_argument("--steps", type=int, default=800, help="of each run; default 800")
    args = sites.arguments(parser, argv)
    try:
        places = sites.places_of(args)
        runs = [trained(args.out / "runs", place, args.steps) for place in places]
    except (cf.InputError, NoTracerError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    blank, studies = {"cosformer, untrained": untrained(args.out / "runs" / "untrained")}, {}
    for place, models in zip(places, runs, strict=True):
        studies[place.name] = rows = study(args.out, place, blank | models, args.networks)
        cells = [[label, *map(_cell, row.values())] for label, row in rows.items()]
        print_table([place.name, "No report", "4 rounds", "No report, over shipped"], cells, 1)
    save(args.out, "site_training", studies)


if __name__ == "__main__":
    main()
