import csv
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.channel import shadowing
from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import shadowed_network
from tests.support import KEY, REFERENCE, SMALL

ROWS = list(csv.DictReader((REFERENCE / "path_loss.csv").read_text().splitlines()))
ORIGIN = [[0.0, 0.0]]


def gains_at(ground_m, system, **heights):
    ue_xy_m = np.outer(ground_m, [0.6, 0.8])
    return np.asarray(cf.make_network(system, ORIGIN, ue_xy_m, **heights).gain_db)[:, 0]


def chance(law, x):
    if law == "inh":
        beyond = np.where(x <= 49, np.exp(-(x - 5) / 70.8), 0.54 * np.exp(-(x - 49) / 211.7))
        return np.where(x <= 5, 1, beyond)
    return np.where(x <= 18, 1, 18 / x + (1 - 18 / x) * np.exp(-x / {"umi": 36, "uma": 63}[law]))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:6]))
def test_path_loss_equals_the_outside_value(row):
    state = {"": "random", "1": "line_of_sight", "0": "blocked"}[row["line_of_sight"]]
    ap_m, ue_m, ground_m = (float(row[x]) for x in ("ap_height_m", "ue_height_m", "distance_2d_m"))
    system = cf.System(
        path_loss=row["model"], carrier_ghz=float(row["carrier_ghz"]), link_state=state
    )
    by_network = gains_at([ground_m], system, ap_height_m=ap_m, ue_height_m=ue_m)
    system = dataclasses.replace(system, height_m=ap_m - ue_m, ue_height_m=ue_m)
    both = [by_network, gains_at([ground_m], system)]
    np.testing.assert_allclose(both, -float(row["loss_db"]), atol=0.01)


@pytest.mark.parametrize("name", cf.path_loss.__all__)
def test_a_built_in_law_serves_as_a_users_own(name):
    law, ground_m = getattr(cf.path_loss, name), np.array([12.0, 40, 140])
    named = cf.System(path_loss=law)
    assert named == cf.System(path_loss=name)
    wrapped = cf.System(path_loss=lambda d: law(d) - 3, height_m=float(named.height_m))
    np.testing.assert_allclose(gains_at(ground_m, wrapped), gains_at(ground_m, named) - 3, 1e-6)


@pytest.mark.parametrize("law", ["umi", "uma", "inh"])
def test_positions_alone_give_the_mean_over_the_states(law):
    x = np.array([11.0, 30, 60, 140])
    mean, clear, blocked = (
        gains_at(x, cf.System(path_loss=law, link_state=state))
        for state in ("random", "line_of_sight", "blocked")
    )
    np.testing.assert_allclose(mean, blocked + chance(law, x) * (clear - blocked), atol=1e-3)


@pytest.mark.parametrize(
    ("law", "spreads_db", "reaches_m", "factor_db"),
    [
        ("umi", (4, 7.82), (10, 13), (9, 5)),
        ("uma", (4, 6), (37, 50), (9, 3.5)),
        ("inh", (3, 8.03), (10, 6), (7, 4)),
    ],
)
def test_states_and_their_shadowing_have_the_stated_statistics(
    law, spreads_db, reaches_m, factor_db
):
    x = np.array([60.0, 68, 30, 4])
    places = np.zeros((40000, 2), np.float32), np.outer(x, [1, 0]).astype(np.float32)
    system, draw = cf.System(path_loss=law), jax.jit(shadowed_network)
    network = draw(KEY, system, *places)
    factor = np.asarray(network.rician_factor)
    np.testing.assert_allclose((factor > 0).mean(1), chance(law, x), atol=0.01)
    drawn_db = 10 * np.log10(factor[factor > 0])
    np.testing.assert_allclose([drawn_db.mean(), drawn_db.std()], factor_db, atol=0.06)
    unshadowed = draw(KEY, dataclasses.replace(system, shadowing_db=0), *places).gain_db
    states = {"line_of_sight": factor > 0, "blocked": factor == 0}
    for (state, mask), spread, reach in zip(states.items(), spreads_db, reaches_m, strict=True):
        mean_db = path_gain_db(dataclasses.replace(system, link_state=state), *places)
        np.testing.assert_allclose(np.asarray(unshadowed)[mask], mean_db[mask], atol=1e-3)
        pair = (np.asarray(network.gain_db) - mean_db)[:2, mask[0] & mask[1]]
        np.testing.assert_allclose(pair.std(1), spread, rtol=0.04)
        np.testing.assert_allclose(np.corrcoef(pair)[0, 1], np.exp(-8 / reach), atol=0.03)


