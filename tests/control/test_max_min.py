import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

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


def exact_optimum(signal, coupling, limits, weights):
    """The powers and their least SINR in double precision, by a root search on the level."""

    def scaled(level):
        return textbook.max_min(
            textbook.Problem(signal / np.expm1(level * weights), coupling, limits)
        )

    power_mw = scaled(optimize.brentq(lambda t: scaled(t)[1] - 1, 1e-6, 20, xtol=1e-14))[0]
    return np.append(power_mw, textbook.Problem(signal, coupling, limits).sinr(power_mw).min())


@pytest.mark.parametrize("weighted", [False, True])
def test_derivatives_match_finite_differences_in_both_modes(weighted):
    rng = np.random.default_rng(0)
    signal = 10 ** rng.uniform(-1, 1, 5)
    given = [signal, signal * rng.uniform(0, 0.1, (5, 5)), rng.random((3, 5)) / 100]
    given.append(rng.uniform(0.5, 2, 5) if weighted else np.ones(5))
    # Along each argument in turn, each entry by its own share.
    directions = [x * rng.standard_normal(x.shape) for x in given[: 3 + weighted]]
    mix = rng.standard_normal(6)

    def moved(steps):
        return [x + step * d for x, step, d in zip(given, steps, directions, strict=False)]

    def ours(steps):
        solution = cf.max_min_power(*moved(steps))
        return jnp.append(solution.power_mw, solution.sinr)

    def exact(steps):
        return exact_optimum(*moved(steps), *given[len(steps) :])

    zero = np.zeros(len(directions))
    expected = np.stack([(exact(h) - exact(-h)) / 2e-5 for h in 1e-5 * np.eye(len(zero))], 1)
    both = jax.jit(lambda x: (jax.jacfwd(ours)(x), jax.grad(lambda x: mix @ ours(x))(x)))
    forward, reverse = both(zero)
    assert np.abs(expected).max(0).min() > 0.1
    np.testing.assert_allclose(forward, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(reverse, mix @ expected, rtol=1e-3, atol=1e-3)


def test_the_backward_pass_has_full_precision_and_no_lapack_batch():
    def total(signal):
        return cf.max_min_power(signal, np.ones((5, 5)), np.eye(5)).power_mw.sum()

    traced = jax.jit(jax.vmap(jax.vmap(jax.grad(total)))).trace(np.ones((2, 3, 5)))
    on_cpu, on_tpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "tpu"))
    calls = [line for line in on_cpu.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert all("(tensor<6x6xf32>" in line for line in calls)
    products = [line for line in on_tpu.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
