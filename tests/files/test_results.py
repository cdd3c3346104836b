import contextlib
import csv
import dataclasses
import errno
import functools
import itertools
import json
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from cf_jax import Allocation, InputError, Result, System, atomic, make_network
from cf_jax.files import (
    Origin,
    Outcome,
    Setup,
    Track,
    check_destination,
    read_results,
    read_setups,
    results,
    write_results,
    write_track_results,
)
from cf_jax.files.results import tracks
from cf_jax.files.results.folder import FILES

SYSTEM = System(noise_dbm=-90)
UE, AP = ("=1+1", "Zoë $\\bad$", "007"), ("北京 📡", 'a,"b";c')
OUT = Path("out")


def outcome(shift=0.0, positions=True, num_ues=3, num_aps=2):
    ues, aps = slice(num_ues), slice(num_aps)
    gain_db = np.array([[-80, -np.inf], [-90, -85.5], [-100, -70]])[ues, aps] - shift
    xy = np.array([[0, 0], [100, 50]])[aps], np.array([[10, 20], [50, 5], [90, 40]])[ues] + shift
    network = make_network(SYSTEM, *(xy if positions else (None, None)), gain_db)
    each = np.array([0.1, 0.2, 0.3], np.float32)[ues]
    serves = np.array([[1, 0], [1, 1], [0, 1]], bool)[ues, aps]
    allocation = Allocation(serves, np.array([0, 1, 0])[ues], each, each * 8, each * 4)
    result = Result(each + 1, each + 2, each * 2, np.array([0.5, 0.7], np.float32)[aps])
    return Outcome(Setup(network, UE[ues], AP[aps]), allocation, result)


@pytest.fixture
def quick(monkeypatch):
    """The picture takes most of the time."""
    monkeypatch.setattr(results, "_draw", lambda path, *_: path.write_bytes(b"picture"))


