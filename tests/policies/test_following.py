"""Policies along a track. All share one small shape, since each program takes long to compile."""

import dataclasses
import json
from functools import partial

import chex
import jax
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import mobility
from cf_jax.cli.main import main
from cf_jax.control.hysteresis import InUse, hysteresis_pilots
from cf_jax.models.memory import blank_memory, observe
from tests.support import KEY, SMALL, assert_feasible

K, L, STEPS = 6, 4, 24


@pytest.fixture(scope="module")
def track():
    return jax.device_get(cf.random_track(KEY, SMALL, K, L, STEPS, speed_mps=4))


def at(step, tree):
    return jax.tree.map(lambda x: x[step], tree)


def followed(track, policy, **settings):
    return jax.device_get(cf.follow(KEY, SMALL, track, policy, **settings))


def best_ap(key, network):
    serves = network.gain_db == network.gain_db.max(1, keepdims=True)
    power_mw = jax.random.uniform(key, (K,), minval=1, maxval=100)
    return cf.Allocation(serves, np.arange(K) % 3, power_mw, power_mw)


def test_any_policy_follows_as_it_would_step_by_step(track):
    chosen = jax.jit(lambda track: cf.follow(KEY, SMALL, track, best_ap))(track)
    follower = cf.load_follower(best_ap, SMALL)
    state = follower.start(at(0, track))
    for step in range(3):
        key, network = jax.random.fold_in(KEY, step), at(step, track)
        state, live = follower.step(key, state, network)
        chex.assert_trees_all_close(at(step, chosen), live, best_ap(key, network), rtol=1e-6)


@pytest.mark.parametrize("policy", cf.names.TRACKS_ONLY)
def test_a_step_has_not_seen_the_future_and_remembers_the_past(policy, track):
    chosen = followed(track, policy)
    assert_feasible(SMALL, chosen)
    # Links, since pilots can differ by their numbers alone. One step may have a clear best choice.
    remembered = []
    for now in 8, 12, 16, 20:
        past, future = np.split(track.gain_db, [now])
        other_past, other_future = (
            followed(dataclasses.replace(track, gain_db=np.concatenate(parts)), policy)
            for parts in ([past[:, ::-1], future], [past, future[:, ::-1]])
        )
        remembered.append((other_past.serves[now] != chosen.serves[now]).any())
        chex.assert_trees_all_equal(*at(slice(now), (other_future, chosen)))
    assert sum(remembered) >= 2


@pytest.mark.parametrize(
    ("policy", "name", "values"),
    [("hysteresis", "margin_db", (0, 6, 200)), ("edge-temporal", "handover_cost", (0, 0.01, 1))],
)
def test_one_setting_trades_handovers_away(policy, name, values, track):
    counts = [cf.count_changes(track, followed(track, policy, **{name: x})) for x in values]
    eager, usual, stubborn = (each.handovers.sum() for each in counts)
    assert eager > 1.5 * usual > 3 * stubborn
    assert counts[0].pilot_changes.sum() > counts[2].pilot_changes.sum()


@pytest.mark.parametrize("policy", cf.names.TRACKS_ONLY)
def test_an_absent_ue_gets_nothing_and_holds_nobody_back(policy, track):
    gain_db = track.gain_db + 15
    gain_db[5:9, 0] = -np.inf
    track = dataclasses.replace(track, gain_db=gain_db)
    chosen = followed(track, policy)
    assert not chosen.serves[5:9, 0].any() and not chosen.uplink_mw[5:9, 0].any()
    assert_feasible(SMALL, at(slice(9, None), chosen))
    result = cf.evaluate(KEY, SMALL, *at(6, (track, chosen)), 256)
    assert result.uplink_se[1:].min() > 0.7 * result.uplink_se[1:].mean()
    assert chosen.uplink_mw[6].max() == pytest.approx(SMALL.uplink_max_mw)


def test_only_the_ues_that_are_present_count_towards_the_load_limit():
    gain_db = np.where(np.eye(14, dtype=bool)[..., None], np.float32([-90, -95, -99, -97]), -np.inf)
    follow = partial(cf.follow, KEY, SMALL, policy="edge")
    assert (follow(cf.Network(None, None, gain_db)).serves.any(2) == np.eye(14)).all()
    gain_db[3] = -90
    with pytest.raises(cf.InputError, match="at most 12 UEs"):
        follow(cf.Network(None, None, gain_db))


def test_the_attention_removes_error_with_a_state_of_one_size(track):
    attention, memory = cf.models.load_module("edge-temporal").attention, blank_memory(K, L)
    read = jax.jit(lambda memory, network: attention(SMALL, memory, observe(SMALL, network)))
    still, errors_db = at(0, track), []
    for noise_db in 3 * np.random.default_rng(0).standard_normal((12, K, L), "f"):
        memory, shifts_db = read(
            memory, dataclasses.replace(still, gain_db=still.gain_db + noise_db)
        )
        errors_db.append((noise_db + shifts_db[0]).std())
    chex.assert_trees_all_equal_shapes_and_dtypes(memory, blank_memory(K, L))
    assert np.mean(errors_db[-4:]) < 1.8 < errors_db[0]


