"""How each label looks, the same in every plot."""

import zlib
from typing import Any

# Colours for colour-blind readers (Okabe and Ito's, and Tol's); markers tell them apart in grey.
_STYLES = {
    "all-aps": ("#000000", "o", "-"),
    "dcc": ("#E69F00", "s", "-"),
    "textbook-dcc": ("#56B4E9", "D", "-"),
    "small-cell": ("#CC6677", "1", "-"),
    "joint": ("#009E73", "^", "-"),
    "cosformer": ("#CC79A7", "v", "-"),
    "cosformer-relu": ("#117733", "<", "-"),
    "cosformer-leaky-relu": ("#88CCEE", ">", "-"),
    "cosformer-gelu": ("#882255", "d", "-"),
    "cosformer-tanh": ("#999933", "x", "-"),
    "transformer": ("#332288", "*", "-"),
    "performer": ("#44AA99", "+", "-"),
    "longformer": ("#DDCC77", "p", "-"),
    "edge": ("#D55E00", "P", "-"),
    "edge-positions": ("#0072B2", "X", "-"),
    "edge-local": ("#44AA99", "h", "-"),
    "edge-temporal": ("#AA4499", "H", "-"),
    "hysteresis": ("#117733", "s", "-"),
    "handovers": ("#D55E00", "o", "-"),
    "pilot changes": ("#0072B2", "s", "--"),
    "ceiling": ("#777777", "_", (0, (8, 3))),
    "uplink": ("#332288", "<", "-"),
    "downlink": ("#999933", ">", "--"),
}
_POWER_LINES = {"solver": "-.", "equal": ":", "fractional": "--"}
_OTHER_COLOURS = ("#332288", "#882255", "#44AA99", "#999933", "#AA4499", "#117733", "#CC6677")
_OTHER_MARKERS = ("*", "p", "h", "d", "<", ">", "x", "+", "1", "2", "H")
_OTHER_LINES = ("-", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))


def style(label: str) -> dict[str, Any]:
    """The `color`, `marker` and `linestyle` of `label`, as keywords for `ax.plot`.

    A label always looks the same, and `"dcc + equal"` differs from `"dcc"` only in its line.
    """
    policy, _, rule = (part.strip() for part in str(label).rpartition("+"))
    if rule not in _POWER_LINES or not policy:
        policy, rule = str(label), ""
    code = zlib.crc32(policy.encode(errors="replace"))
    others = (kind[code % len(kind)] for kind in (_OTHER_COLOURS, _OTHER_MARKERS, _OTHER_LINES))
    colour, marker, line = _STYLES.get(policy, others)
    return {"color": colour, "marker": marker, "linestyle": _POWER_LINES.get(rule, line)}
