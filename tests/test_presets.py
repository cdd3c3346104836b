"""Published setups."""

import math

import jax
import pytest

import cf_jax as cf
from cf_jax.presets import PRESETS

published = cf.System.published


@pytest.mark.parametrize(
    ("name", "changes", "lengths"),
    [
        ("textbook", {}, (190, 0)),
        ("textbook", {"uplink_symbols": 0}, (0, 190)),
        ("textbook", {"downlink_symbols": 100}, (90, 100)),
        ("textbook", {"pilot_symbols": 5, "coherence_symbols": 400}, (395, 0)),
        ("ozdogan-2019", {"pilot_symbols": 20, "uplink_symbols": 0}, (0, 180)),
        ("ngo-2017", {}, (90, 90)),
        ("ngo-2017", {"pilot_symbols": 5}, (98, 97)),
        ("ngo-2017", {"downlink_symbols": 0}, (180, 0)),
        ("ngo-2017", {"uplink_symbols": 10, "downlink_symbols": 20}, (10, 20)),
    ],
)
def test_data_lengths_that_are_not_given_fill_the_block(name, changes, lengths):
    system = published(name, **changes)
    assert (system.uplink_symbols, system.downlink_symbols) == lengths


@pytest.mark.parametrize(
    ("name", "figure_db"),
    [
        ("textbook", 7),
        ("ngo-2017", 9),
        ("bjornson-2020", 5),
        ("ozdogan-2019", 7),
        ("zheng-2021", 9),
    ],
)
def test_the_noise_is_that_of_the_published_noise_figure(name, figure_db):
    system = published(name)
    thermal_dbm = -174 + 10 * math.log10(system.bandwidth_hz)
    assert system.noise_dbm == pytest.approx(thermal_dbm + figure_db, abs=0.03)


@pytest.mark.parametrize("name", PRESETS)
def test_another_operation_or_model_needs_nothing_else_retyped(name):
    for operation in "centralised", "distributed":
        assert published(name, operation=operation).operation == operation
    system = published(name, path_loss="umi")
    assert (system.height_m, system.shadowing_db, system.shadowing) == (8.5, 7.82, "correlated")
    own = published(name)
    assert published(name, operation=own.operation, path_loss=own.path_loss) == own


def test_a_change_may_be_traced():
    prelog = jax.jit(lambda n: published("ngo-2017", coherence_symbols=n).downlink_prelog)
    assert prelog(100) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("ngo", {}, "one of textbook, ngo-2017, .*; got 'ngo'"),
        ("ngo-2017", {"pilot_symbols": 200}, r"pilot_symbols \(200\) leaves no data"),
        ("ngo-2017", {"pilot_symbols": "20"}, "pilot_symbols must be a number"),
        ("ngo-2017", {"uplink_symbols": 190}, "is 210, more than coherence_symbols"),
        ("ngo-2017", {"operation": "centralised", "lsfd": "none"}, "only with distributed"),
    ],
)
def test_bad_input_is_named(name, changes, cause):
    with pytest.raises(cf.InputError, match=cause):
        published(name, **changes)
