"""Counting handovers and pilot changes. NumPy only."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import present
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.allocation import Allocation


class Changes(NamedTuple):
    """Counts for each step, among the UEs that are there at that step and at the one before.

    Attributes:
        handovers: Links that are served now and were not.
        pilot_changes: UEs whose pilot has another number.
        least_pilot_changes: The same if each step's pilots were renumbered to match the step
            before as well as they can. A policy with no memory numbers them arbitrarily.
    """

    handovers: Int[np.ndarray, " step"]
    pilot_changes: Int[np.ndarray, " step"]
    least_pilot_changes: Int[np.ndarray, " step"]


def count_changes(track: Network, allocation: Allocation) -> Changes:
    """Count each step's handovers and pilot changes.

    Args:
        track: A network with a leading axis of steps.
        allocation: What `follow` returned for it.

    Returns:
        `handovers`, `pilot_changes`, and `least_pilot_changes`, which is what remains of those
        after the best renumbering of the pilots. The first step has none, nor has a UE that
        arrives or leaves.

    Example:
        >>> track = Network(None, None, np.full((2, 1, 2), -90.0))
        >>> serves, power_mw = np.array([[[1, 0]], [[0, 1]]]), np.ones((2, 1))
        >>> chosen = Allocation(serves, np.zeros((2, 1)), power_mw, power_mw)
        >>> count_changes(track, chosen).handovers.tolist()
        [0, 1]
    """
    from scipy.optimize import linear_sum_assignment

    if is_traced(track.gain_db, allocation.serves, allocation.pilot):
        raise InputError("count_changes matches pilots with SciPy: call it outside jit and vmap")
    serves, pilot = np.asarray(allocation.serves, bool), np.asarray(allocation.pilot, int)
    if serves.ndim != 3 or serves.shape != track.gain_db.shape or pilot.shape != serves.shape[:2]:
        raise InputError(
            "expected one track and its allocation, with gain_db and serves [steps, UEs, APs]; "
            f"got {track.gain_db.shape} and {serves.shape}, and pilot {pilot.shape}"
        )
    here, counts = present(np.asarray(track.gain_db)), np.zeros((3, len(serves)), int)
    for step in range(1, len(serves)):
        stays = here[step] & here[step - 1]
        old, new = pilot[step - 1, stays], pilot[step, stays]
        shared = np.zeros((old.max(initial=0) + 1, new.max(initial=0) + 1), int)
        np.add.at(shared, (old, new), 1)
        matched = shared[linear_sum_assignment(shared, maximize=True)].sum()
        added = serves[step, stays] & ~serves[step - 1, stays]
        counts[:, step] = added.sum(), (old != new).sum(), len(new) - matched
    return Changes(*counts)
