"""The default task of `edge-local`: it keeps the shipped moments, and trains the rounds of messages
on the simulated SE."""

import math
from collections.abc import Sequence

from jax import lax
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.models.config import Config
from cf_jax.models.local_access import check_operation
from cf_jax.models.losses import unsupervised_loss
from cf_jax.models.store import Weights, skeleton_of
from cf_jax.system import System
from cf_jax.training.sampling import Sampler, Size, varied_network
from cf_jax.training.task import NEAR_TIE, Settings, Task, shipped_weights, sizes_by_load


def _sizes(system: System, num_ues: Sequence[int] | None, num_aps: int | None) -> tuple[Size, ...]:
    check_operation(system)
    num_aps = 49 if num_aps is None else num_aps
    return sizes_by_load(system, [math.ceil(num_aps / 2)] if num_ues is None else num_ues, num_aps)


def _sample(key: PRNGKeyArray, config: Config, size: Size) -> Network:
    rng = Sampler(key)
    spacing_m = 100 * 2 ** rng.between(-1, 1)
    return varied_network(rng, config, size, spacing_m, usual_m=100, grid=0.3, spread=0.2)


def _loss(config: Config, weights: Weights, key: PRNGKeyArray, network: Network) -> Array:
    module = skeleton_of(config).build(weights)
    allocation = module.decide(
        config.system, network, lambda *given: module.statistics(*lax.stop_gradient(given))
    )
    return unsupervised_loss(
        key, config.system, network, allocation, config.objective, config.draws
    )


TASK = Task(
    Settings(1200, 3, 64, 5e-3),
    _loss,
    _sizes,
    _sample,
    tolerance=NEAR_TIE,
    pretrained=lambda: shipped_weights("edge-local", "statistics"),
    frozen=lambda config: ("statistics/",),
)
