"""A plan as one HTML page that needs no other file and runs no script."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cf_jax import __version__, plots
from cf_jax.channel.network import positions
from cf_jax.files.plans import summary
from cf_jax.files.records import Setup
from cf_jax.parts import system_record
from cf_jax.planning.coverage import Coverage
from cf_jax.planning.demands import Plan
from cf_jax.system import System, part_name

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Network plan</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 60rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { max-width: 100%; height: auto }
div { display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.7rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
.text { text-align: left; unicode-bidi: isolate }
.unmet { background: #fde9c8 }
.findings { font-size: 1.15rem }
</style>
<h1>Network plan</h1>"""


def report(
    system: System, setup: Setup, plan: Plan, coverage: Coverage | None, settings: Mapping[str, Any]
) -> str:
    """The page. `settings` may hold lists of `assumptions` and `notes`, and a `power_model`."""
    return "\n".join(_parts(system, setup, plan, coverage, settings)) + "\n</html>\n"


def _parts(
    system: System, setup: Setup, plan: Plan, coverage: Coverage | None, settings: Mapping[str, Any]
) -> Iterator[str]:
    many, network, names = plan.met.ndim > 1, setup.network, {"ue": setup.ue, "ap": setup.ap}
    yield _HEAD
    yield f'<p class="findings">{escape(" ".join(summary.findings(plan)))}</p>'
    yield _list(settings.get("notes", ()))
    yield "<h2>Map</h2>" + "<p>The first of the setups.</p>" * many
    if network.ap_xy_m is None:
        first = jax.tree.map(lambda x: x[0], plan.allocation) if many else plan.allocation
        yield _picture(
            "The gains", (8.5, 6), lambda ax: plots.cluster_map(network, first, **names, ax=ax)
        )
    else:
        width, height = np.ptp(np.concatenate(positions(network, "a map")), axis=0) + 1
        shape = np.clip(height / width, 0.35, 0.9)
        yield _picture(
            "The chosen APs and the UEs",
            (9, 1.3 + 8 * shape),
            lambda ax: plots.plan_map(network, plan, **names, ax=ax),
        )
    yield f"<h2>Chosen APs</h2><div>{_table(summary.ap_rows(setup, plan))}</div>"
    yield "<h2>Demands and rates</h2><p>In Mb/s. Each UE gets the least power that meets"
    yield (
        "its demands with a margin. Rates are means over the setups that meet them.</p>"
        if many
        else "its demands with a margin.</p>"
    )
    yield f"<div>{_table(summary.ue_rows(setup, plan), ~np.atleast_2d(plan.met).all(0))}</div>"
    if plan.curve is not None:
        yield "<h2>With fewer APs</h2><div>"
        yield _picture(
            "Demands met against APs", (5.5, 3.4), lambda ax: plots.plan_curve(plan, ax=ax)
        )
        yield _table(summary.curve_rows(plan)) + "</div>"
    if coverage is not None and coverage.xy_m is not None:
        yield from _coverage(system, setup, plan, coverage)
    yield "<h2>Assumptions</h2>"
    yield _list([*settings.get("assumptions", ()), *_assumptions(system)])
    fields = {
        "The radio": system_record(system),
        "What an AP consumes": settings.get("power_model"),
    }
    for title, values in fields.items():
        if values:
            rows = [[name, str(value)] for name, value in values.items()]
            table = _table((["Field", "Value"], rows, 2))
            yield f"<details><summary>{title}</summary>{table}</details>"
    yield f"<p>Made by cf-jax {__version__}.</p>"


def _coverage(system: System, setup: Setup, plan: Plan, coverage: Coverage) -> Iterator[str]:
    yield (
        "<h2>Coverage</h2><p>The rate that one more UE would get, if the present UEs kept their "
        "powers. Those have little to spare, so they would have to rise, and the new UE would get "
        "less. The maps are approximate: at sampled points they are "
        f"{coverage.uplink_error_mbps:.2g} Mb/s (uplink) and {coverage.downlink_error_mbps:.2g} "
        "Mb/s (downlink) from the simulation, as a root mean square.</p><div>"
    )
    width, height = np.ptp(np.asarray(coverage.xy_m), axis=0) + 1e-3
    size = (9, 1.7 + 7 * height / width) if width > 1.8 * height else (4.8, 4.8)
    for link in "uplink", "downlink":

        def draw(ax: Axes, link: str = link) -> None:
            plots.plan_map(setup.network, plan, ax=plots.coverage_map(coverage, link, ax=ax))

        if getattr(system, f"{link}_symbols"):
            yield _picture(f"Coverage of the {link}", size, draw)
    yield "</div>"


def _assumptions(system: System) -> list[str]:
    return [
        f"The band is {system.bandwidth_hz / 1e6:g} MHz wide, with {system.noise_dbm:.4g} dBm of "
        f"noise. The uplink has {system.uplink_prelog:.0%} of the time and the downlink "
        f"{system.downlink_prelog:.0%}.",
        f"Operation is {system.operation}, with the combiner {part_name(system.combiner)}, "
        f"{system.pilot_symbols} pilots and {part_name(system.fading)} fading.",
        f"Unless the tables say otherwise, an AP has {system.antennas} antennas and "
        f"{system.ap_max_mw:g} mW, and a UE {system.uplink_max_mw:g} mW.",
        "All UEs are active at once. Rates are information-theoretic: they leave out the losses of "
        "real codes and protocols, and interference from other networks.",
        "The APs come from a local search, so a cheaper set may exist.",
    ]


def _list(items: Iterable[Any]) -> str:
    listed = "".join(f"<li>{escape(str(item))}</li>" for item in items)
    return f"<ul>{listed}</ul>" if listed else ""


def _table(table: summary.Rows, marked: Any = None) -> str:
    headings, rows, text_columns = table

    def line(tag: str, cells: list[str], mark: bool) -> str:
        kinds = [' class="text"' * (index < text_columns) for index in range(len(cells))]
        inner = (f"<{tag}{x}>{escape(y)}</{tag}>" for x, y in zip(kinds, cells, strict=True))
        return ('<tr class="unmet">' if mark else "<tr>") + "".join(inner) + "</tr>\n"

    body = (line("td", row, marked is not None and marked[i]) for i, row in enumerate(rows))
    return f"<table>\n<thead>{line('th', headings, False)}</thead>\n{''.join(body)}</table>"


def _picture(about: str, inches: tuple[float, float], draw: Callable[[Axes], object]) -> str:
    # A bare Figure needs no display and leaves pyplot alone.
    figure = Figure(figsize=inches, layout="constrained")
    draw(figure.subplots())
    figure.savefig(file := io.BytesIO(), format="png", dpi=160, metadata={"Software": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{about}" width="{96 * inches[0]:.0f}" src="data:image/png;base64,{data}">'
