"""Every pair of the system models works together."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import cf_jax as cf
from tests.phy.test_chain import UNEQUAL, both
from tests.phy.test_parts import ALLOCATION, rician
from tests.support import KEY, SMALL

DISTRIBUTED = {"operation": "distributed"}
FEATURES = (
    [{"estimator": name} for name in ("mmse", "lmmse", "ls", "perfect")],
    [
        {},
        {**DISTRIBUTED, "combiner": "team_mmse"},
        {**DISTRIBUTED, "combiner": "local_rzf", "transmission": "non_coherent"},
    ],
    [{}, {"los_phase": "random"}],
    [{}, {"adc_bits": 3}],
    [{}, {"precoder": "per_draw"}],
    [{}, {"pilot_mw": np.linspace(5, 100, 6)}],
    [{}, {"hardware": UNEQUAL}],
)
# These are numbers, so one compiled program takes each of them alone and in pairs.
IMPAIRMENTS = {"ue_quality": 0.9, "ap_quality": 0.9, "doppler": 0.002}
SLIGHT = {"ue_quality": 0.9999, "ap_quality": 0.9999, "doppler": 1e-6}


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
def test_features_compose_and_each_impairment_costs_se(features):
    fields = dict(features)
    hardware = {name: np.float32(x) for name, x in fields.pop("hardware", {}).items()}
    allocation = replace(ALLOCATION, pilot_mw=fields.pop("pilot_mw", None))
    network = replace(rician(1), **hardware)

    def mean_se(*impaired):
        system = replace(SMALL, **fields, **SLIGHT | {name: IMPAIRMENTS[name] for name in impaired})
        result = cf.evaluate(KEY, system, network, allocation, 256)
        assert (both(result) > 0).all() and (both(result, "se_error") < 0.3 * both(result)).all()
        assert (result.ap_power_mw <= 1.0001 * hardware.get("ap_max_mw", 200)).all()
        return both(result).mean(1)

    for first, second in itertools.permutations(IMPAIRMENTS, 2):
        assert (mean_se(first, second) < mean_se(first)).all()
        assert (mean_se(first) < mean_se()).all()
