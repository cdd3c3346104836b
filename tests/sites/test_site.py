import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from tests.support import KEY, REFERENCE, SMALL


def test_a_random_site_has_the_system_s_shadowing(truth):
    def shadowing_db(xy_m):
        return np.asarray(truth.gain_db(xy_m) - cf.make_network(SMALL, truth.ap_xy_m, xy_m).gain_db)

    xy_m = np.random.default_rng(0).uniform(0, 241, (1000, 2))
    here, there = shadowing_db(xy_m), shadowing_db(xy_m + np.array([9, 0]))
    assert here.mean() == pytest.approx(0, abs=0.6) and here.std() == pytest.approx(4, abs=0.3)
    assert np.corrcoef(here.ravel(), there.ravel())[0, 1] == pytest.approx(0.5, abs=0.08)
    assert np.abs(np.corrcoef(here.T) - np.eye(4)).max() < 0.25
    assert np.all(truth.uncertainty_db(xy_m) < 1e-3)


def test_one_key_gives_one_site_to_the_last_bit(truth):
    # Training resumes only on a site with the same digest.
    assert {cf.random_site(KEY, SMALL, 4).digest() for _ in range(12)} == {truth.digest()}


def test_a_random_site_keeps_link_states_and_wraps_around():
    system = cf.System(path_loss="umi", fading="rician", wrap_around=True, area_m=200)
    site = cf.random_site(KEY, system, 4)
    network = site.random_network(KEY, 1000)
    clear = np.asarray(network.rician_factor) > 0
    assert 0.2 < clear.mean() < 0.7
    assert network.gain_db[clear].mean() > network.gain_db[~clear].mean() + 10
    moved_m = np.asarray(network.ue_xy_m) + np.array([200, -200])
    assert np.allclose(site.gain_db(moved_m), network.gain_db, atol=0.01)


def test_a_site_works_under_jit_vmap_and_grad(site):
    xy_m = jnp.array([[40.3, 71.1], [200.2, 13.7]])
    each = jax.jit(jax.vmap(cf.Site.gain_db, (None, 0)))(site, xy_m)
    assert np.allclose(each, site.gain_db(xy_m), atol=1e-4)
    for function in (site.gain_db, site.uncertainty_db):
        slope = jax.grad(lambda xy, function=function: function(xy).sum())(xy_m[0])
        steps_m = 0.02 * np.eye(2)
        change = [
            function(xy_m[0] + step).sum() - function(xy_m[0] - step).sum() for step in steps_m
        ]
        assert np.allclose(slope, np.array(change) / 0.04, atol=0.01)
    assert np.isfinite(jax.grad(lambda xy: site.gain_db(xy).sum())(site.law.ap_xy_m[0])).all()


def test_predict_reads_only_positions(truth, site):
    network = truth.random_network(KEY, 6)
    gain_db = jnp.full((6, 4), -70.0).at[2].set(-jnp.inf)
    other = dataclasses.replace(network, gain_db=gain_db, rician_factor=-gain_db)
    seen = site.predict(other)
    expected_db = site.gain_db(network.ue_xy_m).at[2].set(-jnp.inf)
    assert np.allclose(seen.gain_db, expected_db, atol=1e-3) and seen.rician_factor is None


def test_a_network_from_elsewhere_is_refused_or_warned_of(truth, site):
    network = truth.random_network(KEY, 6)
    with pytest.raises(cf.InputError, match="not the site's"):
        site.predict(dataclasses.replace(network, ap_xy_m=network.ap_xy_m[::-1]))
    with pytest.raises(cf.InputError, match="has 4 APs, and the network has 1"):
        site.predict(cf.make_network(SMALL, [[0, 0]], [[9, 9]]))
    with pytest.raises(cf.InputError, match="needs AP and UE positions"):
        site.predict(cf.make_network(SMALL, gain_db=network.gain_db))
    with pytest.raises(cf.InputError, match="finite"):
        site.gain_db([[np.nan, 0]])
    outside = dataclasses.replace(network, ue_xy_m=network.ue_xy_m.at[0].set(jnp.array([750, 99])))
    with pytest.warns(cf.RangeWarning, match=r"1 of 6 points .* up to 50\d m"):
        site.predict(outside)
    with pytest.warns(cf.RangeWarning):
        assert np.allclose(site.uncertainty_db([750, 99]), site.spread.far_db)


def test_random_ues_keep_to_the_surveyed_places(truth, survey):
    xy_m, gain_db = survey
    corner = (xy_m < 60).any(1)
    site = cf.fit_site(SMALL, truth.ap_xy_m, xy_m[corner], np.asarray(gain_db)[corner])
    track = site.random_track(KEY, 6, steps=300, speed_mps=4.0)
    for places_m in (site.random_network(KEY, 1000).ue_xy_m, track.ue_xy_m, site.places(300)):
        assert np.min(places_m, -1).max() < 80 and np.max(places_m) > 220
    assert 150 < len(site.places(300)) <= 300
    strides_m = np.linalg.norm(np.diff(track.ue_xy_m, axis=0), axis=-1)
    assert np.mean(np.abs(strides_m - 4) < 1e-3) > 0.99
    assert np.allclose(site.predict(track).gain_db, track.gain_db, atol=1e-3)


def test_a_saved_site_loads_whole(tmp_path, truth, site):
    named = dataclasses.replace(site, ap_names=tuple("aüc="), file_origin=(1.0, 2.0, None, None))
    for original in (truth, named):
        original.save(tmp_path / "site.npz")
        loaded = cf.load_site(tmp_path / "site.npz")
        assert jax.tree.structure(loaded) == jax.tree.structure(original)
        assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(original)))
        assert loaded.digest() == original.digest()
    assert truth.digest() != site.digest()


def test_a_site_of_version_1_keeps_its_gains():
    site = cf.load_site(REFERENCE / "site_version_1.npz")
    xy_m = [500_012.3, 5_400_031.9]
    assert np.allclose(site.gain_db(xy_m), [-90.6445, -90.3748], atol=1e-3)
    assert np.allclose(site.uncertainty_db(xy_m), [2.9176, 3.1711], atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": "[]"}, "is not a site"),
        ({"header": json.dumps({"format": "cf-jax site", "version": 2})}, "version 2"),
        ({"floor_db": None}, "lacks 'floor_db'"),
        ({"floor_db": np.zeros(3)}, "floor_db is float64 of shape"),
        ({"grid.cell_m": np.float32(0)}, "impossible"),
        ({"far_m": np.float32("nan")}, "impossible"),
    ],
)
def test_a_damaged_site_is_refused(tmp_path, changes, message):
    with np.load(REFERENCE / "site_version_1.npz") as stored:
        arrays = {name: x for name, x in (dict(stored) | changes).items() if x is not None}
    np.savez(tmp_path / "site.npz", **arrays)
    with pytest.raises(cf.InputError, match=message):
        cf.load_site(tmp_path / "site.npz")
