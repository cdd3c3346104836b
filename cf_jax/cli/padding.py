"""Absent UEs are added to a network, so that nearby numbers of UEs share compiled programs."""

import dataclasses
from typing import Any

import numpy as np

import cf_jax as cf
from cf_jax.limits import too_large_to_solve

# Past these sizes the work on absent UEs would cost more than compiling does.
_MOST_UES, _MOST_ENTRIES = 128, 2**20


def padded_count(system: cf.System, num_ues: int, num_aps: int) -> int:
    """The next of 4, 8, ..., 32, 40, ..., 64, 80, ..., 128."""
    step = max(4, 2 ** ((num_ues - 1).bit_length() - 3))
    count = -(-num_ues // step) * step
    if num_ues <= system.pilot_symbols:
        # With a pilot for each UE, policies skip their search for clusters.
        count = min(count, system.pilot_symbols)
    large = count > _MOST_UES or count * num_aps * system.antennas**2 > _MOST_ENTRIES
    return num_ues if large or too_large_to_solve(system.operation, count, num_aps) else count


def of_ues(record: Any) -> dict[str, Any]:
    """The arrays of a network, an allocation or a result that have an axis of UEs."""
    of_aps = ("ap_", "downlink_design_noise")
    return {x: a for x, a in vars(record).items() if a is not None and not x.startswith(of_aps)}


def resized(record: Any, count: int) -> Any:
    """With its first `count` UEs, or with absent ones added: they have no link and no power."""

    def rows(name: str, array: Any) -> np.ndarray:
        array = np.asarray(array)[:count]
        widths = [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1)
        if name == "gain_db":
            return np.pad(array, widths, constant_values=-np.inf)
        # A position, a correlation matrix or a limit must stay a valid one.
        plain = not isinstance(record, cf.Network) and name != "pilot_mw"
        return np.pad(array, widths, "constant" if plain else "edge")

    return dataclasses.replace(record, **{x: rows(x, a) for x, a in of_ues(record).items()})
