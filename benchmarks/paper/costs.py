"""What the models cost. Times are measured afresh, so run these on a quiet machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from flax import nnx
from matplotlib.axes import Axes

import cf_jax as cf
from benchmarks.accuracy import numpy_policy
from benchmarks.measure import cost, machine, seconds, training_cost
from benchmarks.paper import report
from benchmarks.paper.report import PAPERS_NAMES, Report, Row
from benchmarks.paper.study import SYSTEMS, Study, policy
from benchmarks.paper.variants import ARCHITECTURES
from cf_jax import plots
from cf_jax.limits import SOLVER_DRAWS
from cf_jax.models import count_parameters, read_card

_COLUMNS = {
    "parameters": "Parameters",
    "memory_mb": "Weights (MB)",
    "flops": "FLOPs",
    "latency_ms": "Latency (ms)",
    "epoch_s": "Epoch (s)",
}
# The paper's table of Transformer variants, in the order of `_COLUMNS`.
_PAPERS = {
    "cosformer": (103_378, 0.39, 1_056_820, 3.42, 858.27),
    "cosformer-relu": (103_378, 0.39, 1_056_820, 3.40, 915.82),
    "transformer": (846_866, 3.23, 5_682_260, 4.42, 1447.69),
    "longformer": (7_102_738, 27.09, 635_398_900, 680.99, 1866.63),
    "performer": (103_378, 0.39, 1_041_460, 4.40, 1076.56),
}
_PAPERS_MS = {"cosformer": 9.2, "dcc": 31_600.0}
_ROUNDS = 4
# The paper's 8,000 networks at each of two values of K.
_EPOCH_NETWORKS = 16_000


def _parameters(downlink_head: str) -> int:
    """The CosFormer's. The heads, in which two such counts differ, are every architecture's."""

    def build() -> nnx.Module:
        return cf.models.CosFormer(16, downlink_head=downlink_head, rngs=nnx.Rngs(0))

    return count_parameters(nnx.eval_shape(build))


def _costs(study: Study, name: str) -> Callable[[], Row]:
    """A function that measures the model once more. The paper's epoch is for K=10 too."""
    system, key = SYSTEMS["published"], jax.random.key(0)
    source = study.short_model(name).source
    card, arguments = read_card(source), (key, cf.random_network(key, system, 10))
    decide = jax.jit(policy(source, system)).lower(*arguments).compile()
    analysis: Any = decide.cost_analysis()
    settings = {"recipe": card.recipe, "num_ues": [10], "batch_size": card.batch_size}
    settings["draws"] = card.draws
    steps, parameters = _EPOCH_NETWORKS / card.batch_size, count_parameters(source)
    sizes = {
        "parameters": parameters,
        "parameters_with_one_output_head": parameters
        - (_parameters(card.downlink_head) - _parameters("per-ue")),
        "memory_mb": 4 * parameters / 2**20,
        "flops": int(analysis["flops"]),
    }
    return lambda: {
        **sizes,
        "latency_ms": 1e3 * seconds(partial(decide, *arguments), 0.1),
        "epoch_s": steps * training_cost(name, system, **settings).run_s,
    }


def _rows(study: Study) -> list[Row]:
    """The models take turns, so that a busy moment of the machine cannot decide their order."""
    measures = {name: _costs(study, name) for name in ARCHITECTURES}
    rounds = [{name: measure() for name, measure in measures.items()} for _ in range(_ROUNDS)]
    return [
        {"model": name}
        | {column: min(x[name][column] for x in rounds) for column in rounds[0][name]}
        | {f"papers_{column}": value for column, value in zip(_COLUMNS, _PAPERS[name], strict=True)}
        for name in ARCHITECTURES
    ]


def _dots(
    ax: Axes, names: list[str], ours: list[Any], papers: list[Any], policies: list[Any]
) -> None:
    for place, (value, name) in enumerate(zip(ours, policies, strict=True)):
        ax.plot(value, place, "o", color=plots.style(name)["color"])
    ax.plot([], [], "o", color="#555555", label="Here")
    ax.plot(papers, range(len(papers)), "x", color="black", label="The paper")
    ax.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(range(len(names)), names)
    ax.grid(alpha=0.3)


def _on_this_machine() -> str:
    about = machine()
    here = f"{about['cpus']} cores ({about['device']})"
    return f"Times here are on {here}; the paper's are on its own machine"


def table(study: Study) -> Report:
    """Size, work and time of each architecture at K=10, beside the paper's."""
    rows = _rows(study)
    title = "K=10. Here all have one width; the paper's Transformer and Longformer were larger"
    figure, (strip,) = report.panels([title], len(_COLUMNS))
    for ax, (column, label) in zip(strip, _COLUMNS.items(), strict=True):
        ours, papers = ([row[side + column] for row in rows] for side in ("", "papers_"))
        _dots(ax, list(ARCHITECTURES.values()), ours, papers, list(ARCHITECTURES))
        ax.set_xlabel(label)
        ax.label_outer()
    return Report(rows, report.finish(figure, _on_this_machine(), strip[0]))


def run_time(study: Study) -> Report:
    """One decision at K=40, by each model and by DCC with the solver."""
    system, key = SYSTEMS["default"], jax.random.key(0)
    network = cf.random_network(key, system, 40)
    sources = {f"{x} recipe": study.main_model(x).source for x in SYSTEMS}
    timed = {
        ("cosformer", how): cost(policy(x, system), key, network).run_s
        for how, x in sources.items()
    }
    timed["dcc", "cf-jax"] = cost(policy("dcc", system, SOLVER_DRAWS), key, network).run_s
    timed["dcc", "NumPy"] = seconds(
        partial(numpy_policy, "dcc", system, jax.device_get(network), SOLVER_DRAWS, 0)
    )
    rows = [
        {"policy": name, "how": how, "ms": 1e3 * taken, "papers_ms": _PAPERS_MS[name]}
        | {
            "dcc_over_this": timed["dcc", "cf-jax"] / taken,
            "numpy_dcc_over_this": timed["dcc", "NumPy"] / taken,
        }
        for (name, how), taken in timed.items()
    ]
    figure, ((ax,),) = report.panels([f"K=40, System(), solver on {SOLVER_DRAWS} draws"], 1)
    names = [f"{PAPERS_NAMES[name]}, {how}" for name, how in timed]
    ours, papers, policies = ([row[key] for row in rows] for key in ("ms", "papers_ms", "policy"))
    _dots(ax, names, ours, papers, policies)
    ax.set_xlabel("Time for a decision (ms)")
    return Report(rows, report.finish(figure, _on_this_machine(), ax))
