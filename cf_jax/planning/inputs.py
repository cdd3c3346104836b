"""The checks of what a planner gives: setups, demands, and numbers for each AP."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.limits import MAX_NETWORKS, check_count
from cf_jax.numerics.tracing import is_traced
from cf_jax.planning.subsets import On
from cf_jax.sites import Site
from cf_jax.system import System

LINKS = "uplink", "downlink"
_MOST_NAMED = 10


def setups_of(system: System, network: Any) -> tuple[list[Network], bool]:
    """Each setup's network in NumPy, and whether there are many."""
    if is_traced(system, network if isinstance(network, Network) else None):
        raise InputError("a plan is a search that Python drives, so jit and vmap cannot trace it")
    # A `Setup` from a file holds its network.
    network = getattr(network, "network", network)
    many = isinstance(network, Iterable) and not isinstance(network, str)
    networks = jax.device_get([getattr(x, "network", x) for x in network] if many else [network])
    if not many and np.ndim(getattr(network, "gain_db", 0)) == 3:
        (stack,), many = networks, True
        networks = [jax.tree.map(lambda x, i=i: x[i], stack) for i in range(len(stack.gain_db))]
    check_count("the number of setups", len(networks), MAX_NETWORKS)
    for index, each in enumerate(networks):
        check_network(system, each)
        if np.isnan(each.gain_db).any():
            raise InputError(f"setup {index} has a gain that is NaN; -inf is no link")
        if each.gain_db.shape != networks[0].gain_db.shape:
            raise InputError(
                f"all setups need the same numbers of UEs and APs; setup {index} has "
                f"{each.gain_db.shape}, and setup 0 has {networks[0].gain_db.shape}. "
                "Give an absent UE a demand of 0"
            )
        if each.ap_xy_m is not None and networks[0].ap_xy_m is not None:
            moved_m = np.ptp(each.ap_xy_m - networks[0].ap_xy_m, axis=0).max()
            if moved_m > 0.1:
                raise InputError(f"the APs of setup {index} are not where those of setup 0 are")
    return networks, many


def on_site(site: Site, network: Network) -> Network:
    """The network with the site's gains."""
    if not isinstance(site, Site):
        raise InputError(f"site must be a Site; got {type(site).__name__}")
    return jax.device_get(site.predict(network))


def ue_labels(ue: Sequence[str] | None, count: int) -> list[str]:
    """What messages call each UE."""
    if ue is None:
        return [f"UE {index}" for index in range(count)]
    if isinstance(ue, str) or len(ue) != count:
        raise InputError(f"ue must hold {count} names; got {len(ue)}")
    return [f"UE {str(name)!r}" for name in ue]


def listed(labels: Sequence[str]) -> str:
    more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def checked_demands(
    system: System, given: Sequence[Any], setups: int, labels: Sequence[str]
) -> Float[np.ndarray, "setup 2 ue"]:
    """Both links' demands in Mb/s."""
    demands = np.zeros((setups, 2, len(labels)))
    for link, (name, values) in enumerate(zip(LINKS, given, strict=True)):
        array = _numbers(f"{name}_mbps", values)
        if array.shape not in ((), (len(labels),), (setups, len(labels))):
            each = " (or [setups, UEs])" * (setups > 1)
            raise InputError(
                f"{name}_mbps must be one number, or one for each of {len(labels)} UEs{each}; "
                f"got shape {array.shape}"
            )
        demands[:, link] = array
        faults = {
            "is missing; give 0 for none": np.isnan(demands[:, link]),
            "is negative": demands[:, link] < 0,
            "is infinite": np.isinf(demands[:, link]),
            f"cannot be met, since {name}_symbols is 0": (demands[:, link] > 0)
            & (getattr(system, f"{name}_symbols") == 0),
        }
        for why, where in faults.items():
            if named := [labels[ue] for ue in np.flatnonzero(where.any(0)).tolist()]:
                raise InputError(f"the {name} demand of {listed(named)} {why}")
    if not demands.any():
        raise InputError("no UE has a demand: give uplink_mbps, downlink_mbps or both")
    return demands


def checked_cost(cost: Any, count: int) -> Float[np.ndarray, " ap"]:
    array = _numbers("cost", cost)
    if array.shape not in ((), (count,)):
        raise InputError(f"cost must have one number for each of {count} APs; got {array.shape}")
    array = np.broadcast_to(array, count)
    if (bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))).size:
        raise InputError(f"the cost of AP {bad[0]} must be 0 or more; got {array[bad[0]]}")
    return array.copy()


def checked_fixed(fixed_on: Any, count: int) -> On:
    """A mask, from a mask or from indices."""
    array = np.atleast_1d([] if fixed_on is None else fixed_on)
    if array.dtype == bool and array.shape == (count,):
        return array.copy()
    indices = array.dtype.kind in "iu" and array.ndim == 1 and len(set(array)) == len(array)
    if array.size and not (indices and 0 <= array.min() <= array.max() < count):
        raise InputError(
            f"fixed_on must be true or false for each of {count} APs, or different indices from 0 "
            f"to {count - 1}; got {fixed_on!r}"
        )
    return np.isin(np.arange(count), array)


def _numbers(name: str, values: Any) -> np.ndarray:
    """`None` becomes NaN."""
    try:
        if np.asarray(values).dtype.kind not in "fiuO":
            raise TypeError(f"got {values!r:.60}")
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None
