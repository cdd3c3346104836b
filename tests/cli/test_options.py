"""The flags that make a `System`, choose a policy or name a site, and the padding behind them."""

import dataclasses
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli import allocate
from cf_jax.cli.arguments import build_parser, system_from
from cf_jax.cli.main import main
from cf_jax.cli.padding import padded_count
from cf_jax.models.config import model_folder
from cf_jax.numerics import memory
from cf_jax.presets import PRESETS
from tests.cli.test_cli import RANDOM, TINY
from tests.comparison import test_compare
from tests.support import KEY, SYSTEM, output_of, start


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def system_of(flags):
    return system_from(build_parser().parse_args(["allocate", *flags.split()]))


@pytest.mark.parametrize(
    "fields",
    [
        {"estimator": "ls", "ue_quality": 0.9, "ap_quality": 0.8, "adc_bits": 3, "doppler": 0.01},
        {"operation": "distributed", "combiner": "team_mmse", "transmission": "non_coherent"},
        {"fading": "rician", "los_phase": "random", "shadowing": "independent", "antennas": 400},
        {"pilot_symbols": 20, "bandwidth_hz": 1e6, "noise_dbm": -100},
    ],
)
def test_a_field_is_a_flag(fields):
    flags = " ".join(f"--{name.replace('_', '-')}={value}" for name, value in fields.items())
    assert system_of(flags) == cf.System(**fields)


@pytest.mark.parametrize("name", PRESETS)
def test_a_published_setup_is_a_flag(name):
    changed = cf.System.published(name, pilot_symbols=7)
    assert system_of(f"--physics={name} --pilot-symbols=7") == changed


def test_the_noise_follows_from_the_band_and_the_ageing_from_a_speed():
    # Ngo et al.'s setup, and the textbook's.
    assert system_of("--noise-figure-db=9").noise_dbm == pytest.approx(-91.965, abs=1e-3)
    narrow = system_of("--noise-figure-db=7 --bandwidth-hz=2e6")
    assert narrow.noise_dbm == pytest.approx(-104, abs=0.05)
    with pytest.warns(UserWarning, match="leaves the noise at -94 dBm"):
        system_of("--bandwidth-hz=2e6")
    fast = system_of("--speed-mps=30 --symbol-us=10 --carrier-ghz=4")
    assert fast.doppler == pytest.approx(0.004, rel=1e-3)


def test_a_folder_brings_the_system_that_it_was_trained_for():
    path = shutil.copytree(model_folder("cosformer"), Path("mine")) / "model.json"
    stored = json.loads(path.read_text())
    stored["system"] |= {"antennas": 2, "area_m": 800}
    path.write_text(json.dumps(stored))
    assert system_of("--policy=mine --antennas=3") == cf.System(antennas=3, area_m=800)
    assert system_of("--policy=mine --physics=default") == SYSTEM


def test_positions_alone_default_to_a_policy_that_knows_the_system():
    assert allocate._default(SYSTEM, positions_only=True) == "edge-positions"
    assert allocate._default(cf.System(bandwidth_hz=1e6), positions_only=True) == "edge-positions"
    assert allocate._default(cf.System(path_loss="umi"), positions_only=True) == "edge"


def test_padding_stays_near_and_keeps_a_pilot_for_each_ue():
    counts = [padded_count(SYSTEM, k, 16) for k in (1, 9, 10, 11, 19, 20, 33, 129)]
    assert counts == [4, 10, 10, 12, 20, 20, 40, 129]


@pytest.mark.filterwarnings("default")
def test_rates_reach_the_output_and_an_idle_flag_is_named(capsys):
    Path("gains.csv").write_text("ue,a,b,c\nann,-90,-100,\nbo,,-95,-99\n")
    flags = "--bandwidth-hz=5e6", "--noise-dbm=-94", "--shadowing-db=12", "--json", "--policy=dcc"
    assert main(["allocate", "--gains=gains.csv", *flags, *TINY]) == 0
    printed, errors = capsys.readouterr()
    record = json.loads(printed)
    np.testing.assert_allclose(record["uplink_mbps"], np.multiply(5, record["uplink_se"]), 1e-5)
    assert "--shadowing-db has no effect" in errors


