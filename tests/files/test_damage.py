"""Damaged and oversized files get a refusal, in little memory."""

import io
import struct
import sys
import tracemalloc
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat
from scipy.sparse import csc_matrix

from cf_jax import InputError
from cf_jax.files.formats import hdf5, open_workspace, source, workbook
from cf_jax.npz import read_npz
from tests.files import helpers
from tests.files.helpers import cell, mat73, read_one, refusal, write

GAIN_DB = -90.0 - np.arange(6).reshape(3, 2)
SHEET = "xl/worksheets/sheet1.xml"


@contextmanager
def little_memory(most_mb=8):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_mb * source.MB
    finally:
        tracemalloc.stop()


def spoilt(variables, old, new):
    savemat(file := io.BytesIO(), variables)
    old, new = (struct.pack(f"<{len(words)}I", *words) for words in (old, new))
    assert file.getvalue().count(old) == 1
    return write("n.mat", file.getvalue().replace(old, new))


def repacked(name, changes, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(name) as old:
        parts = {part: changes.get(part, bytes)(old.read(part)) for part in old.namelist()}
    with zipfile.ZipFile(name, "w", compression, compresslevel=1) as new:
        for part, content in parts.items():
            new.writestr(part, content)
    return name


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_our_reader_of_mat_files_agrees_with_scipy(options):
    variables = {"a": GAIN_DB, "z": GAIN_DB * 1j, "s": csc_matrix(np.eye(3, 2)), "t": ["ab", "cd"]}
    variables |= {kind: np.arange(3, dtype=kind) for kind in ("u1", "i2", "u2", "i4", "f4")}
    if "format" not in options:
        variables |= {"cube": np.arange(24).reshape(2, 3, 4), "w": "北京", "c": variables["s"] * 1j}
    savemat("n.mat", variables, **options)
    expected = loadmat("n.mat", spmatrix=False)
    with open_workspace(Path("n.mat")) as space:
        assert [variable.name for variable in space.variables] == list(variables)
        for variable in space.variables:
            value = expected[variable.name]
            assert_array_equal(variable.load(), getattr(value, "toarray", value.copy)())


def test_a_big_endian_file_of_doubles_stored_as_small_integers():
    body = struct.pack(">8I", 6, 8, 6, 0, 5, 8, 1, 2) + struct.pack(">II8s", 1, 7, b"gain_db")
    body += struct.pack(">HHbb2x", 2, 1, -80, -90)
    data = b"MATLAB 5.0 MAT".ljust(124) + b"\1\0MI" + struct.pack(">II", 14, len(body)) + body
    assert read_one(network=write("n.mat", data)).network.gain_db.tolist() == [[-80, -90]]


@pytest.mark.parametrize(
    ("variables", "old", "new"),
    [
        ({"gain_db": GAIN_DB}, (9, 48), (8, 48)),
        ({"gain_db": GAIN_DB}, (9, 48), (9, 2**31)),
        ({"gainOverNoise": csc_matrix(np.eye(3)), "K": 3}, (5, 12, 0), (5, 12, 2**30)),
        ({"gainOverNoise": csc_matrix(np.eye(3)), "K": 3}, (5, 16, 0, 1), (5, 16, 0, 2**30)),
        ({"gain_db": cell([GAIN_DB] * 3)}, (5, 8, 1, 3), (5, 8, 1, 4000)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*textbook")
def test_one_wrong_word_is_refused(variables, old, new):
    path = spoilt(variables, old, new)
    with little_memory():
        assert "damaged" in refusal(network=path)


def test_a_wrong_size_in_a_cell_that_is_not_needed_costs_nothing():
    variables = {"gain_db": GAIN_DB, "cfg": {"c": cell([1.0, 2.0, 3.0])}}
    path = spoilt(variables, (5, 8, 1, 3), (5, 8, 1, 2**28 + 3))
    with little_memory():
        assert_array_equal(read_one(network=path).network.gain_db, GAIN_DB)


def test_a_crash_of_the_hdf5_library_is_a_refusal(monkeypatch):
    monkeypatch.setattr(hdf5, "WORKER", write("crash.py", "import os; input(); os._exit(134)"))
    assert "HDF5 library crashed" in refusal(network=mat73("n.mat", gain_db=GAIN_DB))


@pytest.mark.parametrize("packing", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_packing_that_cannot_be_bounded_is_refused(packing):
    np.savez("n.npz", gain_db=GAIN_DB)
    assert "bzip2" in refusal(network=repacked("n.npz", {}, packing))
    with pytest.raises(InputError, match="bzip2"):
        read_npz("n.npz", source.MB)
    np.savez("again.npz", **np.load("n.npz"))
    assert_array_equal(read_npz("again.npz", source.MB)["gain_db"], GAIN_DB)


def test_read_npz_is_bounded_whatever_the_archive_claims():
    np.savez_compressed("n.npz", **{name: np.zeros(50_000) for name in "abc"})
    assert list(read_npz("n.npz", 2 * source.MB)) == ["a", "b", "c"]
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_npz("n.npz", source.MB)
    repacked("n.npz", {"a.npy": lambda data: data + bytes(32 * source.MB)})
    with little_memory(), pytest.raises(InputError, match="more data than"):
        read_npz("n.npz", 2 * source.MB)
    np.savez("n.npz", a=np.array([None]))
    for name, expected in (("n.npz", "pickle"), ("absent.npz", "No such file")):
        with pytest.raises(InputError, match=expected):
            read_npz(name, source.MB)


@pytest.mark.parametrize("code", [0xD800, 2**31])
def test_a_name_that_is_no_unicode_is_refused(code):
    np.savez("n.npz", gain_db=GAIN_DB, ue=np.uint32([97, 98, code]).view("U1"))
    assert "damaged" in refusal(network="n.npz")


def test_a_sheet_that_understates_its_size():
    book = helpers.workbook("g.xlsx", Sheet=[[-80]])
    data = Path(repacked(book, {SHEET: lambda xml: xml + b" " * 30 * source.MB})).read_bytes()
    size = struct.pack("<I", zipfile.ZipFile(io.BytesIO(data)).getinfo(SHEET).file_size)
    write(book, data.replace(size, struct.pack("<I", 500)))
    with little_memory(8 + source.MAX_TABLE_BYTES / source.MB):  # `read` reserves its limit.
        assert "damaged" in refusal(gains=book)


@pytest.mark.parametrize(("part", "mark"), [(SHEET, b"</row>"), ("xl/styles.xml", b"</cellXfs>")])
def test_a_flood_of_tiny_xml_elements_is_refused_before_parsing(part, mark):
    flood = {part: lambda xml: xml.replace(mark, b"<c/>" * 500_000 + mark)}
    book = repacked(helpers.workbook("g.xlsx", Sheet=[[-80]]), flood)
    assert "limit on XML elements" in refusal(gains=book)


def test_empty_formatted_rows_do_not_count(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_TABLE_BYTES", source.MB // 2)
    rows = b"".join(
        b'<row r="%d" s="0"><c r="A%d" s="0"/></row>' % (n, n) for n in range(2, 20_000)
    )
    grow = {SHEET: lambda xml: xml.replace(b"</sheetData>", rows + b'<row ht="9"/></sheetData>')}
    book = repacked(helpers.workbook("g.xlsx", Sheet=[[-80]]), grow)
    assert read_one(gains=book).network.gain_db.tolist() == [[-80]]


def test_a_formula_stored_as_zero_by_a_writer_that_cannot_calculate():
    book, ues = helpers.workbook("a.xlsx", S=[["x", "y"], ["=9-9", 5]]), write("u.csv", "9,9")
    repacked(
        book, {SHEET: lambda xml: xml.replace(b"<v />", b"<v>0</v>").replace(b"<v/>", b"<v>0</v>")}
    )
    assert "row 2, column 1 ('x'): expected a number, found a formula" in refusal(aps=book, ues=ues)
    # A spreadsheet that calculates and saves takes the mark away.
    repacked(book, {"xl/workbook.xml": lambda xml: xml.replace(b'fullCalcOnLoad="1"', b"")})
    assert read_one(aps=book, ues=ues).network.ap_xy_m.tolist() == [[0, 5]]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(("cases", "only"), [(2000, "^(?!.*73)"), (8, "73")])
def test_seeded_damage_never_crashes_hangs_or_fills_memory(cases, only):
    from tests.files import fuzz

    assert not list(fuzz.failures(0, cases, only))
