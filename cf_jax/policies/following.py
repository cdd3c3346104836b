"""`follow` and `load_follower`: any policy along a track."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import check_track
from cf_jax.control.method import Decision, check_decision
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import check_array
from cf_jax.phy.allocation import Allocation
from cf_jax.policies.loading import resolve, with_weights
from cf_jax.policies.policy import Policy, State, advance
from cf_jax.system import System


def follow(
    key: PRNGKeyArray, system: System, track: Network, policy: Any, **settings: Any
) -> Allocation:
    """A policy's allocations along a track. Step t has seen only the steps up to t.

    Args:
        key: Step t takes `jax.random.fold_in(key, t)`.
        system: The radio's parameters.
        track: A network with a leading axis of steps. A UE whose gains are all `-inf` is absent,
            and gets no AP and no power.
        policy: As for `load_follower`.
        settings: Those of `load_follower` and `load_policy`, such as `margin_db` or `site`.

    Returns:
        An allocation with a leading axis of steps.

    Example:
        >>> import cf_jax as cf
        >>> key, system = jax.random.key(0), cf.System(operation="distributed")
        >>> track = cf.random_track(key, system, num_ues=6, num_aps=4, steps=24)
        >>> cf.follow(key, system, track, "dcc", power="equal").serves.shape
        (24, 6, 4)
    """
    check_track(system, track)
    policy = load_follower(policy, system, **settings)
    policy.check_steps(track)
    decision = _all_steps(policy, key, track)
    policy.check_allocation(track, decision.allocation)
    check_decision(system, decision)
    return decision.allocation


@jax.jit
def _all_steps(policy: Policy, key: PRNGKeyArray, track: Network) -> Decision:
    def step(state: State, now: tuple[Array, Network]) -> tuple[State, Decision]:
        return advance(policy, jax.random.fold_in(key, now[0]), state, now[1])

    first = policy.init(jax.tree.map(lambda x: x[0], track))
    decisions = jax.lax.scan(step, first, (jnp.arange(len(track.gain_db)), track))[1]
    return decisions._replace(converged=decisions.converged.all())


def load_follower(
    policy: Any,
    system: System,
    *,
    margin_db: float | None = None,
    handover_cost: float | None = None,
    **options: Any,
) -> Policy:
    """A policy that takes one step at a time, for gains that arrive live.

    Args:
        policy: `hysteresis`, `edge-temporal`, what `load_policy` takes or gives, or a function
            `(key, network) -> Allocation`.
        system: The radio's parameters.
        margin_db: For `hysteresis`, how much better a link must be to replace one in use.
        handover_cost: For `edge-temporal`, the share of the worst SINR that a handover must gain.
        options: Those of `load_policy`, such as `site` and `power`. The rounds of `feedback` start
            afresh at each step.

    Returns:
        The policy. `state = policy.init(network)`, or `policy.start(network)`, begins, and
        `state, allocation = policy.step(key, state, network)` takes a step.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System()
        >>> network = cf.make_network(system, gain_db=[[-90, -100]])
        >>> cf.load_follower("dcc", system).init(network).in_use.serves.tolist()
        [[False, False]]
    """
    if not isinstance(policy, Policy):
        model = options.pop("model", None)
        resolved = resolve(policy, system, **options)
        resolved.check_system()
        policy = with_weights(resolved, policy, model)
    elif options:
        raise InputError(f"this policy is loaded already: give {', '.join(options)} to load_policy")
    for name, value, most, owner in (
        ("margin_db", margin_db, 200, "hysteresis"),
        ("handover_cost", handover_cost, 1, "edge-temporal"),
    ):
        if value is not None:
            if not hasattr(policy, name):
                raise InputError(f"{name} is a setting of {owner}, and of no other policy")
            policy = replace(policy, **{name: check_array(name, value, (), "float32", most)})
    return policy
