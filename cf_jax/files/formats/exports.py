"""Other programs' positions and tracks, as tables: SUMO, GPX and GeoJSON."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

from cf_jax.errors import InputError
from cf_jax.files.formats.cells import StoredNumber, clean, number
from cf_jax.files.formats.headings import axis_of
from cf_jax.files.formats.source import check_table_size, notice, opening
from cf_jax.files.formats.table import Row, Table

_MOVERS = "vehicle", "person", "container"
_GEOJSON = "FeatureCollection", "Feature", "MultiPoint", "Point"
_AS_TABLE = "which is not read; write a table with the columns time, ue, x and y"
_Records = Iterable[tuple[int, dict[str, str]]]


def is_markup(text: str) -> bool:
    start = r'\s*((\[\s*)?\{\s*"|<[?!]|<[\w:-]+( [\w:]+=|>\s*<))|.*\n\{\s*"type"'
    return bool(re.match(start, text[:1000]))


def markup_table(path: Path, text: str, kind: str) -> Table:
    """A row for each point. Its number is the line of XML, or that of the GeoJSON feature."""
    is_json = not text.lstrip().startswith("<")
    with opening(path, "JSON" if is_json else "XML"):
        records = (
            list(_features(path, json.loads(text))) if is_json else _elements(path, text, kind)
        )
    if not records:
        raise InputError(f"{path} has no points")
    return _table(str(path), records)


def _table(source: str, records: _Records) -> Table:
    records = list(records)
    header = list(dict.fromkeys(key for _, record in records for key in record))
    check_table_size(source, rows=len(records), cells=len(records) * len(header))
    rows = [Row(place, [record.get(key, "") for key in header]) for place, record in records]
    return Table(source, [Row(0, header), *rows])


def _features(path: Path, document: Any) -> Iterator[tuple[int, dict[str, str]]]:
    if isinstance(document, list) or document.get("type") not in _GEOJSON:
        raise InputError(f"{path} is JSON, but not GeoJSON; save the table as CSV or .xlsx")
    # The standard has only degrees, but a GIS names any other grid that it writes.
    in_degrees = re.search("^null$|CRS84|:432[06]|:42(58|69)", json.dumps(document.get("crs")))
    axes = ("lon", "lat", "altitude") if in_degrees else ("x", "y", "altitude")
    if re.search(":(3857|900913)", json.dumps(document.get("crs"))):
        raise InputError(f"{path} is in Web Mercator, which stretches lengths; export it as WGS 84")
    others = []
    for place, feature in enumerate(document.get("features", [document]), 1):
        geometry = feature.get("geometry", feature) or {"type": "null"}
        if geometry["type"] not in ("Point", "MultiPoint"):
            others.append(f"feature {place} ({geometry['type']!s:.20})")
            continue
        record = {"id": feature["id"]} if "id" in feature else {}
        record |= {k: v for k, v in (feature.get("properties") or {}).items() if not axis_of(k)}
        points = geometry["coordinates"]
        for point in [points] if geometry["type"] == "Point" else points:
            cells = record | dict(zip(axes, point, strict=False))
            yield place, {_cell(key): _cell(value) for key, value in cells.items()}
    if others:
        notice(f"{path}: left out {len(others):,} that are not points, from {others[0]} on")


def _cell(value: object) -> str:
    if type(value) in (int, float):
        return StoredNumber(repr(value))
    return "" if value is None else clean(str(value).encode(errors="replace").decode())


def _elements(path: Path, text: str, kind: str) -> _Records:
    """SUMO's floating car data, or GPX. Of tracks and waypoints together, APs are the waypoints."""
    parser, stack = expat.ParserCreate(), []
    found: dict[str, list[tuple[int, dict[str, str]]]] = {"tracks": [], "places": []}
    names: list[dict[str, str]] = []

    def start(tag: str, given: dict[str, str]) -> None:
        tag, record = tag.rpartition(":")[2], {}
        if not stack and tag not in ("fcd-export", "gpx"):
            raise InputError(
                f"{path} is XML (<{tag:.30}>), but neither GPX nor SUMO's --fcd-output; "
                "save the table as CSV, .xlsx or GeoJSON"
            )
        if len(stack) > 32:
            raise ValueError("its elements are nested too deeply")
        if tag == "timestep":
            record = {"time": given.get("time", "")}
        elif tag in _MOVERS:
            kept = {f"{tag}_{key}": given[key] for key in ("id", "x", "y", "z") if key in given}
            record = {"time": stack[-1][1].get("time", "")} | kept
        elif tag == "trk":
            names.append(record)
        elif tag in ("trkpt", "wpt", "rtept"):
            record = {"lon": given.get("lon", ""), "lat": given.get("lat", "")}
            record |= {"ue": str(len(names))} if tag == "trkpt" else {}
        if tag in (*_MOVERS, "trkpt", "wpt", "rtept"):
            points = found["places" if tag in ("wpt", "rtept") else "tracks"]
            points.append((parser.CurrentLineNumber, record))
            check_table_size(path, rows=len(points))
        stack.append((tag, record, []))

    def end(_: str) -> None:
        tag, _, pieces = stack.pop()
        if stack and (heading := {"name": "name", "time": "time", "ele": "altitude"}.get(tag)):
            stack[-1][1][heading] = "".join(pieces)

    def refuse(*_: object) -> None:
        raise ValueError("it defines XML entities, which can grow without limit")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: stack[-1][2].append(piece)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    parser.Parse(text.lstrip(), True)
    if all(found.values()):
        other = "tracks" if kind == "ap" else "places"
        what = "track point(s)" if kind == "ap" else "waypoint(s)"
        notice(f"{path}: left out {len(found[other]):,} {what}")
        found[other] = []
    titles = [clean(record.get("name", "")) for record in names]
    if not all(titles) or len(set(titles)) < len(titles):
        titles = [f"ue{place}" for place in range(len(titles))]
    for _, record in found["tracks"] if names else []:
        record["ue"] = titles[int(record["ue"]) - 1]
    points = found["tracks"] or found["places"]
    return [(line, {key: clean(cell) for key, cell in record.items()}) for line, record in points]


