"""A policy with a system, a layout of APs or pilots of its own, such as a cellular baseline."""

from dataclasses import dataclass, replace
from typing import Any

from cf_jax.errors import InputError
from cf_jax.limits import MAX_APS, check_count
from cf_jax.system import System


@dataclass(frozen=True, eq=False)
class Scheme:
    """An entry of `compare`'s policies that is scored on the same UEs in another way.

    Attributes:
        policy: A policy's name, a folder from `train` or a function.
        system: The radio's parameters; `None` is the comparison's.
        aps: Other APs, whose gains are drawn from the `system`'s path loss and shadowing: their
            `[ap, 2]` positions or, for random networks, their number. `None` keeps the APs.
        pilot_rule: For a classical policy, as in `load_policy`.
        pilot_power: Likewise.

    Example:
        >>> import cf_jax as cf
        >>> Scheme("small-cell", cf.System(uplink_bound="instantaneous")).aps is None
        True
    """

    policy: Any
    system: System | None = None
    aps: Any = None
    pilot_rule: str | None = None
    pilot_power: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.system, System | None):
            raise InputError(f"a Scheme's system must be a System; got {self.system!r}")


def cellular(system: System, num_aps: int, sites: Any = 1) -> Scheme:
    """Massive MIMO with a cell-free network's antennas and total power, gathered at a few sites.

    Each UE is served by the site with the strongest gain. One site is co-located massive MIMO.

    Args:
        system: The cell-free network's parameters.
        num_aps: How many APs it has.
        sites: How many sites, on a grid; or their `[site, 2]` positions.

    Returns:
        A `Scheme` for `compare`.

    Example:
        >>> import cf_jax as cf
        >>> scheme = cellular(cf.System(antennas=4, ap_max_mw=200), num_aps=16, sites=4)
        >>> scheme.system.antennas, scheme.system.ap_max_mw
        (16, 800.0)
    """
    count = len(sites) if getattr(sites, "ndim", 0) or isinstance(sites, list | tuple) else sites
    check_count("num_aps", num_aps, MAX_APS)
    check_count("the number of sites", count, MAX_APS)
    antennas, left = divmod(num_aps * system.antennas, count)
    if left:
        raise InputError(f"{num_aps * system.antennas} antennas do not divide among {count} sites")
    budget_mw = system.ap_max_mw * num_aps / count
    gathered = replace(system, antennas=antennas, ap_max_mw=budget_mw, ap_layout="grid")
    return Scheme("small-cell", gathered, sites)
