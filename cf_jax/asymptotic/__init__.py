"""Deterministic equivalents: link statistics with no Monte Carlo simulation."""