@pytest.mark.filterwarnings("default")
def test_a_site_gives_the_aps_and_the_gains_and_knows_its_edge(capsys):
    site = cf.random_site(KEY, dataclasses.replace(test_compare.TINY, area_m=100), test_compare.L)
    site.save("site.npz")
    Path("ues.csv").write_text("name,x,y\nann,20,30\nbo,50,400\n")
    flags = "--site=site.npz", "--ues=ues.csv", "--policy=dcc", "--out=out"
    assert main(["allocate", *flags, *TINY]) == 0
    assert "1 of 2 points lie far outside" in capsys.readouterr().err
    saved = cf.files.read_results("out")
    true_db = site.gain_db(np.float32([[20, 30]]))
    np.testing.assert_allclose(saved.outcomes[0].setup.network.gain_db[:1], true_db, atol=0.01)
    assert saved.settings["site_digest"] == site.digest()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("export --networks 1000000 --num-ues 40 --out big.mat", ".npz"),
        ("export --networks 1000000 --num-ues 40 --out big.npz", "GB of memory"),
        ("evaluate --policy dcc --networks 1000000 --num-ues 400", "GB of memory"),
        ("evaluate --policy dcc --cellular 5", "do not divide among 5 sites"),
        ("allocate --noise-figure-db 9 --noise-dbm -90", "leave out --noise-dbm"),
        ("allocate --speed-mps 3", "--symbol-us"),
        ("allocate --rounds 3", "only with the power rule feedback"),
        ("allocate --position-error-m 3", "only on a site"),
        ("allocate --pilot-rule random", "edge chooses its own pilots"),
        ("allocate --out loop", "loop"),
    ],
)
def test_what_cannot_work_is_refused_before_any_policy_runs(command, cause, capsys, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 4e9)
    monkeypatch.setattr(cf.policies.policy.Policy, "run", None)
    os.symlink("loop", "loop")
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err
    assert os.listdir() == ["loop"]


def test_memory_that_runs_out_all_the_same_is_one_line(capsys, monkeypatch):
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")
    monkeypatch.setattr(allocate, "run", mock.Mock(side_effect=error))
    assert main(["allocate"]) == 2
    assert capsys.readouterr().err.startswith("cf-jax: error: out of memory")


def test_a_program_that_cannot_fit_is_not_run(capsys, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 100)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    Path("gains.csv").write_text("ue,a,b,c\nann,-90,-100,\nbo,,-95,-99\n")
    assert main(["allocate", "--gains=gains.csv", "--policy=dcc", *TINY]) == 2
    assert "take fewer UEs" in capsys.readouterr().err
    monkeypatch.setattr(cf, "follow", None)
    flags = "--policy=small-cell", "--power=equal", "--operation=distributed", *RANDOM[:2]
    assert main(["follow", *flags, *TINY]) == 2
    assert "take fewer UEs" in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
def test_a_full_disk_under_standard_output_is_an_error(capsys, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr("sys.stdout", full)
        assert main(["evaluate", "--policy=all-aps", "--json", *RANDOM, *TINY]) == 2
    assert "No space left" in capsys.readouterr().err


OPTIMISED = """
import contextlib, io, json, os, pathlib
from cf_jax.cli.main import main

def allocate(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["allocate", *flags]) == 0
    return printed.getvalue(), sorted(map(str, pathlib.Path(os.environ["CF_JAX_CACHE"]).rglob("*")))

(table, before), (record, after) = allocate(), allocate("--num-ues=19", "--json")
print(json.dumps([table, json.loads(record), before, after]))
"""


def test_the_optimised_default_fits_the_page_and_serves_a_nearby_k(tmp_path, monkeypatch):
    """As users run it: every other test compiles without optimising."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    process = start("-c", OPTIMISED, XLA_FLAGS="", CF_JAX_CACHE=str(tmp_path))
    table, record, before, after = json.loads(output_of(process))
    assert max(map(len, table.splitlines())) <= 100
    assert after == before and sum(name.endswith("-cache") for name in before) >= 3

    place, decide, score = jax.random.split(KEY, 3)
    network = cf.random_network(place, SYSTEM, 19)
    unpadded = cf.load_policy("edge", SYSTEM)(decide, network)
    for name in "serves", "pilot", "uplink_mw":
        np.testing.assert_allclose(record[name], getattr(unpadded, name), rtol=5e-3, err_msg=name)
    result = cf.evaluate(score, SYSTEM, network, unpadded, 256)
    for name in "uplink_se", "downlink_se":
        error = np.hypot(getattr(result, f"{name}_error"), record[f"{name}_error"])
        assert np.sqrt(np.mean((np.subtract(record[name], getattr(result, name)) / error) ** 2)) < 2
