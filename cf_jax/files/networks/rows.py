"""What a table's rows are called, and whether they are a crowd at all."""

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import UNCALCULATED, number, quoted
from cf_jax.files.formats.headings import name_rank, topic_of
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.table import Table, as_name, repeated
from cf_jax.files.networks.options import Options


def name_column(
    table: Table, kind: str, options: Options, sure: list[int], maybe: list[int], taken: list[int]
) -> int | None:
    """The user's choice, or the first of `sure` and `maybe` that tells all rows apart.

    Failing that it is the first of `sure`, unless that is a label which rows share. A column
    that is `taken` holds something else.
    """
    if kind in table.roles:
        return table.roles[kind]
    if options.name_column is not None:
        found = [None] if options.name_column == "none" else table.find(options.name_column)
        if found := [column for column in found if column not in taken]:
            options.name_columns.append(table.source)
            return found[0]
    clocks = _clocks(table) if kind == "ue" else []
    sure, maybe = ([c for c in columns if c not in clocks] for columns in (sure, maybe))
    whole = (c for c in sure + maybe if all(table.column(c)) and not repeated(table.column(c)))
    column = next(whole, None)
    who = [c for c in range(table.width) if names_ues(table.heading(c))]
    who = [c for c in who if repeated(list(filter(None, table.column(c))))]
    if (column is None and (who or kind == "ue")) or (who and kind == "ue"):
        refuse_track(table, f", or {_numbering(table)} to read each row as one {kind.upper()}")
    if column is not None or not (sure or (who and kind == "ue")):
        return column
    column = (sure or who)[0]
    cells, rank = list(filter(None, table.column(column))), name_rank(table.heading(column), kind)
    shared = 2 * len(set(cells)) <= len(cells) or rank == 4 or not sure
    if repeated(cells) and shared and not (kind == "ue" and rank in (0, 2, 3)):
        notice(
            f"{table.source}: column {table.label(column)} repeats, so the rows are numbered; "
            f"--{table.kind}s-format {kind}=COLUMN picks another"
        )
        return None
    return column


def names_in(table: Table, column: int | None, kind: str) -> tuple[str, ...] | None:
    """The column as names, or `None` if it is empty. An empty cell gets its default name."""
    if column is None or not any(cells := table.texts(column)):
        return None
    if UNCALCULATED in cells:
        raise table.refuse(cells.index(UNCALCULATED), column, "a name")
    names = tuple(as_name(cell) or f"{kind}{row}" for row, cell in enumerate(cells))
    if pair := repeated(names):
        raise InputError(
            f"{table.at(pair[1], column)}: {quoted(names[pair[1]])} is also the name in row "
            f"{table.row_number(pair[0])}; each {kind.upper()} needs its own, or "
            f"{_numbering(table)} to number the rows"
        )
    return names


def _numbering(table: Table) -> str:
    role = "ap" if table.kind == "ap" else "ue"
    return f"give --{table.kind}s-format {role}=none (for all tables, --name-column none)"


def refuse_track(table: Table, other_way: str = "") -> None:
    """Refuse `table` if its rows were taken at several times."""
    for column in _clocks(table):
        raise InputError(
            f"{table.source} is a track: column {table.label(column)} holds "
            f"{len(set(table.column(column))):,} times, and a network is one moment. `cf-jax "
            f"follow` reads tracks. Or keep the rows of one time{other_way}"
        )


def _clocks(table: Table) -> list[int]:
    headed = [c for c in range(table.width) if topic_of(table.heading(c)) == "time"]
    headed = (
        [c for c in [table.roles["time"]] if c is not None] if "time" in table.roles else headed
    )
    return [c for c in headed if len(set(table.column(c))) > 1 and not holds_gains(table.column(c))]


def names_ues(heading: str) -> bool:
    return name_rank(heading, "ue") in (0, 2) or topic_of(heading) == "mover"


def holds_gains(cells: list[str]) -> bool:
    """Whether the cells are negative numbers, as gains in dB are and names never."""
    return all((number(cell) or 0) < 0 for cell in cells if cell) and any(cells)