def table(name):
    with (OUT / name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_to_dict_is_plain_json_with_powers_as_radiated():
    assert json.loads(json.dumps(outcome().to_dict())) == {
        "ue": list(UE),
        "ap": list(AP),
        "serves": [[1, 0], [1, 1], [0, 1]],
        "pilot": [0, 1, 0],
        "uplink_mw": [0.1, 0.2, 0.3],
        "downlink_mw": [0.2, 0.4, 0.6],
        "uplink_se": [1.1, 1.2, 1.3],
        "downlink_se": [2.1, 2.2, 2.3],
        "ap_power_mw": [0.5, 0.7],
    }


def test_setups_have_a_name_for_everyone():
    network = outcome().setup.network
    assert Setup.unnamed(network).ap == ("ap0", "ap1")
    with pytest.raises(InputError, match="2 UE names"):
        Setup(network, AP, UE)


@pytest.mark.parametrize("positions", [True, False])
def test_the_folder_holds_a_picture_whatever_the_names(positions):
    write_results(OUT, SYSTEM, [outcome(positions=positions)], {})
    assert (OUT / "allocation.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(Path().rglob("*"))) == 8


def test_tables_keep_names_as_text(quick):
    write_results(OUT, SYSTEM, [outcome(), outcome(1)], {})
    assert [row["ue"] for row in table("ues.csv")] == ["'=1+1", *UE[1:]] * 2
    assert table("aps.csv")[3] == {
        "ap": AP[1],
        "x_m": "100.0",
        "y_m": "50.0",
        "num_ues": "2",
        "ap_power_mw": "0.7",
        "setup": "1",
    }
    assert len(table("links.csv")) == 8
    assert table("links.csv")[6] == {"ue": UE[1], "ap": AP[1], "gain_db": "-86.5", "setup": "1"}


def test_tables_read_back_as_input(quick):
    write_results(OUT, SYSTEM, [outcome()], {})
    (setup,) = read_setups(SYSTEM, aps=OUT / "aps.csv", ues=OUT / "ues.csv")
    assert (setup.ue, setup.ap) == (UE, AP)
    assert_array_equal(setup.network.ue_xy_m, outcome().setup.network.ue_xy_m)


def test_the_mat_file_follows_the_textbook(quick):
    write_results(OUT, SYSTEM, [outcome()], {})
    stored = loadmat(OUT / "results.mat")
    assert_array_equal(stored["gainOverNoisedB"], [[10, 0, -10], [-np.inf, 4.5, 20]])
    assert_array_equal(stored["D"], [[1, 1, 0], [0, 1, 1]])
    assert_array_equal(stored["pilotIndex"], [[1], [2], [1]])
    assert_array_equal(stored["APpositions"], [[0], [100 + 50j]])
    assert_allclose(stored["downlink_mw"], [[0.2], [0.4], [0.6]], 1e-6)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("positions", [True, False])
@pytest.mark.parametrize("size", [(3, 2), (2, 2), (3, 1), (1, 1)])
def test_everything_reads_back_exactly(quick, count, positions, size):
    outcomes = [outcome(shift / 3, positions, *size) for shift in range(count)]
    write_results(OUT, SYSTEM, outcomes, {"seed": 3})
    saved = read_results(OUT)
    assert (saved.system, saved.settings) == (SYSTEM, {"seed": 3})
    for found, written in zip(saved.outcomes, outcomes, strict=True):
        assert found.to_dict() == written.to_dict()
        jax.tree.map(assert_array_equal, found.allocation, written.allocation)
    for name in ("results.npz", "results.mat"):
        for setup, written in zip(read_setups(System(), network=OUT / name), outcomes, strict=True):
            assert (setup.ue, setup.ap) == (written.setup.ue, written.setup.ap)
            jax.tree.map(assert_array_equal, setup.network, written.setup.network)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("only", [True, False])
def test_results_remember_whether_gains_were_given(quick, count, only):
    setup = dataclasses.replace(outcome().setup, positions_only=only)
    write_results(OUT, SYSTEM, [dataclasses.replace(outcome(), setup=setup)] * count, {})
    found = [saved.setup for saved in read_results(OUT).outcomes]
    for name in ("results.npz", "results.mat"):
        found += read_setups(SYSTEM, network=OUT / name)
    assert [setup.positions_only for setup in found] == [only] * 3 * count


def test_results_that_do_not_say_so_count_as_having_gains(quick, monkeypatch):
    arrays = results.stored.stacked(SYSTEM, [outcome()])
    del arrays["positions_only"]
    monkeypatch.setattr(results.stored, "stacked", lambda *_: arrays)
    write_results(OUT, SYSTEM, [outcome()], {})
    assert not read_results(OUT).outcomes[0].setup.positions_only
    assert not read_setups(SYSTEM, network=OUT / "results.npz")[0].positions_only


def test_a_second_run_replaces_the_first_and_nothing_else(quick):
    write_results(OUT, SYSTEM, [outcome()], {"seed": 1})
    (OUT / "notes.txt").write_text("mine")
    first = snapshot()
    write_results(OUT, SYSTEM, [outcome(1)], {"seed": 2})
    assert read_results(OUT).settings == {"seed": 2}
    write_results(OUT, SYSTEM, [outcome()], {"seed": 1})
    assert snapshot() == first


@pytest.mark.parametrize("name", ["aps.csv", "settings.json"])
@pytest.mark.parametrize("earlier", [False, True])
def test_a_users_own_file_is_never_replaced(quick, name, earlier):
    OUT.mkdir()
    if earlier:
        write_results(OUT, SYSTEM, [outcome()], {})
    (OUT / name).write_text("{}")
    before = snapshot()
    with pytest.raises(InputError, match=f"{name} was"):
        check_destination(OUT)
    with pytest.raises(InputError, match=f"{name} was"):
        write_results(OUT, SYSTEM, [outcome()], {})
    assert snapshot() == before


def test_checking_a_destination_creates_nothing():
    check_destination("a/b/c")
    assert snapshot() == {}
    Path("a").touch()
    with pytest.raises(InputError, match="a is a file"):
        check_destination("a/b/c")


def test_a_full_disk_leaves_no_folder(monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "_draw", fail)
    with pytest.raises(InputError, match="No space left"):
        write_results("a/b", SYSTEM, [outcome()], {})
    assert snapshot() == {}


@pytest.mark.parametrize("failing_move", [0, 3, 7, 13])
def test_an_interrupted_run_leaves_earlier_results(quick, monkeypatch, failing_move):
    write_results(OUT, SYSTEM, [outcome()], {})
    before, moves, replace = snapshot(), iter(range(99)), Path.replace

    def move(source, target):
        if next(moves) == failing_move:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    with pytest.raises(KeyboardInterrupt):
        write_results(OUT, SYSTEM, [outcome(1)], {})
    assert snapshot() == before


def test_what_cannot_be_written_is_refused():
    good = outcome()
    spoilt = dataclasses.replace(good.result, uplink_se=np.array([1, np.nan, 1]))
    for outcomes, settings, expected in [
        ([], {}, "no outcomes"),
        ([good, outcome(num_ues=2)], {}, "setup 1 differs"),
        ([dataclasses.replace(good, result=spoilt)], {}, r"uplink_se\[1\] is not a finite"),
        ([good], {"seed": {1}}, "JSON"),
    ]:
        with pytest.raises(InputError, match=expected):
            write_results(OUT, SYSTEM, outcomes, settings)
    assert snapshot() == {}


def test_only_whole_results_of_a_known_format_are_opened(quick):
    with pytest.raises(InputError, match="holds no results"):
        read_results(OUT)
    write_results(OUT, SYSTEM, [outcome()], {})
    np.savez(OUT / "results.npz", gain_db=[[-80.0]])
    with pytest.raises(InputError, match="was changed"):
        read_results(OUT)
    (OUT / "settings.json").write_text('{"cf_jax_format": 4}')
    with pytest.raises(InputError, match="upgrade"):
        read_results(OUT)


def full_outcome(shift=0.0, system=SYSTEM):
    """With every optional field."""
    plain, antennas = outcome(shift), system.antennas
    steer = np.exp(1j * np.arange(6).reshape(3, 2, 1) * np.arange(antennas).reshape(1, 1, -1))
    scattered = 0.25 * steer[..., None] * steer[..., None, :].conj() + 0.5 * np.eye(antennas)
    own = scattered, 0.5 * steer, [12, 25], [1, 1.5, 9], [0, 90]
    own += [50, 300], [20, 100, 200], [1, antennas], [0, 0.001, 0.002]
    *xy_m, gain_db = jax.tree.leaves(plain.setup.network)
    network = make_network(system, *(np.float64(xy) + 90000.001 for xy in xy_m), gain_db, *own)
    each, share = plain.allocation.uplink_mw, np.float32([[1, 0], [0.25, 0.75], [0, 1]])
    return Outcome(
        Setup(dataclasses.replace(network, rician_factor=share + 2), UE, AP),
        Allocation(
            *jax.tree.leaves(plain.allocation), share, each + 5, np.float32([1, 3]), each + 9
        ),
        Result(*jax.tree.leaves(plain.result), each / 8, each / 16),
    )


@pytest.mark.parametrize(("count", "antennas"), [(1, 4), (2, 2), (1, 1)])
def test_every_optional_field_is_stored(quick, count, antennas):
    system = System(antennas=antennas, operation="distributed", path_loss="umi")
    outcomes = [full_outcome(shift, system) for shift in range(count)]
    write_results(OUT, system, outcomes, {})
    saved = read_results(OUT)
    assert saved.system == system
    for found, written in zip(saved.outcomes, outcomes, strict=True):
        parts = [(o.setup.network, o.allocation, o.result) for o in (found, written)]
        assert all(value is not None for part in parts[0] for value in vars(part).values())
        jax.tree.map(assert_array_equal, *parts)
    for name in ("results.npz", "results.mat"):
        for setup, written in zip(read_setups(system, network=OUT / name), outcomes, strict=True):
            close = functools.partial(assert_allclose, atol=1e-5)
            jax.tree.map(close, setup.network, written.setup.network)
        with pytest.raises(InputError, match="--antennas"):
            read_setups(System(antennas=3), network=OUT / name)
    assert [row["downlink_share"] for row in table("links.csv")[:4]] == [
        "1.0",
        "0.25",
        "0.75",
        "1.0",
    ]
    assert table("ues.csv")[1]["uplink_se_error"] == "0.025"
    assert outcomes[0].to_dict()["downlink_se_error"] == [0.00625, 0.0125, 0.01875]


def test_a_tracks_results_hold_every_optional_field(monkeypatch):
    monkeypatch.setattr(tracks, "_draw", lambda *_: None)
    system = System(los_phase="random", ue_quality=0.9, ap_quality=0.8, bandwidth_hz=1e8)
    each = [(o.setup.network, o.allocation, o.result) for o in map(full_outcome, range(2))]
    network, *decided = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    write_track_results(OUT, system, Track(network, UE, AP, [0, 0.5]), *decided, {})
    saved = tracks.read_track_results(OUT)
    assert saved.system == system
    found = saved.track.network, saved.allocation, saved.result
    jax.tree.map(assert_array_equal, found, (network, *decided))
    assert float(table("steps.csv")[0]["worst_uplink_mbps"]) == pytest.approx(110)
    assert [table("ues.csv")[0][name] for name in ("pilot_mw", "ue_max_mw")] == ["9.1", "20.0"]


def test_a_users_function_is_named_and_the_results_open(quick):
    def my_law(distance_m):
        return -40 - distance_m

    write_results(OUT, System(path_loss=my_law), [outcome()], {})
    assert read_results(OUT).system.path_loss.__name__ == "my_law"


def test_released_results_are_read_as_a_network_and_replaced(quick):
    shutil.copytree(Path(__file__).parents[1] / "released" / "62a5380" / "results", OUT)
    saved = read_results(OUT)
    for name in ("results.npz", "results.mat"):
        (setup,) = read_setups(saved.system, network=OUT / name)
        jax.tree.map(assert_array_equal, setup.network, saved.outcomes[0].setup.network)
    write_results(OUT, SYSTEM, [outcome()], {})
    assert json.loads((OUT / "settings.json").read_text())["cf_jax_format"] == 3


@pytest.mark.parametrize("name", ["x;=1+1;", "x; +1", 'x;"@a', "x;'=1", "x\t-1;", "x\n=1"])
def test_no_piece_of_a_name_is_a_formula_however_a_spreadsheet_splits(quick, name):
    setup = dataclasses.replace(outcome().setup, ap=(name, "b"))
    write_results(OUT, SYSTEM, [dataclasses.replace(outcome(), setup=setup)], {})
    for separator in ";\t":
        with (OUT / "links.csv").open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
    if name.isprintable():
        assert read_setups(SYSTEM, aps=OUT / "aps.csv", ues=OUT / "ues.csv")[0].ap[0] == name


@pytest.mark.parametrize("folder", ["gs://bucket/out", Path("s3://bucket/out")])
def test_an_address_is_refused_and_makes_no_folder(folder):
    with pytest.raises(InputError, match="only to local paths"):
        check_destination(folder)
    with pytest.raises(InputError, match="only to local paths"):
        write_results(folder, SYSTEM, [outcome()], {})
    assert snapshot() == {}


def test_two_runs_never_mix_their_files(quick, monkeypatch):
    replace, outcomes = Path.replace, [outcome(), outcome(1)]
    monkeypatch.setattr(Path, "replace", lambda *paths: (time.sleep(0.002), replace(*paths))[1])
    for _ in range(3):
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda n: write_results(OUT, SYSTEM, [outcomes[n]], {"run": n}), (0, 1)))
        check_destination(OUT)
        saved = read_results(OUT)
        written = outcomes[saved.settings["run"]].setup.network
        assert_array_equal(saved.outcomes[0].setup.network.gain_db, written.gain_db)
        assert not list(Path().rglob(".*"))


