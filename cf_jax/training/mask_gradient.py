"""A gradient for the paper's mask, whose top-tau_p step and threshold have none.

The paper's combiner is the network-wide one, v, cut down to a UE's APs. With g_kil = v_kl^H h_il,
read a link's weight m_kl as the chance that it is kept. The mean of each term of the SINR is then

    |sum_l m_kl g_kil|^2 + sum_l m_kl (1 - m_kl) |g_kil|^2,

which is exact at 0 and 1 and linear between them, so its slope is what switching that link would
change. Scaling the combiner by m would give a served link next to no slope: v is optimal already.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from cf_jax.channel.network import Network
from cf_jax.numerics.batching import largest
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.combiners import masked_mmse
from cf_jax.phy.csi import draw_channels
from cf_jax.phy.sinr import Link, bits, sinr
from cf_jax.system import System

Weight = Float[Array, "ue ap"]
# A UE with no AP keeps this share of its whole combiner's noise, so that it has a finite slope.
_LEAST_NOISE = 0.1


def straight_through(
    logits: Weight, serves: Bool[Array, "ue ap"], cap: int, threshold: float
) -> Weight:
    """`serves` as numbers, with the slope of a sigmoid about each AP's cut.

    Where the cap sets the cut, it moves with the scores, so one UE's gain is the others' loss.
    """
    fixed = jax.lax.stop_gradient(logits)
    # With no threshold, the sigmoid is the paper's own.
    cut = jnp.where(threshold > 0, jax.scipy.special.logit(threshold), 0)
    cut, full = jnp.full((1, logits.shape[1]), cut, jnp.float32), jnp.zeros((1, 1), bool)
    if len(logits) > cap:
        last_and_next = largest(fixed.T, cap + 1)[0][None, :, -2:]
        full = jax.nn.sigmoid(last_and_next[..., 1]) > threshold
        cut = jnp.where(full, last_and_next.mean(2), cut)
    slope, change = jax.nn.sigmoid(fixed - cut) * jax.nn.sigmoid(cut - fixed), logits - fixed
    moved = (slope * change).sum(0, keepdims=True) / (slope.sum(0, keepdims=True) + 1e-9)
    return serves + slope * (change - full * moved)


@full_precision
def uplink_se(
    key: PRNGKeyArray,
    system: System,
    network: Network,
    allocation: Allocation,
    weight: Weight,
    draws: int,
) -> Float[Array, " ue"]:
    """Each UE's SE under `masked_mmse` designed for full power, with `weight` for its clusters."""
    drawn = draw_channels(key, system, network, allocation.pilot, draws)
    full_mw = jnp.asarray(budgets_of(system, network).ue_mw)
    given = drawn.error_covariance, jnp.ones(weight.shape, bool), full_mw
    vectors = jax.vmap(lambda estimate: masked_mmse(estimate, *given))(drawn.estimate)
    at_ap = squared_modulus(vectors).sum(3).mean(0)
    norm = jnp.maximum(at_ap.sum(1, keepdims=True), 1e-30)
    vectors = vectors.conj() * jax.lax.rsqrt(norm)[None, :, :, None]
    gains = sum(
        vectors[:, :, None, :, n] * drawn.channel[:, None, :, :, n] for n in range(system.antennas)
    )

    def mean_square(terms: Complex[Array, "draw ue other ap"]) -> Float[Array, "ue other"]:
        kept = weight[None, :, None]
        together = sum(((kept * x).sum(3) ** 2).mean(0) for x in (terms.real, terms.imag))
        return together + ((kept * (1 - kept))[0] * squared_modulus(terms).mean(0)).sum(2)

    signal = mean_square((vectors * drawn.channel).sum(3).mean(0)[None, :, None])[:, 0]
    coupling = jnp.maximum(mean_square(jnp.asarray(gains)) - jnp.diag(signal), 0)
    unserved = weight.max(1, keepdims=True) == 0
    noise = jnp.maximum(((weight + _LEAST_NOISE * unserved) * at_ap / norm).sum(1), 1e-15)
    link = Link(signal / noise, coupling / noise[:, None], jnp.diag(1 / full_mw))
    return system.uplink_prelog * bits(sinr(link, allocation.uplink_mw))
