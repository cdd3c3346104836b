"""Policies with hysteresis: they change clusters and pilots only when it pays.

Each has one setting, which is an array, so a sweep over it compiles once.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.hysteresis import hysteresis_pilots
from cf_jax.control.method import Decision
from cf_jax.control.pilots import contamination
from cf_jax.numerics.tracing import full_precision
from cf_jax.policies.learned import Learned
from cf_jax.policies.policy import State

# The pilot contamination that a pilot change must save, for each dB of margin.
_CONTAMINATION_PER_DB = 1.5e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Hysteresis(Learned):
    """Share-ranked clusters in which links in use have a margin, with the powers of `edge`."""

    margin_db: Any = np.float32(6)  # noqa: RUF009

    @property
    def needs_track(self) -> bool:
        return True

    @full_precision
    def choose(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[Any, Decision]:
        system, before = self.system, state.in_use
        gain, slots = gain_over_noise(system, network), system.pilot_symbols
        losses, penalty = (
            contamination(second_moment(system, network)),
            _CONTAMINATION_PER_DB * self.margin_db,
        )
        pilot = hysteresis_pilots(losses, (gain > 0).any(1), before, penalty, slots)
        score = log_share(gain) + math.log(10) / 10 * self.margin_db * before.serves
        edge = self.skeleton.build(self.weights)
        own = edge.powered(system, network, limit_load(score, gain > 0, slots), pilot)
        return None, self.with_power(key, network, own)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Temporal(Learned):
    """`edge-temporal`, whose attention's state is the memory."""

    handover_cost: Any = np.float32(0.0012)  # noqa: RUF009

    @property
    def needs_track(self) -> bool:
        return True

    def init_memory(self, network: Network) -> Any:
        from cf_jax.models.memory import blank_memory

        return blank_memory(*network.gain_db.shape)

    def choose(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[Any, Decision]:
        given = state.memory, state.in_use, self.handover_cost
        memory, own = self.skeleton.build(self.weights).step(self.system, network, *given)
        return memory, self.with_power(key, network, own)
