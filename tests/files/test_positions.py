import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cf_jax import make_network
from cf_jax.files import read_ap_positions
from tests.files.helpers import SYSTEM, read_one, refusal, workbook, write

CLEAN = "name,x,y\nCafé nord,1200.5,20.25\nb,30,-40.5\nc,3,1\n"
NAMES = ("Café nord", "b", "c")
XY = [[1200.5, 20.25], [30, -40.5], [3, 1]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
UES = "x,y\n10,20\n300,40\n"


def read(aps, ues=UES, **options):
    return read_one(aps=write("aps.csv", aps), ues=write("ues.csv", ues), **options)


def refused(aps, ues=UES, **options):
    return refusal(aps=write("aps.csv", aps), ues=write("ues.csv", ues), **options)


def test_positions_give_the_network_that_make_network_gives():
    setup = read(CLEAN)
    expected = make_network(SYSTEM, XY, [[10, 20], [300, 40]])
    assert (setup.ap, setup.ue) == (NAMES, ("ue0", "ue1"))
    assert_array_equal(setup.network.gain_db, expected.gain_db)
    assert_array_equal(setup.network.ue_xy_m, expected.ue_xy_m)


def test_aps_can_be_read_alone():
    assert_array_equal(read_ap_positions(write("aps.csv", GERMAN)), XY)
    in_km = read_ap_positions(write("aps.csv", "0 0\n0.2 0.1\n"), position_unit="km")
    assert_allclose(in_km, [[0, 0], [200, 100]])


def test_a_title_above_positions_that_spaces_separate():
    with pytest.warns(UserWarning, match="row 1 as a title"):
        setup = read("Our sites in town\n\n10 20\n300 40\n")
    assert_array_equal(setup.network.ap_xy_m, [[10, 20], [300, 40]])


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": "\n" + CLEAN.replace("\nb", "\n  \n,,\nb") + ",,\n" * 100,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace("Café nord", '"Café nord"').replace(";", "  "),
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "exponent and minus sign": CLEAN.replace("1200.5", "1.2005E+03").replace("-", "\u2212"),
    "padding": CLEAN.replace(",", " ,\t"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Sites of 2024, north\nRows,3\n\n" + CLEAN,
    "comments": "# Survey 2\n" + CLEAN.replace("\nb", "\n# moved\nb"),
    "capitals": CLEAN.replace("name,x,y", "Site Name,X (m),Y [M]"),
    "other words": CLEAN.replace("name,x,y", "AP,ap_easting,ap_northing"),
    "units row": CLEAN.replace("y\n", "y\n,m,m\n"),
    "no header": CLEAN.removeprefix("name,x,y\n"),
    "title and no header": "All our sites,,\nRows:,3,\n" + CLEAN.removeprefix("name,x,y\n"),
    "no corner": CLEAN.removeprefix("name,"),
    "extra columns": "id,y,note,name,x,floor\n7,20.25,room 12 14,Café nord,1200.5,9\n"
    '8,-40.5,"1, 2",b,30,9\n9,1,room 3 4,c,3,9\n',
    "kilometres": "name,x_km,y_km\nCafé nord,1.2005,0.02025\nb,0.03,-0.0405\nc,0.003,0.001\n",
    "markdown": "```\n|name|x|y|\n|---|---|---|\n|Café nord|1200.5|20.25|\n|b|30|-40.5|\n"
    "|c|3|1|\n```\n",
}


@pytest.mark.parametrize("form", SAME)
def test_an_ordinary_file_reads_like_the_clean_one(form):
    setup = read(SAME[form])
    assert setup.ap == NAMES
    assert_array_equal(setup.network.ap_xy_m, XY)


@pytest.mark.parametrize(
    "text",
    [
        "1200.5,20.25\n30,-40.5\n3,1",
        "1200,5 20,25\n30 -40,5\n3 1",
        "# x y\n  1.2005e+03   2.025e+01\n  3.0e+01  -4.05e+01\n  3.0e+00   1.0e+00\n",
        "x (m)  y (m)\n1200.5 20.25\n30 -40.5\n3 1",
        ",x,y\n0,1200.5,20.25\n1,30,-40.5\n2,3,1",
    ],
)
def test_a_table_without_names_gets_default_names(text):
    setup = read(text)
    assert setup.ap == ("ap0", "ap1", "ap2")
    assert_array_equal(setup.network.ap_xy_m, XY)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Café nord"), ("cp1251", "Северная станция")]
)
def test_an_old_code_page_is_guessed_aloud_or_given(encoding, name):
    data = CLEAN.replace("Café nord", name).encode(encoding)
    with pytest.warns(UserWarning, match=f"{encoding}.*--encoding"):
        assert read(data).ap[0] == name
    assert read(data, "id,x,y\né,1,2\n", encoding=encoding).ue == ("é",)
    assert read(data, encoding=encoding).ap[0] == name


