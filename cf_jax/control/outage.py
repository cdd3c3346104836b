"""UEs so faint that max-min would take everyone's SE to next to nothing. NumPy only."""

import warnings
from typing import Any

import numpy as np

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError, RangeWarning
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System

_SHARE = 0.01
_MOST_NAMED = 10


def hopeless_ues(system: System, network: Network) -> np.ndarray:
    """The UEs in outage, which would hold all others back under max-min.

    Such a UE, alone with every AP and at full power, would get under a hundredth of a bit for each
    data symbol, and under a hundredth of what the best UE would. Nothing is simulated.

    Args:
        system: The radio's parameters.
        network: One network.

    Returns:
        Their indices, counting from 0, as `without_ues` takes them.

    Example:
        >>> import cf_jax as cf
        >>> hopeless_ues(cf.System(), cf.make_network(cf.System(), gain_db=[[-90], [-170]]))
        array([1])
    """
    check_network(system, network)
    if is_traced(system, network):
        raise InputError("hopeless_ues returns a list whose length varies: call it outside jit")
    bits = np.log1p(_sinr_alone(system, network)) / np.log(2)
    return np.flatnonzero(bits < _SHARE * min(bits.max(), 1))


def _sinr_alone(system: System, network: Network) -> np.ndarray:
    """The SINR against noise alone, on the weaker link that has data, in uncorrelated fading."""
    gain = 10 ** ((np.asarray(network.gain_db, float) - system.noise_dbm) / 10)
    scattered = gain
    if network.line_of_sight is not None:
        scattered = gain * (1 - (np.abs(np.asarray(network.line_of_sight)) ** 2).mean(-1)).clip(0)
    elif network.rician_factor is not None:
        scattered = gain / (1 + np.asarray(network.rician_factor, float))
    error = scattered / (1 + system.pilot_symbols * system.pilot_mw * scattered)
    antennas = system.antennas if network.ap_antennas is None else np.asarray(network.ap_antennas)
    known, (ue_mw, ap_mw) = antennas * (gain - error), map(np.asarray, budgets_of(system, network))
    uplink = ue_mw * known.sum(1)
    downlink = np.sqrt(ap_mw * known).sum(1) ** 2
    links = (uplink, system.uplink_symbols), (downlink, system.downlink_symbols)
    return np.min([sinr for sinr, symbols in links if symbols], axis=0)


def warn_of_outage(system: System, network: Network, weights: Any = None) -> None:
    """Name the UEs in outage that have a weight. Under `jit` they cannot be seen."""
    if is_traced(system, network, weights):
        return
    ues = hopeless_ues(system, network)
    if weights is not None:
        ues = ues[np.asarray(weights)[ues] > 0]
    if ues.size:
        named = ", ".join(map(str, ues[:_MOST_NAMED]))
        named += f" and {ues.size - _MOST_NAMED} more" * (ues.size > _MOST_NAMED)
        warnings.warn(
            f"the APs barely hear UE{'s' * (ues.size > 1)} {named} (counting from 0), so max-min "
            "holds every UE to an SE near 0; cf.without_ues(network, cf.hopeless_ues(system, "
            "network)) leaves such UEs out, and the other objectives are not held back",
            RangeWarning,
            stacklevel=4,
        )
