"""Step 4, applied: a `System`'s combiner, built in or the user's, for a chunk of realisations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, PRNGKeyArray

from cf_jax.numerics.batching import one_at_a_time
from cf_jax.numerics.matrices import diagonal_matrix
from cf_jax.numerics.sampling import Schedule
from cf_jax.parts import checked_call
from cf_jax.phy.channels import Covariances, Vectors
from cf_jax.phy.combiners import CENTRALISED, DISTRIBUTED, Team, mr
from cf_jax.phy.csi import Csi
from cf_jax.phy.design import Design
from cf_jax.phy.hardware import receiver_quality
from cf_jax.system import Part, System, has_ideal_hardware

Chunk = Complex[Array, "draw ue ap n"]
# More would hardly change a team's statistics.
_TEAM_CHUNKS = 64


def combining(
    key: PRNGKeyArray, system: System, csi: Csi, design: Design, plan: Schedule
) -> Callable[[Chunk], Chunk]:
    """A function from estimates to their combiners. The key serves a team's statistics."""
    error = csi.error_covariance
    if not has_ideal_hardware(system):
        # The combiner reckons with the APs' mean distortion as it does with estimation errors.
        a, power = receiver_quality(system), jnp.diagonal(csi.statistics.second_moment, 0, 2, 3)
        error = error + (1 - a) / a * diagonal_matrix(power)
        design = design._replace(power_mw=a * design.power_mw)
    combiner = built_in(system)
    if isinstance(combiner, Team):
        statistic = combiner.statistic

        def add_chunk(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            _, estimates = jax.vmap(csi.sample)(jax.random.split(key, plan.size))
            each = jax.vmap(lambda x: statistic(*_at_unit_noise(x, error, design)))(estimates)
            return total + each.mean(0) / len(keys), None

        keys = jax.random.split(key, min(plan.replicates * plan.chunks, _TEAM_CHUNKS))
        like = jax.eval_shape(statistic, *_at_unit_noise(csi.statistics.mean, error, design))
        mean, _ = lax.scan(jax.checkpoint(add_chunk), jnp.zeros_like(like), keys)  # pyright: ignore[reportPrivateImportUsage]
        combiner = combiner.given(mean, design.serves)
    return lambda estimates: combiners_for(system, combiner, estimates, error, design)


def built_in(system: System) -> Part | Team | None:
    """What the `System`'s combiner names, if it is no function of the user's."""
    table = DISTRIBUTED if system.operation == "distributed" else CENTRALISED
    return None if callable(system.combiner) else table[system.combiner]


def combiners_for(
    system: System, combiner: Part | None, estimates: Chunk, error: Covariances, design: Design
) -> Chunk:
    """Each realisation's combiners, by a built-in `combiner` or else by the user's."""

    def one(estimate: Vectors) -> Vectors:
        given = _at_unit_noise(estimate, error, design)
        found = _users(system, *given) if combiner is None else combiner(*given)
        return (
            jnp.where(design.serves[..., None], found, 0) * lax.rsqrt(design.noise)[None, :, None]
        )

    # A user's function may call LAPACK, and one centralised solve already fills a CPU's cache.
    small = combiner is mr or (combiner is not None and system.operation == "distributed")
    return jax.vmap(one)(estimates) if small else one_at_a_time(one, estimates)


def _at_unit_noise(estimate: Vectors, error: Covariances, design: Design) -> tuple[Array, ...]:
    """A combiner's arguments. It takes the noise to be 1, so each AP's signals are scaled."""
    level = lax.rsqrt(design.noise)[None, :, None]
    return estimate * level, error * level[..., None] ** 2, design.serves, design.power_mw


def _users(system: System, estimate: Vectors, error: Array, serves: Array, power: Array) -> Array:
    """In distributed operation the user's function sees one AP at a time."""

    def called(links: tuple[Array, ...]) -> Array:
        assert callable(system.combiner)
        return checked_call("combiner", system.combiner, links[0].shape, *links, power)

    if system.operation == "centralised":
        return called((estimate, error, serves))
    each_ap = tuple(x.swapaxes(0, 1)[:, :, None] for x in (estimate, error, serves))
    return one_at_a_time(called, each_ap)[:, :, 0].swapaxes(0, 1)
