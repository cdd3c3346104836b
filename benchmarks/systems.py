"""The shipped `edge` against `joint`, in systems that its training never saw, and its warnings."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import cf_jax as cf
from benchmarks import munich, ray_traced, wrappers
from benchmarks.measure import save
from benchmarks.memo import Arrays, remembered
from cf_jax.console import print_table

_SCORE_DRAWS, _CROWD = 500, 12
_LINKS = ("uplink", "downlink")


class Site(NamedTuple):
    """A system and its networks' size. `place` makes one of them, if they are not random."""

    system: cf.System
    num_ues: int
    num_aps: int
    place: Callable[[Path, int], cf.Network] | None = None


def radio(antennas: int, pilots: int, /, **changes: Any) -> cf.System:
    """The default system with these antennas and pilots, and the same data symbols."""
    block = cf.System.coherence_symbols - cf.System.pilot_symbols + pilots
    return cf.System(antennas=antennas, pilot_symbols=pilots, coherence_symbols=block, **changes)


def _hot_spot(_: Path, number: int) -> cf.Network:
    """Of 20 UEs, 12 stand at one point and have the same gains."""
    network = cf.random_network(jax.random.key(number), cf.System(), 20)
    rows = np.maximum(np.arange(20), _CROWD - 1)
    ue_xy_m, gain_db = (np.asarray(x)[rows] for x in (network.ue_xy_m, network.gain_db))
    return cf.make_network(cf.System(), network.ap_xy_m, ue_xy_m, gain_db)


def _in_munich(folder: Path, number: int) -> cf.Network:
    return ray_traced.sample_network(munich.load_or_trace(folder / "munich_gains.npz"), 20, number)


_WIDE = {"area_m": 1000, "ap_layout": "random", "wrap_around": True}
_NGO = _WIDE | {"path_loss": "three_slope", "fading": "uncorrelated"}
_DISTRIBUTED = {"operation": "distributed"}
# No combination of N, tau_p, K and L here is among those that training takes.
SITES = {
    "A hot spot": Site(cf.System(), 20, 16, _hot_spot),
    "Munich": Site(cf.System(), 20, 16, _in_munich),
    "Noise -80 dBm, UEs at 20 mW": Site(radio(4, 10, noise_dbm=-80, uplink_max_mw=20), 20, 16),
    "Noise -104 dBm, APs at 2 W": Site(radio(4, 10, noise_dbm=-104, ap_max_mw=2000), 20, 16),
    "100 random APs": Site(radio(2, 10, **_WIDE), 40, 100),
    "three_slope, uncorrelated": Site(radio(1, 10, **_NGO), 40, 100),
    "umi": Site(radio(2, 6, path_loss="umi"), 18, 25),
    "uma": Site(radio(8, 4, path_loss="uma", area_m=1000), 12, 9),
    "inh, Rician": Site(radio(6, 12, path_loss="inh", fading="rician", area_m=90), 24, 9),
    "Uncorrelated": Site(radio(2, 20, fading="uncorrelated"), 36, 16),
    "Distributed, local MMSE": Site(radio(4, 10, **_DISTRIBUTED), 20, 16),
    "Distributed, partial MMSE, umi, Rician": Site(
        radio(
            2, 6, **_DISTRIBUTED, combiner="local_partial_mmse", path_loss="umi", fading="rician"
        ),
        18,
        25,
    ),
    "Distributed, MR, three_slope": Site(
        radio(1, 10, **_DISTRIBUTED, **_NGO, combiner="mr"), 40, 100
    ),
}
# Past the range of the training, one way at a time.
BEYOND = {
    "16 antennas": Site(radio(16, 10), 20, 4),
    "2 pilots": Site(radio(4, 2), 12, 16),
    "40 pilots": Site(radio(2, 40), 60, 9),
    "Ideal pilots": Site(radio(4, 10, pilots="ideal"), 20, 16),
    "Half of the places taken": Site(radio(4, 10), 20, 4),
    "Every place taken": Site(radio(4, 10), 40, 4),
    "Noise -54 dBm": Site(radio(4, 10, noise_dbm=-54), 20, 16),
    "Noise -134 dBm": Site(radio(4, 10, noise_dbm=-134), 20, 16),
    "Rician": Site(radio(4, 10, fading="rician"), 20, 16),
    "per_draw precoder": Site(radio(4, 10, precoder="per_draw"), 20, 16),
    **{
        name: Site(radio(4, 10, combiner=name), 20, 16)
        for name in ("masked_mmse", "partial_mmse", "partial_rzf", "mr")
    },
    "Distributed, no LSFD": Site(radio(4, 10, **_DISTRIBUTED, lsfd="none"), 20, 16),
}
TABLES = {"systems": SITES, "beyond": BEYOND}


def warns(folder: Path, site: Site) -> bool:
    """Whether `edge` warns that it may be poor on the site's first network."""
    network = (
        cf.random_network(jax.random.key(0), *site[:3])
        if site.place is None
        else site.place(folder, 0)
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        cf.check_policy("edge", site.system, network)
    return any("may be poor" in str(each.message) for each in caught or ())


def worst_se(folder: Path, site: Site, policy: Any, networks: int) -> Arrays:
    """The worst UE's SE in each of the site's networks, on each link."""
    if site.place is None:
        given: Any = {"num_ues": site.num_ues, "num_aps": site.num_aps, "networks": networks}
    else:
        given = {"networks": [site.place(folder, number) for number in range(networks)]}
    given |= {"reference": None, "score_draws": _SCORE_DRAWS}
    (measures,) = cf.compare(jax.random.key(0), site.system, {"policy": policy}, **given).measures
    return {link: measures[f"worst_{link}_se"] for link in _LINKS}


def row_of(folder: Path, name: str, site: Site, networks: int) -> dict[str, Any]:
    """`joint`'s scores, and the share of them that `edge` gets, trained and untrained."""
    joint, edge = (cf.load_policy(each, site.system) for each in ("joint", "edge"))
    row = {"system": name, "N": site.system.antennas, "tau_p": site.system.pilot_symbols}
    row |= {"K": site.num_ues, "L": site.num_aps}
    policies = {"joint": joint, "edge": edge, "untrained": wrappers.untrained(edge)}
    for label, policy in policies.items():
        measure = partial(worst_se, folder, site, policy, networks)
        found = remembered(folder, f"{label} {name}".lower(), (site[:3], networks, policy), measure)
        scores = np.array([found[link].mean() for link in _LINKS])
        row[label] = (scores / row.get("joint", 1)).tolist()
    return row | {"warns": "yes" if warns(folder, site) else "no"}


def report(folder: Path, table: str, networks: int) -> None:
    """Print one of `TABLES`, and write it to `folder`."""
    rows = []
    for name, site in TABLES[table].items():
        try:
            with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
                rows.append(row_of(folder, name, site, networks))
        except munich.NoTracerError as error:
            print(f"{name} is left out: {error}")
    cells = [
        ["{:.3f} / {:.3f}".format(*x) if isinstance(x, list) else str(x) for x in row.values()]
        for row in rows
    ]
    print(f"\nUplink / downlink on {networks} networks each")
    headings = "System", "N", "tau_p", "K", "L", "joint (b/s/Hz)", "edge / joint", "Untrained"
    print_table([*headings, "Warns"], cells, 1)
    save(folder, table, {"networks": networks, "rows": rows})
