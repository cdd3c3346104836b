"""Feature maps and architectures side by side, on equal budgets and three seeds."""

import numpy as np

from benchmarks.memo import Entry
from benchmarks.paper import report
from benchmarks.paper.report import SE_LABELS, Report, Row
from benchmarks.paper.study import SEEDS, SYSTEMS, TITLES, Study, policy

_FEATURE_MAPS = {
    "cosformer": "ELU",
    "cosformer-relu": "ReLU",
    "cosformer-leaky-relu": "Leaky ReLU",
    "cosformer-gelu": "GELU",
    "cosformer-tanh": "tanh",
}
ARCHITECTURES = {
    "cosformer": "ELU-CosFormer",
    "cosformer-relu": "CosFormer",
    "transformer": "Transformer",
    "longformer": "Longformer",
    "performer": "Performer",
}


def _rows(study: Study, name: str) -> list[Row]:
    """Each measure's mean over seeds, and its least and greatest."""
    system, rows = SYSTEMS["published"], []
    entries = [Entry(name, policy(study.short_model(name, seed).source, system)) for seed in SEEDS]
    for num_ues in study.budget.few_ues:
        by_seed = [study.scores(system, num_ues, x, few=True)[name] for x in entries]
        row: Row = {"policy": name, "num_ues": num_ues}
        for measure in by_seed[0]:
            values = np.array([measures[measure].mean() for measures in by_seed])
            row |= report.over_seeds(measure, values)
        rows.append(row)
    return rows


def _compared(study: Study, names: dict[str, str], remark: str = "") -> Report:
    rows = [row for name in names for row in _rows(study, name)]
    title = f"{TITLES['published']} ({study.short_model('cosformer').size})"
    figure, (strip,) = report.panels([title], len(SE_LABELS))
    for ax, measure in zip(strip, SE_LABELS, strict=True):
        report.against_ues(ax, rows, measure, names)
    note = (
        f"Predicted powers on {study.budget.few_networks} unseen networks at each K. Lines are "
        f"means over {len(SEEDS)} seeds, and bands span them. {remark}"
    )
    return Report(rows, report.finish(figure, note.strip(), strip[0]))


def feature_maps(study: Study) -> Report:
    """The CosFormer with each feature map."""
    return _compared(study, _FEATURE_MAPS)


def architectures(study: Study) -> Report:
    """The encoder with each kind of attention."""
    remark = "\nAll have one width; the paper's Transformer and Longformer were larger."
    return _compared(study, ARCHITECTURES, remark)
