"""`follow` and `load_follower`: any policy along a track."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import check_track
from cf_jax.errors import InputError
from cf_jax.following.reluctant import Hysteresis, Temporal
from cf_jax.following.steps import Follower, all_steps
from cf_jax.numerics.tracing import check_array
from cf_jax.phy.allocation import Allocation
from cf_jax.policies import LoadedPolicy, load_any
from cf_jax.system import System


def follow(
    key: PRNGKeyArray, system: System, track: Network, policy: Any, **settings: Any
) -> Allocation:
    """A policy's allocations along a track, with a leading axis of steps.

    Step t has seen only the steps up to t, and takes the key `jax.random.fold_in(key, t)`. A UE
    whose gains are all `-inf` is absent, and gets no AP and no power. `policy` and `settings` are
    those of `load_follower`.
    """
    check_track(system, track)
    follower = load_follower(policy, system, **settings)
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), track)
    return follower.checked_run(all_steps, key, follower.start(first), track)[1]


def load_follower(
    policy: Any,
    system: System,
    *,
    margin_db: float | None = None,
    handover_cost: float | None = None,
    **options: Any,
) -> Follower:
    """A policy that takes one step at a time, for gains that arrive live.

    `state = follower.start(network)` begins, and `state, allocation = follower.step(key, state,
    network)` takes a step.

    Args:
        policy: `hysteresis`, `edge-temporal`, what `load_policy` takes, or a function
            `(key, network) -> Allocation`.
        system: The radio's parameters.
        margin_db: For `hysteresis`, how much better a link must be to replace one in use.
        handover_cost: For `edge-temporal`, the share of the worst SINR that a handover must gain.
        options: Those of `load_policy`.
    """
    follower = _follower(policy, system, options)
    for name, value, kind in (
        ("margin_db", margin_db, Hysteresis),
        ("handover_cost", handover_cost, Temporal),
    ):
        if value is None:
            continue
        if not isinstance(follower, kind):
            raise InputError(f"{name} is a setting of {kind.name}, and of no other policy")
        follower = replace(follower, reluctance=check_array(name, value, (), "float32", kind.most))
    return follower


def _follower(policy: Any, system: System, options: dict[str, Any]) -> Follower:
    if isinstance(policy, str | Path):
        if policy == Hysteresis.name:
            return Hysteresis(system, load_any("edge", system, **options), Hysteresis.usual)
        policy = load_any(policy, system, **options)
        if policy.kind.card is not None and policy.kind.card.model == Temporal.name:
            return Temporal(system, policy, Temporal.usual)
    elif options:
        raise InputError(f"{', '.join(options)} can go only with a policy's name or folder")
    if isinstance(policy, Follower):
        return policy
    if not callable(policy):
        raise InputError(
            "a policy is a name, a folder or a function (key, network) -> Allocation; got "
            f"{type(policy).__name__}"
        )
    own = not isinstance(policy, LoadedPolicy | jax.tree_util.Partial)
    return Follower(system, jax.tree_util.Partial(policy) if own else policy)
