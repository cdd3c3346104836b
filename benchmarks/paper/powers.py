"""Predicted against solved powers: as distributions, and for each UE."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from benchmarks.memo import Arrays, Case, Entry, compared, remembered
from benchmarks.paper import report
from benchmarks.paper.efficiency import titles
from benchmarks.paper.report import Report, Row
from benchmarks.paper.study import SYSTEMS, Study, case, model_entry

_LINKS = ("uplink", "downlink")
_POWER_NAMES = {"Predicted": "cosformer", "Solved": "cosformer + solver"}
_ERROR_LOOKS = {
    "Predicted, for each UE": report.look("cosformer"),
    "Solver's, dealt to the wrong UEs": {"color": "#777777", "linestyle": "--", "marker": "x"},
}


def _measured(sized: Case, entry: Entry, networks: int) -> Arrays:
    """`[network, link, ue]` powers as radiated, and each network's load before scaling."""
    found = compared(sized, entry._replace(power=("own", "solver")), networks, keep=True)
    assert found.allocations is not None
    (own, solved), result = found.allocations, found.results[0]
    served = np.asarray(own.serves.any(-1))
    scale = (own.downlink_mw * served).sum(1) / np.maximum(result.downlink_mw.sum(1), 1e-30)
    return {
        "predicted": np.stack([own.uplink_mw, result.downlink_mw], axis=1),
        "solved": np.stack([solved.uplink_mw, solved.downlink_mw], axis=1),
        "served": served,
        "load": np.asarray(scale * result.ap_power_mw.max(1) / sized.system.ap_max_mw),
    }


def of_served_ues(measured: Arrays, link: int) -> np.ndarray:
    """The served UEs' predicted and solved powers, and the solved ones moved on by one UE, which
    have the solver's distribution exactly."""
    columns = []
    for predicted, solved, served in zip(
        measured["predicted"][:, link], measured["solved"][:, link], measured["served"], strict=True
    ):
        columns.append([predicted[served], solved[served], np.roll(solved[served], 1)])
    return np.concatenate(columns, axis=1)


def _errors_db(powers_mw: np.ndarray) -> np.ndarray:
    levels_db = 10 * np.log10(np.maximum(powers_mw, 1e-12))
    return np.abs(levels_db[[0, 2]] - levels_db[1])


def statistics(powers_mw: np.ndarray, load: np.ndarray) -> Row:
    """How far the distributions are apart, and how far each UE's own powers."""
    own_db, dealt_db = _errors_db(powers_mw)
    return {
        "predicted_median_mw": float(np.median(powers_mw[0])),
        "solved_median_mw": float(np.median(powers_mw[1])),
        "largest_cdf_gap": float(stats.ks_2samp(*powers_mw[:2], method="asymp")[0]),  # pyright: ignore[reportArgumentType]
        "median_error_db": float(np.median(own_db)),
        "p90_error_db": float(np.quantile(own_db, 0.9)),
        "wrong_ue_median_error_db": float(np.median(dealt_db)),
        "busiest_ap_over_budget": float(load.mean()),
    }


def distributions(study: Study) -> Report:
    """Both CDFs of each link's powers, and the CDF of their difference for each UE."""
    figure, strips = report.panels(titles(study), 4)
    rows, networks = [], study.budget.few_networks
    for (recipe, system), strip in zip(SYSTEMS.items(), strips, strict=True):
        entry, by_ues = model_entry(study.main_model(recipe), system), {}
        for num_ues in study.budget.few_ues:
            settings = case(system, num_ues), entry, networks
            measure = partial(_measured, *settings)
            by_ues[num_ues] = remembered(study.folder, f"powers k{num_ues}", settings, measure)
        for index, link in enumerate(_LINKS):
            groups: dict[Any, Any] = {
                k: (of_served_ues(x, index), x["load"]) for k, x in by_ues.items()
            }
            groups["all"] = tuple(
                np.concatenate(x, axis=-1) for x in zip(*groups.values(), strict=True)
            )
            about = {"recipe": recipe, "link": link}
            rows += [about | {"num_ues": k} | statistics(*group) for k, group in groups.items()]
            powers_mw = groups["all"][0]
            for values, (name, policy) in zip(powers_mw, _POWER_NAMES.items(), strict=False):
                _cdf(
                    strip[index],
                    values,
                    f"{link.capitalize()} power (mW)",
                    name,
                    report.look(policy),
                )
            for values, (name, look) in zip(
                _errors_db(powers_mw), _ERROR_LOOKS.items(), strict=True
            ):
                _cdf(strip[2 + index], values, f"{link.capitalize()} error (dB)", name, look)
    counts = ", ".join(map(str, study.budget.few_ues))
    note = (
        f"The served UEs of {networks} unseen networks at each K of {counts}. Downlink as radiated"
    )
    return Report(rows, report.finish(figure, note))


def _cdf(ax: Axes, values: np.ndarray, label: str, name: str, look: dict[str, Any]) -> None:
    shares = np.linspace(0, 1, 201)
    ax.plot(np.quantile(values, shares), shares, label=name, markevery=20, **look)
    ax.set(xlabel=label, ylabel="Fraction of UEs")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="x-small", loc="best", handlelength=3)
