"""The two promises, for the first release: its names keep working, and its files keep opening."""

import argparse
import dataclasses
import json
import pkgutil
import shutil

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.arguments import build_parser
from tests.released.write_62a5380 import HERE, RUN, SYSTEM, parameters
from tests.support import KEY

RELEASED = json.loads((HERE / "interface.json").read_text())


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_released_name_takes_what_it_took(path):
    thing, old = pkgutil.resolve_name(path), RELEASED["names"][path]
    if old is not None:
        new = parameters(thing)
        positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert [p[:2] for p in new[: len(positional)]] == [p[:2] for p in positional]
        optional = {name: has_default for name, _, has_default in new}
        assert all(optional.pop(name) >= had_default for name, _, had_default in old)
        assert all(optional.values())


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_flag_takes_what_it_took(command):
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = commands.choices[command]._option_string_actions
    for flag, choices in RELEASED["flags"][command].items():
        assert set(choices) <= set(actions[flag].choices or choices), flag


def test_the_default_system_is_unchanged():
    assert RELEASED["system"].items() <= dataclasses.asdict(cf.System()).items()


def test_released_results_open_whole():
    saved = cf.files.read_results(HERE / "results")
    (outcome,) = saved.outcomes
    assert (saved.system, saved.settings["policy"]) == (SYSTEM, "joint")
    with np.load(HERE / "results" / "results.npz") as stored:
        for name in ("serves", "pilot", "uplink_mw", "design_mw"):
            np.testing.assert_array_equal(getattr(outcome.allocation, name), stored[name])
        for name in ("uplink_se", "downlink_se", "downlink_mw", "ap_power_mw"):
            np.testing.assert_array_equal(getattr(outcome.result, name), stored[name])
        for name in ("gain_db", "ap_xy_m", "ue_xy_m"):
            np.testing.assert_array_equal(getattr(outcome.setup.network, name), stored[name])


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
@pytest.mark.parametrize("model", ["cosformer", "edge"])
def test_a_released_model_keeps_its_outputs(model):
    network = cf.files.read_results(HERE / "results").outcomes[0].setup.network
    allocation = cf.load_policy(HERE / model, SYSTEM)(KEY, network)
    for name, expected in json.loads((HERE / "outputs.json").read_text())[model].items():
        if expected is None:
            assert getattr(allocation, name) is None
        else:
            np.testing.assert_allclose(getattr(allocation, name), expected, rtol=1e-3)


def test_a_released_run_resumes(tmp_path):
    folder = shutil.copytree(HERE / "edge", tmp_path / "run")
    cf.train(folder, "edge", SYSTEM, **RUN, learning_rate=0.01)
    before, after = ((x / "log.csv").read_text().splitlines() for x in (HERE / "edge", folder))
    assert after[:-2] == before
    assert [row.split(",")[0] for row in after[-2:]] == ["11", "12"]
