import json
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from cf_jax import InputError, System
from cf_jax.files import check_data_set_path, read_setups, write_data_set
from cf_jax.parts import system_from_record
from tests.files.test_results import SYSTEM, full_outcome, outcome, snapshot


def stacks(outcomes):
    each = [(o.setup.network, o.allocation, o.result) for o in outcomes]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


@pytest.mark.parametrize("name", ["new/set.npz", "set.MAT"])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("positions", [True, False])
def test_a_data_set_reads_back_as_networks(name, count, positions):
    outcomes = [outcome(shift, positions) for shift in range(count)]
    for _ in range(2):
        write_data_set(name, SYSTEM, *stacks(outcomes), {})
    for setup, written in zip(read_setups(SYSTEM, network=name), outcomes, strict=True):
        jax.tree.map(assert_array_equal, setup.network, written.setup.network)


@pytest.mark.parametrize("name", ["set.npz", "set.mat"])
def test_a_data_set_holds_every_optional_field(name):
    outcomes = [full_outcome(shift) for shift in range(2)]
    networks, allocations, results = stacks(outcomes)
    write_data_set(name, SYSTEM, networks, allocations, results, {})
    for setup, written in zip(read_setups(SYSTEM, network=name), outcomes, strict=True):
        jax.tree.map(partial(assert_allclose, atol=1e-5), setup.network, written.setup.network)
    data = (
        np.load(name)
        if name == "set.npz"
        else {k: np.transpose(v) for k, v in loadmat(name).items()}
    )
    assert_array_equal(data["pilot_mw"], allocations.pilot_mw)
    assert_allclose(data["downlink_mbps"], 20 * results.downlink_se, rtol=1e-6)


def test_a_data_set_opens_without_cf_jax():
    networks, allocations, results = parts = stacks([outcome(shift) for shift in range(4)])
    for name in ("set.npz", "set.mat"):
        write_data_set(name, SYSTEM, *parts, {"policy": "mine"})
    with np.load("set.npz", allow_pickle=False) as stored:
        assert stored["cf_jax_data_format"] == 2
        assert system_from_record(json.loads(stored["system"].item())) == SYSTEM
        assert_array_equal(stored["requested_downlink_mw"], allocations.downlink_mw)
        assert_array_equal(stored["downlink_mw"], results.downlink_mw)
    stored = loadmat("set.mat")
    assert json.loads(stored["settings"].item()) == {"policy": "mine"}
    assert_array_equal(stored["gainOverNoisedB"], networks.gain_db.T + 90)
    assert_array_equal(stored["pilotIndex"], allocations.pilot.T + 1)


def test_what_cannot_be_a_data_set_is_refused_and_nothing_is_lost():
    one, two = outcome(), stacks([outcome()] * 2)
    np.savez("mine.npz", gain_db=[[-80.0]])
    before = snapshot()
    for name, parts, expected in [
        ("set.csv", two, ".npz or .mat"),
        ("gs://bucket/set.npz", two, "local paths"),
        ("mine.npz", two, "would be replaced"),
        ("set.npz", (one.setup.network, one.allocation, one.result), "a stack"),
        ("set.npz", (*two[:2], one.result), r"must have shape \(2, 3\)"),
    ]:
        with pytest.raises(InputError, match=expected):
            write_data_set(name, SYSTEM, *parts, {})
    check_data_set_path("a/b/set.npz")
    assert snapshot() == before


@pytest.mark.parametrize("name", ["set.npz", "set.mat"])
def test_reading_a_data_set_under_another_system_is_noticed(name):
    write_data_set(name, SYSTEM, *stacks([full_outcome(shift) for shift in range(2)]), {})
    with pytest.warns(UserWarning, match="was made with noise_dbm=-90"):
        found = read_setups(System(), network=name)[1].network
    assert_allclose(found.correlation, full_outcome(1).setup.network.correlation, atol=1e-5)


def test_a_mat_file_that_would_be_too_large_is_refused_beforehand():
    check_data_set_path("big.npz", links=10**6 * 40 * 16)
    with pytest.raises(InputError, match="past the 2 GB"):
        check_data_set_path("big.mat", links=10**6 * 40 * 16)
