"""Files in the shapes that other programs write, and the explicit way to read any other."""

import json
import re

import numpy as np
import pytest
from scipy.io import savemat

import cf_jax as cf
from cf_jax.files import read_setups, read_survey, read_track
from tests.files.helpers import SYSTEM, follow, heard, read_one, refusal, run, write

APS = "name,x,y\nmill,0,40\nquay,0,-10\n"
APS_DEG = "name,lat,lon\nmill,47.1,9.2\nquay,47.101,9.2015\n"
TX, RX = [[15, 40, 25], [180, 95, 25], [30, 170, 25], [9, 9, 25]], [[60, 75, 1.5], [140, 20, 1.5]]
NAN = np.nan
FCD_XML = """<?xml version="1.0"?>
<!-- made up -->
<fcd-export>
<timestep time="0.00"/>
<timestep time="1.00"><vehicle id="a" x="1" y="2" speed="8"/></timestep>
<timestep time="2.00"><vehicle id="a" x="9" y="2"/><person id="b" x="5" y="5"/></timestep>
</fcd-export>"""
GPX = """<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><name>walk</name><trkseg>
<trkpt lat="47.1" lon="9.2"><time>2031-05-04T09:00:00Z</time></trkpt>
<trkpt lat="47.101" lon="9.2015"><time>2031-05-04T09:00:05Z</time></trkpt></trkseg></trk></gpx>"""
GEOJSON = json.dumps(
    {
        "type": "FeatureCollection",
        "features": [
            {"geometry": {"type": "Point", "coordinates": point}, "properties": {"site": name}}
            for name, point in {"mill": [9.2, 47.1], "quay": [9.2015, 47.101]}.items()
        ],
    }
)


def moving(text, aps=APS, **options):
    return heard(read_track, aps=write("aps.csv", aps), ues=write("u.txt", text), **options)


@pytest.mark.parametrize(
    "text",
    [
        FCD_XML,
        "timestep_time;vehicle_id;vehicle_x;vehicle_y\n0.00;;;\n1.00;a;1;2\n2.00;a;9;2\n2.00;b;5;5\n",
        "timestep_time;person_id;person_x;person_y;vehicle_id;vehicle_x;vehicle_y\n"
        "0.00;;;;;;\n1.00;;;;a;1;2\n2.00;;;;a;9;2\n2.00;b;5;5;;;\n",
    ],
)
def test_sumo_with_empty_steps_and_persons(text):
    track, said = moving(text)
    assert (track.ue, track.time_s.tolist(), said) == (("a", "b"), [0, 1], "")
    assert track.network.ue_xy_m[1].tolist() == [[9, 2], [5, 5]]
    assert np.isfinite(track.network.gain_db[:, 1, 0]).tolist() == [False, True]
    assert "is a track" in run("--aps aps.csv --ues u.txt --position-unit m")[1]


@pytest.mark.parametrize(
    "text",
    [
        GPX,
        "Timestamp\tLongitude\tLatitude\n2031.05.04_09.00.00\t9.2\t47.1\n"
        "2031.05.04_09.00.05\t9.2015\t47.101\n",
        "time,lon,lat\n20310504T235958,9.2,47.1\n20310505T000003,9.2015,47.101\n",
    ],
)
def test_loggers_tracks_beside_geojson_points(text):
    track, _ = moving(text, GEOJSON)
    assert (track.ap, track.time_s.tolist()) == (("mill", "quay"), [0, 5])
    np.testing.assert_allclose(track.network.ue_xy_m[:, 0], [[0, 0], [113.9, 111.2]], atol=0.1)
    np.testing.assert_allclose(track.network.ue_xy_m[:, 0], track.network.ap_xy_m[0], atol=1e-3)


