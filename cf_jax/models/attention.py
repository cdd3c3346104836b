"""Attention mechanisms. Queries, keys and values are `[token, head, feature]`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Heads = Float[Array, "token head feature"]

FEATURE_MAPS: dict[str, Callable[[Array], Array]] = {
    "elu": jax.nn.elu,
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
    "gelu": partial(jax.nn.gelu, approximate=False),
    "tanh": jnp.tanh,
}
RANDOM_FEATURES = 32
WINDOW = 4


def linear_attention(query: Heads, key: Heads, value: Heads) -> Heads:
    """`sum_j (q_i . k_j) v_j`, with keys and values summed first, so in linear time."""
    return jnp.einsum("ihf,hfd->ihd", query, jnp.einsum("jhf,jhd->hfd", key, value))


def cos_attention(query: Heads, key: Heads, value: Heads, feature_map: str) -> Heads:
    """`sum_j phi(q_i) . phi(k_j) cos(pi (i - j) / 2K) v_j` (cosFormer, Qin et al., 2022).

    The cosine of a difference splits into two products, which keeps the cost linear in K.
    """
    angle = np.linspace(0, np.pi / 2, len(query), endpoint=False, dtype=np.float32)[:, None, None]

    def split(heads: Heads) -> Heads:
        mapped = FEATURE_MAPS[feature_map](heads)
        return jnp.concatenate([mapped * np.cos(angle), mapped * np.sin(angle)], axis=-1)

    return linear_attention(split(query), split(key), value)


def softmax_attention(query: Heads, key: Heads, value: Heads) -> Heads:
    """The Transformer's attention (Vaswani et al., 2017), quadratic in K."""
    return jax.nn.dot_product_attention(query, key, value)


def random_directions(size: int, count: int) -> Float[np.ndarray, "count size"]:
    """Fixed Gaussian directions, orthogonal within each block of `size`.

    They are part of every stored Performer, so they come from NumPy's frozen legacy generator.
    """
    rng = np.random.RandomState(0)
    factors = [np.linalg.qr(rng.randn(size, size)) for _ in range(-(-count // size))]
    unit = np.concatenate([(q * np.sign(np.diag(r))[None]).T for q, r in factors])[:count]
    return (unit * np.linalg.norm(rng.randn(count, size), axis=1)[:, None]).astype(np.float32)


def performer_attention(
    query: Heads, key: Heads, value: Heads, features: int = RANDOM_FEATURES
) -> Heads:
    """Softmax attention from positive orthogonal random features (Choromanski et al., 2021)."""
    directions = random_directions(query.shape[-1], features)

    def log_features(heads: Heads) -> Array:
        heads = heads * heads.shape[-1] ** -0.25
        return heads @ directions.T - (heads**2).sum(-1, keepdims=True) / 2

    # The same ratio of sums, arranged as two softmaxes so that nothing overflows.
    keys = log_features(key)
    weights = jax.nn.softmax(log_features(query) + jax.nn.logsumexp(keys, 0, keepdims=True))
    return linear_attention(weights, jax.nn.softmax(keys, axis=0), value)


def longformer_attention(query: Heads, key: Heads, value: Heads) -> Heads:
    """Softmax over `WINDOW` tokens each side, plus a first token that sees and is seen by all
    (Beltagy et al., 2020). The cost is linear in K."""
    near = np.arange(len(query))[:, None] + np.arange(-WINDOW, WINDOW + 1)
    allowed = np.pad((near > 0) & (near < len(query)), ((0, 0), (1, 0)), constant_values=True)
    near = np.pad(near, ((0, 0), (1, 0))) * allowed
    local = jax.nn.dot_product_attention(
        query[:, None], key[near], value[near], mask=jnp.asarray(allowed[:, None, None])
    )
    return local[:, 0].at[:1].set(softmax_attention(query[:1], key, value))


def attend(kind: str, query: Heads, key: Heads, value: Heads, average: bool) -> Heads:
    """The attention called `kind`. `average` divides a cosFormer's sum by K and by the root of
    the head's size; the others are weighted means already."""
    if kind in FEATURE_MAPS:
        total = cos_attention(query, key, value, kind)
        return total / (len(query) * query.shape[-1] ** 0.5) if average else total
    mechanisms = {
        "softmax": softmax_attention,
        "performer": performer_attention,
        "longformer": longformer_attention,
    }
    return mechanisms[kind](query, key, value)


def link_attention(
    queries: Float[Array, "3 head feature ue ap"],
    key: Float[Array, "head feature ue ap"],
    value: Float[Array, "head feature ue ap"],
    linked: Array,
    on_pilot: Float[Array, "ue pilot"],
) -> Float[Array, "3 head feature ue ap"]:
    """Linear attention for each link, with one query for each of three groups: the links of its
    AP, the links of its UE, and the links of its AP from UEs on its pilot.

    The feature map is ELU + 1, which is positive, so each output is a weighted mean.
    """
    queries = jax.nn.elu(queries) + 1
    key = (jax.nn.elu(key) + 1) * linked[None, None]
    value = jnp.concatenate([value, jnp.ones_like(value[:, :1])], axis=1)
    pairs = key[:, :, None] * value[:, None]
    by_pilot = jnp.einsum("hfdkl,kt->hfdtl", pairs, on_pilot)
    groups = (
        by_pilot.sum(-2, keepdims=True),
        pairs.sum(-1, keepdims=True),
        jnp.einsum("hfdtl,kt->hfdkl", by_pilot, on_pilot),
    )
    means = []
    for query, group in zip(queries, groups, strict=True):
        total = sum(query[:, f, None] * group[:, f] for f in range(key.shape[1]))
        means.append(total[:, :-1] / (total[:, -1:] + 1e-6))  # pyright: ignore[reportIndexIssue]
    return jnp.stack(means)
