"""The learned models, their configurations, and the steps that a user's own model can borrow.

A model is a Flax (`nnx`) module that is called as `module(system, network) -> Allocation`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cf_jax.models.config import read_card
    from cf_jax.models.cosformer import CosFormer, Encoder
    from cf_jax.models.edge import EdgeModel
    from cf_jax.models.learned import load_module
    from cf_jax.models.losses import unsupervised_loss
    from cf_jax.models.priced_edge import PricedEdge
    from cf_jax.models.proposal import clusters_and_pilots, from_log_powers
    from cf_jax.models.store import count_parameters

__all__ = [
    "CosFormer",
    "EdgeModel",
    "Encoder",
    "PricedEdge",
    "clusters_and_pilots",
    "count_parameters",
    "from_log_powers",
    "load_module",
    "read_card",
    "unsupervised_loss",
]

# Loaded on first use, so that reading a config imports no Flax.
_HOME = {
    "CosFormer": "cosformer",
    "EdgeModel": "edge",
    "Encoder": "cosformer",
    "PricedEdge": "priced_edge",
    "clusters_and_pilots": "proposal",
    "count_parameters": "store",
    "from_log_powers": "proposal",
    "load_module": "learned",
    "read_card": "config",
    "unsupervised_loss": "losses",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'cf_jax.models' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cf_jax.models.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
