"""Measurements and exports as they are published. Where a message advises flags, they are tried."""

import re
import shlex

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cf_jax import InputError, System, make_network
from cf_jax.cli.arguments import build_parser, system_from
from cf_jax.files import read_ap_positions, read_setups
from tests.files.helpers import SYSTEM, cell, follow, read_one, refusal, run, write
from tests.files.test_nested import struct_array
from tests.files.test_workspaces import mat, new_mat, npz

NO = -np.inf
GAIN_DB = np.array([[-80, NO, -95], [-91, -77.5, NO], [NO, -88, -99], [-70, NO, -93]])
FULL_DB = np.where(np.isinf(GAIN_DB), -120 + np.arange(4)[:, None], GAIN_DB)
AP = ("north", "east", "south")
AP_XY, UE_XY = [[50, 50], [150, -50], [0, 150]], [[40, 45], [150, 120], [60, 165], [9, 9]]


def gains(values=GAIN_DB, headings=AP, blank="", **others):
    cells = np.where(np.isinf(values), blank, values.astype(str)).T
    columns = {"ue": list("abcd")} | dict(zip(headings, cells, strict=True)) | others
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "--gains " + write("g.csv", "\n".join(",".join(map(str, row)) for row in rows))


def places(aps=None, ues=None):
    aps = aps or "name,x,y\nnorth,50,50\neast,150,-50\nsouth,0,150\n"
    ues = ues or "x,y\n40,45\n150,120\n60,165\n9,9\n"
    return f"--aps {write('aps.csv', aps)} --ues {write('ues.csv', ues)}"


def assert_gains(ran, expected=GAIN_DB, said="^$"):
    assert ran[0] and re.search(said, ran[1]), ran[1]
    assert_allclose(ran[0].network.gain_db, expected, 1e-6)


def test_one_line_says_what_was_read(capsys):
    run(f"{gains(-GAIN_DB)} --gain-unit loss-db {places()} --position-unit ft")
    assert capsys.readouterr() == (
        "",
        "cf-jax: read 4 UEs and 3 APs (losses in dB, positions in ft): "
        "gains from -99.0 to -70.0 dB, 4 of 12 links missing\n",
    )


@pytest.mark.parametrize(("sign", "flags"), [(1, ""), (-1, "--gain-unit loss-db")])
@pytest.mark.parametrize(
    "others",
    [
        {"cart3_x": [-1.1, -1.2, -1.3, -1.4], "cart3_y": [-0.8] * 4},
        {"X (m)": [-80, -90, -70, -60], "Y (m)": [-50] * 4, "Z (m)": [1.5] * 4},
        {"posX": [80, 90, 70, 60], "posY": [""] * 4},
        {"Distance (m)": [80, 95, 70, 60], "floor": [-1, 0, 1, 1]},
        {"timestamp": [1.9e9 + step for step in range(4)], "label": [1, 1, 2, 2]},
        {"SPACEID": [1, 2, 2, 5]},
        {"district": ["Mill", "Mill", "Quay", "Quay"]},
    ],
)
def test_columns_that_are_not_gains_are_left_out_aloud(others, sign, flags):
    said = "left out column " + re.escape(", ".join(map(repr, others)))
    assert_gains(run(f"{gains(sign * GAIN_DB, **others)} {flags}"), said=said)


def test_columns_settle_what_may_be_a_coordinate():
    line = gains(headings="xyz")
    assert run(line)[0] is None
    assert_gains(follow(line, r"--columns '\*'"))
    line = gains(headings=["WAP1", "WAP2", "WAP3"], spare=[-85] * 4)
    for columns in ("'wap*'", "WAP1 WAP2 --columns WAP3", "2 3 4"):
        assert_gains(run(f"{line} --columns {columns}"))


def test_a_list_of_links_may_have_other_columns():
    write("g.csv", "ue,ap,distance,rssi,snr\na,n,40,-60,9\nb,n,90,-70,3\n")
    assert_gains(follow("--gains g.csv", "--transmit-dbm", "20"), [[-80], [-90]])
    assert_gains(run("--gains g.csv --columns distance --gain-unit loss-db"), [[-40], [-90]])


@pytest.mark.parametrize(
    ("values", "marker", "flags"),
    [
        *((GAIN_DB, marker, "") for marker in ("100", "0", "-200", "-101", "-3276.8")),
        (-GAIN_DB, "250", "--gain-unit loss-db"),
        (np.where(np.isinf(GAIN_DB), NO, 10 ** (GAIN_DB / 10)), "-1", "--gain-unit linear"),
    ],
)
def test_a_marker_is_noticed_and_the_flag_removes_it(values, marker, flags):
    assert_gains(follow(f"{gains(values, blank=marker)} {flags}", f"--missing={marker}"))


