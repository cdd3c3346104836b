"""Every pair of the system models works together."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import cf_jax as cf
from tests.phy.test_chain import UNEQUAL
from tests.phy.test_parts import ALLOCATION, rician
from tests.support import KEY, SMALL

DISTRIBUTED = {"operation": "distributed"}
FEATURES = (
    [{"estimator": name} for name in ("lmmse", "ls", "perfect")],
    [
        {},
        {**DISTRIBUTED, "combiner": "team_mmse"},
        {**DISTRIBUTED, "combiner": "local_rzf", "transmission": "non_coherent"},
    ],
    [{}, {"los_phase": "random"}],
    [{}, {"adc_bits": 3}],
    [{}, {"ue_quality": 0.9}],
    [{}, {"doppler": 0.001}],
    [{}, {"pilot_mw": np.linspace(5, 100, 6)}],
    [{}, {"hardware": UNEQUAL}],
)


def covering():
    """A few choices of all features, among which every pair of values occurs."""
    rows = list(itertools.product(*(range(len(values)) for values in FEATURES)))
    np.random.default_rng(0).shuffle(rows)
    pairs = {row: set(itertools.combinations(enumerate(row), 2)) for row in rows}
    left = set().union(*pairs.values())
    while left:
        row = max(rows, key=lambda row: len(pairs[row] & left))
        left -= pairs[row]
        yield {k: v for values, i in zip(FEATURES, row, strict=True) for k, v in values[i].items()}


def name_of(features):
    return "-".join(value if isinstance(value, str) else name for name, value in features.items())


@pytest.mark.parametrize("features", list(covering()), ids=name_of)
def test_features_compose_and_each_impairment_lowers_the_sinr(features):
    fields = features | {"ap_quality": 0.95}
    hardware = {name: np.float32(x) for name, x in fields.pop("hardware", {}).items()}
    allocation = replace(ALLOCATION, pilot_mw=fields.pop("pilot_mw", None))
    network, system = replace(rician(1), **hardware), replace(SMALL, **fields)

    def uplink_sinr(**changes):
        up, down = cf.link_statistics(KEY, replace(system, **changes), network, allocation, 16)
        assert (cf.sinr(down, allocation.downlink_mw) > 0).all()
        shares = down.limits.T @ np.broadcast_to(hardware.get("ap_max_mw", 200), 4)
        np.testing.assert_allclose(shares, 1, rtol=1e-4)
        return cf.sinr(up, allocation.uplink_mw).mean()

    # These are numbers, so one compiled program takes them all.
    for name, worse in {"ap_quality": 0.5, "ue_quality": 0.5, "doppler": 0.004}.items():
        if name in fields:
            assert 0 < uplink_sinr(**{name: worse}) < 0.9 * uplink_sinr()
