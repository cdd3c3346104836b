"""The settings that a workspace was made with, where they differ from those in use."""

import dataclasses
import json
import math
from contextlib import suppress
from typing import Any

from cf_jax.errors import InputError
from cf_jax.files.formats.source import notice, opening
from cf_jax.files.formats.variables import Workspace
from cf_jax.files.networks.options import flag
from cf_jax.files.records import DATA_SET_FORMAT, VERSIONS
from cf_jax.system import System

# The names in the textbook's code, whose powers are in mW.
_FIELDS = {
    "N": ("antennas",),
    "tau_p": ("pilot_symbols",),
    "tau_c": ("coherence_symbols",),
    "p": ("pilot_mw", "uplink_max_mw"),
    "rho_tot": ("ap_max_mw",),
    "noiseVariancedBm": ("noise_dbm",),
}


def notice_settings(space: Workspace, system: System) -> None:
    """Say which of the file's settings are not in use, and the flags that would apply them."""
    held, changes = [], {}
    # Twice, since tau_p may fit only once tau_c has changed.
    for name, fields in [*_FIELDS.items()] * 2:
        value = space.scalar(name)
        # Our own files give back their channel at any noise.
        if value is None or (name == "noiseVariancedBm" and space.find(*VERSIONS)):
            continue
        new = {
            f: value for f in fields if not math.isclose(value, getattr(system, f), rel_tol=1e-3)
        }
        if new.keys() - changes.keys() and _fitted(system, changes | new) is not None:
            held.append(f"{name}={value:g}")
            changes |= new
    if changes := _fitted(system, changes):
        flags = " ".join(f"{flag(name)} {value:.8g}" for name, value in changes.items())
        mw = " (powers as mW)" * any(name.endswith("_mw") for name in changes)
        notice(
            f"{space.path} has {' and '.join(held)}, not in use here; to apply{mw}, give {flags}"
        )
    elif space.find(DATA_SET_FORMAT):
        with opening(space.path, "a data set"):
            record = json.loads(space.find("system")[0].load().item())
            other = [
                f"{k}={v}"
                for k, v in record.items()
                if getattr(system, k, v) != v and not isinstance(v, dict)
            ]
        if other:
            notice(
                f"{space.path} was made with {', '.join(other)}, not in use here; each is a flag"
            )


def _fitted(system: System, changes: dict[str, float]) -> dict[str, float] | None:
    """`changes`, with the data symbols scaled to fill the block, if a `System` can have them."""
    values: dict[str, Any] = vars(system) | changes
    with suppress(InputError, ValueError, OverflowError):
        room = values["coherence_symbols"] - values["pilot_symbols"]
        if (data := system.uplink_symbols + system.downlink_symbols) > room:
            uplink = round(room * system.uplink_symbols / data)
            changes = changes | {"uplink_symbols": uplink, "downlink_symbols": room - uplink}
        dataclasses.replace(system, **changes)
        return changes
    return None