def test_two_fixes_in_one_second_are_one_ue_only_if_they_are_close():
    rows = "time,x,y\n10:00:07,0,0\n10:00:08,9,0\n10:00:08,{},0\n10:00:09,20,0\n"
    track, said = moving(rows.format(12))
    assert track.network.ue_xy_m[:, 0, 0].tolist() == [0, 9, 20] and "whole seconds" in said
    with pytest.raises(cf.InputError, match="other values"):
        moving(rows.format(400))


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("{:.1f}\t{}\t{}\t{}", {}),
        ("{:.1f}\t{}\t{}\t{}", {"time_column": 1, "name_column": 2}),
        ("{:.7e} {:.7e} {:.7e} 0 {:.7e} 1.2 0 0.1", {}),
        ("{3} {2} {1} {0}", {"ues_format": "y=1 x=2 ue=3 time=4"}),
    ],
)
def test_pedestrians_with_a_frame_rate(row, options):
    rows = [300, 1, 2.5, 4], [300, 2, 9, 6], [310, 1, 3, 4.5], [310, 2, 9.5, 7]
    track, _ = moving("\n".join(row.format(*each) for each in rows), frame_rate=25, **options)
    assert (track.ue, track.ap, track.time_s.tolist()) == (("1", "2"), ("mill", "quay"), [0, 0.4])
    assert track.network.ue_xy_m[1].tolist() == [[3, 4.5], [9.5, 7]]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ('$node_(0) set X_ 1.0\n$ns_ at 0.0 "$node_(0) setdest 3.0 2.0 5.0"\n', {}, "ns-2"),
        ("0.0 1 2 5.5 8 9 9.0 3 3\n0.0 4 4 7.5 1 1\n", {}, "BonnMotion"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', {}, "XML entities"),
        ("<kml><Placemark/></kml>", {}, "neither GPX nor"),
        ("time_s,ue,x,y\n0,a,1,2\n1,a,2,2\n", {"frame_rate": 25}, "holds times"),
        ("frame,ue,x,y\n0,a,1,2\n", {"frame_rate": 0}, "--frame-rate must be"),
        ("t,ue,x,y\n0,a,1,2\n", {"ues_format": "x=1 y=4", "time_column": 1}, "the same column"),
    ],
)
def test_what_is_not_read_is_named(text, options, said):
    with pytest.raises(cf.InputError, match=said):
        moving(text, **options)


def test_no_step_has_a_gain_from_its_future():
    rows = [f"{time},a,{-60 - time}" for time in range(21)] + ["3,b,-70", "4,b,-71"]
    track = read_track(SYSTEM, gains=write("g.csv", "\n".join(["t,ue,n", *rows])), step_s=10)
    assert track.network.gain_db[..., 0].T.tolist() == [[-60, -70, -80], [-np.inf, -71, -np.inf]]


@pytest.mark.parametrize("count", [1, 2, 3, 4])
@pytest.mark.parametrize("turned", [False, True])
def test_arrays_of_x_y_and_z_either_way_round(count, turned):
    names = ("tx_position", "rx_position") if turned else ("tx_pos", "rx_pos")
    arrays = [np.transpose(xyz) if turned else xyz for xyz in (TX[:count], RX)]
    savemat("a.mat", dict(zip(names, arrays, strict=True)))
    for files in f"--aps a.mat:{names[0]} --ues a.mat:{names[1]}", "--network a.mat":
        setup, said = run(files)
        assert setup.network.ap_xy_m.tolist() == [xyz[:2] for xyz in TX[:count]]
        assert setup.network.ue_xy_m.tolist() == [xyz[:2] for xyz in RX]
        assert setup.network.ap_height_m is None and "--aps-format z=3" in said
        assert run(f"{files} --aps-format z=3")[0].network.ap_height_m.tolist() == [25] * count


def test_an_array_that_may_be_read_two_ways_is_a_question():
    np.save("aps.npy", np.transpose(TX[:2]))
    np.save("log.npy", [[0.0, 5, 9], [0.5, 6, 30], [1.0, 7, 50], [1.5, 8, 70]])
    np.save("numbered.npy", [[0, 5, 1.5], [1, 25, 1.5], [2, 45, 1.5]])
    write("xy.csv", APS)
    setup, _ = follow("--aps aps.npy --ues xy.csv", r"--aps-format axes=xyz,ap")
    assert setup.network.ap_xy_m.tolist() == [[15, 40], [180, 95]]
    setup, _ = follow("--aps xy.csv --ues log.npy", r"--ues-format x=2 y=3")
    assert setup.network.ue_xy_m[0].tolist() == [5, 9]
    setup, _ = follow("--aps xy.csv --ues numbered.npy", r"--ues-format axes=ue,xyz")
    assert setup.network.ue_xy_m[1].tolist() == [1, 25]


