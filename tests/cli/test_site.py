"""`cf-jax site`."""

import json
from pathlib import Path

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*positions are now metres")
SURVEY = ["site", "--aps=aps.csv", "--gains=walk.csv", "--position-unit=m"]
AP_XY_M = np.array([[691_000, 5_334_000], [691_200, 5_334_050]])


@pytest.fixture(autouse=True)
def walk(tmp_path, monkeypatch):
    """In UTM, with exponents of 3 and 4, a noise floor, and the columns in another order."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    xy_m = AP_XY_M[0] + random.uniform(0, 200, (200, 2))
    distance_m = np.hypot(np.linalg.norm(xy_m[:, None] - AP_XY_M, axis=-1), 10)
    gain_db = -30 - np.array([30, 40]) * np.log10(distance_m) + random.normal(0, 4, (200, 2))
    gain_db = np.maximum(gain_db, random.uniform(-116, -115, gain_db.shape))
    rows = np.column_stack([xy_m, gain_db[:, ::-1]])
    np.savetxt("walk.csv", rows, "%.2f", ",", header="x,y,quay,$mill", comments="")
    Path("aps.csv").write_text("name,x,y\n$mill,{},{}\nquay,{},{}".format(*AP_XY_M.ravel()))


def test_a_survey_is_fitted_checked_drawn_and_shown_again(capsys):
    outputs = ["--out=new/site.npz", "--plot=new/site.svg", "--plot-ap=$mill", "--json"]
    assert main([*SURVEY, "--noise-floor-db=-115", *outputs]) == 0
    found = json.loads(capsys.readouterr().out)
    exponents = {row["ap"]: row["path_loss_exponent"] for row in found["aps"]}
    assert exponents == pytest.approx({"$mill": 3, "quay": 4}, abs=0.35)
    assert 3 < found["held_out"]["error_db"] < 4.4
    assert "$mill" in Path("new/site.svg").read_text()
    assert cf.load_site("new/site.npz").ap_names == ("$mill", "quay")
    assert main(["site", "--site=new/site.npz", "--out=new/site.npz"]) == 0
    assert f"off by {found['held_out']['error_db']:.1f} dB" in capsys.readouterr().out


@pytest.mark.filterwarnings("always:the faint values")
def test_a_noise_floor_that_was_not_stated_is_pointed_out(capsys):
    assert main(SURVEY) == 0
    assert "1 of 2 APs gather at one level" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["site"], "give one of these"),
        ([*SURVEY, "--num-aps=4"], "give one of these"),
        (["site", "--num-aps=4", "--block-m=5"], "only on a survey"),
        ([*SURVEY, "--out=walk.csv"], "ends in .npz"),
        ([*SURVEY, "--out=mine.npz"], "would be replaced"),
        ([*SURVEY, "--plot=walk.csv/map.png"], "cannot write"),
        ([*SURVEY, "--plot-ap=quay"], "only with --plot"),
        ([*SURVEY, "--noise-floor-db=auto", "--plot=a.png", "--plot-ap=roof"], "an AP's name"),
        (["site", "--site=mine.npz"], "is not a site"),
    ],
)
def test_mistakes_are_refused(capsys, arguments, message):
    np.savez("mine.npz", data=np.arange(3))
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["aps.csv", "mine.npz", "walk.csv"]
