import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.files.helpers import read_one, refusal, workbook, write

NO = -np.inf
CLEAN = "ue,north,b,deaf\nann,-80.5,,\nbob,-91,-77.125,\n"
GAIN_DB = [[-80.5, NO, NO], [-91, -77.125, NO]]
UE, AP = ("ann", "bob"), ("north", "b", "deaf")


def read(text, **options):
    return read_one(gains=write("gains.csv", text), **options)


def assert_clean(setup):
    assert (setup.ue, setup.ap) == (UE, AP)
    assert_array_equal(setup.network.gain_db, GAIN_DB)


SAME = {
    "clean": CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "Gains as measured in the spring\nue north b deaf\nann -80.5 -inf -Inf\n"
    "bob -91 -77.125 -inf\n",
    "empty corner": CLEAN.removeprefix("ue"),
    "no corner": "north b deaf\nann -80.5 -inf -inf\nbob -91 -77.125 -inf\n",
    "other corner": CLEAN.replace("ue", "Gain (dB):"),
    "title": "Gains, 2024,,\nRows,2,,\n,,,\n" + CLEAN,
    "two headers": ",APs,,\n" + CLEAN,
    "units row": CLEAN.replace("deaf\n", "deaf\n,dB,dB,dB\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "names last": "north,b,deaf,UE\n-80.5,,,ann\n-91,-77.125,,bob\n",
    "one link a row": "ue,ap,gain_db\nann,north,-80.5\nbob,b,-77.125\nbob,north,-91\nann,deaf,\n",
}


@pytest.mark.parametrize("form", SAME)
def test_an_ordinary_file_reads_like_the_clean_one(form):
    setup = read(SAME[form])
    assert_clean(setup)
    assert setup.network.ap_xy_m is None


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ue,north,b,deaf,note\nann,-80.5,,,\nbob,-91,-77.125,,roof 2\n", "column 'note'"),
        ("ue,lat,lon,north,b,deaf\nann,4,-73,-80.5,,\nbob,4,-74,-91,-77.125,\n", "'lat', 'lon'"),
        (",ue,north,b,deaf\n0,ann,-80.5,,\n1,bob,-91,-77.125,\n", "column 1"),
        ("ue,north,b,deaf\nann,-80.5,NaN,n/a\nbob,-91,-77.125,\n", "row 2, column 3.*1 more"),
    ],
)
def test_what_is_left_out_is_said(text, said):
    with pytest.warns(UserWarning, match=said):
        assert_clean(read(text))


@pytest.mark.parametrize(
    ("text", "ue", "ap"),
    [
        ("-80,-90\n-70,-60\n", ("ue0", "ue1"), ("ap0", "ap1")),
        ("# gains in dB\n-80 -90\n-70 -60\n", ("ue0", "ue1"), ("ap0", "ap1")),
        ("a,b\n-80,-90\n-70,-60\n", ("ue0", "ue1"), ("a", "b")),
        ("a,-80,-90\nb,-70,-60\n", ("a", "b"), ("ap0", "ap1")),
        (",0,1\n0,-80,-90\n1,-70,-60\n", ("0", "1"), ("0", "1")),
        ("ue,101,007\n15,-80,-90\n12,-70,-60\n", ("15", "12"), ("101", "007")),
        ("ue,#1,'=b\n'-a,-80,-90\n#2,-70,-60\n", ("-a", "#2"), ("#1", "=b")),
    ],
)
def test_names_are_optional_and_may_be_numbers(text, ue, ap):
    setup = read(text)
    assert (setup.ue, setup.ap) == (ue, ap)
    assert_array_equal(setup.network.gain_db, [[-80, -90], [-70, -60]])


@pytest.mark.parametrize(
    ("text", "gain_db"),
    [
        ("-80", [[-80]]),
        ("-80\n-90\n", [[-80], [-90]]),
        ("north\n-80\n-90\n", [[-80], [-90]]),
        (",-80,,-90\n,-70,,\n", [[NO, -80, NO, -90], [NO, -70, NO, NO]]),
        ("a,-80,\nb,,-70\n", [[-80, NO], [NO, -70]]),
    ],
)
def test_small_and_sparse_tables_keep_their_shape(text, gain_db):
    assert_array_equal(read(text).network.gain_db, gain_db)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (CLEAN.replace("-80.5,,", "-80.5,"), ["gains.csv, row 2", "3 cells", "header has 4"]),
        ("-80,-90\n-70\n", ["row 2", "row 1 has 2"]),
        ("-80\n-70,-60\n", ["row 2", "row 1 has 1"]),
        (CLEAN.replace("-91", "weak"), ["row 3, column 2 ('north')", "'weak'"]),
        (CLEAN.replace("-77.125", "#REF!"), ["row 3, column 3", "'#REF!'"]),
        (CLEAN.replace("-77.125", "-77 dB"), ["row 3, column 3"]),
        (",a,b\nann,(80),(90)\nbob,-70,-60\n", ["row 2, column 2"]),
        ("ue,a,b\nann,weak,poor\nbob,-70,-60\n", ["row 2, column 2"]),
        ("-8O,-90\n-70,-60\n", ["row 1, column 1"]),
        (CLEAN.replace("-91", "0"), ["row 3, column 2", "below 0 dB"]),
        (CLEAN.replace("-80.5", ""), ["no AP hears UE 'ann'"]),
        (CLEAN.replace("-80.5", "-999"), ["no AP hears UE 'ann'"]),
        (CLEAN.replace("deaf", "b"), ["columns 3 and 4", "'b'"]),
        ("ue,a,\nann,-80,-90\n", ["row 2, column 3", "no heading"]),
        ("ue,ap,gain\na,b,-80\na,b,-70\n", ["row 3", "row 2"]),
        ("0,0\n0,0\n", ["never filled in"]),
        ("-80\n" * 5000, ["gains.csv", "5,000", "4,096"]),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_fault_is_named_with_its_place(text, parts):
    message = refusal(gains=write("gains.csv", text))
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("1e-10,1e-11\n1e-12,1e-10\n", "linear"),
        ("100,110\n120,100\n", "loss-db"),
        ("-6,-16\n-26,-6\n", "db-over-noise"),
        ("0.251189,0.0251189\n0.00251189,0.251189\n", "linear-over-noise"),
    ],
)
def test_gains_that_may_not_be_db_need_the_flag(text, unit):
    message = refusal(gains=write("gains.csv", text))
    assert "--gain-unit" in message and unit in message
    assert_allclose(read(text, gain_unit=unit).network.gain_db, [[-100, -110], [-120, -100]], 1e-6)


