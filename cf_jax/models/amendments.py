"""Changes to the published recipe, from the words that name them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from cf_jax.errors import InputError


class Amendments(NamedTuple):
    """The published recipe's choices. The defaults are the paper's."""

    threshold: float = 0.3
    se_weight: float = 0.01
    mask_gradient: bool = False
    mask_labels: bool = False
    mean_attention: bool = False


_SWITCHES = ("mask-gradient", "mask-labels", "mean-attention")
# Each number's field, and the bound that it stays below.
_NUMBERS = {"threshold": ("threshold", 1.0), "lambda": ("se_weight", math.inf)}


def amended(words: Sequence[str]) -> Amendments:
    """The recipe with changes such as `mask-gradient` and `lambda=1`."""
    changes: dict[str, Any] = {}
    for word in words:
        name, _, text = str(word).partition("=")
        if word in _SWITCHES:
            field, value = name.replace("-", "_"), True
        elif name in _NUMBERS:
            field, bound = _NUMBERS[name]
            value = _number(name, text, bound)
        else:
            known = ", ".join([*_SWITCHES, *(f"{name}=NUMBER" for name in _NUMBERS)])
            raise InputError(f"an amendment must be one of {known}; got {word!r}")
        if field in changes:
            raise InputError(f"the amendment {name} is given twice")
        changes[field] = value
    return Amendments(**changes)


def _number(name: str, text: str, bound: float) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < bound:
        limit = "finite" if bound == math.inf else f"below {bound:g}"
        raise InputError(f"{name}= takes a number that is at least 0 and {limit}; got {text!r}")
    return value
