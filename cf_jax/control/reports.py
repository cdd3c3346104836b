"""Closed-loop power control, on simulated reports of each UE's SINR."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.control.feedback import feedback_power
from cf_jax.control.method import Decision, Method
from cf_jax.evaluation.scoring import checked, link_statistics
from cf_jax.evaluation.statistics import links_near, needs_refining
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Links, load, sinr
from cf_jax.system import System

# Folded into the key, far from the numbers that the simulator folds in.
_REPORTS = 2**29


def closed_loop(
    key: PRNGKeyArray, system: System, network: Network, allocation: Allocation, method: Method
) -> Decision:
    """`method.rounds` of `feedback_power`, from the allocation's own powers. A report is the UE's
    SINR on `network`, with a Gaussian error in dB."""
    draw_key, error_key = jax.random.split(jax.random.fold_in(key, _REPORTS))

    def simulate(now: Allocation) -> Links:
        return link_statistics(draw_key, system, network, now, method.draws)

    if needs_refining(system, network):
        links_at = links_near(
            draw_key, system, network, checked(system, network, allocation), method.draws
        )
    elif system.operation == "distributed":
        # The LSFD weights follow the powers.
        links_at = simulate
    else:
        fixed = simulate(allocation)
        links_at = lambda _: fixed  # noqa: E731

    def one_round(step: Array, powers: tuple[Array, Array]) -> tuple[Array, Array]:
        now = replace(allocation, uplink_mw=powers[0], downlink_mw=powers[1])
        up, down = links_at(now)

        def radiated(power_mw: Array) -> Array:
            return power_mw / jnp.maximum(load(down, power_mw), 1)

        true = jnp.stack([sinr(up, now.uplink_mw), sinr(down, radiated(now.downlink_mw))], 1)
        error = jax.random.normal(jax.random.fold_in(error_key, step), true.shape, jnp.float32)
        uplink, downlink = (true * 10 ** (method.report_error_db * error / 10)).T
        new = feedback_power(
            system,
            now,
            uplink,
            downlink,
            step,
            method.report_error_db,
            method.objective.weights,
            network.ue_max_mw,
            network.ap_max_mw,
        )
        return new.uplink_mw, radiated(new.downlink_mw)

    first = tuple(
        jnp.asarray(x, jnp.float32) for x in (allocation.uplink_mw, allocation.downlink_mw)
    )
    uplink_mw, downlink_mw = jax.lax.fori_loop(0, method.rounds, one_round, first)
    allocation = replace(allocation, uplink_mw=uplink_mw, downlink_mw=downlink_mw)
    return Decision(allocation, jnp.asarray(np.True_))
