"""The names of policies, power rules, models and recipes. No JAX, so `--help` can list them."""

CLASSICAL = ("all-aps", "dcc", "textbook-dcc")
SHIPPED = ("cosformer", "edge", "edge-positions")
POLICIES = (*CLASSICAL, "joint", *SHIPPED)
POWER_RULES = ("solver", "equal", "fractional")
RECIPES = ("default", "published")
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
MODELS = (*ENCODERS, "edge", "edge-positions")
