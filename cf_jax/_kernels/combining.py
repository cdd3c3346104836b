"""Which way to a centralised combiner is cheapest, for this network and these clusters."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex

from cf_jax._kernels import by_antenna_rows
from cf_jax._kernels.by_antenna_rows import Clusters
from cf_jax._kernels.by_ue_rows import (
    Combined,
    Problem,
    all_at_once,
    by_qr,
    each_ue,
    with_gains,
)
from cf_jax._kernels.centralised import Sent, moments
from cf_jax._kernels.csi import CsiStatistics, error_and_noise
from cf_jax._kernels.draws import Estimates
from cf_jax.numerics.batching import Device, batch_max, differentiated_as
from cf_jax.numerics.linalg import loaded, matmul, squared_modulus, whitener
from cf_jax.numerics.moments import Moments
from cf_jax.numerics.safe import inverse_root
from cf_jax.phy import combiners
from cf_jax.phy.combining import built_in, combiners_for
from cf_jax.phy.design import Design
from cf_jax.system import System

# The combiners that have quicker ways than their equations.
_MMSE = ("cluster_mmse", "masked_mmse", "partial_mmse", "partial_rzf")
# Up to this many UEs, a row for each UE is cheap whatever the clusters are.
_FEW_UES = 24
# Two UEs this far above the noise at one AP can cancel in a Gram matrix past float32's digits.
_ILL_CONDITIONED_SNR = 1e5


class _Plan(NamedTuple):
    """What the MMSE combiners need that does not change from draw to draw."""

    system: System
    problem: Problem
    noise: Complex[Array, "n n view ap"]  # Z
    ill_conditioned: Bool[Array, ""]
    sent: Sent | None


def simulator(
    device: Device, system: System, csi: CsiStatistics, design: Design, uplink_mw: Array | None
) -> Callable[[Estimates], Moments]:
    """A function from a chunk of estimates to its moments. With `uplink_mw` they include the
    instantaneous bound. It is a pytree of what no draw changes."""
    sent, combiner = None, system.combiner
    if uplink_mw is not None:
        true_noise = jnp.ones_like(design.noise)
        sent = Sent(uplink_mw, error_and_noise(csi, uplink_mw[None], true_noise))
    if combiner not in _MMSE:
        return Partial(_as_written, system, csi, design, sent)
    problem, noise = _problem(system, csi, design)
    plan = _Plan(system, problem, noise, batch_max(_is_ill_conditioned(problem, csi)), sent)
    if combiner == "masked_mmse":
        together = partial(_by_ue_rows, device, [all_at_once, by_qr])
        return Partial(together, plan, plan.ill_conditioned)
    for_each = partial(_by_ue_rows, device, [each_ue, by_qr])
    if len(design.serves) <= _FEW_UES:
        return Partial(for_each, plan, plan.ill_conditioned)
    # Loops whose bounds are data have no reverse mode, so derivatives take a row for each UE.
    quick = differentiated_as(
        lambda plan, _, estimates: for_each(plan, plan.ill_conditioned, estimates),
        partial(_cheapest, device),
    )
    return Partial(quick, plan, by_antenna_rows.clusters(system, design.serves))


def _problem(system: System, csi: CsiStatistics, design: Design) -> tuple[Problem, Array]:
    """The combiner as MMSE on some APs against some UEs, and its Z."""
    aps, counts, errors_mw = design.serves, None, design.power_mw[None]
    if system.combiner == "masked_mmse":
        aps = jnp.ones_like(aps)
    elif system.combiner != "cluster_mmse":
        counts = combiners.neighbours(aps)
        errors_mw = errors_mw * (counts if system.combiner == "partial_mmse" else 0)
    noise = error_and_noise(csi, errors_mw, design.noise)
    energy = (csi.energy * design.serves).sum(1)
    # No statistic depends on the scale.
    scale = lax.stop_gradient(inverse_root(energy) * (1 + design.power_mw * energy))
    return Problem(
        aps, counts, design.power_mw, whitener(loaded(noise)), design.serves, scale
    ), noise


def _is_ill_conditioned(problem: Problem, csi: CsiStatistics) -> Bool[Array, ""]:
    spanned = csi.spanned
    snr = problem.power_mw[:, None] * squared_modulus(matmul(problem.whitener, spanned)).sum((0, 1))
    return ((snr > _ILL_CONDITIONED_SNR).sum(0) > 1).any()


def _cheapest(device: Device, plan: _Plan, blocks: Clusters, estimates: Estimates) -> Moments:
    """By the clusters' sizes. A batch takes the one way that serves all its networks."""
    system, serves = plan.system, plan.problem.serves
    (num_ues, num_aps), capacity = serves.shape, blocks.aps.shape[2]
    differ = batch_max((serves != serves[:1]).any())
    fixed = device, system, blocks, plan.problem, plan.noise, plan.sent
    by_antennas = partial(by_antenna_rows.cluster_moments, *fixed)
    if num_aps <= capacity:
        # No cluster can be much dearer this way, so the other ways need not be compiled.
        together = partial(_by_ue_rows, device, [all_at_once], plan, jnp.int32(0))
        return lax.cond(differ | plan.ill_conditioned, by_antennas, together, estimates)
    aps = serves.sum(1, dtype=jnp.float32)
    large = batch_max(
        (aps.max() > capacity) | (((aps * system.antennas / num_ues) ** 3).mean() > 1)
    )
    way = jnp.where(plan.ill_conditioned, 2, differ)
    by_ues = partial(_by_ue_rows, device, [all_at_once, each_ue, by_qr], plan, way)
    return lax.cond(large, by_ues, by_antennas, estimates)


def _by_ue_rows(
    device: Device,
    ways: list[Callable[..., Combined]],
    plan: _Plan,
    way: Array,
    estimates: Estimates,
) -> Moments:
    branches = [partial(function, device, plan.problem) for function in ways]
    combined = lax.switch(way.astype(jnp.int32), branches, estimates)
    return moments(
        plan.system, combined.vectors, combined.gains, jnp.arange(estimates.shape[1]), plan.sent
    )


def _as_written(
    system: System, csi: CsiStatistics, design: Design, sent: Sent | None, estimates: Estimates
) -> Moments:
    """A combiner from its plain function, such as a user's."""
    combiner: Any = built_in(system)
    given = estimates.swapaxes(2, 3), csi.error.transpose(2, 3, 0, 1), design
    combined = with_gains(combiners_for(system, combiner, *given).swapaxes(2, 3), estimates)
    return moments(system, *combined, jnp.arange(estimates.shape[1]), sent)
