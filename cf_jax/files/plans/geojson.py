"""A plan's candidates and UEs as GeoJSON (RFC 7946), for a map program."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cf_jax.files.records import Setup, plain

# About a centimetre.
_DECIMALS = 7


def lon_lat_deg(setup: Setup, kind: str) -> np.ndarray:
    """Where the APs or UEs are, of a setup that was given in degrees."""
    return setup.origin.to_degrees(getattr(setup.network, f"{kind}_xy_m")).round(_DECIMALS)


def geojson(setup: Setup, properties: Mapping[str, Mapping[str, np.ndarray]]) -> str:
    """A point for each AP and UE, with its name, its `kind`, and the `properties` of that kind."""
    features: list[dict[str, Any]] = []
    for kind, columns in properties.items():
        values = {name: plain(column) for name, column in columns.items()}
        for row, place in enumerate(lon_lat_deg(setup, kind).tolist()):
            own = {"kind": kind, "name": getattr(setup, kind)[row]}
            own |= {name: column[row] for name, column in values.items()}
            point = {"type": "Point", "coordinates": place}
            features.append({"type": "Feature", "geometry": point, "properties": own})
    collection = {"type": "FeatureCollection", "features": features}
    return json.dumps(collection, allow_nan=False, ensure_ascii=False, indent=1) + "\n"
