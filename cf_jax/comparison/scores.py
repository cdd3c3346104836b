"""What a comparison measured, and its means with their confidence intervals."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.phy.allocation import Allocation, Result

LINKS = ("uplink", "downlink")
Measures = Mapping[str, Float[np.ndarray, " network"]]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. Each list has one entry for each policy, power rule and size.

    Attributes:
        rows: Means over the networks, as plain dicts. `NAME_ci` is half the width of `NAME`'s 95%
            confidence interval, and `None` for a single network.
        objective: What `uplink_score` and `downlink_score` are the value of.
        weights: The UEs' weights in it, if any.
        reference: The label that `relative_uplink` and `relative_downlink` divide by, if any.
        measures: Each network's own values, of which a row holds the means.
        results: Each network's `Result`, stacked.
        networks: The stacked networks, if `compare` was told to keep them.
        allocations: Likewise, what was decided for them.
    """

    rows: list[dict[str, Any]]
    objective: str
    weights: np.ndarray | None
    reference: str | None
    measures: list[Measures] = field(repr=False)
    results: list[Result] = field(repr=False)
    networks: list[Network] | None = field(default=None, repr=False)
    allocations: list[Allocation] | None = field(default=None, repr=False)

    def se(self, link: str = "uplink", num_ues: int | None = None) -> dict[str, np.ndarray]:
        """Each label's `[network, ue]` SE. `num_ues` picks one of several sizes."""
        return self._by_label(link, num_ues, lambda row: 1)

    def mbps(self, link: str = "uplink", num_ues: int | None = None) -> dict[str, np.ndarray]:
        """`se`, as rates in Mb/s."""
        return self._by_label(link, num_ues, lambda row: row["bandwidth_hz"] / 1e6)

    def _by_label(
        self, link: str, num_ues: int | None, scale: Callable[[Mapping[str, Any]], float]
    ) -> dict[str, np.ndarray]:
        if link not in LINKS:
            raise InputError(f"link must be uplink or downlink; got {link!r}")
        counts = sorted({row["num_ues"] for row in self.rows})
        if num_ues not in counts and (num_ues is not None or len(counts) > 1):
            raise InputError(f"num_ues must be one of {counts}, as compared; got {num_ues}")
        found: dict[str, list[np.ndarray]] = {}
        for row, result in zip(self.rows, self.results, strict=True):
            if num_ues in (None, row["num_ues"]):
                found.setdefault(row["policy"], []).append(
                    scale(row) * getattr(result, f"{link}_se")
                )
        return {label: np.concatenate(parts) for label, parts in found.items()}

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows)

    @staticmethod
    def summary(measures: Measures, reference: Measures | None = None) -> dict[str, Any]:
        """A row's numbers, from its `measures` and those of a reference on the same networks.

        A relative score is 0 on a link with no data, and `None` if only the reference scores 0.
        """
        row: dict[str, Any] = {}
        for name, values in measures.items():
            row |= {name: float(np.mean(values, dtype=float)), f"{name}_ci": _interval(values)}
        if reference is not None:
            for link in LINKS:
                ratio, half = _ratio(measures[f"{link}_score"], reference[f"{link}_score"])
                row |= {f"relative_{link}": ratio, f"relative_{link}_ci": half}
        return row


def _interval(values: np.ndarray) -> float | None:
    """Half the width of the mean's 95% confidence interval, by Student's t."""
    if (count := len(values)) < 2:
        return None
    from scipy import special

    spread = np.std(values, ddof=1, dtype=float)
    return float(special.stdtrit(count - 1, 0.975) * spread / math.sqrt(count))


def _ratio(ours: np.ndarray, theirs: np.ndarray) -> tuple[float | None, float | None]:
    """A ratio of paired means, with its interval by the delta method."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if not (scale := theirs.mean()) > 0:
        return (None, None) if ours.any() else (0.0, _interval(ours))
    ratio = float(ours.mean() / scale)
    return ratio, _interval((ours - ratio * theirs) / scale)
