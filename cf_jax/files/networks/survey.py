"""A survey, a drive test or a ray tracer's map, as the arrays that `fit_site` takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.source import notice
from cf_jax.files.networks import File, read_found
from cf_jax.files.networks.options import Options
from cf_jax.files.records import Survey, default_names
from cf_jax.system import System


def read_survey(
    system: System,
    *,
    aps: File | Sequence[File] | None = None,
    gains: File | Sequence[File] | None = None,
    ues: File | None = None,
    network: File | None = None,
    no_path: float | Sequence[float] | None = None,
    **options: Any,
) -> Survey:
    """Gains that were measured or traced at known points, for `fit_site`.

    An empty cell, NaN or a marker of `missing` was not measured, and stays NaN. `-inf`, a linear
    gain of 0 or a marker of `no_path` is no path, and is `-inf`.

    Args:
        system: Gives the noise, for gains that were divided by it.
        aps: A table of the APs' positions, matched with the gains by name, or else by order.
        gains: A table with each point's position, and a column for each AP or a row for each
            link. Several tables hold one AP each.
        ues: A table of the points' positions, if `gains` has none.
        network: An `.npz` or `.mat` file with the gains and both positions, in place of the tables.
        no_path: Numbers that mark no path, such as -250. `nan` stands for empty cells too.
        options: The keywords of `read_setups` that settle what a file leaves open.

    Returns:
        The survey, in local metres, with the APs' names and the origin of those metres.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     aps, walk = pathlib.Path(folder, "aps.csv"), pathlib.Path(folder, "walk.csv")
        ...     _ = aps.write_text("name,x,y\\nmill,0,0\\nquay,90,0")
        ...     _ = walk.write_text("x,y,quay,mill\\n10,5,,-70\\n80,5,-72,-inf")
        ...     read_survey(System(), aps=aps, gains=walk).gain_db.tolist()
        [[-70.0, nan], [-inf, -72.0]]
    """
    told = Options(**options, no_path=no_path, reads="survey")
    told.refuse("is not for a survey, which keeps every point", "unheard", "sample")
    if network is None and (aps is None or gains is None):
        raise InputError("a survey is --aps with --gains, or --network")
    found = read_found(system, aps, ues, gains, network, told)
    if found.positions_only or not {"gain_db", "ap_xy_m"} <= found.arrays.keys():
        raise InputError(
            f"{found.source} lacks gains or positions, and a survey needs both. Name them with "
            "--gain-variable, --aps-format variable=NAME and --ues-format variable=NAME"
        )
    ap_xy_m, xy_m, gain_db = (found.arrays[name] for name in ("ap_xy_m", "ue_xy_m", "gain_db"))
    if np.ptp(ap_xy_m, axis=0).any() or len(xy_m) != len(gain_db):
        raise InputError(f"{found.source}: a survey's setups need the same APs, and their own UEs")
    if others := found.arrays.keys() - {"ap_xy_m", "ue_xy_m", "gain_db"}:
        notice(f"{found.source}: a survey has no use for {', '.join(sorted(others))}")
    with np.errstate(over="ignore"):  # Numbers such as -1e308 stand for no path.
        gain_db = gain_db.reshape(-1, gain_db.shape[-1]).astype(np.float32, copy=False)
    ap, read_as = found.ap or default_names("ap", gain_db.shape[1]), ", ".join(found.read_as)
    survey = Survey(
        ap_xy_m[0], xy_m.reshape(-1, 2), gain_db, ap, found.origin, read_as, found.ap_columns
    )
    if (placed := np.isfinite(survey.xy_m).all(1)).all():
        return survey
    notice(f"{found.source}: left out {(~placed).sum():,} point(s) with no position")
    return replace(survey, xy_m=survey.xy_m[placed], gain_db=gain_db[placed])
