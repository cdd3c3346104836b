import json

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import cf_jax as cf
from cf_jax.cli.main import main
from cf_jax.control.energy import Costs, efficient_power
from cf_jax.evaluation.statistics import local_statistics
from tests.planning.cases import FRESH, MR, NUM_APS, NUM_UES, fresh_mbps, network_of
from tests.support import KEY

# Radiating is dear enough that full power is not the best.
MODEL = cf.PowerModel(antenna_w=0.02, fronthaul_fixed_w=0.05, fronthaul_w_per_gbps=2)
EVERY_AP = cf.Allocation(
    np.ones((NUM_UES, NUM_APS), bool), np.arange(NUM_UES) % 3, *np.ones((2, NUM_UES))
)


def best_of_slsqp(value, slack, size):
    options = {"bounds": [(1e-6, 1)] * size, "constraints": {"type": "ineq", "fun": slack}}
    starts = np.random.default_rng(0).uniform(0.01, 0.5, (6, size))
    found = [minimize(lambda x: -np.log(value(x)), x, method="SLSQP", **options).x for x in starts]
    return max(value(x) for x in found if slack(x).min() > -1e-5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("target", [[0, 0, 0, 0], [0.3, 0, 0.2, 0.1]])
def test_the_powers_on_a_link_are_as_good_as_a_general_solvers(seed, target):
    random, target = np.random.default_rng(seed), np.array(target, float)
    signal = 10 ** random.uniform(0.5, 2.5, 4)
    coupling, limits = 10 ** random.uniform(-2, 0.5, (4, 4)), random.uniform(1, 2, (3, 4))
    per_nat, weights = random.uniform(0, 0.05, 4), random.uniform(0.5, 1, 4)

    def sinr(power):
        return signal * power / (coupling @ power + 1)

    def value(power):
        nats = np.log1p(sinr(power))
        return weights @ nats / (1 + 4 * power.sum() + per_nat @ nats)

    def slack(power):
        return np.append(1 - limits @ power, sinr(power) - target)

    link = cf.Link(signal, coupling, limits)
    found = efficient_power(Costs(1.0, 4.0, per_nat, target), link, weights)
    assert found.converged
    assert slack(power := np.asarray(found.power_mw, float)).min() >= 0
    assert value(power) > 0.999 * best_of_slsqp(value, slack, 4)


def test_impossible_demands_keep_the_limits_and_a_ue_with_no_signal_gets_nothing():
    link = cf.Link(np.array([2.0, 2, 0, 2]), np.ones((4, 4)), np.ones((3, 4)))
    found = efficient_power(
        Costs(1.0, 4.0, np.zeros(4), np.array([2.0, 2, 0, 0])), link, np.ones(4)
    )
    assert not found.converged
    assert found.gap == pytest.approx(0.75, 1e-3)
    assert found.power_mw == pytest.approx([0.5, 0.5, 0, 0], abs=1e-3)
    found = efficient_power(Costs(1.0, 4.0, np.zeros(4), np.zeros(4)), link, np.ones(4))
    assert found.converged
    assert found.power_mw[2] == 0


def solved(network, demands):
    objective = cf.energy_objective([0.5] * NUM_UES, demands, MODEL, margin=0.001)
    return cf.assign_power(KEY, MR, network, EVERY_AP, objective=objective)


@pytest.mark.parametrize("demands", [[0, 0, 0, 0], [8, 0, 9, 7]])
def test_with_the_split_the_bits_per_joule_are_a_general_solvers(demands):
    network = network_of(0)
    moments = jax.device_get(local_statistics(KEY, MR, network, EVERY_AP, 1000).downlink)

    def mbps(amplitude):
        root = amplitude.reshape(NUM_UES, NUM_APS) * MR.ap_max_mw**0.5
        coherent = np.abs(np.einsum("kil,kl->ki", moments.mean, root)) ** 2
        total = coherent.sum(0) + np.einsum("kil,kl->i", moments.variance, root**2) + 1
        return 20 * 0.5 * np.log2(total / (total - np.diagonal(coherent)))

    def value(amplitude):
        rate = mbps(amplitude).sum()
        return rate / (NUM_APS * (0.09 + 2e-3 * rate) + 0.5 * 0.2 * (amplitude**2).sum() / 0.4)

    def slack(amplitude):
        loads = (amplitude.reshape(NUM_UES, NUM_APS) ** 2).sum(0)
        return np.append(1 - loads, mbps(amplitude) - demands)

    found = solved(network, demands)
    result = cf.evaluate(FRESH, MR, network, found)
    ours = cf.energy_efficiency(MR, found, result, MODEL).bits_per_joule / 1e6
    assert ours == pytest.approx(best_of_slsqp(value, slack, NUM_UES * NUM_APS), rel=0.003)
    assert (fresh_mbps(MR, network, found) >= [[0.5] * NUM_UES, demands]).all()
    goal = cf.energy_objective(model=MODEL)
    assert cf.objective_scores(goal, MR, network, found, result)[1] == pytest.approx(ours)


def test_demands_that_cannot_be_met_are_warned_of():
    with pytest.warns(RuntimeWarning, match="demands"):
        solved(network_of(0), [500] * NUM_UES)


def test_the_command_scores_in_mbit_per_joule_and_counts_unmet_demands(capsys):
    command = "evaluate --policy all-aps --power own equal --networks 2 --num-ues 4 --num-aps 4 "
    command += "--operation distributed --combiner mr --antennas 1 --area-m 200 --downlink-mbps 9"
    assert main(command.split()) == 2
    assert "only with --objective energy_efficiency" in capsys.readouterr().err
    assert main([*command.split(), "--objective", "energy_efficiency", "--json"]) == 0
    own, equal = json.loads(capsys.readouterr().out)
    assert own["unmet_ues"] == 0 < equal["unmet_ues"]
    assert own["worst_downlink_mbps"] >= 9
    # Four APs draw 1.025 W each, and at most 0.25 W to radiate and 0.025 W for the traffic.
    assert 4.1 < 4 * own["mean_downlink_mbps"] / own["downlink_score"] < 5.2


def test_what_cannot_work_is_refused_with_the_cause(tmp_path):
    with pytest.raises(cf.InputError, match="downlink_mbps of UE 1 "):
        cf.energy_objective(0, [1, -1])
    with pytest.raises(cf.InputError, match="one for each of 4 UEs; got 2"):
        solved(network_of(0), [1, 1])
    with pytest.raises(cf.InputError, match="uplink_symbols is 0"):
        cf.load_policy("dcc", cf.System(uplink_symbols=0), objective=cf.energy_objective(1))
    with pytest.raises(cf.InputError, match="use objective_scores"):
        cf.objective_value("energy_efficiency", np.ones(2))
    with pytest.raises(cf.InputError, match="train for sum_se"):
        cf.train(tmp_path, "edge", cf.System(), objective="energy_efficiency")
