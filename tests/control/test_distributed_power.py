"""The solvers of distributed operation, against outside values and SciPy."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import cf_jax as cf
from cf_jax.control.distributed import downlink_powers, uplink_powers
from cf_jax.control.objectives import MAX_MIN, objective_of
from cf_jax.control.split import best_split
from cf_jax.evaluation.scoring import result_of
from cf_jax.evaluation.statistics import local_statistics
from cf_jax.phy.allocation import at_full_power
from cf_jax.phy.distributed import downlink_link, uplink_link
from cf_jax.phy.sinr import load
from tests.support import KEY, REFERENCE, SMALL

DISTRIBUTED = dataclasses.replace(SMALL, operation="distributed", combiner="mr")


@jax.jit
def max_min_se(network, serves, seen, fresh):
    """The worst SE on both links and the greatest load, solved on `seen` and scored on `fresh`."""
    system = cf.System(operation="distributed")
    uplink_mw, up = uplink_powers(system, seen, MAX_MIN)
    downlink_mw, share, down = downlink_powers(system, serves, seen, MAX_MIN)
    links = cf.Links(uplink_link(system, fresh, uplink_mw), downlink_link(system, fresh, share))
    result = result_of(system, network, links, uplink_mw, downlink_mw)
    worst = result.uplink_se.min(), result.downlink_se.min()
    return worst, load(links.downlink, downlink_mw), up & down


@pytest.mark.parametrize("combiner", ["mr", "local_mmse"])
def test_max_min_matches_the_reference(combiner):
    system = cf.System(operation="distributed", combiner=combiner)
    stored = json.loads((REFERENCE / "network_20x16.json").read_text())
    direct = json.loads((REFERENCE / "distributed_20x16.json").read_text())["direct"]
    network = cf.make_network(system, stored["ap_xy_m"], stored["ue_xy_m"], stored["gain_db"])
    given = at_full_power(
        system, network, np.array(stored["serves"], bool), np.array(stored["pilot"])
    )
    both = [local_statistics(key, system, network, given, 4000) for key in jax.random.split(KEY)]
    worst, used, converged = max_min_se(network, given.serves, *both)
    expected = [
        direct[name][combiner] for name in ("uplink_max_min", "downlink_max_min_free_split")
    ]
    np.testing.assert_allclose(worst, expected, rtol=0.02)
    np.testing.assert_allclose(used, 1, rtol=1e-4)
    assert converged


def split_problem(seed):
    """Five UEs and four APs, with complex coherent gains between all, as a line of sight gives."""
    rng = np.random.default_rng(seed)
    gain, serves = 10 ** rng.uniform(-1, 2, (5, 4)), rng.random((5, 4)) < 0.6
    serves[np.arange(5), gain.argmax(1)] = True
    mean = 0.5 * gain**0.5 * rng.standard_normal((5, 5, 8)).view(complex)
    mean[np.arange(5), np.arange(5)] = 2 * gain**0.5
    variance = gain * rng.uniform(0.05, 0.5, mean.shape)
    return mean * serves[:, None], variance * serves[:, None], rng.uniform(0.5, 2, 5)


def scipy_optimum(objective, mean, variance, weights, shape=None):
    """The best value over every link's amplitude, or over each UE's factor on `shape`."""

    def amplitude(x):
        return x[1:].reshape(5, 4) if shape is None else x[1:, None] * shape

    def nats(x):
        heard = abs(np.einsum("kil,kl->ki", mean, amplitude(x))) ** 2
        total = heard.sum(0) + np.einsum("kil,kl->i", variance, amplitude(x) ** 2) + 1
        return -np.log1p(-np.diag(heard) / total)

    def room(x):
        levels = nats(x) / weights - x[0] if objective == "max_min" else []
        return np.append(1 - (amplitude(x) ** 2).sum(0), levels)

    gains = {
        "max_min": lambda x: x[0],
        "sum_se": lambda x: weights @ nats(x),
        "proportional_fair": lambda x: np.prod(nats(x) ** (weights / weights.sum())),
    }
    rng, count, found = np.random.default_rng(0), 21 if shape is None else 6, []
    for _ in range(3):
        start, within = rng.uniform(0.1, 0.4, count), {"type": "ineq", "fun": room}
        settings = {"method": "SLSQP", "bounds": [(1e-6, 1)] * count, "constraints": within}
        end = optimize.minimize(lambda x: -gains[objective](x), start, **settings)
        found += [-end.fun] * bool(room(end.x).min() > -1e-4)
    return max(found)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize("objective", ["max_min", "sum_se", "proportional_fair"])
def test_the_split_is_as_good_as_scipys(objective):
    problems = [split_problem(seed) for seed in range(6)]
    search = jax.vmap(
        lambda m, v, weights: best_split(m, v, jnp.ones(4), 5, objective_of(objective, weights))
    )
    splits = jax.jit(search)(*map(np.stack, zip(*problems, strict=True)))
    assert splits.converged.all()
    kept = [
        scipy_optimum(objective, *problem, weight**0.5) / scipy_optimum(objective, *problem)
        for problem, weight in zip(problems, np.asarray(splits.weight, float), strict=True)
    ]
    assert np.mean(kept) == pytest.approx(1, abs=0.005)


def test_the_non_coherent_split_is_as_good_as_a_linear_program():
    budget_mw = np.array([1, 4, 0.3, 1], np.float32)
    problems = [split_problem(seed)[:2] for seed in range(6)]
    search = jax.vmap(lambda m, v: best_split(m, v, jnp.asarray(budget_mw), 5, MAX_MIN, False))
    splits = jax.jit(search)(*map(np.stack, zip(*problems, strict=True)))
    assert splits.converged.all()
    for (mean, variance), weight in zip(problems, np.asarray(splits.weight, float), strict=True):
        own = np.eye(5)[..., None]
        signal, heard = abs(mean) ** 2 * own, variance + abs(mean) ** 2 * (1 - own)
        share = weight / weight.sum(1, keepdims=True)
        terms = (np.einsum("kil,kl->ik", x, share) for x in (signal, heard))
        ours = cf.max_min_power(np.diag(next(terms)), next(terms), share.T / budget_mw[:, None])
        # No powers at all give every UE 2% more.
        target = np.expm1(1.02 * np.log1p(float(ours.sinr)))
        rows = np.vstack(
            [(target * heard - signal).swapaxes(0, 1).reshape(5, 20), np.tile(np.eye(4), 5)]
        )
        assert optimize.linprog(np.zeros(20), rows, np.r_[[-target] * 5, budget_mw]).status == 2


def test_the_split_counts_every_ue_on_a_crowded_pilot():
    system = cf.System(operation="distributed", combiner="mr", antennas=1, pilot_symbols=20)
    network = cf.random_network(KEY, system, 40, 30)
    given = at_full_power(system, network, np.ones((40, 30), bool), np.arange(40) % 5)
    local = local_statistics(KEY, system, network, given, 1)

    @jax.jit
    def least_sinr(local):
        power_mw, share, converged = downlink_powers(system, given.serves, local, MAX_MIN)
        return cf.sinr(downlink_link(system, local, share), power_mw).min(), converged

    every_pair = local._replace(downlink=local.downlink._replace(coherent=None))
    (found, converged), (best, _) = least_sinr(local), least_sinr(every_pair)
    assert converged and found > 0.995 * best


def test_scalable_power_spends_every_budget():
    network = cf.random_network(KEY, SMALL, 6, 4)
    allocation = cf.load_policy("textbook-dcc", DISTRIBUTED, "scalable")(KEY, network)
    root = 10 ** (np.asarray(network.gain_db) / 20) * allocation.serves
    link_mw = np.asarray(allocation.downlink_mw)[:, None] * np.asarray(allocation.downlink_share)
    np.testing.assert_allclose(link_mw, 200 * root / root.sum(0, keepdims=True), rtol=1e-4)


def test_the_derivative_matches_finite_differences():
    network, policy = (
        cf.random_network(KEY, SMALL, 6, 4),
        cf.load_policy("textbook-dcc", DISTRIBUTED),
    )
    direction = np.random.default_rng(0).standard_normal((6, 4)).astype(np.float32)

    def summed(step):
        moved = dataclasses.replace(network, gain_db=network.gain_db + step * direction)
        allocation = policy(KEY, moved)
        total = jax.numpy.log(allocation.uplink_mw * allocation.downlink_mw).sum()
        return total + (allocation.downlink_share * direction).sum()

    both = jax.jit(jax.value_and_grad(summed))
    expected = float(both(0.02)[0] - both(-0.02)[0]) / 0.04
    assert abs(expected) > 0.1
    assert float(both(0.0)[1]) == pytest.approx(expected, rel=0.02)
