"""Against numbers computed outside the project; see `reference/README.md`."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import scipy.io

import cf_jax as cf
from cf_jax.channel.scattering import correlation_row
from cf_jax.control.clusters import strongest_aps, strongest_on_each_pilot
from cf_jax.control.objectives import MAX_MIN
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.power import best_powers
from cf_jax.evaluation.scoring import result_of
from cf_jax.evaluation.statistics import local_statistics, simulate
from cf_jax.phy.allocation import at_full_power
from cf_jax.phy.distributed import downlink_link, uplink_link
from cf_jax.phy.sinr import Links
from tests.support import KEY, REFERENCE, output_of, start

PROBLEMS = json.loads((REFERENCE / "maxmin.json").read_text())


def distributed(num_ues):
    return json.loads((REFERENCE / f"distributed_{num_ues}x16.json").read_text())["textbook"]


def assert_near(ours, theirs, each=0.03, on_average=0.01):
    np.testing.assert_allclose(ours, theirs, rtol=each)
    assert np.abs(np.asarray(ours) / theirs - 1).mean() < on_average


@pytest.mark.parametrize("combiner", ["local_mmse", "local_partial_mmse", "mr"])
@pytest.mark.parametrize("num_ues", [10, 20])
def test_distributed_spectral_efficiency(num_ues, combiner):
    stored = json.loads((REFERENCE / f"network_{num_ues}x16.json").read_text())
    system, expected = cf.System(operation="distributed", combiner=combiner), distributed(num_ues)
    network = cf.make_network(system, stored["ap_xy_m"], stored["ue_xy_m"], stored["gain_db"])
    serves, pilot = np.array(stored["serves"], bool), np.array(stored["pilot"], np.int32)
    allocation, link_mw = (
        at_full_power(system, network, serves, pilot),
        np.array(expected["downlink_link_mw"]),
    )
    local = local_statistics(KEY, system, network, allocation, 4000)
    for lsfd in "optimal" if combiner == "local_mmse" else "near_optimal", "none":
        result = on_local(cf.System(operation="distributed", lsfd=lsfd), network, local, link_mw)
        each = 0.001 if combiner == "mr" else 0.03
        assert_near(result.uplink_se, expected["uplink"][f"{combiner}/{lsfd}"], each)
        assert_near(result.downlink_se, expected["downlink"][combiner], each)


@jax.jit
def on_local(system, network, local, link_mw):
    full_mw, share = np.full(len(link_mw), 100.0), link_mw / link_mw.sum(1, keepdims=True)
    links = Links(uplink_link(system, local, full_mw), downlink_link(system, local, share))
    return result_of(system, network, links, full_mw, link_mw.sum(1))


@pytest.mark.parametrize("physics", ["cluster_mmse", "paper", "partial_mmse", "partial_rzf"])
@pytest.mark.parametrize("num_ues", [5, 10, 20])
def test_spectral_efficiency(num_ues, physics):
    stored = json.loads((REFERENCE / f"network_{num_ues}x16.json").read_text())
    system = cf.System.paper() if physics == "paper" else cf.System(combiner=physics)
    if bounded := num_ues > 5 and physics in ("cluster_mmse", "partial_mmse"):
        system = dataclasses.replace(system, uplink_bound="instantaneous")
    network = cf.make_network(system, stored["ap_xy_m"], stored["ue_xy_m"], stored["gain_db"])
    serves, pilot = np.array(stored["serves"], bool), np.array(stored["pilot"], np.int32)
    allocation = at_full_power(system, network, serves, pilot)
    links, bits = jax.jit(simulate, static_argnums=4)(KEY, system, network, allocation, 4000)[0]
    if bounded:
        assert_near(0.45 * bits, distributed(num_ues)["instantaneous"][physics])
    score = jax.jit(result_of, static_argnums=0)
    fixed = score(system, network, links, np.full(num_ues, 100.0), np.full(num_ues, 10.0))
    best = score(system, network, links, *best_powers(links, MAX_MIN))
    one_ue = (0.07 if num_ues == 20 else 0.02) if physics.startswith("partial") else 0.03
    expected = stored["expected"][physics]
    for link, power in (("uplink", 100), ("downlink", 10)):
        ours, theirs = getattr(fixed, f"{link}_se"), expected[f"{link}_se_at_{power}mw"]
        np.testing.assert_allclose(ours, theirs, rtol=one_ue)
        np.testing.assert_allclose(np.mean(ours), np.mean(theirs), rtol=0.02)
        np.testing.assert_allclose(
            getattr(best, f"{link}_se"), expected[f"{link}_maxmin_se"], rtol=0.02
        )


@pytest.mark.parametrize("name", PROBLEMS)
def test_max_min_in_float32(name):
    problem = PROBLEMS[name]
    solution = cf.max_min_power(problem["signal"], problem["coupling"], problem["limits"])
    assert solution.converged
    assert solution.sinr.dtype == np.float32
    np.testing.assert_allclose(solution.sinr, problem["sinr"], rtol=1e-4)
    np.testing.assert_allclose((np.array(problem["limits"]) @ solution.power_mw).max(), 1, 1e-5)


def test_max_min_in_float64():
    code = f"""
import json, cf_jax as cf
for p in json.load(open({str(REFERENCE / "maxmin.json")!r})).values():
    solution = cf.max_min_power(p["signal"], p["coupling"], p["limits"])
    print(float(solution.sinr) if solution.converged else "nan")
"""
    found = [float(x) for x in output_of(start("-c", code, JAX_ENABLE_X64="1")).split()]
    np.testing.assert_allclose(found, [p["sinr"] for p in PROBLEMS.values()], rtol=1e-7)


@pytest.mark.parametrize("row", np.loadtxt(REFERENCE / "scattering.csv", delimiter=",", skiprows=1))
def test_scattering(row):
    system = cf.System(azimuth_spread_deg=row[2], elevation_spread_deg=row[3])
    ours = correlation_row(system, row[:1], row[1:2])[:, 0]
    np.testing.assert_allclose(ours, row[4::2] + 1j * row[5::2], atol=1e-4)


def test_textbook_pilots_and_clusters():
    stored = scipy.io.loadmat(REFERENCE / "textbook_setup.mat")
    gain = 10 ** (stored["gainOverNoisedB"].T.astype(np.float32) / 10)
    pilot = greedy_pilots(jax.numpy.asarray(gain), 10)
    np.testing.assert_array_equal(pilot, stored["pilotIndex"].ravel() - 1)
    np.testing.assert_array_equal(strongest_on_each_pilot(gain, pilot, 10), stored["D"].T)


def test_dcc_pilots_and_clusters():
    stored = json.loads((REFERENCE / "network_20x16.json").read_text())
    gain = 10 ** (jax.numpy.array(stored["gain_db"]) / 10 + 9.4)
    np.testing.assert_array_equal(greedy_pilots(gain, 10), stored["pilot"])
    rank = np.argsort(np.argsort(-np.array(stored["gain_db"]), axis=1, kind="stable"), axis=1)
    np.testing.assert_array_equal(strongest_aps(gain, 8), rank < 8)