def test_a_stray_byte_spoils_no_other_name():
    data = CLEAN.replace("c,", "ñäö,").encode().replace(b"\nb,", b"\n\xe8,")
    with pytest.warns(UserWarning, match="stray"):
        assert read(data).ap == ("Café nord", "è", "ñäö")


@pytest.mark.parametrize("row", ["Total,1233.5,-19.25", "# d,5,6"])
def test_a_total_or_a_commented_row_is_left_out_aloud(row):
    with pytest.warns(UserWarning, match="left out row 5"):
        assert read(CLEAN + row).ap == NAMES


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (CLEAN.replace("30", "3O"), ["aps.csv, row 3, column 2 ('x')", "'3O'"]),
        (CLEAN.replace("30", "NaN"), ["row 3, column 2", "'NaN'"]),
        (CLEAN.replace("30", "1e999"), ["row 3, column 2"]),
        ("\n\n" + CLEAN.replace("-40.5", ""), ["row 5, column 3", "empty"]),
        (CLEAN.replace(",-40.5", ""), ["row 3", "2 cells", "header has 3"]),
        (CLEAN.replace("-40.5", "-40,5"), ["row 3", "4 cells"]),
        (CLEAN.replace("c,", "b,"), ["row 4", "'b'", "row 3"]),
        ('x,y,note\n1,2,"tall\n30,40,low\n50,60,low\n', ["row 2", "quote"]),
        ("oops,20\n30,40\n50,60\n", ["row 1, column 1", "'oops'"]),
        ("name,x,height\na,1,2\nb,30,4\n", ["'height'", "--position-unit"]),
        ("5,1,2\n9,30,4\n", ["3 column(s)", "x and y"]),
        ("x,y,X\n1,2,3\n", ["columns 1 and 3"]),
        ("x_m,y_km\n1,2\n", ["different units"]),
        ("name,x,y\n", ["no rows"]),
        ("", ["aps.csv is empty"]),
        ('{"x": [1, 2]}', ["JSON"]),
        (bytes(range(256)), ["not a table"]),
        (b"\xd0\xcf\x11\xe0\xa1", [".xls"]),
        ("x,y\n" + "1,2\n" * 5000, ["5,000 APs", "4,096"]),
        ("x,y\n99000,99000\n", ["no AP hears UE 'ue0'", "too far"]),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_fault_is_named_with_its_place(text, parts):
    message = refused(text)
    assert all(part in message for part in parts), message


def test_a_mark_that_may_be_decimal_needs_evidence_or_the_flag():
    doubtful = "x\ty\n1,250\t30\n"
    assert "'1,250' may be 1250 or 1.25; give --decimal" in refused(doubtful)
    for text, options, x in [
        (doubtful, {"decimal": "point"}, 1250),
        (doubtful, {"decimal": "comma"}, 1.25),
        ("x\ty\n1,250\t30,5\n", {}, 1.25),
        ("x\ty\n1,250\t30.5\n", {}, 1250),
        ("x;y\n1,250;30\n", {}, 1.25),
        ("x,y\n1.250,30\n", {}, 1.25),
    ]:
        assert read(text, **options).network.ap_xy_m[0, 0] == x
    assert "--decimal" in refused("x;y\n1.250;30\n")


