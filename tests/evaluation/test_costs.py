import dataclasses

import jax
import numpy as np
import pytest

import cf_jax as cf
from tests.support import SMALL

# UEs 0 and 1 share an AP, UE 2 is alone, and the last AP is idle.
SERVES = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]], bool)
ALLOCATION = cf.Allocation(SERVES, np.arange(3), np.ones(3), np.ones(3))
RESULT = cf.Result(np.ones(3), np.array([1.0, 2, 4]), np.ones(3), np.array([100.0, 200, 40, 0]))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (93 * 2 * 3, 100 * 2 * 3, 0)),
        ({"operation": "distributed"}, (90 * 4, 100 * 4, 10 * 4 / 2)),
        ({"operation": "distributed", "lsfd": "near_optimal"}, (360, 400, (7 * 2 + 7 + 4) / 2)),
        ({"operation": "distributed", "lsfd": "none"}, (360, 400, 0)),
    ],
)
def test_fronthaul_load_equals_a_count(changes, expected):
    assert cf.fronthaul_load(dataclasses.replace(SMALL, **changes), ALLOCATION) == expected


@pytest.mark.parametrize(
    ("changes", "on", "carried_se"),
    [({"sleep_w": 0.1}, [1, 1, 1, 0], [1, 3, 4, 0]), ({"accounting": "all_ues"}, [1] * 4, [7] * 4)],
)
def test_energy_efficiency_equals_the_sum_of_its_parts(changes, on, carried_se):
    system = dataclasses.replace(SMALL, bandwidth_hz=1e8)
    found = cf.energy_efficiency(system, ALLOCATION, RESULT, cf.PowerModel(**changes))
    # The amplifiers send for half of the block.
    watts = np.where(on, RESULT.ap_power_mw / 800 + 0.4 + 0.825 + 0.025 * np.array(carried_se), 0.1)
    np.testing.assert_allclose(found.consumed_w, watts, rtol=1e-6)
    np.testing.assert_allclose(found[:2], [7e8 / watts.sum(), 7e8], rtol=1e-6)


def test_a_models_own_bandwidth_is_used_with_a_warning():
    with pytest.warns(UserWarning, match="bandwidth_hz, 1e.08, while the System's is 2e.07"):
        found = cf.energy_efficiency(SMALL, ALLOCATION, RESULT, cf.PowerModel(bandwidth_hz=1e8))
    assert found.throughput_bps == pytest.approx(7e8)
    wide = dataclasses.replace(SMALL, bandwidth_hz=1e8)
    with pytest.warns(UserWarning, match="bandwidth_hz"):
        cf.energy_efficiency(wide, ALLOCATION, RESULT, cf.PowerModel(bandwidth_hz=2e7))
    copied = dataclasses.replace(jax.tree.map(lambda x: x, cf.PowerModel()), antenna_w=1)
    assert copied.bandwidth_hz == 2e7
    found = cf.energy_efficiency(wide, ALLOCATION, RESULT, copied)
    assert found.throughput_bps == pytest.approx(7e8)


def test_each_ap_pays_for_its_own_antennas():
    network = cf.make_network(SMALL, gain_db=np.full((3, 4), -100.0), ap_antennas=[1, 2, 1, 2])
    assert cf.fronthaul_load(SMALL, ALLOCATION, network).downlink == 400
    usual, own = (
        cf.energy_efficiency(SMALL, ALLOCATION, RESULT, network=x).consumed_w
        for x in (None, network)
    )
    np.testing.assert_allclose(usual - own, [0.2, 0, 0.2, 0], atol=1e-6)


def test_costs_under_jit_vmap_and_grad():
    system = dataclasses.replace(SMALL, operation="distributed", lsfd="near_optimal")

    def costs(antenna_w, serves):
        allocation = dataclasses.replace(ALLOCATION, serves=serves)
        energy = cf.energy_efficiency(
            system, allocation, RESULT, cf.PowerModel(antenna_w=antenna_w)
        )
        return energy.bits_per_joule, cf.fronthaul_load(system, allocation)

    batch = np.array([0.2, 0.5]), np.stack([SERVES, ~SERVES])
    (values, loads), slopes = jax.jit(jax.vmap(jax.value_and_grad(costs, has_aux=True)))(*batch)
    value, load = costs(0.5, ~SERVES)
    np.testing.assert_allclose([values[1], *np.array(loads)[:, 1]], [value, *load], rtol=1e-6)
    step = costs(0.21, SERVES)[0] - costs(0.19, SERVES)[0]
    np.testing.assert_allclose(slopes[0], step / 0.02, rtol=1e-3)


def efficiency(system=SMALL, serves=SERVES, result=RESULT):
    return cf.energy_efficiency(system, dataclasses.replace(ALLOCATION, serves=serves), result)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cf.PowerModel(amplifier_efficiency=40), "at most 1; got 40"),
        (lambda: cf.PowerModel(bandwidth_hz=0), "bandwidth_hz must be more than 0"),
        (lambda: cf.PowerModel(antenna_w=-1), "antenna_w must be 0 or more"),
        (lambda: cf.PowerModel(antenna_w=np.nan), "finite number"),
        (lambda: cf.PowerModel(accounting="all"), "served_ues, all_ues"),
        (lambda: cf.PowerModel(accounting="all_ues", sleep_w=1), "no AP is off"),
        (lambda: efficiency(system=cf.System(downlink_symbols=0)), "downlink_symbols is 0"),
        (lambda: efficiency(serves=SERVES[:2]), r"\(2, 4\), and the result for \(3, 4\)"),
        (lambda: efficiency(serves=SERVES[None]), "jax.vmap"),
        (lambda: efficiency(serves=SERVES / 2), "true and false"),
        (lambda: efficiency(result=ALLOCATION), "must be a Result"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(cf.InputError, match=cause):
        call()
