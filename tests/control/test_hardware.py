"""Every way to choose powers, with unequal limits and with impaired hardware."""

import dataclasses

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.control.method import checked_method
from cf_jax.control.power import choose_powers
from cf_jax.evaluation.statistics import links_of
from tests.support import KEY, SMALL

DRAWS = 64
UE_MW, AP_MW = np.float32([100, 5, 200, 30, 100, 1]), np.float32([20, 200, 800, 50])
CHANGES = {"centralised": {}, "distributed": {"operation": "distributed", "combiner": "mr"}}


@pytest.fixture(scope="module")
def network():
    plain = cf.random_network(KEY, SMALL, 6, 4)
    return dataclasses.replace(plain, ue_max_mw=UE_MW, ap_max_mw=AP_MW)


@pytest.fixture(scope="module")
def given():
    return cf.Allocation(np.ones((6, 4), bool), np.arange(6) % 3, UE_MW, UE_MW)


@pytest.mark.parametrize("operation", CHANGES)
@pytest.mark.parametrize(
    ("rule", "objective"),
    [
        *((rule, "max_min") for rule in cf.names.POWER_RULES),
        ("solver", "sum_se"),
        ("solver", "proportional_fair"),
    ],
)
def test_powers_keep_unequal_limits_and_use_them(network, given, operation, rule, objective):
    system = dataclasses.replace(SMALL, **CHANGES[operation])
    # Outside `jit`, so that all cases share one compiled simulator.
    new = choose_powers(KEY, system, network, given, checked_method(rule, DRAWS, objective, None))[
        0
    ]
    assert 0.999 < np.max(new.uplink_mw / UE_MW) <= 1
    share = new.downlink_share
    if share is None:
        share = links_of(KEY, system, network, given, DRAWS).downlink.limits.T * AP_MW[None]
    load = np.asarray(new.downlink_mw) @ np.asarray(share) / AP_MW
    # The scalable rule leaves a margin, and feedback measures the loads on draws of its own.
    least, most = {"scalable": (0.2, 1.001), "feedback": (0.9, 1.1)}.get(rule, (0.99, 1.001))
    assert least < load.max() < most


@pytest.mark.parametrize("operation", CHANGES)
def test_max_min_evens_out_the_impaired_se(network, given, operation):
    impaired = {"ue_quality": 0.95, "ap_quality": 0.9, "adc_bits": 3}
    system = dataclasses.replace(SMALL, **CHANGES[operation], **impaired)
    network = dataclasses.replace(network, ue_doppler=np.float32([0, 2, 1, 0, 1.5, 0.5]) / 1e3)
    new = cf.assign_power(KEY, system, network, given, draws=DRAWS)
    result = cf.evaluate(KEY, system, network, new, DRAWS)
    # Equal SEs with a limit met are the max-min optimum.
    for se in result.uplink_se, result.downlink_se:
        np.testing.assert_allclose(se, np.mean(se), rtol=0.02)
    used = np.max(new.uplink_mw / UE_MW), np.max(result.ap_power_mw / AP_MW)
    np.testing.assert_allclose(used, 1, rtol=1e-3)
