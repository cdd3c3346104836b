"""How each label looks: the same in every plot, and unlike the other curves of its plot."""

import itertools
import zlib
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex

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
_POWER_LINES = {"solver": "-.", "equal": ":", "fractional": "--", "scalable": (0, (1, 3))}
_OTHER_COLOURS = ("#332288", "#882255", "#44AA99", "#999933", "#AA4499", "#117733", "#CC6677")
_OTHER_MARKERS = ("*", "p", "h", "d", "<", ">", "x", "+", "1", "2", "H")
_OTHER_LINES = (
    "-",
    (0, (5, 1)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (10, 1)),
    (0, (2, 2)),
    (0, (7, 1, 2, 1)),
)


def style(label: str, ax: Axes | None = None) -> dict[str, Any]:
    """The colour, marker and line of a curve with this label.

    A label looks the same in every figure, and `"dcc + equal"` differs from `"dcc"` only in its
    line. Your own labels take their look from a hash, so two of them may clash unless you give
    `ax`, as the plots of `cf.plots` do.

    Args:
        label: The curve's label: a policy, a policy with a power rule, or any other text.
        ax: The axes that the curve is for. If its look is taken there, it gets one that is free.

    Returns:
        `color`, `marker` and `linestyle`, as keywords for `ax.plot`.

    Example:
        >>> style("dcc + equal")
        {'color': '#E69F00', 'marker': 's', 'linestyle': ':'}
    """
    policy, rule = _policy_and_rule(label)
    code = zlib.crc32(policy.encode(errors="replace"))
    others = (kind[code % len(kind)] for kind in (_OTHER_COLOURS, _OTHER_MARKERS, _OTHER_LINES))
    colour, marker, line = _STYLES.get(policy, others)
    if ax is not None:
        colour, marker = _free_look(ax, policy, colour, marker)
    return {"color": colour, "marker": marker, "linestyle": _POWER_LINES.get(rule, line)}


def _policy_and_rule(label: object) -> tuple[str, str]:
    policy, _, rule = (part.strip() for part in str(label).rpartition("+"))
    return (policy, rule) if policy and rule in _POWER_LINES else (str(label), "")


def _free_look(ax: Axes, policy: str, colour: Any, marker: Any) -> tuple[Any, Any]:
    """The colour and marker that `policy` has on `ax`, or else the least used there."""
    drawn = {
        _policy_and_rule(line.get_label())[0]: (to_hex(line.get_color()).upper(), line.get_marker())
        for line in ax.lines
    }
    if policy in drawn:
        return drawn[policy]
    taken = list(drawn.values())
    if policy in _STYLES and (colour, marker) not in taken:
        return colour, marker
    colours, markers = ([look[part] for look in taken] for part in (0, 1))
    # Of equals `min` keeps the first, so a label keeps what it can of its usual look.
    return min(
        itertools.product((colour, *_OTHER_COLOURS), (marker, *_OTHER_MARKERS)),
        key=lambda look: (look in taken, colours.count(look[0]), markers.count(look[1])),
    )
