"""`edge-local`: each AP decides from its neighbourhood, and keeps its own budget."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.models import local
from cf_jax.models.local_access import TRACKERS, access
from tests.support import KEY, SMALL, assert_feasible

RADIO = dataclasses.replace(SMALL, operation="distributed", antennas=1)
LENGTH = 1000


def along_a_road(count, seed=0):
    """Gains of as many UEs as APs, which stand 60 m apart. Every AP hears every UE."""
    rng = np.random.default_rng(seed)
    ap_m = 60.0 * np.arange(count)
    away_m = np.hypot((ap_m + rng.uniform(-30, 30, count))[:, None] - ap_m, 15)
    return np.float32(-30.5 - 36.7 * np.log10(away_m) + 4 * rng.standard_normal(away_m.shape))


def decided(gain_db):
    return jax.device_get(cf.load_policy("edge-local", RADIO)(KEY, cf.Network(None, None, gain_db)))


def test_a_change_at_one_end_of_a_long_network_changes_nothing_at_the_other():
    gain_db = along_a_road(LENGTH)
    changed = gain_db.copy()
    changed[:20] = along_a_road(LENGTH, 1)[:20] + 10
    changed[20:25] -= 20
    before, after = decided(gain_db), decided(changed)
    assert_feasible(RADIO, before)
    assert (before.uplink_mw[25:40] != after.uplink_mw[25:40]).any()
    chex.assert_trees_all_equal(*jax.tree.map(lambda x: x[-300:], (before, after)))

    sent_mw = (before.downlink_mw[:, None] * before.downlink_share).sum(0)
    assert 0.99 * RADIO.ap_max_mw < sent_mw.max() <= RADIO.ap_max_mw
    assert not before.downlink_share[~before.serves].any()


def test_ues_that_find_no_room_are_left_out_and_silent():
    gain_db = along_a_road(LENGTH)
    gain_db[:30] = gain_db[0]
    with pytest.warns(cf.RangeWarning, match="no AP with room for .* such as UE"):
        chosen = decided(gain_db)
    left_out = ~chosen.serves.any(1)
    assert 0 < left_out[:30].sum() < 30 and not left_out[50:].any()
    assert chosen.serves.sum(0).max() == RADIO.pilot_symbols
    assert not chosen.uplink_mw[left_out].any() and not chosen.downlink_mw[left_out].any()


def test_the_worst_ue_is_near_the_solvers_and_above_the_rules():
    networks = [cf.Network(None, None, along_a_road(8, seed)) for seed in range(8)]
    settings = {"power": ("own", "solver", "scalable"), "draws": 256, "score_draws": 256}
    found = cf.compare(KEY, RADIO, ["edge-local"], networks=networks, reference=None, **settings)
    own, solver, rules = (
        np.array([row["uplink_score"], row["downlink_score"]]) for row in found.rows
    )
    assert (own > 0.9 * solver).all() and (own > rules).all()


def test_an_ap_talks_only_to_aps_nearby():
    network = cf.Network(None, None, along_a_road(100))
    talks = np.asarray(jax.jit(cf.models.load_module("edge-local").neighbours)(RADIO, network))
    apart = np.abs(np.subtract(*np.nonzero(talks)))
    assert talks.any(1).all() and (talks == talks.T).all()
    # Each AP tracks 32 UEs, about half on either side, and each has one master.
    assert talks.sum() <= 2 * 32 * len(talks)
    assert apart.min() == 1 and np.median(apart) <= 16 and not talks[0, -1]


@pytest.mark.parametrize("spread_db", [0, 4])
def test_few_aps_follow_a_ue_that_all_hear_alike(spread_db):
    gain_db = along_a_road(100)
    gain_db[50] = -80 + spread_db * np.random.default_rng(0).standard_normal(100)
    chosen = jax.jit(access, static_argnums=1)(10 ** (gain_db / 10 + 9), 3)
    asking = np.asarray(chosen.tracked == 50)
    assert asking.sum() > 90 and (asking & chosen.heard).sum() == TRACKERS
    assert (np.take_along_axis(chosen.heard, chosen.slot, 1) >= chosen.live).all()


def test_blocks_of_aps_decide_as_all_at_once(monkeypatch):
    # 53 APs leave the last block short.
    network = cf.Network(None, None, along_a_road(53))
    module = cf.models.load_module("edge-local")
    in_blocks = jax.jit(lambda network: module(RADIO, network))(network)
    monkeypatch.setattr(local, "_BLOCK", 53)
    at_once = jax.jit(lambda network: module(RADIO, network))(network)
    chex.assert_trees_all_close(in_blocks, at_once, rtol=1e-3, atol=1e-5)


def test_choosing_clusters_sorts_no_row_of_gains():
    gain = np.ones((37, 153), np.float32)
    program = jax.jit(access, static_argnums=1).lower(gain, 3).compile().as_text()
    sorted_shapes = [
        line.partition(" sort(")[0] for line in program.splitlines() if " sort(" in line
    ]
    assert sorted_shapes and not any("153" in shape.partition("=")[2] for shape in sorted_shapes)


def test_centralised_operation_is_refused():
    with pytest.raises(cf.InputError, match="--operation distributed"):
        cf.load_policy("edge-local", SMALL)
