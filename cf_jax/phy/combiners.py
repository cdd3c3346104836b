"""The centralised combiners, as the textbook writes them (section 5.1).

Each has the type of a user's own combiner, for one draw of the channels, with noise 1:

    (estimate [ue, ap, n], error_covariance [ue, ap, n, n], serves [ue, ap], design_mw [ue])
        -> [ue, ap, n]

`System` takes any such function. For the five here the simulator finds the same vectors by cheaper
ways (`by_ue_rows`, `by_antenna_rows`), and the tests hold those to these equations.
"""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Complex, Float

from cf_jax.numerics.batching import one_at_a_time
from cf_jax.numerics.tracing import full_precision

__all__ = ["cluster_mmse", "masked_mmse", "mr", "partial_mmse", "partial_rzf"]

Vectors = Complex[Array, "ue ap n"]
Covariances = Complex[Array, "ue ap n n"]
Clusters = Bool[Array, "ue ap"]
Powers = Float[Array, " ue"]


def mr(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """Maximum ratio: v_k = D_k h_k, where h is an estimate and D_k keeps UE k's APs."""
    return estimate * serves[:, :, None]


def cluster_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """v_k = (sum_i p_i D_k (h_i h_i^H + C_i) D_k + I)^-1 D_k h_k."""
    everyone = jnp.tile(design_mw, (len(serves), 1))
    return _mmse(estimate, error_covariance, serves, everyone)


def masked_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """MMSE over all APs, then multiplied by D_k: the paper's combiner."""
    everywhere = cluster_mmse(estimate, error_covariance, jnp.ones_like(serves), design_mw)
    return everywhere * serves[:, :, None]


def partial_mmse(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """As `cluster_mmse`, but the sum runs over the UEs that share an AP with k."""
    return _mmse(estimate, error_covariance, serves, neighbours(serves) * design_mw[None])


def partial_rzf(
    estimate: Vectors, error_covariance: Covariances, serves: Clusters, design_mw: Powers
) -> Vectors:
    """As `partial_mmse`, without the errors' covariance C."""
    return partial_mmse(estimate, jnp.zeros_like(error_covariance), serves, design_mw)


def neighbours(serves: Clusters) -> Bool[Array, "ue other"]:
    """The UEs that share an AP with each UE, itself included."""
    mask = serves.astype(jnp.float32)
    return (jnp.matmul(mask, mask.T, precision="highest") > 0) | jnp.eye(len(mask), dtype=bool)


@full_precision
def _mmse(
    estimate: Vectors, error: Covariances, serves: Clusters, power_mw: Float[Array, "ue other"]
) -> Vectors:
    """Row k of `power_mw` holds the powers that UE k's combiner reckons with."""
    num_ues, _, size = estimate.shape
    h = estimate.reshape(num_ues, -1).T

    def combiner(ue: tuple[Array, Array, Array]) -> Array:
        own, aps, p = ue
        d = jnp.repeat(aps, size)
        received = (h * p[None]) @ h.conj().T + block_diag(*jnp.tensordot(p, error, 1))
        matrix = d[:, None] * received * d[None] + jnp.eye(len(d), dtype=h.dtype)
        return jnp.linalg.solve(matrix, d * own)

    return one_at_a_time(combiner, (h.T, serves, power_mw)).reshape(estimate.shape)
