"""Each mechanism against its defining quadratic formula."""

from functools import partial

import chex
import jax
import numpy as np
import pytest
import scipy.special

from cf_jax.models import attention
from cf_jax.names import ENCODERS

QUERY, KEY, VALUE = np.random.default_rng(0).standard_normal((3, 13, 2, 16), np.float32)
APART = np.arange(13)[:, None] - np.arange(13)
MAPS = {
    "elu": lambda x: np.where(x > 0, x, np.expm1(x)),
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x: np.maximum(x, 0.01 * x),
    "gelu": lambda x: x * scipy.special.ndtr(x),
    "tanh": np.tanh,
}


def products(query, key):
    return np.einsum("ihf,jhf->hij", query, key)


def weighted(weights, normalise=True):
    if normalise:
        weights = weights / weights.sum(-1, keepdims=True)
    return np.einsum("hij,jhd->ihd", weights, VALUE).astype(np.float32)


def attend(kind):
    return jax.jit(partial(attention.attend, kind, average=False))(QUERY, KEY, VALUE)


@pytest.mark.parametrize("name", attention.FEATURE_MAPS)
def test_cosformer(name):
    weights = products(MAPS[name](QUERY), MAPS[name](KEY)) * np.cos(np.pi * APART / 26)
    chex.assert_trees_all_close(attend(name), weighted(weights, False), atol=1e-4)


def test_softmax():
    expected = weighted(np.exp(products(QUERY, KEY) / 4))
    chex.assert_trees_all_close(attend("softmax"), expected, atol=1e-5)


def test_longformer():
    allowed = abs(APART) <= attention.WINDOW
    allowed[0] = allowed[:, 0] = True
    expected = weighted(np.exp(products(QUERY, KEY) / 4) * allowed)
    chex.assert_trees_all_close(attend("longformer"), expected, atol=1e-5)


def test_performer_has_its_formula_and_tends_to_softmax():
    directions = attention.random_directions(16, attention.RANDOM_FEATURES)
    features = (np.exp(x / 2 @ directions.T - (x**2).sum(-1)[..., None] / 8) for x in (QUERY, KEY))
    chex.assert_trees_all_close(attend("performer"), weighted(products(*features)), atol=1e-5)
    many = attention.performer_attention(QUERY / 2, KEY / 2, VALUE, features=20000)
    chex.assert_trees_all_close(many, weighted(np.exp(products(QUERY, KEY) / 16)), atol=0.02)


@pytest.mark.parametrize("kind", ENCODERS.values())
def test_only_softmax_forms_a_square_matrix(kind):
    heads = np.zeros((1000, 2, 16), np.float32)
    text = str(jax.make_jaxpr(partial(attention.attend, kind, average=True))(heads, heads, heads))
    assert ("1000,1000" in text) == (kind == "softmax")


def test_link_attention():
    rng = np.random.default_rng(0)
    heads = rng.standard_normal((5, 2, 3, 6, 4), np.float32)
    linked, pilot = rng.random((6, 4)) < 0.9, np.array([0, 1, 0, 2, 1, 0])
    ours = attention.link_attention(heads[:3], heads[3], heads[4], linked, np.eye(3)[pilot])
    ue, ap = (index.ravel() for index in np.indices((6, 4)))
    same_ap = ap[:, None] == ap
    groups = same_ap, ue[:, None] == ue, same_ap & (pilot[ue][:, None] == pilot[ue])
    flat = heads.reshape(5, 2, 3, 24)
    for query, group, found in zip(flat, groups, ours, strict=False):
        weights = np.einsum("hfi,hfj->hij", MAPS["elu"](query) + 1, MAPS["elu"](flat[3]) + 1)
        weights = weights * group * linked.ravel()
        expected = np.einsum("hij,hdj->hdi", weights, flat[4]) / (weights.sum(-1)[:, None] + 1e-6)
        np.testing.assert_allclose(found.reshape(2, 3, 24), expected, atol=1e-5)
