"""The two promises, for ffc8db8: its names keep working, and its files keep opening."""

import dataclasses
import json
import operator
import shutil

import numpy as np
import pytest

import cf_jax as cf
from tests.released import write_ffc8db8 as release
from tests.released.write_ffc8db8 import FORMAT_2, HERE, SYSTEM
from tests.support import KEY

RELEASED = json.loads((HERE / "interface.json").read_text())
OUTPUTS = json.loads((HERE / "outputs.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")


def named(path):
    return operator.attrgetter(path)(cf)


@pytest.mark.parametrize("path", RELEASED["functions"])
def test_a_released_function_takes_what_it_took(path):
    old, new = RELEASED["functions"][path], release.parameters(named(path))
    positional = [p[:2] for p in old if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
    assert [p[:2] for p in new[: len(positional)]] == positional
    defaults = {name: default for name, kind, default in new if not kind.startswith("VAR_")}
    for name, kind, default in old:
        if not kind.startswith("VAR_"):
            now = defaults.pop(name)
            # `None` stands for a default that follows from other arguments.
            assert default is None or now in (default, "None"), name
    assert None not in defaults.values()


def test_released_constants_and_attributes_stay():
    for path in RELEASED["attributes"]:
        assert named(path) is not None
    for path, old in RELEASED["constants"].items():
        if isinstance(old, list):
            assert [name for name in named(path) if name in old] == old, path
        else:
            assert named(path) >= old, path


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_flag_takes_what_it_took(command):
    flags = release.flags()[command]
    for flag, old in RELEASED["flags"][command].items():
        new = flags[flag]
        assert set(old["choices"]) <= set(new["choices"] or old["choices"]), flag
        assert new["nargs"] == old["nargs"] and new["default"] in (old["default"], "None"), flag
    required = {flag for flag, about in flags.items() if about["required"]}
    assert all(RELEASED["flags"][command][flag]["required"] for flag in required)


@pytest.mark.parametrize("law", RELEASED["systems"])
def test_each_laws_defaults_are_unchanged(law):
    assert RELEASED["systems"][law].items() <= dataclasses.asdict(cf.System(path_loss=law)).items()


def assert_holds_all_arrays(path, *records):
    # A result's powers, which are those radiated, are the ones stored under the plain name.
    found = {k: v for record in records for k, v in vars(record).items() if v is not None}
    with np.load(path) as stored:
        assert {"gain_db", "serves", "uplink_se", "downlink_design_noise"} <= found.keys()
        assert found.keys() <= set(stored.files)
        for name, array in found.items():
            np.testing.assert_array_equal(array, stored[name], name)


def test_released_results_open_whole():
    saved = cf.files.read_results(HERE / "results")
    (outcome,) = saved.outcomes
    system = cf.System(antennas=2, pilot_symbols=3, area_m=250, fading="rician", path_loss="umi")
    assert (saved.system, saved.settings["policy"]) == (system, "edge")
    assert outcome.setup.network.rician_factor is not None
    records = outcome.setup.network, outcome.allocation, outcome.result
    assert_holds_all_arrays(HERE / "results" / "results.npz", *records)


def test_released_track_results_open_whole():
    saved = cf.files.read_track_results(HERE / "track")
    assert (saved.system, saved.settings["policy"]) == (SYSTEM, "edge-temporal")
    records = saved.track.network, saved.allocation, saved.result
    assert_holds_all_arrays(HERE / "track" / "results.npz", *records)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_released_data_set_opens(suffix):
    setups = cf.files.read_setups(SYSTEM, network=HERE / f"data_set.{suffix}")
    with np.load(HERE / "data_set.npz") as stored:
        for name in ("gain_db", "ue_xy_m", "ap_xy_m"):
            np.testing.assert_array_equal([getattr(x.network, name) for x in setups], stored[name])


def assert_decides(allocation, outputs):
    for name, value in vars(allocation).items():
        if outputs.get(name) is None:
            assert value is None, name
        else:
            np.testing.assert_allclose(value, outputs[name], rtol=1e-3, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("model", release.TRAINED)
def test_a_released_model_keeps_its_outputs(model):
    assert_decides(release.decided(HERE / model, model), OUTPUTS[model])


@pytest.mark.parametrize("name", release.ENCODERS)
def test_a_released_encoder_keeps_its_outputs(name, tmp_path):
    folder = release.with_card(tmp_path / name, release.ENCODERS[name])
    assert_decides(release.decided(folder, name), OUTPUTS[name])


def test_a_model_of_format_2_keeps_its_outputs():
    network = cf.files.read_results(HERE.with_name("62a5380") / "results").outcomes[0].setup.network
    allocation = cf.load_policy(FORMAT_2 / "edge-positions", SYSTEM)(KEY, network)
    assert_decides(allocation, json.loads((FORMAT_2 / "outputs.json").read_text()))


@pytest.mark.parametrize("model", release.RESUMABLE)
def test_a_released_run_resumes(model, tmp_path):
    folder = shutil.copytree(HERE / model, tmp_path / "run")
    release.train(folder, model)
    before, after = ((x / "log.csv").read_text().splitlines() for x in (HERE / model, folder))
    assert after[:-2] == before
    assert [row.split(",")[0] for row in after[-2:]] == ["11", "12"]
