import tracemalloc

import numpy as np
import pytest

import cf_jax as cf
from benchmarks.planning import simulated_mbps
from tests.planning.cases import MR, NUM_APS, network_of
from tests.support import KEY

XY_M = np.random.default_rng(5).uniform(0, 250, (100_000, 2))


@pytest.fixture(scope="module")
def load():
    return cf.meet_demands(KEY, MR, network_of(0), 4, 4).allocation


def truth(load, count):
    return np.array([simulated_mbps(MR, network_of(0), load, x, 50) for x in XY_M[:count]]).T


def test_a_large_map_agrees_with_evaluate_within_its_stated_error_in_bounded_memory(load):
    expected = truth(load, 20)
    tracemalloc.start()
    found = cf.coverage(KEY, MR, network_of(0), load, XY_M, downlink_mw=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    error = np.sqrt(
        np.mean(([found.uplink_mbps[:20], found.downlink_mbps[:20]] - expected) ** 2, 1)
    )
    assert (error < 2 * np.array([found.uplink_error_mbps, found.downlink_error_mbps])).all()
    assert (error < 0.5 * expected.std(1)).all()


def test_a_few_points_are_all_simulated_and_one_with_no_path_gets_nothing(load):
    gain_db = np.array(cf.make_network(MR, network_of(0).ap_xy_m, XY_M[:4]).gain_db)
    gain_db[3] = -np.inf
    found = cf.coverage(KEY, MR, network_of(0), load, XY_M[:4], gain_db=gain_db, downlink_mw=50)
    expected = np.pad(truth(load, 3), [(0, 0), (0, 1)])
    np.testing.assert_allclose([found.uplink_mbps, found.downlink_mbps], expected, rtol=1e-3)
    assert found.uplink_error_mbps == 0


def test_the_default_grid_is_drawn_as_an_image(load):
    found = cf.coverage(KEY, MR, network_of(0), load)
    (image,) = cf.plots.coverage_map(found, "uplink").images
    assert 9_000 < len(found.xy_m) < 11_000
    np.testing.assert_array_equal(image.get_array().ravel(), found.uplink_mbps)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xy_m": [[0, np.nan]]}, "xy_m"),
        ({"xy_m": XY_M[:2], "gain_db": np.full((3, NUM_APS), -90)}, r"here \(2, 6\)"),
        ({"gain_db": np.full((3, NUM_APS), -90)}, "give the points' xy_m"),
        ({"downlink_mw": -1}, "downlink_mw"),
    ],
)
def test_bad_points_are_refused(load, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.coverage(KEY, MR, network_of(0), load, **options)
