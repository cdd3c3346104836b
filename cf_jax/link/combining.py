"""Which way to a centralised combiner is cheapest, for this network and these clusters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from cf_jax.channel.draws import Estimates, Source
from cf_jax.errors import InputError
from cf_jax.link import by_antenna_rows, by_ue_rows, combiners
from cf_jax.link.centralised import Sent, moments
from cf_jax.link.design import Design, error_and_noise
from cf_jax.link.moments import Moments, unit_power_factors
from cf_jax.numerics.batching import Device, batch_max, differentiated_as, one_at_a_time
from cf_jax.numerics.linalg import matmul, scaled, squared_modulus, whitener
from cf_jax.system import Part, System, part_name

# The combiners that have quicker ways than their equations.
_MMSE = ("cluster_mmse", "masked_mmse", "partial_mmse", "partial_rzf")
# Up to this many UEs, a row for each UE is cheap whatever the clusters are.
_FEW_UES = 24
# Two UEs this far above the noise at one AP can cancel in a Gram matrix past float32's digits.
_STIFF_SNR = 1e5

Way = Callable[[Device, by_ue_rows.Problem, Estimates], Estimates]


class _Plan(NamedTuple):
    """What the MMSE combiners need that does not change from draw to draw."""

    system: System
    serves: Bool[Array, "ue ap"]
    problem: by_ue_rows.Problem
    scale: Float[Array, " ue"]  # brings each combiner near unit norm, far from underflow
    stiff: Bool[Array, ""]
    sent: Sent | None


def simulator(
    device: Device, system: System, source: Source, design: Design, uplink_mw: Array | None
) -> Callable[[Estimates], Moments]:
    """A function from a chunk of estimates to its moments. With `uplink_mw` they include the
    instantaneous bound."""
    sent = None
    if uplink_mw is not None:
        sent = Sent(
            uplink_mw, error_and_noise(source, uplink_mw[None], jnp.ones_like(design.noise))
        )
    if system.combiner not in _MMSE:
        plain = (
            system.combiner if callable(system.combiner) else getattr(combiners, system.combiner)
        )
        return partial(_as_written, plain, system, source, design, sent)
    problem, noise = _problem(system, source, design)
    energy = (source.energy * design.serves).sum(1)
    scale = unit_power_factors(energy) * (1 + design.power_mw * energy)
    # The statistics do not depend on the scale.
    plan = _Plan(
        system, design.serves, problem, lax.stop_gradient(scale), _stiff(problem, source), sent
    )
    if system.combiner == "masked_mmse":
        return partial(_unless_stiff, by_ue_rows.all_at_once, device, plan)
    careful = partial(_unless_stiff, by_ue_rows.each_ue, device)
    if len(energy) <= _FEW_UES:
        return partial(careful, plan)
    blocks = by_antenna_rows.clusters(system, design.serves, noise)
    # Loops whose bounds are data have no reverse mode, so derivatives take a row for each UE.
    quick = differentiated_as(
        lambda plan, _, __, estimates: careful(plan, estimates), partial(_cheapest, device)
    )
    return partial(quick, plan, blocks, _way(plan, blocks))


def _problem(system: System, source: Source, design: Design) -> tuple[by_ue_rows.Problem, Array]:
    """The combiner as MMSE on some APs against some UEs, and its Z."""
    aps, counts, errors_mw = design.serves, None, design.power_mw[None]
    if system.combiner == "masked_mmse":
        aps = jnp.ones_like(aps)
    elif system.combiner != "cluster_mmse":
        counts = combiners.neighbours(aps)
        errors_mw = errors_mw * (counts if system.combiner == "partial_mmse" else 0)
    noise = error_and_noise(source, errors_mw, design.noise)
    return by_ue_rows.Problem(aps, counts, design.power_mw, whitener(noise)), noise


def _stiff(problem: by_ue_rows.Problem, source: Source) -> Bool[Array, ""]:
    spanned = source.mixing
    if source.mean is not None:
        spanned = jnp.concatenate([spanned, source.mean[:, None]], axis=1)
    snr = problem.power_mw[:, None] * squared_modulus(matmul(problem.whitener, spanned)).sum((0, 1))
    return ((snr > _STIFF_SNR).sum(0) > 1).any()


def _way(plan: _Plan, blocks: by_antenna_rows.Clusters) -> Int[Array, ""]:
    """The index of `_cheapest`'s way. Over a batch, each way serves for those before it."""
    serves, size = plan.serves, plan.system.antennas
    same_aps = (serves == serves.any(0)[None]).all()
    aps = serves.sum(1).astype(jnp.float32)
    fits = aps.max() <= blocks.aps.shape[2]
    # On a par, a row for each antenna also has the dearer Gram matrices.
    small = fits & (_always_fits(plan, blocks) | (((aps * size / len(aps)) ** 3).mean() <= 1))
    return jnp.where(batch_max(~same_aps), 1 + batch_max(~small), 0)


