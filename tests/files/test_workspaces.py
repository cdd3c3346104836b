import pickle
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from cf_jax.files import read_setups
from tests.files.helpers import SYSTEM, mat73, read_one, refusal, write

RANDOM = np.random.default_rng(0)
GAIN_DB = RANDOM.uniform(-120, -80, (4, 3, 5))
AP_XY, UE_XY = RANDOM.uniform(0, 500, (4, 5, 2)), RANDOM.uniform(0, 500, (4, 3, 2))
OVER_NOISE_DB = GAIN_DB - SYSTEM.noise_dbm


def npz(name="net.npz", **variables):
    np.savez(name, **variables)
    return name


def mat(name="net.mat", **variables):
    savemat(name, variables, do_compression=True)
    return name


def new_mat(**variables):
    return mat73("net.mat", **variables)


def assert_setups(setups, count, positions=True):
    assert len(setups) == count
    for index, setup in enumerate(setups):
        assert_allclose(setup.network.gain_db, GAIN_DB[index], 1e-6)
        if positions:
            assert_allclose(setup.network.ap_xy_m, AP_XY[index], 1e-6)
            assert_allclose(setup.network.ue_xy_m, UE_XY[index], 1e-6)


def test_the_textbooks_own_file():
    path = Path(__file__).parents[1] / "reference" / "textbook_setup.mat"
    network, stored = read_one(network=path).network, loadmat(path)
    assert_allclose(network.gain_db, stored["gainOverNoisedB"].T - 94, 1e-6)
    assert_allclose(np.asarray(network.ap_xy_m) @ [1, 1j], stored["APpositions"][:, 0], 1e-6)


@pytest.mark.parametrize(("pick", "count"), [(0, 1), (slice(None), 4)])
def test_the_keywords_of_make_network(pick, count):
    path = npz(gain_db=GAIN_DB[pick], ap_xy_m=AP_XY[pick], ue_xy_m=UE_XY[pick], ue=list("abc"))
    setups = read_setups(SYSTEM, network=path)
    assert_setups(setups, count)
    assert setups[-1].ue == ("a", "b", "c")


@pytest.mark.parametrize("save", [npz, mat, new_mat])
@pytest.mark.parametrize(
    "gains",
    [
        {"gainOverNoisedB": OVER_NOISE_DB.T},
        {"gainOverNoise": 10 ** (OVER_NOISE_DB.T / 10)},
        {"pathlossdB": GAIN_DB.T},
        {"pathlossdB": -GAIN_DB.transpose(1, 2, 0)},
    ],
)
@pytest.mark.parametrize(
    "places",
    [
        {"APpositions": (AP_XY @ [1, 1j]).T, "UEpositions": (UE_XY @ [1, 1j]).T},
        {"posAPs": AP_XY.transpose(1, 2, 0), "posUEs": UE_XY.transpose(1, 2, 0)},
    ],
)
def test_published_names_units_and_orientations(save, gains, places):
    assert_setups(read_setups(SYSTEM, network=save(**gains, **places)), 4)
    first = {name: array[..., 0] for name, array in (gains | places).items()}
    assert_setups(read_setups(SYSTEM, network=save(**first)), 1)


def test_a_matlab_object_such_as_a_string_is_passed_over():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    labels = b"".join(element(1, text) for text in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + labels + element(14, b""))
    data = Path(mat(gain_db=GAIN_DB[0])).read_bytes()
    path = write("net.mat", data[:128] + opaque + data[128:])
    assert_setups(read_setups(SYSTEM, network=path), 1, positions=False)


def test_version_4():
    savemat("old.mat", {"gainOverNoisedB": OVER_NOISE_DB[0].T, "K": 3.0}, format="4")
    assert_setups(read_setups(SYSTEM, network="old.mat"), 1, positions=False)


@pytest.mark.parametrize("save", [mat, new_mat])
def test_the_textbooks_orientation_is_assumed_aloud(save):
    with pytest.warns(UserWarning, match="5 APs x 3 UEs x 4 setups.*--gain-rows ue"):
        setups = read_setups(SYSTEM, network=save(gainOverNoisedB=OVER_NOISE_DB.T))
    assert_setups(setups, 4, positions=False)
    turned = save(gainOverNoisedB=OVER_NOISE_DB[0])
    assert_setups(read_setups(SYSTEM, network=turned, gain_rows="ue"), 1, positions=False)


@pytest.mark.parametrize("hint", [{"K": 3}, {"L": 5}, {"pilotIndex": [1, 2, 3]}])
def test_other_variables_settle_the_orientation(hint):
    path = mat(gainOverNoisedB=OVER_NOISE_DB[0], **hint)
    assert_setups(read_setups(SYSTEM, network=path), 1, positions=False)


def test_a_matrix_of_unknown_name_needs_flags():
    path = mat(beta=10 ** (GAIN_DB[0].T / 10))
    with pytest.warns(UserWarning, match="from beta"):
        assert "--gain-rows" in refusal(network=path)
    path = mat(beta=10 ** (GAIN_DB[0].T / 10), other=np.eye(2))
    assert "--gain-variable" in refusal(network=path)
    options = {"network": path, "gain_variable": "beta", "gain_rows": "ap"}
    assert "--gain-unit linear" in refusal(**options)
    assert_setups(read_setups(SYSTEM, **options, gain_unit="linear"), 1, positions=False)


