"""The policies that change clusters and pilots only when it pays."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.hysteresis import hysteresis_pilots
from cf_jax.control.method import Decision
from cf_jax.control.pilots import contamination
from cf_jax.following.steps import Follower, State
from cf_jax.numerics.tracing import full_precision

# The harm that a pilot change must save, for each dB of margin.
_HARM_PER_DB = 1.5e-4


@dataclass(frozen=True, eq=False)
class _Reluctant(Follower):
    """`reluctance` is the user's one setting. It is an array, so a sweep compiles once."""

    reluctance: Any

    @property
    def module(self) -> Any:
        return self.policy.model.skeleton.filled(self.policy.model.weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Hysteresis(_Reluctant):
    """Share-ranked clusters in which links in use have a margin, with the powers of `edge`."""

    name: ClassVar = "hysteresis"
    usual: ClassVar = np.float32(6)
    most: ClassVar = 200

    @full_precision
    def decide(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[Any, Decision]:
        self.policy.check_fit(network)
        system, before, margin_db = self.system, state.in_use, self.reluctance
        gain, cap = gain_over_noise(system, network), system.pilot_symbols
        losses = contamination(second_moment(system, network))
        pilot = hysteresis_pilots(losses, (gain > 0).any(1), before, _HARM_PER_DB * margin_db, cap)
        score = log_share(gain) + math.log(10) / 10 * margin_db * before.serves
        own = self.module.powered(system, network, limit_load(score, gain > 0, cap), pilot)
        return None, self.policy.with_power(key, network, own)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Temporal(_Reluctant):
    """`edge-temporal`, whose attention's state is the memory."""

    name: ClassVar = "edge-temporal"
    usual: ClassVar = np.float32(0.0012)
    most: ClassVar = 1

    def blank_memory(self, network: Network) -> Any:
        # Flax is imported only when it is wanted.
        from cf_jax.models.memory import blank_memory

        return blank_memory(*network.gain_db.shape)

    def decide(self, key: PRNGKeyArray, state: State, network: Network) -> tuple[Any, Decision]:
        self.policy.check_fit(network)
        given = state.memory, state.in_use, self.reluctance
        memory, own = self.module.step(self.system, network, *given)
        return memory, self.policy.with_power(key, network, own)
