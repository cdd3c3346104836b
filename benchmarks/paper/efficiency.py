"""SE against K: the four schemes, errors in the positions, and other readings of the text."""

from functools import partial
from typing import Any, NamedTuple

import cf_jax as cf
from benchmarks import wrappers
from benchmarks.memo import REFERENCE, Entry, Table
from benchmarks.paper import report
from benchmarks.paper.report import PAPERS_NAMES, SE_LABELS, Report, Row, where
from benchmarks.paper.study import SYSTEMS, TITLES, Model, Study, baselines, model_entry

_ERRORS_M = {"cosformer": 0, "3 m": 3, "5 m": 5}


def _rows(table: Table, reference: str, **about: Any) -> list[Row]:
    return [
        about | {"policy": label} | cf.Comparison.summary(values, table[reference])
        for label, values in table.items()
    ]


def scheme_rows(study: Study) -> list[Row]:
    """The paper's four schemes and equal power, under both recipes."""
    rows = []
    for recipe, system in SYSTEMS.items():
        model = model_entry(study.main_model(recipe), system)
        entries = [*baselines(system), model]
        if recipe == "default":
            entries.append(Entry("cosformer, untrained", wrappers.untrained(model.policy)))
        for num_ues in study.budget.num_ues:
            table = {}
            for entry in entries:
                table |= study.scores(system, num_ues, entry)
            rows += _rows(table, REFERENCE, recipe=recipe, num_ues=num_ues)
    return rows


def titles(study: Study) -> list[str]:
    """Each recipe's physics, and the size of its run."""
    return [f"{TITLES[recipe]} ({study.main_model(recipe).size})" for recipe in SYSTEMS]


def _both_recipes(study: Study, rows: list[Row], names: dict[str, str], **look: Any) -> Report:
    figure, strips = report.panels(titles(study), len(SE_LABELS))
    for recipe, strip in zip(SYSTEMS, strips, strict=True):
        for ax, measure in zip(strip, SE_LABELS, strict=True):
            report.against_ues(ax, where(rows, recipe=recipe), measure, names, **look)
    note = f"{study.budget.networks} unseen networks at each K, with 95% confidence bands"
    return Report(rows, report.finish(figure, note, strips[0][0]))


def against_ues(study: Study) -> Report:
    """Mean and worst SE of each scheme."""
    return _both_recipes(study, scheme_rows(study), PAPERS_NAMES)


def position_errors(study: Study) -> Report:
    """The model with wrong UE positions. Relative scores are against exact ones."""
    rows = []
    views = {name: wrappers.position_error(m) for name, m in _ERRORS_M.items() if m > 0}
    for recipe, system in SYSTEMS.items():
        exact = model_entry(study.main_model(recipe), system)
        for num_ues in study.budget.num_ues:
            table = {"cosformer": study.scores(system, num_ues, exact)["cosformer"]}
            for name, view in views.items():
                entry = Entry(name, wrappers.seeing(view, exact.policy))
                table |= study.scores(system, num_ues, entry)
            rows += _rows(table, "cosformer", recipe=recipe, num_ues=num_ues)
    rows = [{"error_m": _ERRORS_M[row["policy"]]} | row for row in rows]
    changes = {
        "3 m": {"linestyle": "--", "marker": "x"},
        "5 m": {"linestyle": ":", "marker": "o", "markersize": 10},
    }
    names = {"cosformer": "Exact positions", "3 m": "3 m error", "5 m": "5 m error"}
    return _both_recipes(
        study, rows, names, look=lambda name: report.look("cosformer") | changes.get(name, {})
    )


class _Reading(NamedTuple):
    model: Model
    system: cf.System
    baseline_system: cf.System


def _readings(study: Study) -> dict[str, _Reading]:
    paper, textbook = SYSTEMS["published"], SYSTEMS["default"]
    scattered, contaminated = cf.System.paper(ap_layout="random"), cf.System.paper(pilots="shared")
    published, default = study.main_model("published"), study.main_model("default")
    short = partial(study.short_model, "cosformer")
    as_written = {"As written": _Reading(published, paper, paper)}
    other_recipe = {"Default recipe, paper's physics": _Reading(default, paper, paper)}
    if not study.budget.every_reading:
        return as_written | other_recipe
    return as_written | {
        "Only the baselines share pilots": _Reading(published, paper, contaminated),
        "One-output downlink head": _Reading(
            short(reading="one-output", downlink_head="per-ue"), paper, paper
        ),
        "Downlink powers scaled by their range": _Reading(
            short(reading="min-max", downlink_head="per-ap-min-max"), paper, paper
        ),
        "APs placed at random": _Reading(
            short(reading="random-aps", system=scattered), scattered, scattered
        ),
        "Textbook's physics": _Reading(
            short(reading="textbook", system=textbook), textbook, textbook
        ),
        **other_recipe,
        "Default recipe, textbook's physics, only the baselines share pilots": _Reading(
            default, cf.System(pilots="ideal"), textbook
        ),
    }


def readings(study: Study) -> Report:
    """The four schemes under each fair reading of what the text leaves open."""
    rows, all_readings = [], _readings(study)
    for name, (model, system, baseline_system) in all_readings.items():
        for num_ues in study.budget.few_ues:
            table = study.scores(system, num_ues, model_entry(model, system), few=True)
            for entry in baselines(baseline_system):
                table |= study.scores(baseline_system, num_ues, entry, few=True)
            rows += _rows(table, REFERENCE, reading=name, num_ues=num_ues)
    headings = [f"{name}\n({reading.model.size})" for name, reading in all_readings.items()]
    figure, strips = report.panels(headings, 2, across=2)
    for name, strip in zip(all_readings, strips, strict=True):
        for ax, measure in zip(strip, SE_LABELS, strict=False):
            report.against_ues(ax, where(rows, reading=name), measure, PAPERS_NAMES)
    note = f"{study.budget.few_networks} unseen networks at each K, with 95% confidence bands"
    return Report(rows, report.finish(figure, note, strips[0][0]))