@pytest.mark.parametrize("state", ["line_of_sight", "blocked"])
def test_a_fixed_state_holds_for_every_link(state):
    system = cf.System(path_loss="umi", link_state=state, shadowing_db=0)
    network = cf.random_network(KEY, system, 6, 4)
    expected = path_gain_db(system, np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m))
    np.testing.assert_allclose(network.gain_db, expected, atol=1e-3)
    np.testing.assert_array_equal(network.rician_factor > 0, state == "line_of_sight")


@pytest.mark.parametrize(
    ("law", "with_shadowing", "reach_m"), [("umi", 0.5, 15), ("uma", 0, 12), ("inh", 0.5, 4)]
)
def test_the_k_factor_has_the_standards_correlations(law, with_shadowing, reach_m):
    places = np.zeros((40000, 2), np.float32), np.outer([30, 38, 60, 90], [1, 0]).astype(np.float32)
    system = cf.System(path_loss=law, link_state="line_of_sight")
    network = jax.jit(shadowed_network)(KEY, system, *places)
    found = np.corrcoef(np.log(network.rician_factor[:2]), network.gain_db[:2])
    np.testing.assert_allclose(found[0, 2], with_shadowing, atol=0.02)
    # The part that it shares with shadowing has shadowing's distance.
    own = (found[0, 1] - with_shadowing**2 * found[2, 3]) / (1 - with_shadowing**2)
    np.testing.assert_allclose(own, np.exp(-8 / reach_m), atol=0.02)


def test_shadowing_may_be_independent_on_each_link():
    system = cf.System(path_loss="three_slope", shadowing="independent")
    places = np.zeros((40000, 2), np.float32), np.outer([300, 301, 90, 49], [1, 0]).astype("f")
    found = jax.jit(shadowed_network)(KEY, system, *places).gain_db - path_gain_db(system, *places)
    np.testing.assert_allclose(np.cov(found), np.diag([64, 64, 64, 0]), atol=1.5)


def test_three_slope_shadows_by_two_terms_past_50_m():
    system = cf.System(path_loss="three_slope")
    places = np.array([[0.0, 0], [200, 0]]), np.array([[0.0, 300], [100, 300], [0, 49]])
    draw = jax.jit(jax.vmap(lambda key: shadowed_network(key, system, *places).gain_db))
    found = np.asarray(draw(jax.random.split(KEY, 20000))) - path_gain_db(system, *places)
    np.testing.assert_allclose(found.std(0), [[8, 8], [8, 8], [0, 8]], atol=0.15)
    # Half is the AP's term, and half the UE's; each halves its correlation every 100 m.
    expected = [1, (0.25 + 1) / 2, (1 + 0.5) / 2, (0.25 + 0.5) / 2]
    np.testing.assert_allclose(np.corrcoef(found[:, :2].reshape(-1, 4).T)[0], expected, atol=0.02)


def test_an_accelerator_factors_the_same_correlation_with_no_loop():
    x = np.array([0.0, 5, 20, 21, 60, 60])
    valid = 2 ** (-abs(x[:, None] - x) / 9)
    invalid = valid.copy()
    invalid[0, 2] = invalid[2, 0] = 0.99
    at_once = jax.jit(shadowing._root_at_once)
    np.testing.assert_allclose(at_once(valid), shadowing._root_by_columns(valid), atol=3e-3)
    for matrix in (valid, invalid):
        value, slope = jax.jit(jax.value_and_grad(lambda c: at_once(c).sum()))(matrix)
        assert np.isfinite(value) and np.isfinite(slope).all()
    traced = jax.jit(lambda key: cf.random_network(key, SMALL, 6, 4)).trace(KEY)
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "potrf" not in traced.lower(lowering_platforms=("cpu",)).as_text()


