import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import cf_jax as cf
from cf_jax.comparison import batches


def largest_product(row):
    return jnp.sort(jnp.outer(row, row).ravel())[-1]


def test_a_batch_past_its_memory_budget_is_split(monkeypatch):
    rows, sizes = np.random.default_rng(0).random((7, 256), np.float32), []

    class Watched:
        lower, run = batches._jitted.lower, staticmethod(batches._jitted)

        def __call__(self, function, batch):
            sizes.append(len(batch))
            return self.run(function, batch)

    monkeypatch.setattr(batches, "_jitted", Watched())
    whole = batches.mapped(Partial(largest_product), rows)
    # Less than the products of one row.
    monkeypatch.setenv("CF_JAX_MEMORY_GIB", "1e-4")
    np.testing.assert_array_equal(batches.mapped(Partial(largest_product), rows), whole)
    np.testing.assert_allclose(whole, rows.max(1) ** 2, rtol=1e-6)
    assert sizes == [7] + [1] * 8
    monkeypatch.setenv("CF_JAX_MEMORY_GIB", "plenty")
    with pytest.raises(cf.InputError, match="CF_JAX_MEMORY_GIB must be a number above 0"):
        batches.mapped(Partial(largest_product), rows)
