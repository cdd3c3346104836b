"""Power limits and antennas, from columns as people head them."""

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.files import read_setups, read_track
from tests.files.helpers import SYSTEM, heard, read_one, refusal, workbook, write

PLAIN = "name,x,y\na,0,0\nb,90,0\n"


def table(heading, first, second):
    return write("t.csv", f"name;x;y;{heading}\na;0;0;{first}\nb;90;0;{second}\n")


def read(kind, *column, **options):
    files = dict.fromkeys(["aps", "ues"], write("plain.csv", PLAIN)) | {f"{kind}s": table(*column)}
    (setup,), said = heard(read_setups, **files, **options)
    return setup.network, said


@pytest.mark.parametrize(
    "column",
    [
        ("ap_max_mw", 1000, 200),
        ("Max power (W)", 1, "0,2"),
        ("Tx Power [dBm]", 30, ""),
        ("P_max_mW", 1000, "n/a"),
        ("power_dbw", 0, ""),
        ("Budget", "1 W", "200mW"),
        ("Power limit", "30 dBm", "0.2 watts"),
    ],
)
def test_an_aps_budget_in_any_unit_and_the_systems_where_it_is_blank(column):
    network, said = read("ap", *column)
    np.testing.assert_allclose(network.ap_max_mw, [1000, 200], rtol=1e-6)
    assert f"took ap_max_mw from its columns {column[0]!r}" in said


@pytest.mark.parametrize(
    ("kind", "column", "said"),
    [
        ("ap", ("power", 30, 23), "give its unit, as in --aps-format max_mw='power'"),
        ("ap", ("Power consumption (W)", 30, 23), ""),
        ("ap", ("Budget", 3000, 2300), ""),
        ("ap", ("power", "PoE", "mains"), ""),
        ("ap", ("antenna", 1, 2), ""),
        ("ue", ("Power (dBm)", -80, -95), ""),
    ],
)
def test_what_may_be_something_else_is_left_out(kind, column, said):
    network, notices = read(kind, *column)
    assert (network.ap_max_mw, network.ue_max_mw, network.ap_antennas) == (None, None, None)
    assert said in notices and bool(said) == bool(notices)


def test_a_ues_limit_holds_on_a_track_but_its_power_of_the_moment_is_none():
    assert read("ue", "UL power (dBm)", 10, "")[0].ue_max_mw.tolist() == [10, 100]
    assert read("ue", "p", 10, 0, ues_format="max_dbm=p")[0].ue_max_mw.tolist() == [10, 1]
    rows = "t,ue,x,y,ue_height_m,{}\n0,a,1,2,3,50\n1,a,2,2,3,50\n"
    files = {"aps": table("antennas", 1, 2), "ues": write("u.csv", rows.format("max_power_mw"))}
    network = heard(read_track, **files)[0].network
    assert (network.ue_max_mw.tolist(), network.ue_height_m.tolist()) == ([[50]] * 2, [[3]] * 2)
    assert network.ap_antennas.tolist() == [[1, 2]] * 2
    write("u.csv", rows.format("tx_power_mw"))
    assert heard(read_track, **files)[0].network.ue_max_mw is None


@pytest.mark.parametrize("heading", ["antennas", "No. of antennas", "num_ant", "Antenna count"])
def test_antennas_up_to_the_systems(heading):
    assert read("ap", heading, 2, "")[0].ap_antennas.tolist() == [2, 4]
    network, said = read("ap", heading, 2, 8)
    assert network.ap_antennas.tolist() == [2, 4] and "give --antennas 8" in said


@pytest.mark.parametrize(
    ("column", "way"), [(("max_mw", 5, -1), "max_mw=none"), (("antennas", 2, 1.5), "antennas=none")]
)
def test_an_impossible_value_is_refused_by_its_cell(column, way):
    files = {"aps": table(*column), "ues": write("plain.csv", PLAIN)}
    assert "row 3, column 4" in refusal(**files) and way in refusal(**files)
    assert read_one(**files, aps_format=way).ap_columns.headings == column[:1]


def test_positions_far_from_the_origin_keep_their_precision_on_a_track():
    aps, ues = "x,y\n90000.001,0\n", "t,ue,x,y\n0,a,90010.003,0\n1,a,90010.004,0\n"
    network = read_track(SYSTEM, aps=write("a.csv", aps), ues=write("u.csv", ues)).network
    exact_m = np.float64(network.ue_xy_m) + np.float64(network.ue_rounding_m)
    np.testing.assert_allclose(exact_m[:, 0, 0], [90010.003, 90010.004], rtol=0, atol=1e-7)


def test_a_row_of_units_may_hold_watts_and_money():
    aps = write("a.csv", "name,x,y,Max power,cost\n,m,m,W,$\nmill,0,0,0.5,900\n")
    (setup,), _ = heard(read_setups, aps=aps, ues=write("u.csv", "5,5\n"))
    assert setup.network.ap_max_mw.tolist() == [500]
    assert setup.ap_columns.numbers("cost").tolist() == [900]


def test_a_workbooks_text_with_a_point_may_be_thousands():
    aps = workbook("a.xlsx", APs=[["x", "y", "cost"], [0, 0, "1.200"], [9, 9, 900]])
    files = {"aps": aps, "ues": write("u.csv", "5,5\n")}
    with pytest.raises(cf.InputError, match="--decimal"):
        read_one(**files).ap_columns.numbers("cost")
    assert read_one(**files, decimal="comma").ap_columns.numbers("cost").tolist() == [1200, 900]
