"""Tracks from tables: times however they are written, and UEs that come and go."""

import datetime

import numpy as np
import pytest

import cf_jax as cf
from cf_jax.files import read_setups, read_track
from tests.files.helpers import SYSTEM, workbook, write

APS = "name,x,y\nnorth,0,100\nsouth,0,0\n"


def moving(text, aps=APS, **options):
    return read_track(SYSTEM, aps=write("aps.csv", aps), ues=write("ues.csv", text), **options)


def here(track):
    return np.isfinite(track.network.gain_db).any(2).T.astype(int).tolist()


def walk_at(times, heading="time"):
    rows = [f'"{time}",a,{10 * place},5' for place, time in enumerate(times)]
    return "\n".join([f"{heading},ue,x,y", *rows])


def test_uneven_rows_in_any_order_become_even_steps():
    rows = ["0,a,0,5", "1,a,10,5", "2.5,a,25,5", "3,a,30,5", "4,a,40,5", "2,b,7,70", "3,b,7,60"]
    for order in rows, rows[4::-1] + rows[:4:-1]:
        track = moving("\n".join(["t,user,x,y", *order, rows[0]]))
        assert (track.ue, track.ap, track.positions_only) == (("a", "b"), ("north", "south"), True)
        assert track.time_s.tolist() == [0, 1, 2, 3, 4]
        assert here(track) == [[1, 1, 1, 1, 1], [0, 0, 1, 1, 0]]
        np.testing.assert_allclose(track.network.ue_xy_m[:, 0, 0], [0, 10, 20, 30, 40])
    still = cf.make_network(SYSTEM, [[0, 100], [0, 0]], [[30, 5], [7, 60]])
    np.testing.assert_allclose(track.network.gain_db[3], still.gain_db)
    assert moving("\n".join(["t,user,x,y", *rows]), step_s=2).time_s.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", ["10", "10,5", "11"]),
        ("Time (ms)", [1000, 1500, 2000]),
        ("seconds", [1935651600, 1935651600.5, 1935651601]),
        ("Timestamp", ["09:00:59.5", "09:01:00", "09:01:00,500"]),
        ("time", ["52:59.5", "53:00.0", "53:00.5"]),
        ("time", ["11:59:59.5 AM", "12:00:00 PM", "12:00:00.5 PM"]),
        ("date", ["2031-05-04T23:59:59.5Z", "2031-05-05T02:00:00+02:00", "2031-05-05 00:00:00.5"]),
        ("time", ["04/05/2031 9:00:00", "04/05/2031 9:00:00.5", "04/05/2031 9:00:01"]),
        ("time", ["31.05.2031 23:59:59.5", "01.06.2031 00:00:00", "01.06.2031 00:00:00.5"]),
        ("time", ["May 4, 2031 23:59:59.5", "5 May 2031 00:00", "5-May-31 00:00:00.5"]),
    ],
)
def test_times_however_they_are_written(heading, times):
    assert moving(walk_at(times, heading)).time_s.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("heading", "times", "said"),
    [
        ("time", ["23:59:59", "00:00:00", "00:00:01"], "past midnight"),
        ("time", [1935651600000, 1935651601000, 1935651602000], "Unix milliseconds"),
        ("time", [47972.5 + n / 86400 for n in range(3)], "spreadsheet's days"),
        ("frame", [7, 8, 9], "has no unit"),
    ],
)
def test_what_is_assumed_of_times_is_said(heading, times, said):
    with pytest.warns(UserWarning, match=said):
        track = moving(walk_at(times, heading))
    assert track.time_s.tolist() == [0, 1, 2]
    np.testing.assert_allclose(track.network.ue_xy_m[:, 0, 0], [0, 10, 20], atol=1e-3)


def test_a_workbooks_dates_and_a_date_in_a_column_of_its_own():
    start = datetime.datetime(2031, 5, 4, 23, 59, 59)
    moments = [start + datetime.timedelta(seconds=n) for n in range(3)]
    whole = [["time", "ue", "x", "y"], *([m, "a", 1, 2] for m in moments)]
    apart = [["date", "time", "ue", "x", "y"], *([m.date(), m.time(), "a", 1, 2] for m in moments)]
    for rows in whole, apart:
        track = read_track(SYSTEM, aps=write("aps.csv", APS), ues=workbook("u.xlsx", Users=rows))
        assert track.time_s.tolist() == [0, 1, 2]


