"""Step 4: receive combiners, which also shape the precoders (textbook, sections 5.1 and 5.2).

Below, h is an estimate, C its error covariance, p a design power, and D_k keeps UE k's APs. To add
a combiner, write it here and list it in `CENTRALISED` or `DISTRIBUTED`. Each has the type of a
user's own, and works on one realisation, with noise 1.

Args:
    estimate: `[ue, ap, n]`, the channel estimates.
    error_covariance: `[ue, ap, n, n]`, of their errors.
    serves: `[ue, ap]`, the clusters.
    design_mw: `[ue]`, the uplink powers to design for.

Returns:
    The combiners, `[ue, ap, n]`, at any scale.

Example:
    >>> h, c = jnp.array([[[1 + 0j, 1j]]]), jnp.zeros((1, 1, 2, 2), "complex64")
    >>> print(f"{local_mmse(h, c, jnp.array([[True]]), jnp.array([2.0]))[0, 0, 1].imag:.2f}")
    0.20
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.numerics.batching import one_at_a_time
from cf_jax.numerics.matrices import identity_like, inverse, solve, times
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.channels import Covariances, Vectors

__all__ = [
    "cluster_mmse",
    "local_mmse",
    "local_partial_mmse",
    "local_rzf",
    "masked_mmse",
    "mr",
    "partial_mmse",
    "partial_rzf",
]

Clusters = Bool[Array, "ue ap"]
Powers = Float[Array, " ue"]


def mr(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """Maximum ratio (equations 5.14 and 5.32): v_k = D_k h_k."""
    return estimate * serves[:, :, None]


def cluster_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """MMSE (equation 5.11): v_k = (sum_i p_i D_k (h_i h_i^H + C_i) D_k + I)^-1 D_k h_k."""
    return _centralised_mmse(estimate, error_covariance, design_mw, jnp.arange(len(serves)), serves)


def masked_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """MMSE over all APs, then multiplied by D_k: the paper's combiner."""
    everywhere = cluster_mmse(estimate, error_covariance, jnp.ones_like(serves), design_mw)
    return everywhere * serves[:, :, None]


def partial_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """P-MMSE (equation 5.16): as `cluster_mmse`, over the UEs that share an AP with k."""
    counted_mw = neighbours(serves) * design_mw[None]
    each_ue = counted_mw, jnp.arange(len(serves))[:, None], serves[:, None]
    return one_at_a_time(lambda ue: _centralised_mmse(estimate, error_covariance, *ue)[0], each_ue)


