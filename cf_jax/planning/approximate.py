"""A rough SINR from the gains alone: cheap enough for thousands of sets of APs, or of places.

It is the deterministic equivalent for uncorrelated Rayleigh fading, without coherent interference
from co-pilot UEs. With `gamma` the variance of an estimate and `c` that of its error,

    SINR_k = p_k sum_l N_l gamma_kl T_l,
    1 / T_l = 1 + sum_i p_i (c_il + gamma_il / (1 + p_i s_i)).

`p_i s_i` is the SINR with which UE i is nulled: over all APs in centralised operation, at AP l
alone in distributed operation, and 0 for MR. Its callers correct it by the simulator, and report no
rate from it alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cf_jax.channel.network import Network
from cf_jax.evaluation.costs import antennas_of
from cf_jax.phy.budgets import budgets_of
from cf_jax.planning.receivers import Nats
from cf_jax.planning.subsets import linear_gain
from cf_jax.system import System

_STEPS = 10
# A limit is met in this norm, so that helping the second-worst UE counts too.
_NORM = 4
_BLOCK_ENTRIES = 2**17


class Gains(NamedTuple):
    """What the APs know of each link. Arrays may have axes for sets of APs in front."""

    known: Float[np.ndarray, "*set ue ap"]
    error: Float[np.ndarray, "*set ue ap"]
    antennas: Float[np.ndarray, "*set ap"]
    ap_max_mw: Float[np.ndarray, "*set ap"]
    ue_max_mw: Float[np.ndarray, " ue"]


def gains_of(system: System, network: Network, pilot: np.ndarray) -> Gains:
    """The network's gains, parted by MMSE estimation on these pilots."""
    gain, budgets = linear_gain(system, network), budgets_of(system, network)
    shared = pilot[:, None] == pilot[None] if system.pilots == "shared" else np.eye(len(pilot))
    known = estimated(system, gain, shared @ gain)
    arrays = known, gain - known, antennas_of(system, network), budgets.ap_mw, budgets.ue_mw
    return Gains(*(np.asarray(x, np.float32) for x in arrays))


def estimated(system: System, gain: np.ndarray, on_pilot: np.ndarray) -> np.ndarray:
    """The variance of an estimate, where `on_pilot` is the total gain of the pilot's UEs."""
    return gain**2 / (on_pilot + 1 / (system.pilot_symbols * system.pilot_mw))


def inverse_level(
    system: System, gains: Gains, power_mw: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """One step of the fixed point of `T`, from the `last` one."""
    received = power_mw[..., None] * gains.known
    nulled = nulling(system, received * (gains.antennas * last)[..., None, :])
    errors = (power_mw[..., None, :] @ gains.error)[..., 0, :]
    return 1 / (1 + errors + (received / (1 + nulled)).sum(-2))


def nulling(system: System, at_each_ap: np.ndarray) -> np.ndarray | float:
    """The SINR with which a UE is nulled, from its SINR at each AP."""
    if system.combiner == "mr":
        return 0.0
    return at_each_ap if system.operation == "distributed" else at_each_ap.sum(-1, keepdims=True)


def log_factors(
    system: System, gains: Gains, nats: Nats, sets: Bool[np.ndarray, "set ap"]
) -> Float[np.ndarray, "set 2"]:
    """For each set of APs and each link, about the log of the greatest common multiple of the
    demanded SINRs. It is 0 on a link with no demand."""
    width = int(sets.sum(1).max())
    chosen = np.argsort(~sets, axis=1, stable=True)[:, :width]
    live, found = np.take_along_axis(sets, chosen, 1), np.zeros((len(sets), 2))
    size = max(_BLOCK_ENTRIES // (width * nats.shape[1]), 1)
    for first in range(0, len(sets), size):
        part = slice(first, first + size)
        aps = chosen[part]
        known, error = (np.ascontiguousarray(x.T[aps].swapaxes(1, 2)) for x in gains[:2])
        antennas = gains.antennas[aps] * live[part]
        block = Gains(known, error, antennas, gains.ap_max_mw[aps], gains.ue_max_mw)
        for link in np.flatnonzero(nats.any(1)):
            target = np.expm1(nats[link].clip(max=15)).astype(np.float32)
            found[part, link] = _log_factor(system, block, target, downlink=link == 1)
    return found


def _log_factor(system: System, gains: Gains, target: np.ndarray, downlink: bool) -> np.ndarray:
    """By balancing the powers. The downlink is its virtual uplink, within each AP's budget."""
    level = np.ones_like(gains.antennas)
    power_mw = used = None
    for _ in range(_STEPS):
        if power_mw is not None:
            level = inverse_level(system, gains, power_mw, level)
        weight = gains.antennas * level
        need_mw = target / ((gains.known @ weight[..., None])[..., 0] + 1e-12)
        load = need_mw / gains.ue_max_mw
        if downlink:
            # A UE that no AP hears has no precoder, and must still count.
            share = (gains.known + 1e-20) * (weight * level)[:, None]
            load = ((need_mw / share.sum(2))[:, None].astype(float) @ share)[:, 0] / gains.ap_max_mw
        used = np.linalg.norm(load.astype(float), _NORM, axis=1)
        power_mw = (need_mw / used[:, None]).astype(np.float32)
    return -np.log(used)  # pyright: ignore