def test_degrees_become_local_metres():
    # At 45 degrees on WGS 84, a degree is 111,132 m of latitude and 78,847 m of longitude.
    aps = "Latitude,Longitude,X,Y\n45,7,986612,210675\n45.001,7,986612,211040\n"
    network = read(aps, "lon,lat\n7.002,45\n").network
    assert_allclose(network.ap_xy_m, [[0, 0], [0, 111.132]], atol=0.01)
    assert_allclose(network.ue_xy_m, [[157.694, 0]], atol=0.01)


def test_degrees_may_have_minutes_and_cross_the_date_line():
    network = read("lat;lon\n45°0'0\"S;179°59'56.4\"E\n", "lat;lon\n45 S;179,999 W\n").network
    assert_allclose(np.subtract(network.ue_xy_m, network.ap_xy_m), [[157.694, 0]], atol=0.01)


def test_degrees_that_may_be_metres_need_the_flag():
    aps, ues = "45,7\n45.001,7\n", "45,7.002\n"
    assert "--position-unit lat-lon" in refused(aps, ues)
    assert_allclose(read(aps, ues, position_unit="lat-lon").network.ue_xy_m[0, 0], 157.69, 1e-4)
    assert read(aps, ues, position_unit="m").network.ue_xy_m[0, 0] == 45


@pytest.mark.parametrize("aps", ["lat,lon\n10,20\n", "lat,lon\n120,20\n"])
def test_metres_headed_as_degrees_need_the_flag(aps):
    ues = "lat,lon\n50,80\n"
    assert "--position-unit m" in refused(aps, ues)
    assert_array_equal(read(aps, ues, position_unit="m").network.ue_xy_m, [[80, 50]])


def test_degrees_and_metres_do_not_mix():
    aps = "lat,lon,x,y\n45,7,100,200\n"
    assert "aps.csv has latitude and longitude, but ues.csv has x and y" in refused(aps)
    assert_allclose(read(aps, position_unit="ft").network.ap_xy_m, [[30.48, 60.96]])


def test_a_map_grid_moves_to_the_origin_before_float32_rounds_it():
    with pytest.warns(UserWarning, match="x = 585000, y = 4511000"):
        network = read("x,y\n585000.1,4511000.1\n", "x,y\n585030.2,4511040.2\n").network
    assert_allclose(network.ue_xy_m, [[30.2, 40.2]], atol=1e-5)


ROWS = [["name", "x", "y"], *([name, *xy] for name, xy in zip(NAMES, XY, strict=True))]


def test_a_workbook_reads_like_the_clean_file():
    shifted = [["Our sites"], [], *([None, *row] for row in ROWS)]
    shifted[3][2] = "1200,5"
    book = workbook("aps.xlsx", Notes=[["Version", 2]], Sheet=shifted)
    setup = read_one(aps=book, ues=write("ues.csv", UES))
    assert setup.ap == NAMES
    assert_array_equal(setup.network.ap_xy_m, XY)


def test_sheets_are_found_by_title_or_named():
    users = [["x", "y"], [1.234, "5,5"]]
    book = workbook("both.xlsx", Users=users, Sites=ROWS)
    setup = read_one(aps=book, ues=book)
    assert setup.ap == NAMES
    assert_allclose(setup.network.ue_xy_m, [[1.234, 5.5]])
    book = workbook("plan.xlsx", One=users, Two=ROWS)
    assert "'One', 'Two' with --aps plan.xlsx:SHEET" in refusal(aps=book, ues=book)
    assert read_one(aps=f"{book}:two", ues=f"{book}:One").ap == NAMES
    assert "no table on a sheet 'Six'" in refusal(aps=f"{book}:Six", ues=book)