def partial_rzf(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """P-RZF (equation 5.18): as `partial_mmse`, without C."""
    return partial_mmse(estimate, jnp.zeros_like(error_covariance), serves, design_mw)


def local_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """L-MMSE (equation 5.29): v_kl = (sum_i p_i (h_il h_il^H + C_il) + I)^-1 h_kl."""
    everyone = jnp.broadcast_to(design_mw[:, None], serves.shape)
    return _local_mmse(estimate, error_covariance, everyone) * serves[:, :, None]


def local_partial_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """LP-MMSE (equation 5.39): as `local_mmse`, over the UEs that AP l serves."""
    return _local_mmse(estimate, error_covariance, design_mw[:, None] * serves) * serves[:, :, None]


def local_rzf(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """Local regularised zero-forcing: as `local_mmse`, without C."""
    return local_mmse(estimate, jnp.zeros_like(error_covariance), serves, design_mw)


class Team(NamedTuple):
    """A combiner that also needs the mean over all blocks of a `statistic`, which takes a
    combiner's arguments. `given(mean, serves)` is then a combiner like the others."""

    statistic: Callable[..., Array]
    given: Callable[[Array, Clusters], Callable[..., Vectors]]


def _team_statistic(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Complex[Array, "ap ue ue"]:
    """P^(1/2) H_l^H V_l, whose mean is Pi_l. V_l is local MMSE for the channels H_l P^(1/2)."""
    amplitude = jnp.sqrt(design_mw)[:, None, None]
    local = amplitude * local_mmse(estimate, error_covariance, jnp.ones_like(serves), design_mw)
    return jnp.einsum("iln,jln->lij", (amplitude * estimate).conj(), local)


def _team_mmse(pi: Complex[Array, "ap ue ue"], serves: Clusters) -> Callable[..., Vectors]:
    """Local team MMSE (Miretti, Björnson and Gesbert, 2022): v_kl = V_l c_kl, where over UE k's
    APs c_kl + sum_{j != l} Pi_j c_kj = e_k. With M_l = (I - Pi_l)^-1, the solution is

        c_kl = M_l (I + sum_j (M_j - I))^-1 e_k.
    """
    identity = identity_like(pi)
    # At a very high SNR, rounding alone would leave I - Pi singular.
    m = inverse((1 + 1e-5) * identity - pi)
    total = jnp.einsum("kl,lij->kij", serves + 0j, m - identity) + identity[:1]
    c = jnp.einsum("lij,kj->kli", m, solve(total, identity[0, :, :, None])[..., 0])

    def combiner(estimate: Vectors, error: Covariances, _: Clusters, design_mw: Powers) -> Vectors:
        local = local_mmse(estimate, error, jnp.ones_like(serves), design_mw)
        return jnp.einsum("kli,iln->kln", c, jnp.sqrt(design_mw)[:, None, None] * local)

    return combiner


CENTRALISED = {
    "cluster_mmse": cluster_mmse,
    "masked_mmse": masked_mmse,
    "partial_mmse": partial_mmse,
    "partial_rzf": partial_rzf,
    "mr": mr,
}
DISTRIBUTED = {
    # The default, which at one AP is local MMSE.
    "cluster_mmse": local_mmse,
    "local_mmse": local_mmse,
    "local_partial_mmse": local_partial_mmse,
    "mr": mr,
    "team_mmse": Team(_team_statistic, _team_mmse),
    "local_rzf": local_rzf,
}


def neighbours(serves: Clusters) -> Bool[Array, "ue other"]:
    """The UEs that share an AP with each UE, itself included (equation 5.15)."""
    mask = serves.astype(jnp.float32)
    return (jnp.matmul(mask, mask.T, precision="highest") > 0) | jnp.eye(len(mask), dtype=bool)


@full_precision
def _local_mmse(estimate: Vectors, error: Covariances, power_mw: Float[Array, "ue ap"]) -> Vectors:
    """Column l of `power_mw` holds the powers that AP l reckons with."""
    received = jnp.einsum("ilm,iln->lmn", power_mw[..., None] * estimate, estimate.conj())
    received += jnp.einsum("il,ilmn->lmn", power_mw + 0j, error) + identity_like(received)
    return times(inverse(received)[None], estimate)


@full_precision
def _centralised_mmse(
    estimate: Vectors, error: Covariances, p: Powers, ues: Array, serves: Bool[Array, "k ap"]
) -> Complex[Array, "k ap n"]:
    """The combiners of these `ues`, which have the clusters `serves`.

    Let G have the columns sqrt(p_i) D_k h_i, and let Z = sum_i p_i C_i + I, which has a block for
    each AP. The matrix inversion lemma turns the LN x LN inverse into one of K x K:

        v_k = (G G^H + Z)^-1 G e_k / sqrt(p_k) = Z^-1 G (I + G^H Z^-1 G)^-1 e_k / sqrt(p_k).
    """
    z = jnp.einsum("i,ilmn->lmn", p + 0j, error) + identity_like(error[0])
    amplitude, d = jnp.sqrt(jnp.maximum(p, 1e-15)), serves.astype(p.dtype)
    g = amplitude[:, None, None] * estimate
    filtered = times(inverse(z)[None], g)
    at_ap = jnp.einsum("iln,jln->lij", g.conj(), filtered)
    gram = jnp.tensordot(d, at_ap.real, 1) + 1j * jnp.tensordot(d, at_ap.imag, 1)
    e_k = (jnp.diag(1 / amplitude) + 0j)[ues]
    weights = solve(identity_like(gram) + gram, e_k[..., None])[..., 0]
    return d[..., None] * jnp.tensordot(weights, filtered, 1)
