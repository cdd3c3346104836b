"""Which files may be given, how large, and through which flags."""

import re
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from cf_jax import InputError
from cf_jax.cli import inputs
from cf_jax.files.formats import matlab, source
from tests.files.helpers import SYSTEM, mat73, parse, read_one, refusal, workbook, write


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, "give --aps and --ues"),
        ({"aps": "g.csv"}, "--ues is missing"),
        ({"gains": "g.csv", "network": "n.npz"}, "--network holds a whole network"),
        ({"gains": "absent.csv"}, "absent.csv: no such file"),
        ({"network": "."}, "is a folder"),
        ({"network": "g.csv"}, "tables go to"),
        ({"gains": "n.npz"}, "give it to --network"),
        ({"gains": "g.csv", "gain_unit": "dBm"}, "--gain-unit must be one of db, linear"),
        ({"gains": "g.csv", "encoding": "klingon"}, "--encoding"),
        ({"gains": "g.csv", "gain_variable": "beta"}, "--network"),
        ({"gains": "g.csv", "missing": ["n/a"]}, "--missing takes numbers"),
        ({"gains": "g.csv", "transmit_dbm": np.nan}, "--transmit-dbm must be"),
        ({"gains": "g.csv", "columns": ["1", "a"]}, "no column 'a' for --columns, only 1, 2"),
        ({"gains": "g.csv", "name_column": "who"}, "'who' fits no table"),
        ({"gains": ["g.csv", "g.csv"]}, "each of several files holds one AP"),
        ({"gains": ["g.csv", "g.csv"], "columns": 1}, "same file twice"),
        ({"aps": "g.csv", "ues": "g.csv", "missing": 0}, "--missing describes the table"),
        ({"network": "n.npz", "columns": "a"}, "--columns is for tables"),
        ({"network": "n.npz", "gain_variable": "none"}, "no positions"),
        ({"gains": "g.csv", "gain_unit": "loss-db", "transmit_dbm": 0}, "holds losses in dB"),
    ],
)
def test_files_given_wrongly(keywords, expected):
    write("g.csv", "-80,-90\n")
    np.savez("n.npz", gain_db=[[-80.0]])
    assert expected in refusal(**keywords)


def test_content_counts_and_not_the_extension():
    assert read_one(gains=workbook("g.csv", Sheet=[["a", "b"], [-80, -90]])).ap == ("a", "b")
    assert read_one(gains=write("g.xlsx", "a,b\n-80,-90\n")).ap == ("a", "b")


def test_a_large_table_is_refused():
    with open("g.csv", "wb") as file:
        file.truncate(source.MAX_TABLE_BYTES + 1)
    assert "limit of 32 MB" in refusal(gains="g.csv")
    assert "4,194,304 cells" in refusal(gains=write("g.csv", "," * (source.MAX_TABLE_CELLS + 1)))


def test_a_long_wide_or_blank_table_is_refused():
    assert "100,000 rows" in refusal(gains=write("g.csv", "-80\n" * 200_000))
    assert "16,384 columns" in refusal(gains=write("g.csv", "-80," * 20_000))
    assert refusal(gains=write("g.csv", "\t\n")) == "g.csv is empty"


def test_a_workbook_is_measured_unpacked():
    with zipfile.ZipFile(workbook("g.xlsx", Sheet=[[-80]]), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet2.xml", bytes(source.MAX_TABLE_BYTES), compresslevel=1)
    assert "once unpacked, is past the limit of 32 MB" in refusal(gains="g.xlsx")


def test_a_large_variable_is_refused_by_its_shape_and_ignored_if_not_needed():
    for name in ("gain_db", "R"):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.savez(f"{name}.npz", gainOverNoisedB=np.ones((2, 3)), K=3)
        with zipfile.ZipFile(f"{name}.npz", "a") as file, file.open(f"{name}.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, header)
    assert "limit of 16,777,216" in refusal(network="gain_db.npz")
    assert len(read_one(network="R.npz").ue) == 3
    with h5py.File(mat73("n.mat"), "r+") as file:
        file.create_dataset("gain_db", (10**5, 10**5), float, compression="gzip")
    assert "limit of 16,777,216" in refusal(network="n.mat")


def test_a_compressed_cell_array_is_measured_unpacked(monkeypatch):
    monkeypatch.setattr(matlab, "MAX_VARIABLE_BYTES", source.MB)
    names = np.array(["a" * 2 * source.MB], object)
    savemat("n.mat", {"gain_db": [[-80.0]], "UEnames": names}, do_compression=True)
    assert "UEnames, once unpacked, is past the limit" in refusal(network="n.mat")


def test_flags_reach_the_reader():
    gains = write("g.csv", "100,110\n")
    args = parse("--gains", gains, "--gain-unit", "loss-db", "--gain-rows", "ap")
    assert inputs.read(args, SYSTEM)[0].network.gain_db.tolist() == [[-100], [-110]]
    assert inputs.read(parse(), SYSTEM) is None
    with pytest.raises(InputError, match="--decimal describes a file"):
        inputs.read(parse("--decimal", "comma"), SYSTEM)


def test_flags_reach_the_reader_of_aps():
    args = parse("--aps", write("aps.csv", "0,0\n2,1\n"), "--position-unit", "km")
    assert inputs.read_aps(args).tolist() == [[0, 0], [2000, 1000]]
    assert inputs.read_aps(parse("--aps", "aps.csv", "--aps-format", "x=2", "y=1"))[1, 0] == 1
    assert inputs.read_aps(parse()) is None
    with pytest.raises(InputError, match=r"--decimal describes a file; give --aps$"):
        inputs.read_aps(parse("--decimal", "comma"))


def test_help_and_plain_tables_import_only_what_they_need():
    write("g.csv", "-80,-90\n")
    script = """
import sys
import cf_jax.cli.inputs
print({"jax", "numpy"} & set(sys.modules))
cf_jax.files.read_setups(cf_jax.System(), gains="g.csv")
print({"scipy.io", "h5py", "openpyxl", "matplotlib", "charset_normalizer"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["set()", "set()"], done.stderr


def rewritten(name, change):
    with zipfile.ZipFile(name) as old:
        parts = {part: change(old.read(part)) for part in old.namelist()}
    with zipfile.ZipFile(name, "w") as new:
        for part, data in parts.items():
            new.writestr(part, data)
    return name


def test_a_workbook_in_strict_open_xml():
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    book = workbook("g.xlsx", Sheet=[["ue", "a", "b"], ["ann", -80, -90]])
    rewritten(book, lambda data: re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", data))
    assert read_one(gains=book).network.gain_db.tolist() == [[-80, -90]]


def test_a_cell_that_does_not_say_where_it_is_follows_a_styled_blank():
    book = workbook("g.xlsx", Sheet=[["ue", "a", "b"], ["ann", None, -90]])
    rewritten(book, lambda data: data.replace(b'<c r="C2"', b'<c r="B2" s="0"/><c'))
    assert read_one(gains=book).network.gain_db.tolist() == [[-float("inf"), -90]]