def test_markers_in_arrays_and_several_at_once():
    values = np.where(np.isinf(GAIN_DB), np.float32([[np.nan, -200.1, np.nan]]), GAIN_DB)
    line = f"--network {npz(gain_db=values.astype(np.float32))}"
    assert_gains(follow(f"{line} --missing=nan", r"--missing=-[\d.]+"))
    assert "--missing=nan" in run(line)[1]


def test_received_power_is_noticed_and_still_finds_its_aps():
    line = gains(GAIN_DB + 20, [f"{name}_rssi_dbm" for name in AP])
    assert_gains(follow(line, "--transmit-dbm", "20"))
    turned = places("name,x,y\nsouth,0,0\neast,9,0\nnorth,0,9\n")
    assert_gains(run(f"{line} {turned} --transmit-dbm 20"), GAIN_DB[:, ::-1])
    assert_gains(follow(gains(GAIN_DB + 46), "--transmit-dbm", "46"))
    assert_gains(run(f"{gains(GAIN_DB + 46)} --gain-unit db"), GAIN_DB + 46)
    watts = npz(rss=10 ** ((GAIN_DB.T + 44 - 30) / 10))
    line = f"--network {watts} --gain-variable rss --gain-rows ap --gain-unit linear"
    assert_gains(follow(line, "--transmit-dbm", "44"))


@pytest.mark.parametrize(
    ("text", "names", "said"),
    [
        ("site_name,cell_id,x,y\nMill,7,1,2\nMill,8,30,4\n", ("7", "8"), "^$"),
        ("radio,area,cell,x,y\nLTE,5,91,1,2\nLTE,5,92,30,4\n", ("91", "92"), "^$"),
        ("name,x,y\nMill,1,2\nMill,30,4\n", ("ap0", "ap1"), "'name' repeats"),
        ("Mill,1,2\nMill,30,4\n", ("ap0", "ap1"), "column 1 repeats"),
    ],
)
def test_a_label_that_repeats_is_no_name(text, names, said):
    setup, message = run(places(text))
    assert setup.ap == names and re.search(said, message)


def test_the_user_chooses_the_names():
    line = places("name,x,y,code\na,1,2,p\nb,30,4,q\na,5,60,r\n")
    assert follow(line, "--name-column none")[0].ap == ("ap0", "ap1", "ap2")
    assert run(f"{line} --name-column code")[0].ap == ("p", "q", "r")
    assert run(f"{gains(spot=[4, 5, 6, 7])} --name-column spot")[0].ue == tuple("4567")
    line = gains() + " " + places("id,x,y\np,1,2\nq,30,4\nr,5,6\n")
    assert_gains(follow(line, "--name-column none"), said="in the order of the rows")


@pytest.mark.parametrize(
    "text",
    [
        "50+50i\n150-50i\n0+150i\n",
        "50+50I,150-50I,0+150I\n",
        "   5.0e+01 + 5.0e+01i\n   1.5e+02 - 5.0e+01i\n   0.0e+00 + 1.5e+02i\n",
        " (50+50j)\n (150+-50j)\n (0+150j)\n",
        "name,APpositions\na,50+50i\nb,150-50i\nc,0+150i\n",
        "x_feet,y (US ft)\n164.042,164.042\n492.126,-164.042\n0,492.126\n",
    ],
)
def test_positions_as_complex_numbers_or_in_feet(text):
    assert_allclose(read_ap_positions(write("aps.csv", text)), AP_XY, 1e-6)


def test_a_spoilt_complex_number_is_no_header():
    assert "'5o+50i'" in run(places("5o+50i\n150-50i\n0+150i\n"))[1]


def test_a_grid_beside_degrees_is_reached_by_the_flag():
    aps = "ETRS_COORD_X,ETRS_COORD_Y,lon,lat\n50,50,11,48\n150,-50,11.001,48\n0,150,11,48.001\n"
    assert "m, km or ft to use the x and y" in run(places(aps))[1]
    assert_array_equal(run(f"{places(aps)} --position-unit m")[0].network.ap_xy_m, AP_XY)
    assert "--position-unit" not in run(places("lon,lat\n11,48\n") + " --position-unit m")[1]
    assert "add a header row" in run(places("LTE,1,77,11.2,48.1\nLTE,1,78,11.3,48.1\n"))[1]


