"""Scoring an allocation, by the signal chain or by the kernels that stand in for it."""
