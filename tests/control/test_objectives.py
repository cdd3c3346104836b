"""Each solver against SciPy or an eigenvalue, on statistics from the NumPy textbook version."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import optimize

import cf_jax as cf
from benchmarks import textbook
from cf_jax.control import objectives
from tests.control.test_max_min import hard_problem
from tests.support import SYSTEM

SIZE = 40
SOLVERS = {
    "max_min": cf.max_min_power,
    "sum_se": cf.sum_se_power,
    "proportional_fair": cf.proportional_fair_power,
}


def real_problems(rng, num_ues, combiner):
    ap_xy_m, ue_xy_m = rng.uniform(0, 500, (16, 2)), rng.uniform(0, 500, (num_ues, 2))
    squared_m = ((ue_xy_m[:, None] - ap_xy_m) ** 2).sum(-1) + 100
    gain_db = -30.5 - 18.35 * np.log10(squared_m) + 4 * rng.standard_normal(squared_m.shape)
    network = SimpleNamespace(ap_xy_m=ap_xy_m, ue_xy_m=ue_xy_m, gain_db=gain_db)
    system = dataclasses.replace(SYSTEM, combiner=combiner)
    serves, pilot = gain_db >= np.sort(gain_db)[:, -4:-3], textbook.greedy_pilots(gain_db, 10)
    correlation = textbook.correlation(system, network, 6)
    return textbook.problems(rng, system, correlation, serves, pilot, np.full(num_ues, 100.0), 30)


@pytest.fixture(scope="module")
def cases():
    """Both links of real networks, and hard problems. Two in three have weights."""
    rng = np.random.default_rng(0)
    sizes = [(size, combiner) for size in (12, 25, SIZE) for combiner in ("cluster_mmse", "mr")]
    problems = [problem for size in sizes for problem in real_problems(rng, *size)]
    problems += [hard_problem(seed) for seed in range(12)]
    return [
        (problem, rng.uniform(0.3, 3, len(problem.signal)) ** (index % 3 > 0))
        for index, problem in enumerate(problems)
    ]


def solve_all(objective, cases):
    """In one batch, filled up with UEs that have no signal."""

    def padded(array):
        return np.pad(array, [(0, SIZE - length) for length in array.shape])

    rows = [[*map(padded, problem), np.resize(weights, SIZE)] for problem, weights in cases]
    solutions = jax.vmap(SOLVERS[objective])(*map(np.stack, zip(*rows, strict=True)))
    assert solutions.converged.all()
    for (problem, weights), power_mw in zip(cases, np.asarray(solutions.power_mw), strict=True):
        power_mw, spare_mw = np.split(power_mw.astype(float), [len(weights)])
        assert power_mw.min() >= 0
        assert not spare_mw.any()
        assert (problem.limits @ power_mw).max() == pytest.approx(1, abs=1e-5)
        yield problem, weights, power_mw


def log_value(objective, problem, weights, power_mw):
    """The log of the objective, and its gradient by the log powers."""
    sinr = problem.sinr(power_mw)
    nats = np.log1p(sinr)
    value, slope = np.log(weights @ nats), weights / (weights @ nats)
    if objective == "proportional_fair":
        value, slope = weights @ np.log(nats) / weights.sum(), weights / nats / weights.sum()
    slope = slope * sinr / (1 + sinr)
    return value, slope - power_mw * (slope / (problem.coupling @ power_mw + 1) @ problem.coupling)


def scipy_best(objective, problem, weights, starts):
    rng, most_mw = np.random.default_rng(0), 1 / problem.limits.max(0)
    use = problem.limits * most_mw
    within = {
        "type": "ineq",
        "fun": lambda x: 1 - use @ np.exp(x),
        "jac": lambda x: -use * np.exp(x),
    }

    def loss(x):
        value, slope = log_value(objective, problem, weights, most_mw * np.exp(x))
        return -10 * value, -10 * slope

    def at_limit(x):
        return x - np.log((use @ np.exp(x)).max())

    found = []
    for start in range(starts):
        x = at_limit(rng.uniform(-5, 0, len(weights)) * (start > 0))
        settings = {"method": "SLSQP", "bounds": [(-25, 0)] * len(x), "constraints": within}
        found.append(-loss(at_limit(optimize.minimize(loss, x, jac=True, **settings).x))[0] / 10)
    return max(found)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize(("objective", "starts"), [("sum_se", 4), ("proportional_fair", 2)])
def test_smooth_objectives_reach_the_best_of_scipy(objective, starts, cases):
    ahead = [
        log_value(objective, problem, weights, power_mw)[0]
        - scipy_best(objective, problem, weights, starts)
        for problem, weights, power_mw in solve_all(objective, cases)
    ]
    assert abs(np.mean(ahead)) < 0.001
    assert min(ahead) > -0.005


def test_weighted_max_min_gives_se_in_proportion_to_the_weights(cases):
    """With the tightest limit met, that is the optimum: no UE can gain unless another loses."""
    for problem, weights, power_mw in solve_all("max_min", cases):
        level = np.log1p(problem.sinr(power_mw)) / weights
        np.testing.assert_allclose(level, level[0], rtol=1e-4)


@pytest.mark.parametrize("objective", SOLVERS)
def test_no_weight_no_signal_and_nan_under_vmap(objective, cases):
    problem, count = cases[8][0], len(cases)
    signal, coupling, limits = (np.repeat(array[None], count, 0) for array in problem)
    weights = np.ones((count, SIZE))
    weights[0, 3] = signal[1, 3] = signal[2] = 0
    signal[3, 0] = coupling[4, 0, 1] = weights[5, 0] = np.nan
    weights[6] *= 1e6
    solutions = jax.vmap(SOLVERS[objective])(signal, coupling, limits, weights)
    power_mw = np.asarray(solutions.power_mw)
    np.testing.assert_array_equal(np.flatnonzero(~solutions.converged), [3, 4, 5])
    assert power_mw[0, 3] == 0
    assert not power_mw[2].any()
    np.testing.assert_allclose(power_mw[0], power_mw[1], rtol=1e-3)
    np.testing.assert_allclose(power_mw[6], power_mw[7], rtol=1e-3)


@pytest.mark.parametrize("objective", SOLVERS)
@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1.0], r"weights must be \[2\]"),
        ([1, -1], "negative"),
        ([0, 0], "all zero"),
        (["a", "b"], "real numbers"),
        ([1j, 1], "real numbers"),
    ],
)
def test_bad_weights_are_refused(objective, weights, cause):
    with pytest.raises(cf.InputError, match=cause):
        SOLVERS[objective](np.ones(2), np.ones((2, 2)), np.eye(2), weights)


@pytest.mark.parametrize("objective", ["sum_se", "proportional_fair"])
def test_smooth_solvers_refuse_a_derivative_and_an_unbounded_power(objective):
    solver = SOLVERS[objective]
    with pytest.raises(cf.InputError, match="has no derivative"):
        jax.grad(lambda signal: solver(signal, np.ones((2, 2)), np.eye(2)).sinr)(np.ones(2))
    with pytest.raises(cf.InputError, match="no limit bounds the power of UE 1"):
        solver(np.ones(2), np.ones((2, 2)), [[1, 0]])


def test_the_values_of_the_objectives():
    assert tuple(objectives.OBJECTIVES) == cf.names.OBJECTIVES == (*SOLVERS, "energy_efficiency")
    se, weights = np.array([[1, 8, 0], [0, 2, 5]], np.float32), [2, 1, 0]
    expected = {"max_min": [0.5, 0], "sum_se": [10, 2], "proportional_fair": [2, 0]}
    for name, values in expected.items():
        np.testing.assert_allclose(objectives.objective_value(name, se, weights), values, rtol=1e-6)
    with pytest.raises(cf.InputError, match="objective must be one of max_min, sum_se"):
        objectives.objective_value("sum-se", se)
