"""The columns of a table of APs or UEs that describe them: heights and azimuths."""

from functools import partial

import numpy as np

from cf_jax.files.formats.cells import words
from cf_jax.files.formats.columns import lengths
from cf_jax.files.formats.headings import topic_of, unit_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Table
from cf_jax.files.networks.options import METRES, Options

_OWN = "ap_height_m", "ue_height_m", "ap_azimuth_deg"


def read(
    table: Table, kind: str, position_unit: str | None, options: Options
) -> tuple[dict[str, np.ndarray], list[int]]:
    """Arguments of `make_network`, and the columns that they came from.

    A height or an azimuth is taken only under our own name, or if the user names its column. Any
    other may be above the sea, or from north.
    """
    own = {words(name): name for name in _OWN if name.startswith(kind)}
    found = {own[words(h)]: (c, 1.0) for c, h in enumerate(table.header) if words(h) in own}
    if (z := table.roles.get("z")) is not None:
        unit = unit_of(table.heading(z)) or position_unit
        found[f"{kind}_height_m"] = z, METRES.get(unit or "m", 1.0)
    used = [column for column, _ in found.values()]
    for column, heading in enumerate(table.header if "z" not in table.roles else ()):
        if (
            topic_of(heading.lower()) == "height"
            and column not in used
            and any(table.column(column))
        ):
            notice_height(table, column, kind)
    taken = [name for name, (column, _) in found.items() if column not in table.roles.values()]
    if taken and options.reads in ("setups", "track"):
        notice(f"{table.source}: took {' and '.join(taken)} from its columns")

    def numbers(column: int) -> np.ndarray:
        parse = partial(lengths, columns=[column], decimal=options.decimal)
        return table.numbers([column], parse, options.decimal)[:, 0]

    return {name: scale * numbers(column) for name, (column, scale) in found.items()}, used


def notice_height(table: Table, column: int, kind: str) -> None:
    notice(
        f"{table.source}: left out column {table.label(column)}; to use it as the height above the "
        f"ground, give --{kind}s-format z={table.label(column)}, or head it {kind}_height_m"
    )
