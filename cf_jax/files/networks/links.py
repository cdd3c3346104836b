"""Tables with a row for each link: which columns say whose link it is, and the matrix of them."""

import itertools
import unicodedata

import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import is_number, quoted
from cf_jax.files.formats.headings import axis_of, is_cell_heading, name_rank, topic_of
from cf_jax.files.formats.source import check_map_size, notice
from cf_jax.files.formats.table import Table, as_name, repeated
from cf_jax.files.networks.gain_columns import chosen_columns
from cf_jax.files.networks.options import Options
from cf_jax.files.networks.rows import holds_gains, names_ues


def ap_column(table: Table, options: Options) -> int | None:
    """The column that says which AP a row's gain is from, if one does."""
    if "ap" in table.roles:
        return table.roles["ap"]
    named = [c for c, heading in enumerate(table.header) if name_rank(heading, "ap") in (0, 2)]
    if len(gain_of_links(table, options)) == 1:
        # A `cell` may also be one of a grid, which no two rows share.
        cells = [c for c, heading in enumerate(table.header) if is_cell_heading(heading)]
        cells = [c for c in cells if any(table.column(c))]
        named += [c for c in cells if _groups_rows(table, c) or options.reads == "survey"]
    return next((column for column in named[:1] if not holds_gains(table.column(column))), None)


def ue_column(table: Table, ap: int) -> int | None:
    if "ue" in table.roles:
        return table.roles["ue"]
    others = [c for c in range(table.width) if c != ap and not holds_gains(table.column(c))]
    sure = [c for c in others if names_ues(table.heading(c))]
    # A plain `id` that never repeats is that of the row.
    plain = [c for c in others if _may_name(table.heading(c)) and repeated(table.column(c))]
    return next(iter(sure + [c for c in plain if not is_cell_heading(table.heading(c))]), None)


def gain_of_links(table: Table, options: Options) -> list[int]:
    return (
        chosen_columns(table, options)
        or [c for c, heading in enumerate(table.header) if topic_of(heading) == "gain"]
        or [c for c, heading in enumerate(table.header) if topic_of(heading) == "power"]
    )


def _may_name(heading: str) -> bool:
    return name_rank(heading, "ue") is not None or topic_of(heading) in ("serial", "mover")


def _groups_rows(table: Table, column: int) -> bool:
    return 1 < len(set(table.column(column))) < len(table.rows)


def refuse_unnamed_links(table: Table, gain: int) -> None:
    """Refuse to read one column of gains as one AP's, if a pair of others tells the rows apart."""
    if "ap" in table.roles:
        return
    headings = {c: table.heading(c) for c in range(min(table.width, 24)) if c != gain}
    plain = [c for c, h in headings.items() if topic_of(h) not in ("time", "other", "height")]
    plain = [c for c in plain if not axis_of(headings[c]) and _groups_rows(table, c)]
    plain.sort(key=lambda c: (is_cell_heading(headings[c]), -len(set(table.column(c)))))
    for ue, ap in itertools.permutations(plain, 2):
        pairs = set(zip(table.column(ue), table.column(ap), strict=True))
        # Under unknown headings, two columns of numbers may be the indices of a grid.
        has_text = not all(map(is_number, min(pairs))) and not any(
            _may_name(headings[c]) for c in plain
        )
        if (_may_name(headings[ue]) or has_text or not table.header) and len(pairs) == len(
            table.rows
        ):
            ue, ap, value = map(table.label, (ue, ap, gain))
            raise InputError(
                f"{table.source} seems to have a row for each link. If {ue} is the UE and {ap} the "
                f"AP, give --gains-format ue={ue} ap={ap} gain={value}, or else swap them; if "
                "all rows are one AP's, give --gains-format ap=none ue=none"
            )


def numbered(table: Table, column: int, loose: bool = False) -> tuple[tuple[str, ...], np.ndarray]:
    """The names in a column, and each row's place among them.

    If they are `loose`, as a survey's APs are, some may be empty, and letter case does not count.
    """
    cells = list(map(as_name, table.texts(column)))
    if "" in cells and not (loose and any(cells)):
        raise table.refuse(cells.index(""), column, "a name")
    names: dict[str, tuple[int, str]] = {}
    places = [names.setdefault(c.casefold() if loose else c, (len(names), c))[0] for c in cells]
    if not loose:
        notice_lookalikes(table, column)
    return tuple(name for _, name in names.values()), np.array(places)


def by_place(xy: np.ndarray, ap: np.ndarray) -> np.ndarray:
    """Each link's point. Links at one place share one, until an AP is measured there again."""
    place = np.unique(xy @ [1, 1j], return_inverse=True)[1]
    order = np.lexsort((ap, place))
    link, count = (place * (ap.max() + 1) + ap)[order], np.arange(len(order))
    visit = np.empty_like(count)
    visit[order] = count - np.searchsorted(link, link)
    _, first, point = np.unique(place * len(ap) + visit, return_index=True, return_inverse=True)
    return first.argsort().argsort()[point]


def matrix(source: str, ue: np.ndarray, ap: np.ndarray, gain_db: np.ndarray) -> np.ndarray:
    """The links as `[ue, ap]`. One that is not listed is NaN."""
    shape = int(ue.max()) + 1, int(ap.max()) + 1
    check_map_size(source, shape[0], shape[0] * shape[1])
    gains = np.full(shape, np.nan, gain_db.dtype)
    gains[ue, ap] = gain_db
    return gains


def notice_lookalikes(table: Table, column: int) -> None:
    """In a list of links, a name that is typed in two ways makes two UEs or APs."""
    spellings: dict[str, str] = {}
    for row, cell in enumerate(table.column(column)):
        key = unicodedata.normalize("NFKC", cell).casefold().replace(" ", "").rstrip(".,;")
        if (first := spellings.setdefault(key, cell)) != cell:
            notice(
                f"{table.at(row, column)}: read {quoted(cell)} and {quoted(first)} as two names; "
                "if they are one, spell them alike"
            )
            return
