"""Our side of the ray-traced example, on a made-up map and without sionna-rt."""

import platform
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import munich, ray_traced


@pytest.fixture
def city():
    """Two APs and a row of spots: indoors, no path, too faint, and three with coverage."""
    none = -np.inf
    gain_db = np.array(
        [[-60, -60], [none, none], [-115, none], [-114, none], [-70, -130], [-90, -80]]
    )
    cell_xy_m = np.stack([np.arange(6.0), np.zeros(6)], axis=-1)
    return munich.GainMap(np.eye(2), cell_xy_m[None], np.arange(6)[None] > 0, gain_db[None])


def test_ues_stand_at_distinct_covered_spots_with_those_spots_gains(city):
    network = ray_traced.sample_network(city, 3, 0)
    spots = np.asarray(network.ue_xy_m)[:, 0].astype(int)
    assert sorted(spots) == [3, 4, 5]
    np.testing.assert_array_equal(network.gain_db, city.gain_db[0, spots])


def test_a_number_names_one_network(city):
    def spots():
        return [np.asarray(ray_traced.sample_network(city, 1, n).ue_xy_m)[0, 0] for n in range(20)]

    assert spots() == spots()
    assert set(spots()) == {3, 4, 5}


def test_dropped_spots_are_counted(city):
    counts = ray_traced.coverage(city)
    assert (counts["outdoor_spots"], counts["dropped"], counts["without_path"]) == (5, 2, 1)


def test_an_ap_goes_to_the_street_and_not_to_a_nearer_courtyard():
    cell_xy_m = np.stack(np.meshgrid(np.arange(9.0), np.arange(9.0)), axis=-1)
    outdoors = np.zeros((9, 9), bool)
    outdoors[:, :3] = outdoors[3:6, 5:8] = True
    assert munich.street_spots(np.array([[6.0, 4.0]]), cell_xy_m, outdoors).tolist() == [[1, 4]]


def test_gains_are_traced_again_only_if_damaged_or_of_other_settings(city, tmp_path, monkeypatch):
    path, traces = tmp_path / "new" / "gains.npz", []
    monkeypatch.setattr(munich, "trace", lambda: traces.append(1) or city)
    munich.load_or_trace(path)
    np.testing.assert_equal(munich.load_or_trace(path), city)
    assert len(traces) == 1
    path.write_bytes(path.read_bytes()[:100])
    munich.load_or_trace(path)
    monkeypatch.setattr(munich, "_SETTINGS", "other")
    munich.load_or_trace(path)
    assert len(traces) == 3


def refusal(tmp_path, capsys):
    with pytest.raises(SystemExit) as stopped:
        ray_traced.main(["--out", str(tmp_path)])
    assert stopped.value.code == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_without_sionna_one_line_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    assert 'pip install ".[ray-tracing]"' in refusal(tmp_path, capsys)


def test_an_llvm_that_would_abort_is_refused(tmp_path, monkeypatch, capsys):
    fake = SimpleNamespace(
        variant=lambda: "llvm_ad_mono_polarized",
        detail=SimpleNamespace(llvm_version=lambda: (15, 0, 6)),
    )
    for name in ("sionna.rt", "mitsuba", "drjit"):
        monkeypatch.setitem(sys.modules, name, fake)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    assert "LLVM 15, which is too old" in refusal(tmp_path, capsys)
