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
_UNITS = {"m": "m|meters?|metres?", "km": "km", "ft": "ft|feet", "lon-lat": "deg|degrees?|dd"}
_FILLER = "|".join(
    [*KIND_WORDS.values(), "pos|position|coord|coordinate|loc|location|point|utm|gps|wgs84|in"]
)
_HEADING = re.compile(
    f"(?:{_FILLER})*(?:{'|'.join(f'(?P<{axis}>{form})' for axis, form in _AXES.items())})"
    f"(?:{_FILLER})*(?P<unit>{'|'.join(_UNITS.values())})?"
)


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