def test_the_lock_of_a_killed_run_is_taken_over(quick, monkeypatch):
    (OUT / ".cf-jax-lock").mkdir(parents=True)
    monkeypatch.setattr(atomic, "_STALE_S", 0.01)
    write_results(OUT, SYSTEM, [outcome()], {})
    assert read_results(OUT) and not list(Path().rglob(".*"))


@pytest.mark.parametrize("call", ["mkdir", "rmdir", "replace", "unlink"])
def test_ctrl_c_at_any_step_leaves_whole_results_and_no_litter(monkeypatch, call):
    def write(text):
        with atomic.replacing_files(OUT, ["a", "b"], lambda: None) as new:
            for name in "ab":
                (new / name).write_text(text)

    def interrupted(*arguments, **keywords):
        real(*arguments, **keywords)
        if next(calls) == 0:
            signal.raise_signal(signal.SIGINT)

    real = getattr(os, call)
    for at in range(99):
        calls = itertools.count(-at)
        write("old")
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(os, call, interrupted)
            write("new")
            break
        assert (OUT / "a").read_text() == (OUT / "b").read_text()
        assert not list(Path().rglob(".*"))
    assert at > 1 and next(calls) == 0


def test_a_mounted_bucket_that_renames_no_folders_takes_results(quick, monkeypatch):
    def files_only(source, target, move=os.rename):
        if os.path.isdir(source):
            raise OSError(errno.EMFILE, "Too many open files")
        move(source, target)

    for name in "rename", "replace":
        monkeypatch.setattr(os, name, files_only)
    for run in range(2):
        write_results("bucket/out", SYSTEM, [outcome()], {"run": run})
        assert read_results("bucket/out").settings == {"run": run}
    assert not list(Path().rglob(".*"))