def test_a_row_for_each_ap_needs_evidence_or_the_flag():
    text = "AP,ann,bob\nnorth,-80.5,-91\nb,,-77.125\ndeaf,,\n"
    assert "--gain-rows ap" in refusal(gains=write("gains.csv", text))
    assert_clean(read(text, gain_rows="ap"))
    with pytest.warns(UserWarning, match="a row as an AP"):
        assert read(",ue1\nap1,-80\nap2,-90\n").ap == ("ap1", "ap2")


@pytest.mark.parametrize("title", ["Spring survey", "Gains as measured in spring 2024"])
def test_a_title_above_numbers_that_spaces_separate(title):
    with pytest.warns(UserWarning, match="row 1 as a title"):
        setup = read(f"{title}\n\n-80 -90 -85\n-70 -60 -65\n")
    assert_array_equal(setup.network.gain_db, [[-80, -90, -85], [-70, -60, -65]])
    # With no empty row below it, it may be a header that the rows fall short of.
    text = f"{title}\n-80 -90 -85\n-70 -60 -65\n"
    assert "start it with '# '" in refusal(gains=write("gains.csv", text))
    assert_array_equal(read(f"# {text}").network.gain_db, setup.network.gain_db)


@pytest.mark.parametrize(
    "text",
    [
        "ue,ap,gain_over_noise_db\na,b,-50\n",
        "ue,ap,gainOverNoise\na,b,1e-5\n",
        "gainOverNoisedB,b\na,-50\n",
    ],
)
def test_a_heading_that_says_over_noise_is_believed(text):
    assert_allclose(read(text).network.gain_db, [[-144]])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ue,ap,rssi_dbm\nann,a,-80\nbob,a,-90\n", "'rssi_dbm' as channel gains"),
        ("ue,ap,gain\nann,a,-80\nANN,b,-90\n", "row 3, column 1.*'ANN' and 'ann' as two names"),
    ],
)
def test_what_is_assumed_of_a_list_of_links_is_said(text, said):
    with pytest.warns(UserWarning, match=said):
        assert len(read(text).ue) == 2


def test_a_workbook_reads_like_the_clean_file():
    rows = [["ue", *AP], ["ann", -80.5], ["bob", "-91", -77.125]]
    assert_clean(read_one(gains=workbook("gains.xlsx", Sheet=rows)))


def test_a_formula_that_was_never_calculated_is_not_a_missing_link():
    book = workbook("gains.xlsx", Sheet=[["ue", "a", "b"], ["ann", -80, "=B2-10"]])
    assert "row 2, column 3 ('b')" in refusal(gains=book)


@pytest.fixture
def positions():
    aps = write("aps.csv", "name,x,y\ndeaf,0,0\nNorth,50,0\nb,0,50\n")
    return {"aps": aps, "ues": write("ues.csv", "name,x,y\nbob,10,10\nann,20,20\n")}


def test_gains_follow_the_positions_by_name(positions):
    setup = read(CLEAN, **positions)
    assert (setup.ue, setup.ap) == (("bob", "ann"), ("deaf", "North", "b"))
    assert_array_equal(setup.network.gain_db, [[NO, -91, -77.125], [NO, -80.5, NO]])
    assert_array_equal(setup.network.ue_xy_m, [[10, 10], [20, 20]])


def test_a_setup_says_whether_gains_were_given(positions):
    from_positions = read_one(**positions)
    assert from_positions.positions_only
    text = "\n".join(",".join(map(str, row)) for row in from_positions.network.gain_db.tolist())
    assert not read(text, **positions).positions_only


def test_gains_without_names_follow_the_positions_in_order(positions):
    expected = [[-80, -81, -82], [-90, -91, -92]]
    assert_array_equal(read("-80,-81,-82\n-90,-91,-92\n", **positions).network.gain_db, expected)
    with pytest.warns(UserWarning, match="a row as an AP"):
        setup = read("-80,-90\n-81,-91\n-82,-92\n", **positions)
    assert_array_equal(setup.network.gain_db, expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN.replace("bob", "rob"), "UE 'bob' is in ues.csv, but not in gains.csv"),
        (CLEAN + "Cy,-80,,\n", "UE 'Cy' is in gains.csv, but not in ues.csv"),
        ("-80,-81\n-90,-91\n", "gains.csv has gains for 2 APs, but aps.csv has 3"),
    ],
)
def test_gains_that_do_not_fit_the_positions_are_refused(positions, text, expected):
    assert refusal(gains=write("gains.csv", text), **positions) == expected
