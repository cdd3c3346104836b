"""The names of policies, power rules, objectives, models and recipes. No JAX, for `--help`."""

import ast
from pathlib import Path

__all__ = [
    "CLASSICAL",
    "DISTRIBUTED_ONLY",
    "DOWNLINK_HEADS",
    "MODELS",
    "OBJECTIVES",
    "POLICIES",
    "POWER_RULES",
    "RECIPES",
    "SHIPPED",
    "TRACKS_ONLY",
]


def declared(source: str, table: str) -> tuple[str, ...]:
    """The keys of a table in one of the package's files, which is read and not imported. A variant
    is then added in that file alone, and `--help` still lists it without waiting for JAX."""
    for line in ast.parse((Path(__file__).parent / source).read_text("utf-8")).body:
        match line:
            case ast.Assign([ast.Name(name)], ast.Dict(keys)) if name == table:
                return tuple(ast.literal_eval(key) for key in keys if key)
    raise LookupError(f"{source} has no table {table}")


def score_unit(objective: str) -> str:
    """The unit of an objective's value."""
    return "Mbit/J" if objective == "energy_efficiency" else "b/s/Hz"


CLASSICAL = ("all-aps", "dcc", "textbook-dcc", "small-cell")
SHIPPED = ("cosformer", "edge", "edge-positions")
POLICIES = (*CLASSICAL, "joint", *SHIPPED)
# Unlike `POLICIES`, these need distributed operation, and a track.
DISTRIBUTED_ONLY = ("edge-local",)
TRACKS_ONLY = ("hysteresis", "edge-temporal")
POWER_RULES = ("solver", "equal", "fractional", "scalable", "feedback")
OBJECTIVES = declared("control/objectives.py", "OBJECTIVES")
PLAN_GOALS = ("aps", "cost", "power")
PILOT_RULES = declared("control/pilot_rules.py", "PILOT_RULES")
PILOT_POWERS = declared("control/pilot_rules.py", "PILOT_POWERS")
RECIPES = ("default", "published", "any-system")
DOWNLINK_HEADS = ("per-ap", "per-ue", "per-ap-min-max")

# The paper's model and its comparisons, each with the attention that its encoder uses.
ENCODERS = {
    "cosformer": "elu",
    "cosformer-relu": "relu",
    "cosformer-leaky-relu": "leaky_relu",
    "cosformer-gelu": "gelu",
    "cosformer-tanh": "tanh",
    "transformer": "softmax",
    "performer": "performer",
    "longformer": "longformer",
}
MODELS = (*ENCODERS, "edge", "edge-positions", "edge-local", "edge-temporal")
