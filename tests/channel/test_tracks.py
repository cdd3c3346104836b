"""Random tracks: how UEs move, and shadowing that belongs to the place."""

import dataclasses

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.tracks import shadowed_track
from tests.support import KEY, SMALL

shadowed = jax.jit(shadowed_track)


def test_ues_keep_their_speed_and_the_square():
    speed_mps = np.float32([0, 1, 2, 5, 10, 40])
    track = jax.device_get(cf.random_track(KEY, SMALL, 6, 4, 40, 0.5, speed_mps))
    assert (track.gain_db.shape, track.ap_xy_m.shape) == ((40, 6, 4), (40, 4, 2))
    assert 0 <= track.ue_xy_m.min() <= track.ue_xy_m.max() <= SMALL.area_m
    moved_m = np.linalg.norm(np.diff(track.ue_xy_m, axis=0), axis=2)
    # A step that bounces off an edge ends nearer.
    np.testing.assert_allclose(np.median(moved_m, 0), speed_mps / 2, atol=1e-3)
    assert (moved_m <= speed_mps / 2 + 1e-3).all()
    assert not np.ptp(track.gain_db[:, 0], axis=0).any()


def along_a_line(system, offsets_m):
    """Gains from 200 APs at one spot to 20 UEs far from it, each moved by these offsets."""
    angle = np.linspace(0, 6, 20)
    start_m = 400 + 90 * np.stack([np.cos(angle), np.sin(angle)], 1)
    ue_xy_m = np.float32([start_m + np.array([offset, 0]) for offset in offsets_m])
    ap_xy_m = np.full((200, 2), 400, np.float32)
    mean_db = np.stack([path_gain_db(system, ap_xy_m, xy_m) for xy_m in ue_xy_m])
    track = jax.device_get(shadowed(KEY, system, ap_xy_m, ue_xy_m))
    return track, track.gain_db - mean_db


@pytest.mark.parametrize("wrap_around", [False, True])
def test_shadowing_has_the_laws_spread_and_correlation(wrap_around):
    offsets_m = np.array([0, 1.5, 9, 27, 0, 500])
    shadow_db = along_a_line(cf.System(wrap_around=wrap_around), offsets_m)[1].reshape(6, -1)
    assert shadow_db.std() == pytest.approx(4, rel=0.03)
    expected = [*2 ** (-offsets_m[:5] / 9), wrap_around]
    np.testing.assert_allclose(np.corrcoef(shadow_db)[0], expected, atol=0.04)
    np.testing.assert_array_equal(shadow_db[4], shadow_db[0])


def test_link_states_have_the_laws_chance_and_last():
    track, _ = along_a_line(cf.System(path_loss="umi"), [0, 1, 0])
    clear = track.rician_factor > 0
    assert clear[0].mean() == pytest.approx(0.2 + 0.8 * np.exp(-90 / 36), abs=0.03)
    assert 0.02 < (clear[1] != clear[0]).mean() < 0.08
    np.testing.assert_array_equal(track.rician_factor[2], track.rician_factor[0])


def test_three_slope_shadowing_is_a_term_of_the_ap_plus_one_of_the_place():
    _, shadow_db = along_a_line(cf.System(path_loss="three_slope"), [0, 1, 0])
    assert np.ptp(shadow_db, axis=2).max() < 0.1 < shadow_db[0].std()
    assert np.abs(shadow_db[1] - shadow_db[0]).mean() < 1.5


def test_a_users_law_in_numpy():
    system = dataclasses.replace(SMALL, path_loss=lambda d: -40 - 30 * np.log10(d), shadowing_db=0)
    track = cf.random_track(KEY, system, 6, 4, 2)
    still = cf.make_network(system, track.ap_xy_m[1], track.ue_xy_m[1])
    np.testing.assert_allclose(track.gain_db[1], still.gain_db, atol=1e-3)


@pytest.mark.parametrize(
    "bad", [{"steps": 0}, {"steps": 10**7}, {"step_s": -1}, {"speed_mps": [1, 2]}], ids=str
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(cf.InputError, match=next(iter(bad))):
        cf.random_track(KEY, SMALL, 6, 4, **bad)
