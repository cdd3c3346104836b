"""One more UE beside the present ones: its pilot, cluster and powers, and its SINR."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from cf_jax.channel.network import Network, only_ues
from cf_jax.phy.allocation import Allocation
from cf_jax.planning.approximate import Gains, estimated, gains_of, inverse_level, nulling
from cf_jax.system import System

Links = Float[np.ndarray, "point ap"]

_STEPS = 50


@dataclass(frozen=True)
class Newcomer:
    """The present load, as `evaluate` checked and scored it, and the new UE's powers."""

    system: System
    network: Network
    allocation: Allocation
    radiated_mw: Float[np.ndarray, " ap"]
    uplink_mw: float
    downlink_mw: float

    @cached_property
    def _gains(self) -> Gains:
        return gains_of(self.system, self.network, np.asarray(self.allocation.pilot))

    @cached_property
    def _design_mw(self) -> float:
        """Its power in the virtual uplink that the precoders come from: that of a usual UE."""
        own = self.allocation.downlink_design_mw
        return float(np.median(own[own > 0])) if own is not None and own.any() else self.uplink_mw

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        """`T` of `approximate`, in the uplink and in the virtual uplink."""
        given, gains = self.allocation, self._gains
        noise = given.downlink_design_noise
        noise = np.ones_like(gains.antennas) if noise is None else noise.clip(1e-12)
        virtual = gains._replace(known=gains.known / noise[None], error=gains.error / noise[None])
        design_mw: Any = given.downlink_design_mw
        design_mw = given.design_mw if design_mw is None else design_mw
        up = down = np.ones(len(noise))
        for _ in range(_STEPS):
            up = inverse_level(self.system, gains, np.asarray(given.uplink_mw), up)
            down = inverse_level(self.system, virtual, design_mw, down)
        return up, down / noise

    def access(
        self, gain: Links
    ) -> tuple[Bool[np.ndarray, "point ap"], Int[np.ndarray, " point"], Links]:
        """Its cluster, its pilot, and the gains of the present UEs on that pilot.

        It has as many of its strongest APs as the largest cluster, and the pilot with the least
        total gain at the strongest one.
        """
        serves, pilot = self.allocation.serves, self.allocation.pilot
        order = np.argsort(np.where(serves.any(0)[None], -gain, 1), axis=1, stable=True)
        cluster = np.zeros(gain.shape, bool)
        np.put_along_axis(cluster, order[:, : serves.sum(1).max()], True, 1)
        members = np.arange(self.system.pilot_symbols)[:, None] == pilot[None]
        on_pilot = members @ (self._gains.known + self._gains.error)
        own = on_pilot.argmin(0)[order[:, 0]]
        return cluster, own, on_pilot[own] * (self.system.pilots == "shared")

    def approximate_sinr(self, gain: Links) -> Float[np.ndarray, "2 point"]:
        """On each link, by the model of `approximate`."""
        system, gains = self.system, self._gains
        cluster, _, others = self.access(gain)
        known = estimated(system, gain, others + gain)
        error, array_gain = gain - known, gains.antennas[None] * known * cluster

        def with_itself(level: np.ndarray, power_mw: float) -> tuple[Links, Any]:
            left = 1 / (1 + nulling(system, power_mw * array_gain * level[None]))
            return 1 / (1 / level[None] + power_mw * (error + known * left)), left

        uplink = self.uplink_mw * (array_gain * with_itself(self._levels[0], self.uplink_mw)[0])
        level, left = with_itself(self._levels[1], self._design_mw)
        share = array_gain * level**2 if system.operation == "centralised" else gain**0.5 * cluster
        own_mw = self.downlink_mw * share / share.sum(1, keepdims=True).clip(1e-300)
        sent_mw = self.radiated_mw[None] + own_mw
        load = (sent_mw / gains.ap_max_mw[None]).max(1).clip(1)
        heard = (sent_mw * (error + known * np.where(cluster, left, 1) ** 2)).sum(1)
        return np.stack([uplink.sum(1), np.sqrt(own_mw * array_gain).sum(1) ** 2 / (heard + load)])

    def joined(
        self, gain_db: Float[np.ndarray, " ap"], xy_m: Float[np.ndarray, " 2"] | None
    ) -> tuple[Network, Allocation]:
        """The network and the allocation with the new UE last, for `evaluate`."""
        network, old, system = self.network, self.allocation, self.system
        # What gains and a position do not say, such as a K-factor, is the nearest UE's.
        near = 0 if xy_m is None else np.linalg.norm(network.ue_xy_m - xy_m[None], axis=1).argmin()
        rows = np.append(np.arange(len(old.pilot)), near)
        own = {"gain_db": gain_db, "ue_xy_m": xy_m, "ue_max_mw": system.uplink_max_mw}
        own["ue_height_m"] = usual_height_m(network)
        own["ue_rounding_m"] = None if xy_m is None else xy_m - xy_m.astype(np.float32)
        network = replace(only_ues(network, rows), **_appended(network, own))
        gain = 10 ** ((gain_db[None].astype(float) - system.noise_dbm) / 10)
        (cluster,), (pilot,), _ = self.access(gain)
        share = (gain[0] ** 0.5 + 1e-30) * cluster
        own = {
            "serves": cluster,
            "pilot": pilot,
            "uplink_mw": self.uplink_mw,
            "downlink_mw": self.downlink_mw,
            "design_mw": self.uplink_mw,
            "downlink_share": share / share.sum(),
            "downlink_design_mw": self._design_mw,
            "pilot_mw": system.pilot_mw,
        }
        return network, replace(old, **_appended(old, own))


def usual_height_m(network: Network) -> np.ndarray | None:
    """The median of the UEs' own heights, if they have any."""
    return None if network.ue_height_m is None else np.median(network.ue_height_m)


def _appended(record: Any, rows: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of the record's fields that it has, each with one more row."""
    return {
        name: np.concatenate([old, np.asarray(row, old.dtype)[None]])
        for name, row in rows.items()
        if (old := getattr(record, name)) is not None
    }