def test_a_pilot_changes_only_if_that_saves_more_than_its_toll():
    contamination = np.float32([[0, 0.1, 0], [0.1, 0, 0], [0, 0, 0]])
    before = InUse(None, np.int32([0, 0, 1]), np.ones(3, bool))
    choose = jax.jit(lambda toll: hysteresis_pilots(contamination, before.present, before, toll, 2))
    assert choose(0.21).tolist() == [0, 0, 1]
    assert choose(0.19).tolist() in ([1, 0, 1], [0, 1, 1])


def test_changes_are_counted_among_the_ues_that_stay():
    gain_db = np.full((2, 3, 2), -90.0)
    gain_db[0, 2] = -np.inf
    serves = np.array([[[1, 0], [1, 1], [0, 0]], [[0, 1], [1, 0], [1, 1]]], bool)
    chosen = cf.Allocation(serves, np.array([[0, 1, 0], [1, 0, 2]]), None, None)
    found = cf.count_changes(cf.Network(None, None, gain_db), chosen)
    assert np.array(found).T.tolist() == [[0, 0, 0], [1, 2, 0]]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda t: cf.load_policy("hysteresis", SMALL), "needs a track"),
        (lambda t: cf.load_policy("edge-temporal", SMALL), "needs a track"),
        (lambda t: cf.load_follower("dcc", SMALL, margin_db=3), "a setting of hysteresis"),
        (lambda t: cf.load_follower("hysteresis", SMALL, handover_cost=0), "of edge-temporal"),
        (lambda t: cf.load_follower("hysteresis", SMALL, margin_db=-1), "margin_db must"),
        (lambda t: cf.follow(KEY, SMALL, at(0, t), "dcc"), "steps, UEs, APs"),
        (lambda t: cf.follow(KEY, SMALL, t, lambda k, n: np.array(n.gain_db)), "under jit"),
    ],
)
def test_misuse_is_refused_with_the_cause(call, cause, track):
    with pytest.raises(cf.InputError, match=cause):
        call(track)


def test_a_ues_channel_ages_with_its_own_speed():
    xy_m = np.float32(
        [[[0, 0], [0, 0], [9, 9]], [[3, 4], [245, 0], [0, 0]], [[3, 24], [9, 9], [0, 2]]]
    )
    gain_db = np.where([[1, 1, 0], [1, 1, 1], [1, 0, 1]], -90, -np.inf)[..., None]
    track = cf.Network(np.zeros((3, 1, 2)), xy_m, gain_db)
    system = dataclasses.replace(SMALL, wrap_around=True)
    # A wavelength of 1 m, and a symbol of 1 ms.
    doppler = cf.with_doppler(system, track, [0, 1, 3], 1e-3, carrier_ghz=0.29979).ue_doppler
    np.testing.assert_allclose(1e3 * doppler, [[5, 5, 0], [5, 5, 1], [10, 0, 1]], rtol=1e-4)
    with pytest.raises(cf.InputError, match="check the units"):
        cf.with_doppler(system, track, 1, symbol_s=10)


def test_the_command_reports_writes_and_draws(tmp_path, capsys):
    radio = "--antennas=2", "--pilot-symbols=3", "--area-m=250", "--score-draws=256"
    sizes = f"--num-ues={K}", f"--num-aps={L}", f"--steps={STEPS}", "--speed-mps=6"
    command = ["follow", *radio, *sizes, "--policy=hysteresis", "--margin-db=2"]
    assert main([*command, "--json", f"--out={tmp_path / 'out'}"]) == 0
    record = json.loads(capsys.readouterr().out)
    saved = cf.files.read_track_results(tmp_path / "out")
    handovers = cf.count_changes(saved.track.network, saved.allocation).handovers.sum()
    assert record["handovers"] == handovers > 0
    assert record["worst_uplink_se"] == pytest.approx(saved.result.uplink_se.min(1).mean())
    assert saved.settings["margin_db"] == 2
    assert (tmp_path / "out" / "clusters.gif").read_bytes().startswith(b"GIF")
    assert (tmp_path / "out" / "over_time.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0
    assert f"{handovers} handovers" in capsys.readouterr().out


def test_the_benchmark_grants_hysteresis_its_best_margin():
    rows = [
        {"relative_uplink_se": se, "relative_downlink_se": se, "relative_handovers": count}
        for se, count in ((0.98, 1.0), (0.99, 0.5), (0.95, 0.1))
    ]
    found = [mobility.handovers_at_equal_se(rows, se) for se in (0.9, 0.97, 1)]
    assert found == [0.1, pytest.approx(0.3), None]
