"""What the heading of a column says: that it holds names or a coordinate, and in what unit."""

import re

from cf_jax.files.formats.cells import words

KIND_WORDS = {
    "ue": "ue|user|terminal|device|client|mobile",
    "ap": "ap|accesspoint|site|bs|basestation|station|rru|ru",
}
_NAME = "name|nom|nombre|nome|label"
_ID = "id|index|number|no|nr"
_AXES = {
    "x": "x|east|easting",
    "y": "y|north|northing",
    "lon": "lon|long|lng|longitude|longitud|longitudine|länge|längengrad|долгота|经度|経度|경도",
    "lat": "lat|latitude|latitud|latitudine|breite|breitengrad|широта|纬度|緯度|위도",
}
_UNITS = {
    "m": "m|meters?|metres?",
    "km": "km",
    "ft": "(?:us)?(?:survey)?(?:ft|feet|foot)(?:us)?",
    "lon-lat": "deg|degrees?|dd",
}
_FILLER = "|".join(
    [*KIND_WORDS.values(), "pos|position|coord|coordinate|loc|location|point|utm|gps|wgs84|in"]
)
_HEADING = re.compile(
    f"(?:{_FILLER})*(?:{'|'.join(f'(?P<{axis}>{form})' for axis, form in _AXES.items())})"
    f"(?:{_FILLER})*(?P<unit>{'|'.join(_UNITS.values())})?"
)
_ANY_UNIT = "|".join([*_UNITS.values(), "[mun]?s|sec|seconds|utc|rad|db[mw]?|m?w|[kmg]?hz|mps|kmh"])
# What else a column may be about. `serial` tells rows apart, but is the last choice for a name.
_TOPICS = {
    "time": "(date|gps|unix|sim|elapsed)?time(stamp|step)?|t|frame(number|id|no)?|step|epoch",
    "height": f"({_FILLER}|antenna|mast)*(z|height|alt|altitude|elevation)({_FILLER}|agl|asl)*",
    "serial": f"(cell|sector|node|point|tx|rx|transmitter|receiver)({_ID})?",
    "mover": f"(vehicle|car|track|trajectory|agent|object|person|pedestrian|phone)({_ID})?",
    "gain": "(channel|path)?(gain|loss)(overnoise)?|db|pl",
    "power": "(rx|received)?(power|signal|level|rssi?|rsrp)(strength|level)?",
    "other": "dist(ance)?([23]d)?|range|floor|building|room|date|speed|heading|azimuth|bearing|"
    "phase|delay|freq(uency)?|class|setup|sample|rsrq|si?nr|pci|accuracy",
}
RECEIVED = re.compile(r"dbm|rssi|rsrp|(?<![a-z])rss(?![a-z])|(rx|received).?power", re.IGNORECASE)


def topic_of(heading: str) -> str | None:
    """The key of `_TOPICS` that the whole of `heading` names, with or without a unit."""
    forms = _TOPICS.items() if heading not in ("T", "Z") else ()  # APs may go by letters.
    return next((k for k, f in forms if re.fullmatch(f"({f})({_ANY_UNIT})?", words(heading))), None)


def grids(header: list[str]) -> list[list[int]]:
    """The columns of x, y and any z under headings that differ only in that, as `cart_x` does."""
    stems: dict[tuple[str, ...], dict[str, int]] = {}
    for column, heading in enumerate(header):
        parts = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
        if len(axes := [part for part in parts if part in ("x", "y", "z")]) == 1:
            stems.setdefault(tuple(p for p in parts if p != axes[0]), {})[axes[0]] = column
    return [[s[axis] for axis in sorted(s)] for s in stems.values() if {"x", "y"} <= s.keys()]


def name_rank(heading: str, kind: str) -> int | None:
    """How surely a column under `heading` names UEs or APs; 0 is surest and `None` is not."""
    own = KIND_WORDS[kind]
    patterns = (f"({own})s?({_NAME})?", _NAME, f"({own})({_ID})", _ID, ".*name", "objectid|fid")
    text = words(heading)
    return next((rank for rank, form in enumerate(patterns) if re.fullmatch(form, text)), None)


def is_name_heading(heading: str) -> bool:
    return any(name_rank(heading, kind) is not None for kind in KIND_WORDS)


def axis_of(heading: str) -> str | None:
    """`x`, `y`, `lon` or `lat`, if `heading` names a coordinate."""
    match = _HEADING.fullmatch(words(heading))
    return next(axis for axis in _AXES if match[axis]) if match else None


def unit_of(heading: str) -> str | None:
    """The `--position-unit` that the heading of a coordinate names, if any."""
    match = _HEADING.fullmatch(words(heading))
    unit = "deg" if "°" in heading else (match and match["unit"]) or ""
    return next((name for name, form in _UNITS.items() if re.fullmatch(form, unit)), None)
