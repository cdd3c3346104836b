import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import cf_jax as cf
from cf_jax.phy.sinr import Link, sinr


def problem(seed):
    """Gains 60 dB apart, and targets about the edge of what can be met."""
    rng = np.random.default_rng(seed)
    signal = 10 ** rng.uniform(-1, 5, 6)
    coupling = signal[None] * 10 ** rng.uniform(-3, -0.7, (6, 6))
    link = Link(*(x.astype(np.float32) for x in (signal, coupling, rng.uniform(0, 0.02, (4, 6)))))
    return link, (10 ** rng.uniform(-0.5, 1, 6)).astype(np.float32)


def test_least_power_agrees_with_a_linear_program():
    verdicts = set()
    for seed in range(40):
        link, target = problem(seed)
        signal, coupling, limits = (x.astype(float) for x in link)
        rows = np.vstack([coupling - np.diag(signal / target), limits]) / signal[None]
        best = linprog(np.ones(6), rows, np.r_[-np.ones(6), np.ones(4)])
        found = cf.least_power(*link, target)
        assert found.converged == best.success
        assert (link.limits @ found.power_mw).max() <= 1 + 1e-5 and (found.power_mw > 0).all()
        if best.success:
            np.testing.assert_allclose(found.power_mw, best.x / signal, rtol=1e-3)
        np.testing.assert_allclose(sinr(link, found.power_mw) / target, 1 - found.gap, rtol=1e-3)
        verdicts.add(best.success)
    assert verdicts == {True, False}


def test_ues_without_a_target_or_a_signal():
    link, _ = problem(0)
    target = np.array([0, 1, 1, 1, 1, 1], np.float32) / 10
    found = cf.least_power(*link, target)
    assert found.converged and found.power_mw[0] == 0
    deaf = link._replace(signal=link.signal * (target > 0))
    unmet = cf.least_power(*deaf, 0.1)
    assert not unmet.converged and unmet.gap == 1
    np.testing.assert_allclose(unmet.power_mw, found.power_mw, rtol=1e-5)
    nobody = cf.least_power(*link, 0)
    assert nobody.converged and not nobody.power_mw.any()


def test_least_power_under_vmap_and_grad():
    link, _ = problem(1)

    def total(target):
        return cf.least_power(*link, target).power_mw.sum()

    slopes = jax.jit(jax.vmap(jax.grad(total)))(np.array([0.5, 1e4], np.float32))
    np.testing.assert_allclose(slopes[0], (total(0.505) - total(0.495)) / 0.01, rtol=1e-2)
    assert np.isfinite(slopes[1])


@pytest.mark.parametrize("target", [-1, np.nan, np.inf, [1, 2], "high"])
def test_a_bad_target_is_refused(target):
    with pytest.raises(cf.InputError, match="target_sinr"):
        cf.least_power(*problem(0)[0], target)
