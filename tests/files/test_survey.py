"""Surveys: wide or long, small or large, with what was not measured kept apart from no path."""

import re
import warnings

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.files import Origin, read_setups, read_survey
from cf_jax.files.formats import large
from tests.files.helpers import SYSTEM, heard, read_one, write

NAN, INF = np.nan, np.inf
APS = "name,x,y\nmill,0,0\nquay,90,0\n"
XY, GAINS = [[10, 5], [80, 5], [10, 5]], [[-70, NAN], [-INF, -72], [-71, -99]]


def survey(text, aps=APS, said="^$", **options):
    gains = write("g.csv", text) if isinstance(text, str) else text
    found, notices = heard(read_survey, aps=write("aps.csv", aps), gains=gains, **options)
    assert re.search(said, notices)
    return found


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x,y,quay,mill\n10,5,,-70\n80,5,-72,-inf\n10,5,-99,-71\n", {}),
        ("X (m);Y (m);Mill;Quay\n10;5;-70,0;n/a\n80;5;-250;-72\n10;5;-71;-99\n", {"no_path": -250}),
        (
            "x,y,mill,quay\n10,5,70,0\n80,5,inf,72\n10,5,71,99",
            {"gain_unit": "loss-db", "missing": 0},
        ),
        ("10 5 -70 nan\n80 5 -inf -72\n10 5 -71 -99\n", {"gains_format": "x=1 y=2"}),
        (
            "x,y,ap,gain\n10,5,mill,-70\n80,5,quay,-72\n80,5,mill,-inf\n10,5,mill,-71\n"
            "10,5,quay,\n10,5,quay,-99\n",
            {},
        ),
        (
            "e,n,who,p\n10,5,mill,-50\n80,5,quay,-52\n80,5,mill,-inf\n10,5,mill,-51\n"
            "10,5,quay,\n10,5,quay,-79\n",
            {"gains_format": {"x": "e", "y": "n", "ap": "who", "gain": "p"}, "transmit_dbm": 20},
        ),
    ],
)
def test_a_survey_however_it_is_laid_out(text, options):
    found = survey(text, **options)
    assert (found.ap, found.ap_xy_m.tolist()) == (("mill", "quay"), [[0, 0], [90, 0]])
    assert (found.xy_m.tolist(), found.gain_db.dtype) == (XY, np.float32)
    np.testing.assert_array_equal(found.gain_db, GAINS)


def test_a_drive_test_gives_its_serving_cells_in_metres_and_back_in_degrees():
    aps = "name,lat,lon\n7,47.1,9.2\n8,47.101,9.2015\n"
    rows = [
        "10:00:00,9.2001,47.1002,7,-92,-11",
        "10:00:01,,,7,-93,-11",
        "10:00:02,9.201,47.1,8,-89,-9",
    ]
    text = "\n".join(
        ["Time,Longitude,Latitude,CellID,RSRP,RSRQ", *rows, "10:00:03,9.2,47.1,99,-80,-9"]
    )
    found = survey(text, aps, "(?s)'RSRQ'.*not in aps.csv: '99'.*1 point", transmit_dbm=15)
    np.testing.assert_array_equal(found.gain_db, [[-107, NAN], [NAN, -104], [NAN, NAN]])
    np.testing.assert_allclose(found.ap_xy_m[1], [113.9, 111.2], atol=0.1)
    degrees = found.origin.to_degrees(found.xy_m[:2])
    np.testing.assert_allclose(degrees, [[9.2001, 47.1002], [9.201, 47.1]], atol=1e-10, rtol=0)
    with pytest.raises(cf.InputError, match="not given in degrees"):
        Origin().to_degrees([0, 0])


def test_aps_that_differ_in_both_files_are_a_typo():
    assert np.isnan(survey("x,y,mill\n1,2,-80\n", said="no gains for 1 AP.*'quay'").gain_db[0, 1])
    with pytest.raises(cf.InputError, match=r"'quay' is in aps.csv, but not in g.csv"):
        survey("x,y,mill,qauy\n1,2,-80,-90\n")