def sumo_table(table: Table) -> Table:
    """SUMO's columns for vehicles, persons and containers as one set, less the empty steps."""
    header, *rows = table.rows
    kinds = [kind for kind in _MOVERS if {f"{kind}_id", f"{kind}_x"} <= set(header.cells)]
    rows = [row for row in rows if len(row.filled) > 1]
    if not kinds or not rows or any(len(row.cells) != len(header.cells) for row in rows):
        return table
    if len(kinds) == 1:
        return replace(table, rows=[header, *rows])
    records, owners = [], {}
    for row in rows:
        cells = dict(zip(header.cells, row.cells, strict=True))
        for kind in (kind for kind in kinds if cells[f"{kind}_id"]):
            record = {key: cell for key, cell in cells.items() if not key.startswith(_MOVERS)}
            record |= {axis: cells[f"{kind}_{axis}"] for axis in "xyz" if f"{kind}_{axis}" in cells}
            # SUMO lets a person and a vehicle share an id.
            name = cells[f"{kind}_id"]
            record["ue"] = name if owners.setdefault(name, kind) == kind else f"{kind} {name}"
            records.append((row.number, record))
    return replace(_table(table.source, records), separator=table.separator)


def refuse_waypoints(table: Table) -> None:
    """Name the formats of mobility generators, whose rows would pass for something else."""
    rows = [row.cells for row in table.rows[:100] if not row.comment] or [[""]]
    if any(cells[0].startswith(("$node_(", "$ns_")) for cells in rows):
        raise InputError(f"{table.source} is an ns-2 mobility trace, {_AS_TABLE}")

    def is_path(cells: list[str], size: int) -> bool:
        times = [number(cell) for cell in cells[::size]]
        return len(cells) % size == 0 and times[0] == 0 and times == sorted(t or 0 for t in times)

    long = table.separator == " " and max(map(len, rows), default=0) >= 6
    paths = long and any(all(is_path(cells, size) for cells in rows) for size in (3, 4))
    if paths or table.source.endswith(".movements"):
        raise InputError(f"{table.source} is a BonnMotion file of waypoints, {_AS_TABLE}")
