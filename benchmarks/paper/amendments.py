"""The smallest change to the published recipe that makes it work above 10 UEs."""

from typing import Any

import numpy as np

from benchmarks.memo import REFERENCE, Entry
from benchmarks.paper import report
from benchmarks.paper.report import Report, Row
from benchmarks.paper.study import SEEDS, SYSTEMS, Study, baselines, policy

_SOLVED = "cosformer + solver"
# The K that each run trains on, and its amendments.
LADDER = (
    (10, ()),
    (10, ("threshold=0",)),
    (10, ("lambda=1",)),
    (10, ("mask-gradient",)),
    (20, ("mask-gradient",)),
    (20, ("mask-gradient", "mean-attention")),
    (20, ("mask-gradient", "mean-attention", "lambda=1")),
    (20, ("mask-labels",)),
    (20, ("mask-labels", "mean-attention")),
)
_LABELS = {
    "solved_uplink": "Solved, uplink",
    "solved_downlink": "Solved, downlink",
    "predicted_uplink": "Predicted, uplink",
    "predicted_downlink": "Predicted, downlink",
}


def _rows(study: Study, trained_at: int, changes: tuple[str, ...]) -> list[Row]:
    """Each measure's mean over seeds, and its least and greatest."""
    system, name = SYSTEMS["published"], f"K={trained_at} {' '.join(changes)}".strip()
    settings: dict[str, Any] = {"num_ues": (trained_at,), "amendments": changes}
    reading = name.replace(" ", "-") if changes else ""
    runs = [study.short_model("cosformer", x, reading, **settings) for x in SEEDS]
    entries = [Entry("cosformer", policy(x.source, system), ("own", "solver")) for x in runs]
    rows = []
    for num_ues in study.budget.few_ues:
        reference = study.scores(system, num_ues, baselines(system)[0], few=True)[REFERENCE]
        tables = [study.scores(system, num_ues, entry, few=True) for entry in entries]
        found = {"unserved_ues": [table[_SOLVED]["unserved_ues"].mean() for table in tables]}
        for measure in _LABELS:
            powers, link = measure.split("_")
            label, worst = _SOLVED if powers == "solved" else "cosformer", f"worst_{link}_se"
            found[measure] = [x[label][worst].mean() / reference[worst].mean() for x in tables]
        row: Row = {"policy": name, "num_ues": num_ues}
        for measure, values in found.items():
            row |= report.over_seeds(measure, np.array(values))
        rows.append(row)
    return rows


def ladder(study: Study) -> Report:
    """The worst SE of each amended model, over that of Optimal CF."""
    steps = LADDER if study.budget.every_reading else (LADDER[0], LADDER[-1])
    rows = [row for step in steps for row in _rows(study, *step)]
    size = study.short_model("cosformer").size
    figure, (strip,) = report.panels([f"Amended recipes, System.paper() ({size})"], len(_LABELS))
    figure.set_figheight(5)
    names = {row["policy"]: row["policy"] for row in rows}
    for ax, (measure, label) in zip(strip, _LABELS.items(), strict=True):
        report.against_ues(ax, rows, measure, names)
        ax.set_ylabel(f"{label}: worst SE / Optimal CF's")
    note = f"Each run trains at the K in its name. Bands span {len(SEEDS)} seeds"
    return Report(rows, report.finish(figure, note, strip[0]))
