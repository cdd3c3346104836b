"""`follow` and `load_follower`: any policy along a track."""

from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import check_track
from cf_jax.errors import InputError
from cf_jax.following.steps import Follower, all_steps
from cf_jax.link.allocation import Allocation
from cf_jax.policies import LoadedPolicy, load_policy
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


def load_follower(policy: Any, system: System, **options: Any) -> Follower:
    """A policy that takes one step at a time, for gains that arrive live."""
    if isinstance(policy, str | Path):
        policy = load_policy(policy, system, **options)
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
