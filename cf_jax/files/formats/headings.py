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
    "km": "km|kilomet(?:er|re)s?",
    "dm": "dm",
    "mm": "mm|millimet(?:er|re)s?",
    "cm": "cm|centimet(?:er|re)s?",
    "in": "in|inch|inches",
    "yd": "yd|yards?",
    "mi": "mi|miles?",
    "ft": "(?:us)?(?:survey)?(?:ft|feet|foot)(?:us)?",
    "lon-lat": "deg|degrees?|dd",
}
_FILLER = "|".join(
    [
        *KIND_WORDS.values(),
        "pos|position|coord|coordinate|loc|location|point|utm|gps|wgs84|in",
        "vehicle|person|container|cent(?:er|re)",
    ]
)
_HEADING = re.compile(
    f"(?:{_FILLER})*(?:{'|'.join(f'(?P<{axis}>{form})' for axis, form in _AXES.items())})"
    f"(?:{_FILLER})*?(?P<unit>{'|'.join(_UNITS.values())})?"
)
_ANY_UNIT = "|".join([*_UNITS.values(), "[mun]?s|sec|seconds|utc|rad|db[mw]?|m?w|[kmg]?hz|mps|kmh"])
# What else a column may be about. `serial` tells rows apart, but is the last choice for a name.
_TOPICS = {
    "time": "(date|data|gps|unix|utc|local|global|sim|elapsed|timestep)?time(stamp|step)?|t|step|"
    "tick|epoch|elapsed|sec|seconds|zeit|temps|tiempo|frame(num|number|id|idx|index|no)?",
    "height": f"({_FILLER}|antenna|mast)*(z|height|alt|altitude|elevation)({_FILLER}|agl|asl)*",
    "serial": f"(cell|sector|node|point|tx|rx|transmitter|receiver)({_ID})?",
    "mover": "(veh|vehicle|car|bus|taxi|track|trajectory|agent|object|obj|person|ped|pedestrian|"
    f"walker|phone|robot|drone|uav|tag|container|imsi|imei)({_ID})?",
    "gain": "(channel|path)?(gain|loss)(overnoise)?|db|pl",
    "power": "(rx|received)?(power|signal|lev|level|rssi?|(ss)?rsrp|rscp)(strength|level)?",
    "other": "dist(ance)?([23]d)?|range|floor|building|room|date|speed|heading|azimuth|bearing|"
    "phase|delay|freq(uency)?|class|setup|sample|rsrq|si?nr|pci|accuracy",
}
# What a heading may say was measured, among other words. Only the first four give a gain.
_MEASURES = {
    "RSRP": r"\w{0,4}rsrp\d*",
    "RSSI": r"(\w{0,4}rssi|rss)\d*",
    "RSCP": r"(\w{0,4}rscp|\w{0,2}rxlev(el)?)\d*",
    "path gain": "pathloss|pathgain",
    "other": r"\w{0,4}(rsrq|cqi|si?nr|ec[in]o|rtt|bitrate|throughput|arfcn|qual|quality)\d*|td?oa|"
    "ao[ad]|mcs|bler|noise|interference|txpower|pu[sc]ch|dist|distance|mm|[mun]s|[km]bps|mhz",
}
# Words that tell one measure from another, or one path from another, but no AP from another.
_VAGUE = (
    r"dbm?|ss|csi|lte|nr|5g|serving|p?cell|neighbou?r\d*|best|mean|avg|average|median|min|max|std"
)
_NO_AP = re.compile(r"(path|ray)\d+|n(cell)?(rx)?(lev|level|rsrp)\d*|(gain)?(best|mean|median)")
RECEIVED = re.compile(r"dbm|rssi|rsrp|(?<![a-z])rss(?![a-z])|(rx|received).?power", re.IGNORECASE)


def topic_of(heading: str) -> str | None:
    """The key of `_TOPICS` that the whole of `heading` names, with or without a unit."""
    forms = _TOPICS.items() if heading not in ("T", "Z") else ()  # APs may go by letters.
    return next((k for k, f in forms if re.fullmatch(f"({f})({_ANY_UNIT})?", words(heading))), None)


def parts_of(heading: str) -> list[str]:
    """A heading's words in lower case: `posX (m)` has `pos`, `x` and `m`."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def measure_of(heading: str) -> tuple[str | None, bool]:
    """The key of `_MEASURES` that a heading such as `AP1 RSS (dBm)` holds, and whether its other
    words could name an AP."""
    text = re.sub(r"over.?noise|(?<=\btx)\W(?=power)|(?<=\bec)/", "", heading.casefold())
    parts, may_name = re.findall(r"[^\W_]+", text), not _NO_AP.fullmatch(words(heading))
    for measure, form in reversed(_MEASURES.items()):
        if len(rest := [part for part in parts if not re.fullmatch(form, part)]) < len(parts):
            numbered = any(part[-1].isdigit() for part in parts if part not in rest)
            return measure, may_name and (
                numbered or not all(re.fullmatch(_VAGUE, p) for p in rest)
            )
    return None, may_name


def is_cell_heading(heading: str) -> bool:
    """Whether a column under `heading` may say which cell or sector a row is about."""
    cell = "(serving)?(cell|sector)|pci|[eg]nb|[eg]nodeb|bssid|mast|tower|beacon|gateway|anchor|trp"
    return bool(re.fullmatch(f"({cell})({_ID}|{_NAME})?", words(heading)))


def grids(header: list[str]) -> list[list[int]]:
    """The columns of x, y and any z under headings that differ only in that, as `cart_x` does."""
    stems: dict[tuple[str, ...], dict[str, int]] = {}
    for column, heading in enumerate(header):
        parts = parts_of(heading)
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


def axis_pairs(header: list[str]) -> list[tuple[str, str]]:
    """The pairs of coordinates that `header` names, degrees first."""
    axes = set(map(axis_of, header))
    return [pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= axes]


def unit_of(heading: str) -> str | None:
    """The `--position-unit` that the heading of a coordinate names, if any."""
    match = _HEADING.fullmatch(words(heading))
    last = "".join(parts_of(heading)[1:][-1:])
    unit = "deg" if "°" in heading else (match["unit"] or "") if match else last
    return next((name for name, form in _UNITS.items() if re.fullmatch(form, unit)), None)
