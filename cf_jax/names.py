"""The names of policies, power rules, objectives, models and recipes. No JAX, for `--help`."""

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

CLASSICAL = ("all-aps", "dcc", "textbook-dcc", "small-cell")
SHIPPED = ("cosformer", "edge", "edge-positions")
POLICIES = (*CLASSICAL, "joint", *SHIPPED)
# Unlike `POLICIES`, these need distributed operation, and a track.
DISTRIBUTED_ONLY = ("edge-local",)
TRACKS_ONLY = ("hysteresis", "edge-temporal")
POWER_RULES = ("solver", "equal", "fractional", "scalable", "feedback")
OBJECTIVES = ("max_min", "sum_se", "proportional_fair")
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
