"""The model's clusters: how many links, where, and whether row order changes them."""

from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.memo import Case, Entry, compared
from benchmarks.paper import report
from benchmarks.paper.efficiency import scheme_rows, titles
from benchmarks.paper.report import PAPERS_NAMES, Report, where
from benchmarks.paper.study import SYSTEMS, Study, case, model_entry
from cf_jax import plots

_MAP_UES = 20


def _limits(rows: list[report.Row], measure: str) -> tuple[float, float]:
    """Room for every confidence band, and for a curve that lies on zero."""
    top = 1.1 * max(1, *(row[measure] + row[f"{measure}_ci"] for row in rows))
    return -0.03 * top, top


def links(study: Study) -> Report:
    """Links in all and for each UE, and the UEs that have none."""
    names = {name: PAPERS_NAMES[name] for name in ("all-aps", "dcc", "cosformer")}
    kept = "recipe", "num_ues", "policy", "links", "links_ci", "unserved_ues", "unserved_ues_ci"
    rows = [
        {key: row[key] for key in kept}
        | {f"aps_per_ue{end}": row[f"links{end}"] / row["num_ues"] for end in ("", "_ci")}
        for row in scheme_rows(study)
        if row["policy"] in names
    ]
    labels = {
        "links": "AP-UE links",
        "aps_per_ue": "APs for each UE",
        "unserved_ues": "UEs with no AP",
    }
    figure, strips = report.panels(titles(study), len(labels))
    for recipe, strip in zip(SYSTEMS, strips, strict=True):
        for ax, (measure, label) in zip(strip, labels.items(), strict=True):
            report.against_ues(ax, where(rows, recipe=recipe), measure, names)
            ax.set_ylabel(label)
            ax.set_ylim(*_limits(rows, measure))
    note = f"Means over {study.budget.networks} unseen networks at each K"
    return Report(rows, report.finish(figure, note, strips[0][0]))


def _decided(sized: Case, policy: wrappers.Policy, networks: int) -> Any:
    """The first test networks, and the policy's allocations for them."""
    found = compared(sized, Entry("cosformer", policy), networks, keep=True)
    assert found.networks is not None and found.allocations is not None
    return found.networks[0], found.allocations[0]


def on_the_map(study: Study) -> Report:
    """The first test network of 20 UEs, with the number of APs that serve each."""
    figure, strips = report.panels([x.replace(" (", "\n(") for x in titles(study)], 1, across=2)
    figure.set_size_inches(11, 6.2)
    rows = []
    for (recipe, system), (ax,) in zip(SYSTEMS.items(), strips, strict=True):
        policy = model_entry(study.main_model(recipe), system).policy
        decided = _decided(case(system, _MAP_UES), policy, study.budget.few_networks)
        network, chosen = jax.tree.map(lambda x: x[0], decided)
        plots.cluster_map(network, chosen, ue=[str(n) for n in chosen.serves.sum(1)], ax=ax)
        for ue, ((x_m, y_m), serves) in enumerate(
            zip(network.ue_xy_m.tolist(), chosen.serves, strict=True)
        ):
            aps = " ".join(map(str, np.flatnonzero(serves)))
            rows.append({"recipe": recipe, "ue": ue, "x_m": x_m, "y_m": y_m, "aps": aps})
    return Report(rows, report.finish(figure, "Beside each UE: the number of APs that serve it"))


def _new_order(num_ues: int) -> np.ndarray:
    # Not backwards, which would keep every distance between rows, and so the cosine weights.
    return np.roll(np.arange(num_ues), num_ues // 2)


def _reordered(_: jax.Array, network: cf.Network) -> cf.Network:
    assert network.ue_xy_m is not None
    order = _new_order(len(network.gain_db))
    return cf.Network(network.ap_xy_m, network.ue_xy_m[order], network.gain_db[order])


def row_order(study: Study) -> Report:
    """How much a model's allocation changes when the two halves of the list of UEs swap."""
    labels = {"links_changed": "AP-UE pairs changed (%)", "uplink_change_mw": "Uplink change (mW)"}
    figure, strips = report.panels(titles(study), len(labels))
    rows, networks = [], study.budget.few_networks
    for (recipe, system), strip in zip(SYSTEMS.items(), strips, strict=True):
        policy = model_entry(study.main_model(recipe), system).policy
        for num_ues in study.budget.few_ues:
            sized, order = case(system, num_ues), _new_order(num_ues)
            first = _decided(sized, policy, networks)[1]
            second = _decided(sized, wrappers.seeing(_reordered, policy), networks)[1]
            changed = np.mean(first.serves[:, order] != second.serves, axis=(1, 2))
            moved_mw = np.abs(first.uplink_mw[:, order] - second.uplink_mw).mean(1)
            changes = dict(zip(labels, (100 * changed, moved_mw), strict=True))
            about = {"recipe": recipe, "policy": "cosformer", "num_ues": num_ues}
            rows.append(about | cf.Comparison.summary(changes))
        for ax, (measure, label) in zip(strip, labels.items(), strict=True):
            report.against_ues(ax, where(rows, recipe=recipe), measure, {"cosformer": ""})
            ax.set(ylabel=label, ylim=_limits(rows, measure))
    note = f"Mean change when the two halves of the list of UEs swap, over {networks} networks"
    return Report(rows, report.finish(figure, note))
