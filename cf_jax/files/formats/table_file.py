"""Opening a table of either kind, and choosing among a workbook's sheets."""

import re
from pathlib import Path

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import is_number, quoted, words
from cf_jax.files.formats.headings import KIND_WORDS
from cf_jax.files.formats.source import MAX_TABLE_BYTES, check_bytes, kind_of, opening
from cf_jax.files.formats.table import PREAMBLE_ROWS, Table
from cf_jax.files.formats.text import text_table
from cf_jax.files.formats.workbook import sheet_tables

_TITLES = KIND_WORDS | {"gain": "gain|channel|pathloss|link"}


def open_table(path: Path, kind: str, encoding: str | None) -> Table:
    """The table of `kind` (`ap`, `ue` or `gain`) in `path`, which may end in `.xlsx:SHEET`."""
    title = None
    if match := re.fullmatch(r"(.*\.xls[xm]):(.+)", str(path), re.IGNORECASE):
        path, title = Path(match[1]), match[2]
    with opening(path, "a table"), path.open("rb") as file:
        data = file.read(MAX_TABLE_BYTES + 1)
    file_kind = kind_of(path, data)
    if file_kind in ("mat", "hdf5"):
        raise InputError(f"{path} is a MATLAB file, not a table; give it to --network")
    check_bytes(path, len(data), MAX_TABLE_BYTES)
    if file_kind != "zip":
        return text_table(path, data, encoding)
    sheets = sheet_tables(path, data)
    if not sheets:
        raise InputError(f"{path} is empty")
    titles = _likely(sheets, kind)
    if title is not None:
        titles = [name for name in sheets if name.casefold() == title.casefold()]
    if len(titles) != 1:
        problem = "has several tables" if titles else f"has no table on a sheet {title!r}"
        listed = ", ".join(map(quoted, (titles or list(sheets))[:8]))
        raise InputError(f"{path} {problem}; choose from {listed} with --{kind}s {path}:SHEET")
    return sheets[titles[0]]


def _likely(sheets: dict[str, Table], kind: str) -> list[str]:
    """The titles left by a run of tests, each skipped if it would leave none."""

    def most_numbers(title: str) -> int:
        return max(sum(map(is_number, row.cells)) for row in sheets[title].rows[:PREAMBLE_ROWS])

    named = f"({_TITLES[kind]})s?(db|positions?|locations?|list)?"
    titles = list(sheets)
    for test in (
        lambda title: most_numbers(title) > 0,
        lambda title: re.fullmatch(named, words(title)),
        lambda title: most_numbers(title) > 1,
        lambda title: (sheets[title].coordinates_at() is None) == (kind == "gain"),
    ):
        titles = [title for title in titles if test(title)] or titles
    return titles
