"""The simulator: from a network and an allocation to spectral efficiency."""
