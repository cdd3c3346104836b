"""Policies: one type, `Policy`, with a subclass for each way to decide."""

from cf_jax.policies.loading import check_policy, load_policy

__all__ = ["check_policy", "load_policy"]