def test_heights_are_used_only_under_their_own_name():
    flat = make_network(SYSTEM, AP_XY, UE_XY)
    text = "x,y,{}\n50,50,30\n150,-50,6\n0,150,9\n"
    assert_gains(run(places(text.format("Altitude (m)"))), flat.gain_db, "head it ap_height_m")
    assert_gains(run(places("50,50,9\n150,-50,9\n0,150,9")), flat.gain_db, "left out column 3")
    raised = make_network(SYSTEM, AP_XY, UE_XY, ap_height_m=[30, 6, 9])
    assert_gains(run(places(text.format("ap_height_m"))), raised.gain_db, "took ap_height_m")
    path = npz(ap_xy_m=AP_XY, ue_xy_m=UE_XY, ap_height_m=[30, 6, 9])
    assert_gains(run(f"--network {path}"), raised.gain_db, "took ap_height_m")
    path = mat(posAPs=np.c_[AP_XY, [30, 6, 9]], posUEs=UE_XY)
    assert_gains(run(f"--network {path}"), flat.gain_db, "left out the heights in posAPs")


def test_a_ue_just_under_an_ap_is_blamed_on_the_distance():
    places("x,y\n5,5\n", "x,y\n5,5\n")
    with pytest.raises(InputError, match=r"ues.csv: .*0.01 m apart.*height"):
        read_setups(System(height_m=0.01), aps="aps.csv", ues="ues.csv")


@pytest.mark.parametrize(
    "text",
    [
        "Vehicle_ID,Timestamp,x,y\n0,09:00:00,1,2\n1,09:00:00,30,4\n0,09:00:01,2,2\n",
        "id,track_id,Timestamp,x,y\n7,0,0,1,2\n8,1,0,30,4\n9,0,1,2,2\n",
        "Timestamp,x,y\n09:00:00,1,2\n09:00:01,30,4\n09:00:02,2,2\n",
    ],
)
def test_a_track_is_no_crowd(text):
    assert "is a track: column 'Timestamp'" in run(places(ues=text))[1]
    assert len(follow(places(ues=text), "--name-column none")[0].ue) == 3
    assert run(places(ues="\n".join(text.split("\n")[:2])))[0]


def test_tracks_of_gains_are_refused_too():
    for text in ("ue,time,n\na,0,-80\na,1,-81\n", "ue,ap,time,gain\na,n,0,-80\na,n,1,-81\n"):
        assert "is a track: column 'time'" in refusal(gains=write("g.csv", text))


def receivers(name, powers):
    head = "# Receiver Set: plaza\n#  Rx#  X(m)  Y(m)  Distance (m) Power (dBm)  Phase (Deg.)\n"
    rows = [f"  {n + 1}  {x}  {y}  60.2  {powers[n]}  0.0\n" for n, (x, y) in enumerate(UE_XY)]
    return write(name, head + "".join(rows))


def test_a_file_for_each_transmitter():
    powers = np.where(np.isinf(GAIN_DB), -250, GAIN_DB + 20).T
    files = [receivers(f"{name}.p2m", column) for name, column in zip(AP, powers, strict=True)]
    assert "one transmitter's received power" in run(f"--gains {files[0]}")[1]
    flags = "--transmit-dbm 20 --missing=-250"
    alone = follow(f"--gains {files[0]} {flags} --unheard drop", "--columns '.*'")
    assert_gains(alone, [[-80], [-91], [-70]], "left out 1 UE")
    places()
    ran = run(f"--gains {' '.join(files[::-1])} {flags} --aps aps.csv --ues {files[0]}")
    assert_gains(ran, said="'Distance")
    assert ran[0].ap == AP
    assert_array_equal(ran[0].network.ue_xy_m, UE_XY)


def test_files_of_aps_are_matched_by_the_names_of_their_ues():
    files = write("n.csv", "ue,gain\na,-80\nb,-90\n"), write("s.csv", "ue,Gain\nb,-70\na,-60\n")
    setup = read_one(gains=files)
    assert (setup.ap, setup.network.gain_db.tolist()) == (("n", "s"), [[-80, -60], [-90, -70]])


def test_a_preamble_of_numbers_hides_no_header():
    text = "VERSION\t3\nAP 1\tAT\t0 0 10\nHEIGHT\t1.5\n\nx [m]\ty [m]\tPower [dBm]\n4\t5\t-61\n"
    assert "one transmitter's" in refusal(gains=write("g.txt", text))


def test_distances_beside_losses_are_no_ap():
    files = [
        mat(f"{n}.mat", PL_array_full=np.c_[[60, 70, 80, 90], -FULL_DB[:, n]]) for n in range(3)
    ]
    said = run("--network 0.mat --gain-rows ue --gain-unit loss-db")[1]
    assert_gains(run(f"--gains {' '.join(files)} {re.search('--columns.*', said)[0]}"), FULL_DB)


