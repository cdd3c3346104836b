"""MMSE channel estimation (textbook, section 4.2), with every gain divided by the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int, PRNGKeyArray

from cf_jax.numerics.linalg import adjoint, contract, identity_like, matmul, whiten
from cf_jax.system import System


class Estimator(NamedTuple):
    """An estimate is `mixing @ z`, with one standard normal `z` for each pilot and AP."""

    mixing: Complex[Array, "n n ue ap"]
    error: Complex[Array, "n n ue ap"]
    pilot: Int[Array, " ue"]


def estimator(
    system: System, correlation: Complex[Array, "n n ue ap"], pilot: Int[Array, " ue"]
) -> Estimator:
    """The distribution of each estimate, and the covariance of its error."""
    energy = system.pilot_symbols * system.pilot_mw
    rest = jnp.broadcast_to(identity_like(correlation), correlation.shape)
    if system.pilots == "shared":
        rest = rest + energy * _from_others(correlation, pilot, system.pilot_symbols)
    both = jnp.concatenate([correlation, rest], axis=1)
    own, rest = jnp.split(whiten(energy * correlation + rest, both), 2, axis=1)
    # R Psi^-1 (Psi - energy R), with the bracket summed and not found by subtraction.
    error = matmul(adjoint(own), rest)
    return Estimator(energy**0.5 * adjoint(own), (error + adjoint(error)) / 2, pilot)


def _from_others(correlation: Array, pilot: Array, num_pilots: int) -> Array:
    """The sum of R over the other UEs on each UE's pilot, in time linear in the links.

    Taking a UE's own R from its pilot's total is safe unless it dominates that total, so the
    dominant UE, if there is one, is kept out of the total.
    """
    on_pilot = jax.nn.one_hot(pilot, num_pilots, dtype=jnp.float32)

    def total(values: Array) -> Array:
        return (on_pilot.T @ values)[..., pilot, :]

    gain = correlation[0, 0].real
    dominant = (gain > 0.75 * total(gain))[None, None]
    strong, weak = jnp.where(dominant, correlation, 0), jnp.where(dominant, 0, correlation)
    return (total(weak) - weak) + jnp.where(dominant, 0, total(strong))


def draw_pilot_signals(
    key: PRNGKeyArray, system: System, estimator: Estimator, draws: int
) -> Complex[Array, "ue ap n draw"]:
    """The whitened pilot signal `z` behind each link's estimate."""
    size, _, num_ues, num_aps = estimator.mixing.shape
    shared = system.pilots == "shared"
    count = system.pilot_symbols if shared else num_ues
    parts = _normal_pair(key, (count, num_aps, size, draws))
    if shared:
        # A product, because XLA:CPU would fuse a gather with the draw and then not vectorise it.
        on_pilot = jax.nn.one_hot(estimator.pilot, count, dtype=jnp.float32)
        parts = [jnp.tensordot(on_pilot, part, 1) for part in parts]
    return jax.lax.complex(*parts)


def mix(
    mixing: Complex[Array, "n n ue ap"], signals: Complex[Array, "ue ap n draw"]
) -> Complex[Array, "ue ap n draw"]:
    """`mixing @ signals` for each link and draw."""
    return contract(
        mixing.transpose(1, 2, 3, 0)[..., None], jnp.moveaxis(signals, 2, 0)[:, :, :, None]
    )


def _normal_pair(key: PRNGKeyArray, shape: tuple[int, ...]) -> list[Array]:
    """Two normal arrays of variance 1/2. Random bits are the dear part, so each takes 16 of 32."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    halves = (bits >> 16).astype(jnp.int32), (bits & 0xFFFF).astype(jnp.int32)
    return [jax.lax.erf_inv((half.astype(jnp.float32) + 0.5) / 2**15 - 1) for half in halves]