def _always_fits(plan: _Plan, blocks: by_antenna_rows.Clusters) -> bool:
    return plan.serves.shape[1] <= blocks.aps.shape[2]


def _cheapest(
    device: Device, plan: _Plan, blocks: by_antenna_rows.Clusters, way: Array, estimates: Estimates
) -> Moments:
    problem = plan.problem
    counted_mw = problem.power_mw[None] * (1 if problem.counts is None else problem.counts)
    in_clusters = partial(
        by_antenna_rows.cluster_moments,
        device,
        plan.system,
        blocks,
        counted_mw,
        plan.scale,
        plan.sent,
    )
    if _always_fits(plan, blocks):
        # Extreme gains need no QR here: a row for each antenna only costs a little quality.
        together = partial(_dense, by_ue_rows.all_at_once, device, plan)
        return lax.cond((way == 0) & ~batch_max(plan.stiff), together, in_clusters, estimates)
    by_ues = partial(
        _dense, partial(_switch, jnp.where(batch_max(plan.stiff), 1, way)), device, plan
    )
    return lax.cond(way == 1, in_clusters, by_ues, estimates)


def _switch(index: Array, device: Device, problem: by_ue_rows.Problem, estimates: Array) -> Array:
    ways = by_ue_rows.all_at_once, by_ue_rows.with_care, by_ue_rows.each_ue
    return lax.switch(index, [partial(way, device, problem) for way in ways], estimates)


def _unless_stiff(quick: Way, device: Device, plan: _Plan, estimates: Estimates) -> Moments:
    def either(device: Device, problem: by_ue_rows.Problem, estimates: Estimates) -> Estimates:
        ways = (partial(way, device, problem) for way in (by_ue_rows.with_care, quick))
        return lax.cond(batch_max(plan.stiff), *ways, estimates)

    return _dense(either, device, plan, estimates)


def _dense(way: Way, device: Device, plan: _Plan, estimates: Estimates) -> Moments:
    factor = plan.serves * plan.scale[:, None]
    vectors = scaled(way(device, plan.problem, estimates), factor[None, :, None])
    return _moments(plan.system, vectors, estimates, plan.sent)


def _moments(
    system: System, vectors: Estimates, estimates: Estimates, sent: Sent | None
) -> Moments:
    gains = jnp.einsum("nkdl,nidl->kdi", vectors.conj(), estimates)
    return moments(system, vectors, gains, jnp.arange(len(gains)), sent)


def _as_written(
    combiner: Part,
    system: System,
    source: Source,
    design: Design,
    sent: Sent | None,
    estimates: Estimates,
) -> Moments:
    """A combiner from its plain function, such as a user's. That takes the noise to be 1, so each
    AP's signals are scaled to make it so."""
    level = lax.rsqrt(design.noise)
    error = scaled(source.error, level[None, None, None] ** 2).transpose(2, 3, 0, 1)
    by_draw = scaled(estimates, level[None, None, None]).transpose(2, 1, 3, 0)

    def one(estimate: Array) -> Array:
        found = combiner(estimate, error, design.serves, design.power_mw)
        if getattr(found, "shape", None) != estimate.shape:
            raise InputError(
                f"the combiner {part_name(combiner)} must return an array [UEs, APs, antennas], "
                f"here {estimate.shape}; got {getattr(found, 'shape', type(found).__name__)}"
            )
        return found.astype(jnp.complex64)

    try:
        # A user's function may call LAPACK.
        found = jax.vmap(one)(by_draw) if combiner is combiners.mr else one_at_a_time(one, by_draw)
    except jax.errors.JAXTypeError as error_:
        raise InputError(
            f"the combiner {part_name(combiner)} is compiled, so it must use jax.numpy, and no "
            "Python `if` on an array's values"
        ) from error_
    vectors = jnp.where(design.serves[None, :, None], found.transpose(3, 1, 0, 2), 0)
    return _moments(system, scaled(vectors, level[None, None, None]), estimates, sent)
