import jax
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import textbook


def hard_problem(seed):
    """Signals over 80 dB, coupling that is dense, sparse or reducible, and an idle AP."""
    rng = np.random.default_rng(seed)
    signal = 10 ** rng.uniform(-4, 4, 9)
    coupling = signal[None] * 10 ** rng.uniform(-5, 0, (9, 9))
    coupling *= rng.random((9, 9)) < (1, 0.3, 0.1)[seed % 3]
    if seed % 4 == 0:
        coupling = np.triu(coupling)
    limits = np.eye(9) / 100
    if seed % 2:
        limits = (np.eye(9) + rng.random((9, 9)) * (rng.random((9, 9)) < 0.3)) / 200
    return textbook.Problem(signal, coupling, np.vstack([limits, np.zeros(9)]))


def test_hard_problems_reach_the_eigenvalue():
    problems = [hard_problem(seed) for seed in range(600)]
    solutions = jax.vmap(cf.max_min_power)(*map(np.stack, zip(*problems, strict=True)))
    np.testing.assert_allclose(solutions.sinr, [textbook.max_min(p)[1] for p in problems], 1e-4)
    assert solutions.converged.all()
    for problem, power_mw in zip(problems, np.asarray(solutions.power_mw), strict=True):
        assert (problem.limits @ power_mw).max() == pytest.approx(1, abs=1e-5)


def test_a_ue_with_no_signal_does_not_hold_back_the_rest():
    solution = cf.max_min_power([1.0, 0, 2], np.zeros((3, 3)), np.eye(3) / 100)
    np.testing.assert_allclose(solution.power_mw, [100, 0, 50], rtol=1e-6)
    assert solution.sinr == 0
    assert solution.converged


def test_nan_is_refused_or_under_jit_reported():
    for problem in ([1.0, np.nan], np.zeros((2, 2))), ([1.0, 1.0], np.full((2, 2), np.nan)):
        arrays = np.array(problem[0]), problem[1], np.eye(2)
        with pytest.raises(cf.InputError, match="NaN"):
            cf.max_min_power(*arrays)
        assert not jax.jit(cf.max_min_power)(*arrays).converged


def test_wrong_shapes_are_refused():
    with pytest.raises(cf.InputError, match="expected signal"):
        cf.max_min_power(np.ones(2), np.ones((3, 3)), np.eye(2))