def test_deepmimo_4_sums_the_paths_of_a_file_for_each_ap():
    for tx, power in {2: [[-90, -90, NAN], [NAN] * 3], 10: [[-99, NAN, NAN], [-80] * 3]}.items():
        savemat(f"power_t{tx}_tx000_r000.mat", {"power": np.float32(power)})
        savemat(f"tx_pos_t{tx}_tx000_r000.mat", {"tx_pos": [[tx, 60, 18]]})
    savemat("rx_pos.mat", {"rx_pos": RX})
    files = {"aps": "tx_pos_*.mat", "ues": "rx_pos.mat", "gains": "power_*.mat"}
    ((setup,), said), (survey, _) = heard(read_setups, **files), heard(read_survey, **files)
    assert "summed the paths" in said and setup.network.ap_xy_m.tolist() == [[2, 60], [10, 60]]
    for gain_db in setup.network.gain_db, survey.gain_db:
        np.testing.assert_allclose(gain_db, [[-86.99, -99], [-np.inf, -75.23]], atol=0.01)


def test_a_radio_map_with_its_positions_is_a_network_a_survey_or_a_sample():
    loss_db = 60 + np.arange(2 * 70 * 60).reshape(2, 70, 60) / 100
    centres = np.stack([*np.meshgrid(np.arange(60), np.arange(70)), np.ones((70, 60))], -1)
    for name, values in {"path_gain": 10 ** (-loss_db / 10), "path_loss_db": loss_db}.items():
        np.savez("m.npz", **{name: values}, cell_centers=centres, tx_positions=TX[:2])
        assert re.search(
            "4,200, past the limit.*--sample N.*cf-jax site", run("--network m.npz")[1]
        )
        network = run("--network m.npz --sample 9")[0].network
        x, y = np.asarray(network.ue_xy_m, int).T
        np.testing.assert_allclose(network.gain_db, -loss_db[:, y, x].T, rtol=1e-6)
        survey, _ = heard(read_survey, network="m.npz")
        assert survey.xy_m[61].tolist() == [1, 1] and survey.ap_xy_m[0].tolist() == [15, 40]
        np.testing.assert_allclose(survey.gain_db[61], -loss_db[:, 1, 1], rtol=1e-6)
    other, _ = heard(read_setups, network="m.npz", sample=9, seed=1)
    assert len(set(other[0].ue)) == 9 and other[0].ue != run("--network m.npz --sample 9")[0].ue


def test_positions_under_other_names_are_used_only_if_they_fit():
    beta = np.full((5, 4, 2), 1e-9)
    np.savez("t.npz", beta=beta, ap_pos=TX, ue_pos=[RX] * 5)
    setup, said = run("--network t.npz --gain-unit linear")
    assert setup.network.gain_db.shape == (2, 4) and "took the positions from ap_pos" in said
    np.savez("t.npz", beta=beta, ap_pos=TX[:3], ue_pos=RX)
    setup, said = run("--network t.npz --gain-unit linear --gain-rows ap")
    assert setup.network.ap_xy_m is None and "left out ap_pos and ue_pos" in said


def test_any_axes_and_variables_can_be_named():
    gains = -60.0 - np.arange(24).reshape(4, 3, 2)
    np.savez("n.npz", g=gains, a=np.transpose(TX) * 1000, u=[RX] * 3, other=gains)
    layouts = {
        "aps_format": "variable=a axes=xyz,ap unit=mm z=3",
        "ues_format": "variable=u z=none",
    }
    setups = read_setups(
        SYSTEM, network="n.npz", gain_variable="g", gains_format="axes=ap,setup,ue", **layouts
    )
    np.testing.assert_array_equal([s.network.gain_db for s in setups], gains.transpose(1, 2, 0))
    assert setups[2].network.ap_xy_m[1].tolist() == [180, 95]
    assert setups[2].network.ap_height_m.tolist() == [25] * 4
    assert "must name each axis" in refusal(
        network="n.npz", gain_variable="g", gains_format="axes=ap,ue"
    )


@pytest.mark.parametrize(
    ("heading", "metres"),
    [("{}_mm", 1e-3), ("{} (cm)", 0.01), ("{} [in]", 0.0254), ("cart_{}_mm", 1e-3)],
)
def test_a_headings_unit_wins_over_the_flag_and_a_tables_own_format_over_both(heading, metres):
    ues = write("u.csv", f"name,{heading.format('x')},{heading.format('y')}\na,-600,2000\n")
    files = {"aps": write("aps.csv", APS), "ues": ues}
    for options in {}, {"position_unit": "m"}:
        xy_m = read_one(**files, **options).network.ue_xy_m
        np.testing.assert_allclose(xy_m, [[-600 * metres, 2000 * metres]], rtol=1e-6)
    network = read_one(**files, ues_format="unit=cm").network
    assert (network.ue_xy_m.tolist(), network.ap_xy_m[0].tolist()) == ([[-6, 20]], [0, 40])


