"""Results as tables for a spreadsheet."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cf_jax.files.formats.cells import FORMULA
from cf_jax.files.records import Setup, Track, plain
from cf_jax.files.results.stored import exact_xy_m

# They follow `setup`, so that the columns of format 1 stay in their places.
_LATER_COLUMNS = {
    "ue": (
        "uplink_se_error",
        "downlink_se_error",
        "ue_height_m",
        "uplink_mbps",
        "downlink_mbps",
        "pilot_mw",
        "ue_max_mw",
        "ue_doppler",
    ),
    "ap": ("ap_height_m", "ap_azimuth_deg", "ap_max_mw", "ap_antennas"),
}


def tables_of(
    arrays: Mapping[str, np.ndarray], setup: Setup | Track
) -> dict[str, dict[str, np.ndarray]]:
    """Columns by heading for each table. A row is a UE, an AP or a served link of one setup."""
    names = {"ue": _as_text(setup.ue), "ap": _as_text(setup.ap)}
    serves = arrays["serves"]

    def table(kind: str, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        index, member = np.indices((len(serves), len(names[kind])))
        later = {name: arrays[name] for name in _LATER_COLUMNS[kind] if name in arrays}
        if f"{kind}_xy_m" in arrays:
            xy_m = exact_xy_m(arrays, kind)
            columns = {"x_m": xy_m[..., 0], "y_m": xy_m[..., 1]} | columns
            if setup.origin.in_degrees:
                # Under plainer headings they would win over x and y, were the table read again.
                lon, lat = np.moveaxis(setup.origin.to_degrees(xy_m).round(8), -1, 0)
                later |= {"given_lon_deg": lon, "given_lat_deg": lat}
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


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    # Excel takes -inf for a formula; no link is an empty cell, as in the tables we read.
    values = [
        [None if v == -np.inf or v != v else v for v in plain(c.ravel())] for c in columns.values()
    ]
    rows = list(zip(*values, strict=True))
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    is_ascii = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
    with path.open("w", encoding="ascii" if is_ascii else "utf-8-sig", newline="") as file:
        csv.writer(file).writerow(columns)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
