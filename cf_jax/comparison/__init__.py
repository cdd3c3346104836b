"""Policies side by side on the same unseen networks, a batch at a time over all devices."""

from cf_jax.comparison.run import compare
from cf_jax.comparison.schemes import Scheme, cellular
from cf_jax.comparison.scores import Comparison

__all__ = ["Comparison", "Scheme", "cellular", "compare"]
