"""The running example: APs and UEs at random on a square kilometre that wraps around."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import cf_jax as cf
from benchmarks.memo import remembered

CENTRALISED: dict[str, dict[str, Any]] = {
    "MMSE": {"combiner": "cluster_mmse"},
    "P-MMSE": {"combiner": "partial_mmse"},
    "P-RZF": {"combiner": "partial_rzf"},
    "MR": {"combiner": "mr"},
}
DISTRIBUTED: dict[str, dict[str, Any]] = {
    "L-MMSE": {"operation": "distributed", "combiner": "local_mmse"},
    "LP-MMSE": {
        "operation": "distributed",
        "combiner": "local_partial_mmse",
        "lsfd": "near_optimal",
    },
    "MR": {"operation": "distributed", "combiner": "mr", "lsfd": "near_optimal"},
}
# The scheme of each operation that scales to large networks.
SCALABLE = {"P-MMSE": CENTRALISED["P-MMSE"], "LP-MMSE": DISTRIBUTED["LP-MMSE"]}


@dataclass(frozen=True)
class Example:
    """The example's sizes, and how many setups and channel draws to take of it.

    `sizes` holds (L, N), with the one that most figures use last. Sweeps take `few_setups`.
    """

    folder: Path
    sizes: tuple[tuple[int, int], ...] = ((400, 1), (100, 4))
    area_m: float = 1000
    num_ues: int = 40
    setups: int = 30
    few_setups: int = 8
    draws: int = 128
    solver_draws: int = 256
    spreads_deg: tuple[int, ...] = (5, 10, 20, 30)
    pilot_lengths: tuple[int, ...] = (5, 10, 20, 40)
    loads: tuple[int, ...] = (20, 40, 70, 100)

    def system(self, link: str, **fields: Any) -> cf.System:
        """The radio, with all of a block's data on `link`."""
        usual: dict[str, Any] = {"antennas": self.sizes[-1][1], "area_m": self.area_m}
        usual["downlink_symbols" if link == "uplink" else "uplink_symbols"] = 0
        return cf.System.published("textbook", **usual | fields)

    def setup(
        self, system: cf.System, number: int, num_ues: int, num_aps: int, clusters: str
    ) -> tuple[cf.Network, cf.Allocation]:
        """One network, with greedy pilots, `textbook-dcc` or `all-aps`, and full power."""
        # No scheme changes these, so they compile once for all schemes.
        plain = self.system("uplink", pilot_symbols=system.pilot_symbols)
        network = cf.random_network(jax.random.key(number), plain, num_ues, num_aps)
        pilot = cf.pilots.greedy(plain, network)
        if clusters == "all-aps":
            serves = cf.clusters.all_aps(plain, network)
        else:
            serves = cf.clusters.strongest_on_each_pilot(plain, network, pilot)
        full_mw: Any = np.full(num_ues, system.uplink_max_mw)
        return network, cf.Allocation(serves, pilot, full_mw, full_mw)

    def se(
        self,
        system: cf.System,
        num_ues: int | None = None,
        num_aps: int | None = None,
        clusters: str = "textbook-dcc",
        few: bool = False,
        **power: Any,
    ) -> np.ndarray:
        """`[setup, ue]` SE on the link that has data. `power` holds keywords of `assign_power`;
        without them the uplink sends at full power, and the downlink by the scalable rule."""
        link = "uplink" if system.uplink_symbols else "downlink"
        size = num_ues or self.num_ues, num_aps or self.sizes[-1][0]
        setups = self.few_setups if few else self.setups
        power = power or ({} if link == "uplink" else {"power": "scalable"})
        draws = self.solver_draws if power.get("power") == "solver" else self.draws

        def one(number: int) -> np.ndarray:
            network, chosen = self.setup(system, number, *size, clusters)
            decide, score = jax.random.split(jax.random.fold_in(jax.random.key(number), 99))
            if power:
                chosen = cf.assign_power(decide, system, network, chosen, draws=draws, **power)
            return getattr(cf.evaluate(score, system, network, chosen, self.draws), f"{link}_se")

        settings = repr((system, size, clusters, power, draws, self.draws))
        each = [
            remembered(self.folder, f"{link} {n}", settings, lambda n=n: {"se": one(n)})["se"]
            for n in range(setups)
        ]
        return np.stack(each)


def panels(*titles: str) -> tuple[Figure, list[Any]]:
    """A figure with axes for each title."""
    figure = Figure(figsize=(5.2 * len(titles), 4), layout="constrained")
    axes = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
    return figure, axes
