"""Our mean and 10th-percentile SE at L=100 and N=4, beside outside values.

Those are from 30 other setups, by a NumPy version that matched the textbook's code within 0.2%.
Their standard errors are 0.08 at most.
"""

from typing import Any

import numpy as np

from benchmarks.book.example import CENTRALISED, DISTRIBUTED, Example

_NO_LSFD = {name: scheme | {"lsfd": "none"} for name, scheme in DISTRIBUTED.items()}
_OUTSIDE = (
    ("uplink", "centralised", CENTRALISED, {"MMSE": (7.61, 4.88), "P-MMSE": (7.58, 4.82)}),
    (
        "uplink",
        "LSFD",
        DISTRIBUTED,
        {"L-MMSE": (5.5, 3.09), "LP-MMSE": (5.44, 3.01), "MR": (2.46, 1.69)},
    ),
    (
        "uplink",
        "no LSFD",
        _NO_LSFD,
        {"L-MMSE": (3.61, 2.73), "LP-MMSE": (3.36, 2.52), "MR": (1.34, 0.39)},
    ),
    (
        "downlink",
        "distributed",
        DISTRIBUTED,
        {"L-MMSE": (4.95, 2.44), "LP-MMSE": (4.92, 2.35), "MR": (2.0, 1.46)},
    ),
)


def rows(example: Example) -> list[dict[str, Any]]:
    """A row for each scheme. The standard error is that of the mean over setups."""
    found = []
    for link, kind, schemes, outside in _OUTSIDE:
        for name, (mean, tenth) in outside.items():
            se = example.se(example.system(link, **schemes[name])).astype(float)
            error = se.mean(1).std(ddof=1) / len(se) ** 0.5
            row = {"Scheme": f"{link}, {kind}, {name}", "Mean": se.mean(), "Standard error": error}
            found.append(
                row | {"Outside": mean, "10th": np.quantile(se, 0.1), "Outside 10th": tenth}
            )
    return found
