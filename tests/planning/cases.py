import jax
import numpy as np

import cf_jax as cf

# Its statistics have a closed form, so it compiles quickly, and needs next to no margin.
MR = cf.System(operation="distributed", combiner="mr", antennas=2, pilot_symbols=3)
NUM_UES, NUM_APS = 4, 6
FRESH = jax.random.key(77)


def network_of(seed, system=MR, **hardware):
    """The same six candidates, and four UEs that move with the seed."""
    ap_xy_m = np.random.default_rng(0).uniform(0, 250, (NUM_APS, 2))
    ue_xy_m = np.random.default_rng(seed + 1).uniform(0, 250, (NUM_UES, 2))
    return cf.make_network(system, ap_xy_m, ue_xy_m, **hardware)


def fresh_mbps(system, network, allocation):
    result = cf.evaluate(FRESH, system, network, allocation)
    return system.bandwidth_hz / 1e6 * np.array([result.uplink_se, result.downlink_se])


def assert_holds(system, network, plan):
    demands = np.array([plan.uplink_demand_mbps, plan.downlink_demand_mbps])
    assert (fresh_mbps(system, network, plan.allocation) >= demands)[:, plan.met].all()
    assert not plan.allocation.serves[:, ~plan.on].any()
    assert not plan.allocation.serves[~plan.met].any()