def test_a_file_for_each_ap_may_have_points_of_its_own():
    files = [
        write("mill.csv", "x,y,gain\n1,2,-80\n3,4,-81\n"),
        write("quay.csv", "x,y,gain\n3,4,-90\n"),
    ]
    found = survey(files)
    assert found.xy_m.tolist() == [[1, 2], [3, 4]]
    np.testing.assert_array_equal(found.gain_db, [[-80, NAN], [-81, -90]])


def test_a_workspace_is_a_survey_too():
    np.savez("s.npz", gain_db=GAINS, ue_xy_m=XY, ap_xy_m=[[0, 0], [90, 0]], ap=["mill", "quay"])
    found = read_survey(SYSTEM, network="s.npz")
    assert (found.ap, found.xy_m.tolist()) == (("mill", "quay"), XY)
    np.testing.assert_array_equal(found.gain_db, GAINS)
    np.savez("s.npz", gain_db=GAINS)
    with pytest.raises(cf.InputError, match="a survey needs both"):
        read_survey(SYSTEM, network="s.npz")


@pytest.mark.parametrize(
    ("separator", "mark", "blank"), [(",", ".", ""), (";", ",", "-"), (" ", ".", "NA")]
)
def test_a_table_in_pieces_reads_as_it_does_whole(monkeypatch, separator, mark, blank):
    rng = np.random.default_rng(0)
    values = np.c_[rng.uniform(0, 90, (200, 2)), rng.uniform(-120, -60, (200, 2))].round(2)
    values[rng.integers(200, size=9), 2] = NAN
    lines = [f"p{n}|" + "|".join(map(str, row)) for n, row in enumerate(values.tolist())]
    text = "\r\n".join(["name|x|y|mill|quay", *lines[:150], "", *lines[150:]])
    text = text.replace("nan", blank).replace(".", mark).replace("|", separator)
    monkeypatch.setattr(large, "PIECE_BYTES", 500)
    found = survey(text, said="left out column 'name'")
    np.testing.assert_array_equal(found.xy_m, values[:, :2])
    np.testing.assert_array_equal(found.gain_db, values[:, 2:].astype("f"))
    with warnings.catch_warnings(action="ignore"):
        setup = read_one(gains="g.csv", ues="g.csv", aps="aps.csv", sample=5)
    rows = [int(name[1:]) for name in setup.ue]
    assert len(rows) == 5 and max(rows) > 20
    np.testing.assert_allclose(setup.network.ue_xy_m, values[rows, :2], rtol=1e-6)
    np.testing.assert_allclose(setup.network.gain_db[:, 1], values[rows, 3], rtol=1e-6)
    with pytest.raises(cf.InputError, match=r"row 203, column 5.*found 'x'"):
        survey(text + f"\r\n{separator.join(['p', '1', '2', '-80', 'x'])}")


def test_other_columns_come_with_a_setup_in_its_order():
    ues = write(
        "u.csv",
        "ue;x;y;Cost;Note;\nann;1;2;€ 1.200,5;;\nbob;3;4;;far\ncy;5;6;7;near\n".replace(
            "5;\n", "5;;\n"
        ),
    )
    gains = write("g.csv", "ue,mill,quay\ncy,-80,-90\nbob,-81,-91\nann,,\n")
    (setup,) = read_setups(SYSTEM, aps=write("aps.csv", APS), ues=ues)
    assert (setup.ue_columns.headings, setup.ap_columns.headings) == (("Cost", "Note"), ())
    np.testing.assert_array_equal(setup.ue_columns.numbers("Cost", strip="€"), [1200.5, NAN, 7])
    with pytest.warns(UserWarning, match="left out 1 UE"):
        (setup,) = read_setups(SYSTEM, aps="aps.csv", ues=ues, gains=gains, unheard="drop")
    assert setup.ue_columns.texts("Note") == ["far", "near"]
    assert setup.ue_columns.at(0, "Note") == "u.csv, row 3, column 5 ('Note')"
