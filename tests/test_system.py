"""Equal systems behave alike, however they were made."""

import copy
import json
import pickle
from dataclasses import replace

import jax
import pytest

import cf_jax as cf
from cf_jax.parts import system_from_record, system_record
from tests.support import output_of, start

COPIES = {
    "stored": lambda system: system_from_record(json.loads(json.dumps(system_record(system)))),
    "mapped": lambda system: jax.tree.map(lambda x: x, system),
    "pickled": lambda system: pickle.loads(pickle.dumps(system)),
    "copied": copy.deepcopy,
}


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize(
    "system", [cf.System(), cf.System(path_loss="inh", shadowing_db=2), cf.System(doppler=1e-3)]
)
def test_a_copy_is_equal_and_changes_alike(system, how):
    twin = COPIES[how](system)
    assert (twin, hash(twin)) == (system, hash(system))
    assert jax.tree.structure(twin) == jax.tree.structure(system)
    for changes in {"path_loss": "umi"}, {"pilot_symbols": 40}, {"coherence_symbols": 100}:
        assert replace(twin, **changes) == replace(system, **changes)
    assert replace(twin, path_loss="umi").carrier_ghz == 3.5


def test_a_number_given_with_a_new_model_is_kept():
    changed = replace(cf.System(), path_loss="umi", carrier_ghz=2.0)
    assert (changed.carrier_ghz, changed.shadowing_db) == (2.0, 7.82)
    assert replace(cf.System(shadowing_db=5), path_loss="umi").shadowing_db == 5


def test_data_lengths_make_room_for_pilots_unless_they_are_given():
    for system in cf.System(pilot_symbols=20), replace(cf.System(), pilot_symbols=20):
        assert (system.uplink_symbols, system.downlink_symbols) == (85, 95)
    assert cf.System(pilot_symbols=20, uplink_symbols=90).downlink_symbols == 90
    assert cf.System(pilot_symbols=5).uplink_symbols == 90
    with pytest.raises(cf.InputError, match="is 210, more than coherence_symbols"):
        cf.System(pilot_symbols=20, uplink_symbols=90, downlink_symbols=100)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"combiner": "team_mmse"}, "team_mmse needs the other operation"),
        ({"transmission": "non_coherent"}, "only with distributed operation"),
        ({"uplink_bound": "instantaneous", "estimator": "ls"}, "instantaneous bound holds only"),
        ({"uplink_bound": "instantaneous", "adc_bits": 3}, "instantaneous bound holds only"),
        ({"ue_quality": 1.1}, "ue_quality must be from"),
    ],
)
def test_fields_that_cannot_go_together_are_refused(fields, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.System(**fields)


def test_a_system_made_before_jax_is_imported_is_a_pytree():
    program = (
        "import cf_jax as cf; system = cf.System(noise_dbm=-90); import jax; "
        "print(jax.jit(lambda system: system.noise_dbm)(system))"
    )
    assert output_of(start("-c", program)).strip() == "-90.0"