def test_a_law_in_numpy_works_outside_jit_and_is_told_why_not_inside():
    def in_numpy(distance_m):
        distance_m[distance_m < 1] = 1
        return -30.5 - 36.7 * np.log10(distance_m)

    own = dataclasses.replace(SMALL, path_loss=in_numpy)
    found, expected = (cf.random_network(KEY, system, 6, 4).gain_db for system in (own, SMALL))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(cf.InputError, match=r"in_numpy failed under jit.*jax\.numpy"):
        jax.eval_shape(lambda key: cf.random_network(key, own, 6, 4), KEY)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (lambda d: -90.0, r"one real gain for each distance, shape \(6, 4\)"),
        (lambda d: -d + 0j, "one real gain"),
        (lambda d: None, "one real gain"),
        (lambda d: jnp.log10(-d), "NaN"),
        (lambda d: 30 + 37 * jnp.log10(d), "not loss"),
        (lambda d: d**-3.7, "not a linear gain"),
        (lambda d: -37 * math.log10(d), "whole arrays with jax.numpy"),
        (lambda d: -60 if d < 10 else -90, "whole arrays with jax.numpy"),
    ],
)
def test_a_faulty_law_is_named(body, cause):
    def my_law(distance_m):
        return body(distance_m)

    system = dataclasses.replace(SMALL, path_loss=my_law)
    for call in (
        lambda: cf.make_network(system, np.zeros((4, 2)), np.full((6, 2), 50)),
        lambda: cf.random_network(KEY, system, 6, 4),
        lambda: jax.eval_shape(lambda key: cf.random_network(key, system, 6, 4), KEY),
    ):
        with pytest.raises(cf.InputError, match=f"path_loss my_law .*{cause}"):
            call()


def test_a_ue_against_an_ap_is_a_fault_of_position_and_height():
    for system, heights in ((cf.System(height_m=0.01), {}), (SMALL, {"ap_height_m": 0})):
        with pytest.raises(cf.InputError, match=r"UE 1 and AP 0 .*positions.*height") as error:
            gains_at([30, 0], system, **heights)
        assert "gain_db" not in str(error.value)


@pytest.mark.parametrize(
    ("changes", "ground_m", "cause"),
    [
        ({"path_loss": "umi"}, 5, "ground distance of 10 to 5000 m, which 50% of the links"),
        ({"path_loss": "uma"}, 6000, "ground distance of 10 to 5000 m"),
        ({"path_loss": "inh"}, 160, "distance of 1 to 150 m"),
        ({"path_loss": "inh", "carrier_ghz": 140}, 20, "carrier_ghz from 0.5 to 100, not 140"),
        ({"path_loss": "umi", "ue_height_m": 1}, 20, "ue_height_m from 1.5 to 22.5, not 1"),
        ({"path_loss": "uma", "ue_height_m": 15}, 20, "ue_height_m from 1.5 to 13, not 15"),
        ({"path_loss": "umi", "height_m": 99.5}, 20, "APs at a height of 10 m, not 101"),
        ({"path_loss": "three_slope", "carrier_ghz": 28}, 20, "carrier_ghz from 1.5 to 2, not 28"),
    ],
)
def test_a_network_outside_the_stated_range_warns(changes, ground_m, cause):
    system = cf.System(**changes)
    with pytest.warns(cf.RangeWarning, match=cause) as caught:
        gains_at([20, ground_m], system)
    assert [warning.filename for warning in caught] == [__file__]
    cf.make_network(system, ORIGIN, [[ground_m, 0]], [[-90]])  # Measured gains need no law.


def test_a_random_network_warns_only_if_many_links_are_out_of_range():
    def draw(**changes):
        jax.eval_shape(lambda key: cf.random_network(key, cf.System(**changes), 6, 4), KEY)

    draw(path_loss="umi")
    draw(path_loss="inh", area_m=120)
    draw(path_loss="inh", area_m=220, wrap_around=True)
    for law, area_m in (("inh", 220), ("umi", 20000), ("umi", 30)):
        with pytest.warns(cf.RangeWarning, match=f"area_m={area_m}"):
            draw(path_loss=law, area_m=area_m)
    draw(path_loss="three_slope", wrap_around=True)
    with pytest.warns(cf.RangeWarning, match="needs an area_m of 464"):
        draw(path_loss="three_slope", wrap_around=True, area_m=250)
    with pytest.warns(cf.RangeWarning, match="carrier_ghz"):
        draw(path_loss="umi", carrier_ghz=0.1)
