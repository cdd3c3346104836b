"""From an allocation to its SE: combiners, link statistics and `evaluate`."""