@pytest.mark.parametrize("folder", ["a", "a/out"])
def test_a_loop_of_links_is_refused(folder):
    Path("a").symlink_to("b")
    Path("b").symlink_to("a")
    with pytest.raises(InputError, match="symbolic links"):
        check_destination(folder)
    with pytest.raises(InputError, match="symbolic links"):
        write_results(folder, SYSTEM, [outcome()], {})


def test_names_in_any_script_are_whole_in_every_file(quick, monkeypatch):
    ap, plain = ("München", "東京\N{SATELLITE ANTENNA}"), outcome()
    setup = dataclasses.replace(plain.setup, ue=("a", "b", "c"), ap=ap)
    write_results(OUT, SYSTEM, [dataclasses.replace(plain, setup=setup)], {})
    assert read_setups(SYSTEM, network=OUT / "results.mat")[0].ap == ap
    assert tuple(cell.item() for cell in loadmat(OUT / "results.mat")["APnames"][:, 0]) == ap
    # Octave counts the bytes of UTF-8 as characters.
    assert np.array(list(map(ord, ap[0])), "u2").tobytes() in (OUT / "results.mat").read_bytes()
    parts = jax.tree.map(
        lambda a: np.stack([a, a]), (setup.network, plain.allocation, plain.result)
    )
    names = FILES["cf_jax_track_format"][-2:]
    monkeypatch.setattr(tracks, "_draw", lambda new, *_: [(new / name).touch() for name in names])
    write_track_results("track", SYSTEM, Track(parts[0], setup.ue, ap, [0, 1]), *parts[1:], {})
    assert ap[1] in Path("track/links.csv").read_text("utf-8-sig")