def test_a_radio_map_is_one_setup():
    cells = np.c_[10 ** (GAIN_DB.T / 10), np.zeros((3, 2))].reshape(3, 2, 3)
    assert_gains(follow(f"--network {npz(path_gain=cells)}", "--unheard drop"), said="radio map")
    array = 10 ** (FULL_DB.T / 10).reshape(3, 2, 2)
    line = "--network map.npy --gain-rows ap --gain-unit linear"
    np.save("map.npy", array)
    assert "array.reshape(len(array), -1)" in run(line)[1]
    np.save("map.npy", array.reshape(len(array), -1))
    assert_gains(run(line), FULL_DB)


def test_a_plain_array_reads():
    for name, array in {"g": GAIN_DB, "aps": np.dot(AP_XY, [1, 1j]), "ues": UE_XY}.items():
        np.save(name, array)
    assert_gains(run("--network g.npy"))
    assert_gains(ran := run("--gains g.npy --aps aps.npy --ues ues.npy"))
    assert_array_equal(ran[0].network.ap_xy_m, AP_XY)
    assert_gains(run(f"--gains {npz(a=GAIN_DB, b=UE_XY)}:a"))


@pytest.mark.parametrize(
    ("start", "expected"),
    [(b"CDF\1", "NetCDF.*xarray"), (b"PAR1\x15", "Parquet.*pandas"), (b"ARROW1\0", "Feather")],
)
def test_a_format_that_is_not_read_is_named(start, expected):
    for keyword in ("gains", "network"):
        assert re.search(expected, refusal(**{keyword: write("data", start + bytes(99))}))


def test_netcdf_4_is_not_taken_for_matlab():
    with h5py.File("data.nc", "w") as file:
        file.attrs["_NCProperties"], file["gain_db"] = "version=2", FULL_DB
    assert "NetCDF" in refusal(network="data.nc")


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({"N": 2, "tau_p": 3}, {"antennas": 2, "pilot_symbols": 3}),
        ({"tau_p": 20, "tau_c": 100}, {"pilot_symbols": 20, "coherence_symbols": 100}),
        ({"tau_p": 300, "tau_c": 900}, {"pilot_symbols": 300, "coherence_symbols": 900}),
        ({"p": 50, "rho_tot": 1e3, "N": 9999}, {"uplink_max_mw": 50, "ap_max_mw": 1e3}),
        ({"noiseVariancedBm": -92.5}, {"noise_dbm": -92.5}),
    ],
)
def test_a_workspaces_settings_are_noticed_with_flags_that_apply_them(own, expected):
    said = run(f"--network {mat(gain_db=GAIN_DB, **own)}")[1]
    flags = shlex.split(said.partition(", give ")[2])
    system = system_from(build_parser().parse_args(["allocate", *flags]))
    assert expected.items() <= vars(system).items()
    read_setups(system, network="net.mat")


def test_unfilled_gains_do_not_hide_the_positions():
    path = mat(gainOverNoisedB=np.zeros((3, 4), np.uint8), posAPs=AP_XY, posUEs=UE_XY)
    ran = follow(f"--network {path}", "--gain-variable none")
    assert_gains(ran, make_network(SYSTEM, AP_XY, UE_XY).gain_db)
    assert ran[0].positions_only


@pytest.mark.parametrize("save", [mat, new_mat])
def test_one_cell_can_be_named(save):
    each = [GAIN_DB.T - shift for shift in range(4)]
    runs = struct_array([{"g": g} for g in each])
    line = f"--network {save(beta=cell(each).reshape(2, 2), runs=runs)} --gain-variable"
    assert_gains(follow(f"{line} beta", "--gain-variable '.*'"), said="textbook")
    for name, shift in {"beta{1,2}": 1, "beta{2}": 2, "runs(4).g": 3}.items():
        assert_gains(run(f"{line} '{name}' --gain-rows ap"), GAIN_DB - shift)
    assert "has no cell {3,1}" in run(line + " beta{3,1}")[1]


def test_a_named_cell_keeps_its_own_positions():
    path = mat(
        gain_db=cell([FULL_DB, GAIN_DB]), posAPs=AP_XY, posUEs=cell([np.ones((4, 2)), UE_XY])
    )
    assert_array_equal(read_one(network=path, gain_variable="gain_db{2}").network.ue_xy_m, UE_XY)


def test_every_variable_is_listed():
    said = run(f"--network {mat(**{f'v{n}': np.eye(2) for n in range(30)})}")[1]
    assert all(f"v{n} (2 x 2)" in said for n in range(30))
