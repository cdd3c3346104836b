"""Writing results as tables, arrays and a picture, and opening them again."""

import csv
import json
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import FORMULA
from cf_jax.files.formats.source import MAX_WORKSPACE_BYTES, opening
from cf_jax.files.records import RESULTS_FORMAT, VERSIONS, Outcome, SavedResults, Setup, plain
from cf_jax.files.results import stored
from cf_jax.files.results.folder import FILES, SETTINGS, digest, local_path, read_record, replacing
from cf_jax.npz import read_npz
from cf_jax.parts import system_from_record
from cf_jax.system import System

# They follow `setup`, so that the columns of format 1 stay in their places.
_LATER_COLUMNS = {
    "ue": ("uplink_se_error", "downlink_se_error", "ue_height_m"),
    "ap": ("ap_height_m", "ap_azimuth_deg"),
}


def write_results(
    folder: str | PathLike[str],
    system: System,
    outcomes: Sequence[Outcome],
    settings: Mapping[str, Any],
) -> None:
    """Write tables, `.npz`, `.mat`, a picture, and `system` and `settings` as JSON.

    Earlier results in `folder` are replaced all at once, or kept if anything fails. No other
    file is touched. Several outcomes must have the same UEs and APs.
    """
    arrays = stored.stacked(system, outcomes)
    setup, version = outcomes[0].setup, {RESULTS_FORMAT: VERSIONS[RESULTS_FORMAT]}
    record = version | stored.record_of(system, settings)
    shaped = {name: array if len(outcomes) > 1 else array[0] for name, array in arrays.items()}
    variables = shaped | {"ue": np.array(setup.ue), "ap": np.array(setup.ap)} | version
    with replacing(local_path(folder)) as new:
        for name, columns in _tables(arrays, setup).items():
            _write_table(new / name, columns)
        for suffix, encode in stored.ENCODERS.items():
            (new / f"results{suffix}").write_bytes(encode(system, variables))
        _draw(new / "allocation.png", outcomes[0], arrays)
        record["sha256"] = {name: digest(new / name) for name in FILES}
        (new / SETTINGS).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def read_results(folder: str | PathLike[str]) -> SavedResults:
    """The system, outcomes and settings that `write_results` wrote to `folder`."""
    folder = Path(folder).expanduser()
    path = folder / "results.npz"
    with opening(folder / SETTINGS, "a record of results"):
        if (record := read_record(folder)) is None:
            raise InputError(f"{folder} holds no results: it has no {SETTINGS} written by cf-jax")
        system, settings = system_from_record(record["system"]), record["settings"]
    with opening(path, "a file of results"):
        if digest(path) != record["sha256"].get(path.name):
            raise InputError(f"{path} was changed after cf-jax wrote it; --network may read it")
        outcomes = stored.outcomes_from(read_npz(path, 2 * MAX_WORKSPACE_BYTES))
    return SavedResults(system, outcomes, settings)


def _tables(arrays: Mapping[str, np.ndarray], setup: Setup) -> dict[str, dict[str, np.ndarray]]:
    """Columns by heading for each table. A row is a UE, an AP or a served link of one setup."""
    names = {"ue": _as_text(setup.ue), "ap": _as_text(setup.ap)}
    serves = arrays["serves"]

    def table(kind: str, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        index, member = np.indices((len(serves), len(names[kind])))
        if (xy_m := arrays.get(f"{kind}_xy_m")) is not None:
            columns = {"x_m": xy_m[..., 0], "y_m": xy_m[..., 1]} | columns
        later = {name: arrays[name] for name in _LATER_COLUMNS[kind] if name in arrays}
        return {kind: names[kind][member]} | columns | {"setup": index} | later

    per_ue = ("pilot", "uplink_mw", "downlink_mw", "uplink_se", "downlink_se")
    index, ue, ap = served = np.nonzero(serves)
    links = {"ue": names["ue"][ue], "ap": names["ap"][ap], "gain_db": arrays["gain_db"][served]}
    links["setup"] = index
    if "downlink_share" in arrays:
        links["downlink_share"] = arrays["downlink_share"][served]
    return {
        "ues.csv": table("ue", {"num_aps": serves.sum(2)} | {key: arrays[key] for key in per_ue}),
        "aps.csv": table("ap", {"num_ues": serves.sum(1), "ap_power_mw": arrays["ap_power_mw"]}),
        "links.csv": links,
    }


def _as_text(names: Sequence[str]) -> np.ndarray:
    """An apostrophe keeps a spreadsheet from running a name, or a piece of it, as a formula."""
    return np.array([FORMULA.sub(r"\1'", name) for name in names], object)


def _write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    # Excel takes -inf for a formula; no link is an empty cell, as in the tables we read.
    values = [[None if v == -np.inf else v for v in plain(c.ravel())] for c in columns.values()]
    rows = list(zip(*values, strict=True))
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    is_ascii = all(cell.isascii() for row in rows for cell in row[:2] if isinstance(cell, str))
    with path.open("w", encoding="ascii" if is_ascii else "utf-8-sig", newline="") as file:
        csv.writer(file).writerow(columns)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def _draw(path: Path, first: Outcome, arrays: Mapping[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    from cf_jax import plots

    # A bare Figure needs no display and leaves pyplot alone.
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    setup, count = first.setup, len(arrays["serves"])
    plots.cluster_map(setup.network, first.allocation, ue=setup.ue, ap=setup.ap, ax=left)
    plots.se_distribution({link: arrays[f"{link}_se"] for link in ("uplink", "downlink")}, ax=right)
    left.set_title("Clusters" if count == 1 else f"Clusters in the first of {count} setups")
    right.set_title("SE of the UEs" if count == 1 else "SE of the UEs in all setups")
    with warnings.catch_warnings():
        # A name in a script that no installed font has is still right in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(path, dpi=130)
