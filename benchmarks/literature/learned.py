"""The shipped models, under the system models that their training never saw."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax.tree_util import Partial

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.literature.studies import full_power
from benchmarks.measure import save
from benchmarks.memo import REFERENCE, Case, Entry, scores

_LINKS = ("uplink", "downlink")
_NETWORKS, _APS = 12, 16
_DISTRIBUTED = {"operation": "distributed"}
EFFECTS: dict[str, dict[str, Any]] = {
    "None": {},
    "Hardware quality 0.95": {"ue_quality": 0.95, "ap_quality": 0.95},
    "Ageing, doppler 0.001": {"doppler": 0.001},
    "Random LoS phase, LMMSE": {"fading": "rician", "los_phase": "random", "estimator": "lmmse"},
    "Non-coherent downlink": _DISTRIBUTED | {"transmission": "non_coherent"},
    "2-bit ADCs": {"adc_bits": 2},
    "LS estimates": {"estimator": "ls"},
    "Team MMSE": _DISTRIBUTED | {"combiner": "team_mmse"},
}


def _warns(name: str, case: Case) -> bool:
    network = cf.random_network(jax.random.key(0), case.system, case.num_ues, case.num_aps)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cf.check_policy(name, case.system, network)
    return any("may be poor" in str(each.message) for each in caught or ())


def _strongest(count: int, system: cf.System, _: Any, network: cf.Network) -> cf.Allocation:
    """`all-aps` or `dcc` before their powers, so that one compiled solver serves both."""
    serves = cf.clusters.strongest_aps(system, network, count)
    return full_power(system, serves, cf.pilots.greedy(system, network))


_RULES = {REFERENCE: partial(_strongest, _APS), "dcc": partial(_strongest, 8)}


def row_of(folder: Path, case: Case, networks: int) -> dict[str, Any]:
    """The reference's uplink and downlink scores, and each other policy's relative to them."""
    local = case.system.operation == "distributed"
    names = "edge", "edge-local" if local else "cosformer"
    with warnings.catch_warnings(action="ignore", category=cf.RangeWarning):
        edge, *others = (cf.load_policy(name, case.system, draws=case.draws) for name in names)
    entries = [
        *(Entry(name, Partial(rule, case.system), ("solver",)) for name, rule in _RULES.items()),
        Entry("edge", edge),
        Entry("edge, untrained", wrappers.untrained(edge)),
        *map(Entry, names[1:], others),
    ]
    found = {
        label: [float(measures[f"worst_{link}_se"].mean()) for link in _LINKS]
        for entry in entries
        for label, measures in scores(folder, case, entry, networks).items()
    }
    reference = found.pop(f"{REFERENCE} + solver")
    relative = {x: [a / b for a, b in zip(found[x], reference, strict=True)] for x in found}
    silent = [name for name in names if not _warns(name, case)]
    return {f"{REFERENCE} (b/s/Hz)": reference, **relative, "no warning from": ", ".join(silent)}


def report(folder: Path, networks: int | None, quick: bool) -> None:
    """Print the table, and write it to `folder`."""
    networks = networks or _NETWORKS
    sizes = (8, _APS, 32, 32) if quick else (20, _APS, 256, 256)
    rows = [
        {"effect": effect} | row_of(folder, Case(cf.System(**fields), *sizes), networks)
        for effect, fields in EFFECTS.items()
    ]
    headings = list(dict.fromkeys(key for row in rows for key in row))
    cells = [
        ["{:.2f} / {:.2f}".format(*x) if isinstance(x, list) else x or "-" for x in values]
        for values in ([row.get(key) for key in headings] for row in rows)
    ]
    print(f"\nThe worst UE's SE on {networks} networks, uplink / downlink, over {REFERENCE}'s")
    cf.console.print_table(headings, cells, 1)
    save(folder, "learned", {"networks": networks, "rows": rows})
