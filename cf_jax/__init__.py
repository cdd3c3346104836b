"""Max-min clustering and power control for cell-free massive MIMO."""

import importlib
from typing import TYPE_CHECKING, Any

from cf_jax.errors import InputError, RangeWarning
from cf_jax.system import System

if TYPE_CHECKING:
    from cf_jax.channel.network import Network, make_network, random_network
    from cf_jax.control.max_min import Solution, max_min_power
    from cf_jax.link.allocation import Allocation, Result
    from cf_jax.link.evaluation import evaluate
    from cf_jax.policies import load_policy
    from cf_jax.training.loop import train

__version__ = "0.1.0"
__all__ = [
    "Allocation",
    "InputError",
    "Network",
    "RangeWarning",
    "Result",
    "Solution",
    "System",
    "evaluate",
    "load_policy",
    "make_network",
    "max_min_power",
    "random_network",
    "train",
]

# Loaded on first use, so that `cf-jax --help` imports no JAX.
_HOME = {
    "Solution": "control.max_min",
    "max_min_power": "control.max_min",
    "evaluate": "link.evaluation",
    "load_policy": "policies",
    "train": "training.loop",
    "Allocation": "link.allocation",
    "Network": "channel.network",
    "Result": "link.allocation",
    "make_network": "channel.network",
    "random_network": "channel.network",
}


def __getattr__(name: str) -> Any:
    if name in ("files", "plots"):
        return importlib.import_module(f"cf_jax.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'cf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cf_jax.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, "files", "plots"})