def test_possible_gains_beside_positions_are_not_ignored_in_silence():
    path = mat(posAPs=AP_XY[0], posUEs=UE_XY[0], beta=GAIN_DB[0])
    with pytest.warns(UserWarning, match="left out beta"):
        assert read_one(network=path).network.gain_db.shape == (3, 5)
    assert_setups(read_setups(SYSTEM, network=path, gain_variable="beta"), 1)


def test_a_matrix_that_was_never_filled_in_gives_way_to_one_that_was():
    path = mat(gainOverNoisedB=np.zeros((5, 3), np.uint8), pathlossdB=GAIN_DB[0].T, K=3)
    with pytest.warns(UserWarning, match="from pathlossdB"):
        assert_setups(read_setups(SYSTEM, network=path), 1, positions=False)


def test_positions_of_one_setup_are_shared_aloud():
    path = mat(gainOverNoisedB=OVER_NOISE_DB.T, posAPs=AP_XY[3], posUEs=UE_XY[3])
    with pytest.warns(UserWarning, match="posUEs holds one setup"):
        assert_allclose(read_setups(SYSTEM, network=path)[0].network.ue_xy_m, UE_XY[3], 1e-6)


def test_a_linear_zero_is_no_link():
    gain_db = read_one(network=mat(gainOverNoise=[[1.0], [0.0]], K=1)).network.gain_db
    assert_array_equal(gain_db, [[-94, -np.inf]])


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("save", "variables", "expected"),
    [
        (mat, {"gainOverNoisedB": np.zeros((5, 3), np.uint8), "K": 3}, "never filled in"),
        (mat, {"gainOverNoisedB": changed(OVER_NOISE_DB, 2, 0).T, "K": 3}, "setup 3 is all zeros"),
        (mat, {"gainOverNoise": -np.ones((5, 3)), "K": 3}, "gainOverNoise(1, 1): -1 is negative"),
        (mat, {"gainOverNoisedB": "text"}, "plain array of numbers"),
        (mat, {"gain_db": GAIN_DB[0] * 1j}, "complex"),
        (mat, {"posAPs": AP_XY[0]}, "positions of both APs and UEs"),
        (mat, {"posAPs": np.ones((5, 5)), "posUEs": UE_XY[0]}, "columns x and y"),
        (npz, {"gain_db": changed(GAIN_DB[0], (1, 2), np.nan)}, "gain_db[1, 2] is NaN"),
        (npz, {"gain_db": changed(GAIN_DB, (2, 1), -np.inf)}, "setup 2: no AP hears UE 'ue1'"),
        (npz, {"gain_db": 10 ** (GAIN_DB / 10)}, "--gain-unit linear"),
        (npz, {"gain_db": GAIN_DB[0, 0]}, "must be a matrix"),
        (npz, {"gain_db": np.empty((0, 3))}, "empty"),
        (npz, {"gain_db": GAIN_DB[0].T, "ap_xy_m": AP_XY, "ue_xy_m": UE_XY}, "--gain-rows"),
        (npz, {"ap_xy_m": AP_XY, "ue_xy_m": UE_XY[:3]}, "do not fit"),
        (npz, {"ap_xy_m": AP_XY, "ue_xy_m": changed(UE_XY, 1, np.inf)}, "ue_xy_m[1, 0, 0]"),
        (npz, {"gain_db": GAIN_DB, "cf_jax_format": 4}, "upgrade"),
        (npz, {"gain_db": np.full((10_001, 1, 1), -80)}, "10,000 setups"),
        (npz, {}, "only nothing"),
    ],
)
def test_a_fault_is_named(save, variables, expected):
    assert expected in refusal(network=save(**variables))


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_nothing_is_unpickled():
    trap = np.array([Trap()], object)
    assert "pickled" in refusal(network=npz(gain_db=trap))
    assert "pickled" in refusal(network=npz(gain_db=GAIN_DB, ue=trap))
    assert "pickle" in refusal(network=write("net.npz", pickle.dumps(trap)))
    assert read_one(network=npz(gain_db=GAIN_DB[0], notes=trap)).ue == ("ue0", "ue1", "ue2")
    assert not Path("sprung").exists()


def test_links_to_other_files_are_not_followed():
    other = mat73("other.mat", gainOverNoisedB=OVER_NOISE_DB[0].T)
    with h5py.File(new_mat(K=3.0), "r+") as file:
        file["gainOverNoisedB"] = h5py.ExternalLink(other, "gainOverNoisedB")
    assert "only K" in refusal(network="net.mat")


@pytest.mark.parametrize("save", [npz, mat, new_mat])
def test_a_file_cut_short_is_refused(save):
    path = Path(save(gain_db=GAIN_DB[0]))
    path.write_bytes(path.read_bytes()[:-40])
    assert "damaged" in refusal(network=path)


def test_an_object_in_version_73_is_not_taken_for_numbers():
    with h5py.File(new_mat(gain_db=GAIN_DB[0]), "r+") as file:
        file["gain_db"].attrs["MATLAB_class"] = np.bytes_("table")
    assert "plain array of numbers" in refusal(network="net.mat")
