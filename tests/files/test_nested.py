"""Networks inside MATLAB's structs and cell arrays."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cf_jax.files import read_setups
from cf_jax.files.formats import matlab, nested
from tests.files.helpers import SYSTEM, cell, read_one, refusal
from tests.files.test_workspaces import (
    AP_XY,
    GAIN_DB,
    OVER_NOISE_DB,
    UE_XY,
    assert_setups,
    mat,
    new_mat,
)

SETUPS = [
    {"gainOverNoisedB": gains.T, "APpositions": ap[:, None] @ [1, 1j], "posUEs": ue, "K": 3.0}
    for gains, ap, ue in zip(OVER_NOISE_DB, AP_XY, UE_XY, strict=True)
]
FIRST = SETUPS[0]
PLACES = {"posAPs": AP_XY[0], "posUEs": UE_XY[0]}


@pytest.fixture(params=[mat, new_mat])
def save(request):
    return request.param


def struct_array(structs):
    return np.array([tuple(s.values()) for s in structs], [(name, object) for name in structs[0]])


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"results": FIRST | {"note": "text", "empty": np.empty((0, 0))}}, 1),
        ({"run": {"radio": {"N": 4.0}, "results": FIRST}}, 1),
        ({"setups": cell([FIRST])}, 1),
        ({"setups": cell(SETUPS)}, 4),
        ({"setups": struct_array(SETUPS)}, 4),
        ({name: cell([setup[name] for setup in SETUPS]) for name in FIRST}, 4),
        ({"all": {"gain_db": cell(GAIN_DB), "ap_xy_m": cell(AP_XY), "ue_xy_m": cell(UE_XY)}}, 4),
    ],
)
def test_structs_and_cells_read_like_plain_variables(save, variables, count):
    assert_setups(read_setups(SYSTEM, network=save(**variables)), count)


def test_a_field_settles_the_orientation(save):
    setups = struct_array([{"gainOverNoisedB": gains, "K": 3.0} for gains in OVER_NOISE_DB])
    assert_setups(read_setups(SYSTEM, network=save(setups=setups)), 4, positions=False)


def test_names_are_read_from_cells(save):
    names = ("Zoë", "bo", "北京")
    assert read_one(network=save(**FIRST, UEnames=cell(names))).ue == names
    assert read_one(network=save(results=FIRST | {"UEnames": cell(names)})).ue == names


def test_gains_in_a_struct_are_not_missed_beside_positions(save):
    path = save(**PLACES, results={"gain_db": GAIN_DB[0]})
    with pytest.warns(UserWarning, match="results.gain_db, posAPs, posUEs as one network"):
        assert_setups(read_setups(SYSTEM, network=path), 1)


def test_a_setting_that_sounds_like_gains_is_passed_over(save):
    assert read_one(network=save(**PLACES, antenna={"gain_dB": 5.0})).positions_only


def test_two_networks_need_the_flag_and_are_never_mixed(save):
    path = save(a=SETUPS[1], b=FIRST, c={"gain_db": GAIN_DB[0]})
    assert "--gain-variable" in refusal(network=path)
    assert_setups(read_setups(SYSTEM, network=path, gain_variable="b.gainOverNoisedB"), 1)
    assert read_one(network=path, gain_variable="c.gain_db").network.ap_xy_m is None
    with pytest.warns(UserWarning, match="left out old.gainOverNoisedB"):
        network = read_one(network=save(gain_db=GAIN_DB[0], old=SETUPS[1])).network
    assert network.ap_xy_m is None
    assert_allclose(network.gain_db, GAIN_DB[0], 1e-6)


def test_cells_of_vectors_are_setups_aloud(save):
    with pytest.warns(UserWarning, match="each cell of gain_db as a setup"):
        assert len(read_setups(SYSTEM, network=save(gain_db=cell(GAIN_DB[0])))) == 3


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"gain_db": cell([GAIN_DB[0], GAIN_DB[1, :2]])}, "changes size in setup 2"),
        ({"gain_db": cell([GAIN_DB[0], np.empty((0, 0))])}, "is empty in setup 2"),
        ({"gain_db": cell([GAIN_DB[0], "failed"])}, "in setup 2 must be a plain array"),
        ({"gain_db": cell([GAIN_DB[0], np.nan * GAIN_DB[0]])}, "gain_db(1, 1) of setup 2 is NaN"),
        ({"gain_db": cell([cell(GAIN_DB)] * 2)}, "cells within cells"),
        ({"setups": cell(SETUPS).reshape(2, 2)}, "setups must be one row or column"),
        ({"a": PLACES, "b": PLACES}, "both a.posAPs and b.posAPs"),
        ({"a": {"beta": np.eye(2), "rho": np.eye(2)}}, "a.beta (2 x 2)"),
    ],
)
def test_a_fault_is_named(save, variables, expected):
    assert expected in refusal(network=save(**variables))


def test_what_is_too_large_to_search_is_said(save, monkeypatch):
    monkeypatch.setattr(nested, "MAX_NESTED", 3)
    with pytest.warns(UserWarning, match="3 fields and cells; did not look inside log"):
        assert len(read_one(network=save(gain_db=GAIN_DB[0], log=cell(GAIN_DB))).ue) == 3
    assert "3 fields and cells" in refusal(network=save(gain_db=cell(GAIN_DB)))


def test_structs_share_a_limit_and_stay_shut_if_not_needed(monkeypatch):
    monkeypatch.setattr(matlab, "MAX_VARIABLE_BYTES", 10_000)
    large = {name: {"R": np.zeros(1000)} for name in "ab"}
    assert_setups(read_setups(SYSTEM, network=mat(**FIRST, **large)), 1)
    with pytest.warns(UserWarning, match="did not look inside b"):
        read_one(network=mat(gain_db=GAIN_DB[0], **large))


def test_a_struct_that_holds_itself_is_passed_over():
    with h5py.File(new_mat(gain_db=GAIN_DB[0], loop={}), "r+") as file:
        file["loop/again"] = file["loop"]
    with pytest.warns(UserWarning, match="did not look inside loop"):
        assert_setups(read_setups(SYSTEM, network="net.mat"), 1, positions=False)