def test_a_flag_for_one_table_leaves_the_other_alone():
    files = {"aps": write("aps.csv", APS), "ues": write("u.csv", "a,b,c,d\n5,ann,7,1\n6,bob,8,2\n")}
    setup = read_one(**files, ues_format={"x": "c", "y": 1, "z": "d"}, name_column=2)
    assert (setup.ue, setup.ap) == (("ann", "bob"), ("mill", "quay"))
    assert setup.network.ue_xy_m.tolist() == [[7, 5], [8, 6]]
    assert setup.network.ue_height_m.tolist() == [1, 2]
    assert read_one(**files, ues_format="x=3 y=1 ue=none").ap == ("mill", "quay")
    for layout, said in {
        "x=3": "x and y together",
        "x=3 y=e": "no column 'e'",
        "w=1": "one of",
    }.items():
        assert said in refusal(**files, ues_format=layout)
    assert "describes the table of --gains" in refusal(**files, gains_format="ap=1")


@pytest.mark.parametrize("heading", ["sector", "Cell ID", "PCI", "Zelle", "tx"])
@pytest.mark.parametrize("more", ["", "--name-column none"])
def test_a_list_of_links_is_never_one_aps_gains(heading, more):
    rows = "0,1,2,N,91\n0,1,2,S,108\n1,6,3,N,102\n1,6,3,S,88\n2,9,5,N,113\n2,9,5,S,95\n"
    write("g.csv", f"ue,x,y,{heading},path_loss_db\n{rows}")
    line = f"--gains g.csv --columns path_loss_db --gain-unit loss-db {more}"
    setup = run(line)[0] or follow(line, r"--gains-format ue='.*?' ap='.*?' gain='.*?'")[0]
    assert setup.ap == ("N", "S")
    assert setup.network.gain_db.tolist() == [[-91, -108], [-102, -88], [-113, -95]]


def test_a_list_of_links_also_gives_its_ues_positions():
    links = write("g.csv", "ue,x,y,ap,gain\na,1,2,quay,-91\na,1,2,mill,-98\nb,6,3,mill,-80\n")
    network = read_one(aps=write("aps.csv", APS), ues=links, gains=links).network
    assert network.ue_xy_m.tolist() == [[1, 2], [6, 3]]
    assert network.gain_db.tolist() == [[-98, -91], [-80, -np.inf]]


@pytest.mark.parametrize(
    "header",
    [
        "RSRP,RSSI",
        "SS-RSRP,NRxRSRP",
        "AP1 RSRP,AP1 RSSI",
        "serving RSRP,neighbour RSRP",
        "Level,NRxLev1",
        "path1,path2",
        "gain_mean,gain_min",
    ],
)
def test_measures_are_not_aps(header):
    assert "measures, not different APs" in refusal(
        gains=write("g.csv", f"{header}\n-92,-65\n-95,-68")
    )


@pytest.mark.parametrize(
    "other",
    [
        "AP1 RTT(mm)",
        "NRxRSRQ",
        "Noise (dBm)",
        "AP1_SINR",
        "rsrq0",
        "Qual",
        "Tx Power",
        "Ec/Io",
        "AP1_distance",
    ],
)
def test_another_measure_is_left_out_whatever_its_values(other):
    for cells in (3100, 7800), (-140, 4200), (-95, -96):
        write("g.csv", "{},AP1 RSS,AP2 RSS\n{},-55,-72\n{},-69,-58\n".format(other, *cells))
        setup, said = run("--gains g.csv --transmit-dbm 20")
        assert (setup.ue, setup.network.gain_db[0].tolist()) == (("ue0", "ue1"), [-75, -92])
        assert f"left out column {other!r}" in said