def test_degrees_are_put_on_the_map_that_a_still_network_gets():
    aps = "site,lat,lon\nn,48.101,11.2\ns,48.1,11.201\n"
    rows = "id,Vehicle_ID,Frame,Timestamp,Latitude,Longitude\n"
    rows += "1,7,0,09:00:00,48.1003,11.2005\n2,7,25,09:00:01,48.1004,11.2007\n"
    track = moving(rows, aps)
    assert (track.ue, track.time_s.tolist()) == (("7",), [0, 1])
    (still,) = read_setups(SYSTEM, aps="aps.csv", ues="ues.csv", name_column="none")
    np.testing.assert_allclose(track.network.ue_xy_m[:, 0], still.network.ue_xy_m, atol=1e-4)
    with pytest.raises(cf.InputError, match="`cf-jax follow` reads tracks"):
        read_setups(SYSTEM, aps="aps.csv", ues="ues.csv")


def test_a_ue_is_absent_in_a_long_gap_and_out_of_range():
    text = walk_at([0, 1, 2, 9, 10])
    with pytest.warns(UserWarning, match="absent during 1 long gap"):
        assert here(moving(text)) == [[1, 1, 1, 0, 0, 0, 0, 0, 0, 1, 1]]
    assert here(moving(text, max_gap_s=7)) == [[1] * 11]
    with pytest.warns(UserWarning, match="'a' counts as absent while no AP can hear it"):
        assert here(moving("t,ue,x,y\n0,a,1,1\n1,a,900000,1\n")) == [[1, 0]]
    with pytest.warns(UserWarning, match="left out 1 row"):
        assert here(moving("t,ue,x,y\n0,a,1,1\n1,a,2,1\n2,a,NaN,\n")) == [[1, 1]]


def test_gains_hold_until_the_next_row_as_a_matrix_or_as_links():
    matrix = "time,ue,n,s\n0,a,-80,-90\n1,a,-81,\n3,a,-83,-93\n4,a,-84,-94\n1,b,-70,-71\n"
    track = read_track(SYSTEM, gains=write("g.csv", matrix))
    assert (track.ue, track.ap, track.network.ap_xy_m) == (("a", "b"), ("n", "s"), None)
    assert track.network.gain_db[:, 0, 0].tolist() == [-80, -81, -81, -83, -84]
    assert here(track) == [[1] * 5, [0, 1, 0, 0, 0]]
    links = ["time,ue,ap,gain"]
    for time, ue, *gains in (row.split(",") for row in matrix.split()[1:]):
        links += [f"{time},{ue},{ap},{gain}" for ap, gain in zip("ns", gains, strict=True)]
    listed = read_track(SYSTEM, gains=write("g.csv", "\n".join(links)))
    np.testing.assert_array_equal(listed.network.gain_db, track.network.gain_db)
    np.savez("n.npz", gain_db=track.network.gain_db)
    stacked = read_track(SYSTEM, network="n.npz", step_s=2)
    np.testing.assert_array_equal(stacked.network.gain_db, track.network.gain_db)
    assert stacked.time_s[-1] == 8


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("ue,x,y\na,1,2\n", {}, "no column of times"),
        ("t,x,y\n0,1,2\n0,5,5\n1,1,3\n1,5,6\n", {}, "which UE each is"),
        ("t,ue,x,y\n0,a,1,2\n0,a,5,5\n", {}, "row 3.*row 2 has other values for 'a'"),
        ("t,ue,x,y\n0,a,1,2\n1,,5,5\n", {}, "row 3.*expected a name"),
        (walk_at(["09:00:00", "noon"]), {}, "row 3.*expected a time"),
        (walk_at(["04/05/2031 23:59", "05/05/2031 00:00"]), {}, "day or the month first"),
        (walk_at([0, 1, 2, 1e9]), {}, "--step-s.*past the limit"),
        (walk_at([0, 1]), {"step_s": 0}, "--step-s must be"),
        (walk_at([0, 1]), {"time_column": "when"}, "no column 'when'"),
        (walk_at([0, 1]), {"gains": "g.csv"}, "only --network can hold both"),
        (walk_at([0, 1]), {"unheard": "drop"}, "--unheard is not for a track"),
    ],
)
def test_what_is_no_track_is_refused_with_the_cause(text, options, said):
    with pytest.raises(cf.InputError, match=said):
        moving(text, **options)


def test_columns_can_be_named():
    text = "when,mmsi,x,y\n0,7,1,2\n1,8,5,5\n2,7,1,3\n"
    assert moving(text, time_column="when", name_column="mmsi").ue == ("7", "8")
    with pytest.warns(UserWarning, match="all rows as one UE's"):
        assert moving(text, time_column="when").ue == ("ue0",)