def test_rates_stand_beside_the_se_and_degrees_beside_the_metres(quick):
    system, origin = System(bandwidth_hz=5e6), Origin(lon_deg=0, lat_deg=0)
    written = dataclasses.replace(
        outcome(), setup=dataclasses.replace(outcome().setup, origin=origin)
    )
    write_results(OUT, system, [written], {})
    assert_allclose([float(row["uplink_mbps"]) for row in table("ues.csv")], [5.5, 6, 6.5])
    assert_allclose(np.load(OUT / "results.npz")["downlink_mbps"], [10.5, 11, 11.5])
    assert_allclose(loadmat(OUT / "results.mat")["downlink_mbps"].ravel(), [10.5, 11, 11.5])
    assert_allclose(written.to_dict(5e6)["uplink_mbps"], [5.5, 6, 6.5])
    assert_allclose(float(table("aps.csv")[1]["given_lon_deg"]), 100 / 111319.5, atol=1e-8)
    assert read_results(OUT).outcomes[0].setup.origin == origin
    (setup,) = read_setups(system, aps=OUT / "aps.csv", ues=OUT / "ues.csv")
    assert (setup.network.ap_max_mw, setup.origin) == (None, Origin())


@pytest.mark.parametrize("change", [{"path_loss": "umi"}, {"pilot_symbols": 20}])
def test_a_system_that_was_stored_behaves_as_before(quick, change):
    system = System(estimator="ls", adc_bits=3, doppler=0.001, bandwidth_hz=1e8, shadowing_db=6)
    write_results(OUT, system, [outcome()], {})
    stored = read_results(OUT).system
    assert dataclasses.replace(stored, **change) == dataclasses.replace(system, **change)
    assert (stored, hash(stored)) == (system, hash(system))