@pytest.mark.parametrize("name", ["power_t1_tx0_r0.npy", "power_t1_tx0_r0.mat", "bs.mat:power"])
def test_receivers_with_no_path_keep_their_places(name):
    power = np.float32([[NAN, NAN], [-90, -90], [-80, NAN]])
    np.save(name, power) if name.endswith("npy") else savemat(name.split(":")[0], {"power": power})
    savemat("power_t2_tx0_r0.mat", {"power": power * NAN})
    write("third.txt", "-inf\nnan\n-70\n")
    aps, ues = write("a.csv", "0,0\n9,0\n0,9\n"), write("u.csv", "1,1\n2,2\n3,3\n")
    survey, _ = heard(
        read_survey, gains=[name, "power_t2_tx0_r0.mat", "third.txt"], aps=aps, ues=ues
    )
    expected = [[-np.inf] * 3, [-86.99, -np.inf, NAN], [-80, -np.inf, -70]]
    np.testing.assert_allclose(survey.gain_db, expected, atol=0.01)


def test_paths_show_by_their_order_and_belong_to_one_set_of_receivers():
    savemat("few.mat", {"power": [[-80.0, -90], [-70, -75]]})
    savemat("paths.mat", {"power": [[-80.0, -90, -99]] * 4})
    assert len(run("--gains few.mat:power")[0].ap) == 2
    assert len(run("--gains paths.mat:power")[0].ap) == 1
    assert "different receivers" in refusal(gains=["power_t1_tx0_r0.mat", "power_t1_tx0_r1.mat"])


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), None])
def test_the_cells_centres_show_a_maps_axes(order):
    gain_db = -60.0 - np.arange(24).reshape(2, 3, 4)
    centres = np.stack([*np.meshgrid(np.arange(4), np.arange(3)), np.ones((3, 4))], -1)
    stored, count = (gain_db.transpose(order), 2) if order else (gain_db[0], 1)
    np.savez("m.npz", path_gain=10 ** (stored / 10), cell_centers=centres, tx_pos=TX[:count])
    network = run("--network m.npz")[0].network
    assert network.ue_xy_m[6].tolist() == [2, 1]
    np.testing.assert_allclose(network.gain_db[6], gain_db[:count, 1, 2], rtol=1e-6)


def test_a_table_of_positions_and_gains_is_sampled():
    rows = [f"{x},{x},0,{-60 - x},{-90 - x}" for x in range(9)] + ["9,,,-50,-50"]
    write("g.csv", "\n".join(["time,x,y,quay,mill", *rows]))
    line = f"--gains g.csv --aps {write('a.csv', APS)}"
    network = follow(line, "--sample", "9")[0].network
    np.testing.assert_array_equal(network.gain_db, [-90, -60] - np.asarray(network.ue_xy_m[:, :1]))


def test_positions_under_unknown_names_are_named():
    np.savez("n.npz", gain_db=np.full((2, 4), -90.0), bs_coords=TX, ms_coords=RX)
    assert "left out bs_coords (4 x 3), ms_coords (2 x 3)" in run("--network n.npz")[1]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("15,40,25\n180,95,25\n", ""),
        ("15 180 30 9\n40 95 170 9\n25 25 25 25\n", ""),
        ("x,15,180\ny,40,95\nz,25,25\n", ""),
        ("15,180\n40,95\n", "--aps-format axes=xyz,ap"),
        ("15,40,900\n180,95,2\n", "--aps-format axes=ap,xyz"),
        ("name,x_dm,y_dm\na,150,400\nb,1800,950\n", ""),
    ],
)
def test_text_of_x_y_and_z_either_way_round(text, flags):
    setup, _ = run(f"--aps {write('a.txt', text)} --ues {write('u.csv', APS)} {flags}")
    assert setup.network.ap_xy_m[:2].tolist() == [[15, 40], [180, 95]]


@pytest.mark.parametrize(
    "xyz", [[[15, 180], [40, 95], [0, 0]], [[15, 180, 3], [40, 95, 7], [0] * 3]]
)
def test_a_level_last_row_may_be_the_heights(xyz):
    np.save("a.npy", xyz)
    setup, _ = follow(f"--aps a.npy --ues {write('u.csv', APS)}", "--aps-format axes=xyz,ap")
    assert setup.network.ap_xy_m[:2].tolist() == [[15, 40], [180, 95]]


