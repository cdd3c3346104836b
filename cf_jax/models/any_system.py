"""Where `edge` gets under 0.9 of `joint`, by `benchmarks.quality --case systems beyond`.

Each test reads a setting or a ratio, so raising gains and noise together changes no warning.
"""

from typing import Any

import numpy as np

from cf_jax.channel.fading import has_line_of_sight
from cf_jax.channel.network import Network
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System, part_name

# The share of the served-UE slots that UEs need. Half is measured to be good, and all to be poor.
_MOST_LOAD = 0.75
# The median UE's SNR at its best AP, at full power.
_MOST_LOS_SNR_DB = 33
# The recipe keeps these at their defaults.
_FIXED = (
    "los_phase",
    "estimator",
    "transmission",
    "ue_quality",
    "ap_quality",
    "adc_bits",
    "doppler",
)
_UNSEEN = ("combiner", "team_mmse"), ("combiner", "local_rzf")


def unseen_settings(system: System) -> dict[str, Any]:
    """The fields of `system` that the any-system recipe never draws, and their values."""
    default, found = System(), {}
    for name, value in vars(system).items():
        unseen = name in _FIXED and not is_traced(value) and value != getattr(default, name)
        if unseen or (name, value) in _UNSEEN or (name == "fading" and callable(value)):
            found[name] = part_name(value) if callable(value) else value
    return found


def weak_setting(system: System) -> str | None:
    """The combiner, if the deterministic equivalent is far from it."""
    if callable(system.combiner):
        return "a user's own combiner, which it takes to be MMSE"
    if system.operation == "centralised" and system.combiner in ("mr", "masked_mmse"):
        return f"the centralised combiner {system.combiner}"
    return None


def weak_network(system: System, network: Network) -> str | None:
    """What makes this network hard for the model, if anything does."""
    num_ues, num_aps = network.gain_db.shape
    if num_ues > _MOST_LOAD * num_aps * system.pilot_symbols:
        return f"{num_ues} UEs for {num_aps * system.pilot_symbols} served-UE slots (L x tau_p)"
    has_los = has_line_of_sight(system, network)
    if has_los and not is_traced(system, network):
        best_db = np.median(np.asarray(network.gain_db).max(1))
        snr_db = best_db - system.noise_dbm + 10 * np.log10(system.uplink_max_mw)
        if snr_db > _MOST_LOS_SNR_DB:
            return f"a line of sight at a median SNR of {snr_db:.0f} dB"
    return None
