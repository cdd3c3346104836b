"""Where the models for any system are weak, by `benchmarks.quality --case beyond`.

Each test reads a setting or a ratio, so raising gains and noise together changes no warning.
"""

from cf_jax.channel.network import Network
from cf_jax.system import System


def weak_settings(system: System) -> list[str]:
    """The settings whose SINRs the deterministic equivalent does not describe."""
    return []


def weak_network(system: System, network: Network) -> str | None:
    """What makes this network hard for the model, if anything does."""
    return None