def test_a_unit_outside_the_headings_is_used_or_said():
    np.savez("a.npz", ap_pos_mm=np.multiply(TX, 1000))
    ues = write("u.csv", APS)
    assert run(f"--aps a.npz:ap_pos_mm --ues {ues}")[0].network.ap_xy_m[0].tolist() == [15, 40]
    for text in "# in mm\nx,y\n15000,40000\n", "x,y,unit\n15000,40000,mm\n":
        setup, _ = follow(f"--aps {write('a.csv', text)} --ues {ues}", "--aps-format unit=mm")
        assert setup.network.ap_xy_m.tolist() == [[15, 40]]


def test_an_array_of_steps_is_a_track():
    xy = np.float64([[[1, 2], [NAN, NAN]], [[3, 4], [5, 6]], [[7, 8], [9, 9]]])
    np.save("t.npy", xy)
    files = {"aps": write("a.csv", APS), "ues": "t.npy", "frame_rate": 10}
    with pytest.raises(cf.InputError, match="axes=time,ue,xyz"):
        read_track(SYSTEM, **files)
    track, _ = heard(read_track, **files, ues_format="axes=time,ue,xyz")
    assert (track.ue, track.time_s.tolist()) == (("ue0", "ue1"), [0, 0.1, 0.2])
    np.testing.assert_array_equal(track.network.ue_xy_m[1:], xy[1:])
    assert np.isinf(track.network.gain_db[0, 1]).all()


def test_a_drive_test_is_one_phone_whatever_its_cell_and_starts_with_its_first_fix():
    text = "Timestamp\tLongitude\tLatitude\tCellname\tOperatorname\tLevel\n" + "".join(
        f"2031.05.04_09.00.0{n}\t{place}\t{cell}\tOp\t-90\n"
        for n, (place, cell) in enumerate(
            [("0\t0", "mill"), ("9.2\t47.1", "mill"), ("9.2015\t47.101", "quay")]
        )
    )
    track, said = moving(text, APS_DEG)
    assert (track.ue, track.time_s.tolist()) == (("ue0",), [0, 1]) and "no position" in said
    assert track.ue_columns.headings == ("Cellname", "Operatorname", "Level")
    survey, _ = heard(read_survey, aps="aps.csv", gains="u.txt", transmit_dbm=15)
    np.testing.assert_array_equal(survey.gain_db, [[-105, NAN], [NAN, -105]])


def test_pedestrians_that_come_before_their_frames_are_a_question():
    text = "".join(f"{ue} {frame} {9 * ue + frame / 10} 5\n" for ue in (1, 2) for frame in range(4))
    with pytest.raises(cf.InputError, match="ue=1 time=2 x=3 y=4"):
        moving(text, frame_rate=25)
    assert moving(text, frame_rate=25, ues_format="ue=1 time=2 x=3 y=4")[0].ue == ("1", "2")


@pytest.mark.parametrize("clock", ["sec", "tick", "elapsed_s", "Zeit", "Global_Time"])
def test_a_track_is_neither_a_crowd_nor_aps(clock):
    track, _ = moving(f"{clock},agent,x,y\n0,1,5,5\n0,2,9,5\n1,1,6,5\n1,2,10,5\n")
    assert track.ue == ("1", "2")
    assert "is a track" in run("--aps aps.csv --ues u.txt")[1]
    assert "is a track" in run("--aps u.txt --ues aps.csv")[1]


def test_links_under_headings_in_any_language_are_a_question():
    write("g.csv", "Gerät;Zelle;Pegel\na;N;-91\na;S;-98\nb;N;-92\nb;S;-88\nc;N;-70\n")
    setup, _ = follow("--gains g.csv", r"--gains-format ue='.*?' ap='.*?' gain='.*?'")
    assert (setup.ue, setup.ap) == (("a", "b", "c"), ("N", "S"))


def test_aps_are_the_waypoints_beside_a_track_or_the_points_of_one_geometry():
    mast = '<wpt lat="47.1" lon="9.2"><name>mill</name></wpt>'
    both = GPX.replace("<trk>", mast + "<trk>")
    track, _ = moving(both, both)
    assert (track.ap, track.ue) == (("mill",), ("walk",))
    points = json.dumps({"type": "MultiPoint", "coordinates": [[9.2, 47.1], [9.2015, 47.101]]})
    ap_xy_m = moving(GPX, points)[0].network.ap_xy_m[0]
    np.testing.assert_allclose(ap_xy_m, [[0, 0], [113.9, 111.2]], atol=0.1)
