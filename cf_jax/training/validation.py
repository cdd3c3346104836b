"""The model and a baseline, scored on fixed networks that no step sees."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control import rules
from cf_jax.control.cluster_rules import CLUSTER_RULES
from cf_jax.control.objectives import objective_value
from cf_jax.control.pilots import greedy_pilots
from cf_jax.errors import InputError
from cf_jax.evaluation.scoring import evaluate
from cf_jax.models.config import Config
from cf_jax.models.own import check_values
from cf_jax.models.store import Weights
from cf_jax.numerics.sharding import sharded_map
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.distributed import downlink_share
from cf_jax.system import System
from cf_jax.training.data import VALIDATION_NETWORKS
from cf_jax.training.sampling import VALIDATION, stream, validation_size
from cf_jax.training.step import Run
from cf_jax.training.task import Task

BASELINE = "dcc with fractional power"
_DRAWS = 200
# A stack of keys for scoring, networks, and allocations.
_Decisions = tuple[Array, Network, Allocation]


class Score(NamedTuple):
    """The objective's mean value on the uplink and the downlink, and each network's loss if the
    user chose the loss."""

    se: np.ndarray
    losses: np.ndarray | None = None

    @property
    def loss(self) -> float | None:
        return None if self.losses is None else float(self.losses.mean())


class Validation:
    """Called with weights, it gives their `Score`. The first call also scores the `baseline`."""

    def __init__(self, run: Run) -> None:
        self.task, self.config, self.seed = (
            run.task,
            run.config.unseeded,
            np.uint32(run.config.seed),
        )
        self.networks = None if run.data is None else run.data.validation(run.config)
        self.baseline: Score | None = None

    def __call__(self, weights: Weights) -> Score:
        config, system = self.config, self.config.system
        decisions = _decide(self.task, config, self.seed, weights, self.networks)
        if self.baseline is not None:
            return self._score(decisions)
        # Later, a NaN is the run's divergence. Now it is a fault in the user's code.
        keys, networks, allocations = decisions
        refuse_nan(system, "path_loss", networks.gain_db)
        if config.family.own:
            check_values(config.name, system, allocations)
        score = self._score(decisions)
        refuse_nan(system, "combiner", score.se)
        if score.losses is not None and not np.isfinite(score.losses).all():
            raise InputError(f"the loss {config.loss} returned NaN or an infinity")
        self.baseline = self._score((keys, networks, _baseline(system, networks, allocations)))
        return score

    def _score(self, decisions: _Decisions) -> Score:
        config, loss = self.config, self.task.validation_loss
        # A program of its own, so that all models share it: it takes longest to compile.
        se = _mean_value(
            config.objective, _DRAWS if loss is None else config.draws, config.system, decisions
        )
        return Score(*jax.device_get((se, loss and _losses(loss, config, decisions))))


def _row(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stack)


@partial(jax.jit, static_argnums=0)
def _decide(
    task: Task, config: Config, seed: Array, weights: Weights, networks: Network | None
) -> _Decisions:
    def decide(shared: Any, index: Array) -> _Decisions:
        config, seed, weights, networks = shared
        network_key, key = jax.random.split(jax.random.fold_in(stream(seed, VALIDATION), index))
        if (sample := _row(networks, index)) is None:
            sample = (task.validation_sample or task.sample)(
                network_key, config, validation_size(config)
            )
        return key, task.network_of(sample), task.allocate(config, weights, sample)

    count = VALIDATION_NETWORKS if networks is None else len(networks.gain_db)
    return sharded_map(decide, count, (config, seed, weights, networks))


@partial(jax.jit, static_argnums=(0, 1))
def _mean_value(objective: str, draws: int, system: System, decisions: _Decisions) -> Array:
    def value(shared: tuple[System, _Decisions], index: Array) -> Array:
        key, network, allocation = _row(shared[1], index)
        result = evaluate(key, shared[0], network, allocation, draws)
        return objective_value(objective, jnp.stack([result.uplink_se, result.downlink_se]))

    return sharded_map(value, len(decisions[0]), (system, decisions)).mean(0)


@partial(jax.jit, static_argnums=0)
def _losses(loss: Any, config: Config, decisions: _Decisions) -> Array:
    def one(shared: tuple[Config, _Decisions], index: Array) -> Array:
        return loss(shared[0], *_row(shared[1], index))

    return sharded_map(one, len(decisions[0]), (config, decisions))


@jax.jit
def _baseline(system: System, networks: Network, like: Allocation) -> Allocation:
    """`dcc` with fractional power. It spells out the fields that the model's allocation has, so
    that one compiled program and the user's loss take both."""

    def one(shared: tuple[System, Network], index: Array) -> Allocation:
        system, network = shared[0], _row(shared[1], index)
        gain = gain_over_noise(system, network)
        pilot = greedy_pilots(gain, system.pilot_symbols)
        serves = CLUSTER_RULES["dcc"](system, network, pilot)
        weight = rules.fractional(gain, serves, rules.EXPONENTS["fractional"])
        full_mw, ap_mw = budgets_of(system, network)
        # `evaluate` scales the downlink down to the tightest AP's budget.
        rule = Allocation(serves, pilot, full_mw * weight, ap_mw.sum() * weight)
        defaults = {
            "design_mw": full_mw,
            "downlink_share": downlink_share(system, network, rule),
            "downlink_design_mw": full_mw,
            "downlink_design_noise": jnp.ones(gain.shape[1], jnp.float32),
            "pilot_mw": jnp.full(len(gain), system.pilot_mw, jnp.float32),
        }
        given = {x: None if getattr(like, x) is None else defaults[x] for x in defaults}
        return replace(rule, **given)

    return sharded_map(one, len(networks.gain_db), (system, networks))
