import dataclasses
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cf_jax as cf
from tests.support import KEY

# As in the tests of the commands, so that they share compiled programs.
TINY, K, L, DRAWS = cf.System(antennas=1, combiner="mr"), 2, 3, 32


def best_ap(key, network):
    count = len(network.gain_db)
    serves = network.gain_db == network.gain_db.max(1, keepdims=True)
    return cf.Allocation(serves, jnp.arange(count), jnp.full(count, 100.0), jnp.full(count, 600.0))


def compare(policies, system=TINY, num_ues=K, **options):
    sizes = {"num_aps": L, "networks": 5, "draws": DRAWS, "score_draws": DRAWS}
    return cf.compare(KEY, system, policies, num_ues, **sizes | options)


def changed(**fields):
    return lambda key, network: dataclasses.replace(best_ap(key, network), **fields)


@pytest.fixture(scope="module")
def found():
    return compare({"mine": best_ap}, power=["equal", "own", "solver"], keep=True)


def test_a_row_is_the_mean_of_what_evaluate_gives_on_unseen_draws(found):
    labels = [row["policy"] for row in found.rows]
    assert labels == ["mine", "mine + solver", "mine + equal", "all-aps"]
    place, decide, score = jax.random.split(jax.random.fold_in(KEY, 4), 3)
    network = cf.random_network(place, TINY, K, L)
    result = cf.evaluate(score, TINY, network, best_ap(decide, network), DRAWS)
    assert_allclose(found.networks[0].gain_db[4], network.gain_db, rtol=1e-5)
    assert_allclose(found.se("downlink")["mine"][4], result.downlink_se, rtol=1e-3)
    mine, solved, _, reference = found.rows
    assert mine["worst_uplink_se"] == pytest.approx(found.se()["mine"].min(1).mean())
    assert mine["relative_uplink"] == pytest.approx(
        mine["worst_uplink_se"] / reference["worst_uplink_se"]
    )
    assert (mine["networks"], mine["links"], mine["unserved_ues"]) == (5, K, 0)
    gaps = [row["mean_uplink_se"] - row["worst_uplink_se"] for row in (solved, mine)]
    assert gaps[0] < gaps[1] / 2
    assert_array_equal(found.allocations[1].serves, found.allocations[0].serves)


def test_beside_solver_is_evaluate_and_assign_power(found):
    network, own = (jax.tree.map(lambda x: x[4], y[0]) for y in (found.networks, found.allocations))
    _, decide, score = jax.random.split(jax.random.fold_in(KEY, 4), 3)
    results = cf.beside_solver(decide, score, TINY, network, own, DRAWS, DRAWS)
    for result, expected in zip(results, found.results, strict=False):
        for name, value in vars(result).items():
            if value is not None or result is results[0]:
                assert_allclose(value, getattr(expected, name)[4], rtol=2e-3, err_msg=name)


def test_rows_go_into_pandas_and_json(found, monkeypatch):
    assert found.to_pandas().equals(pd.DataFrame(json.loads(json.dumps(found.rows))))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        found.to_pandas()


def test_a_stack_and_a_list_of_own_networks_score_as_drawn_ones(found):
    stack = found.networks[0]
    listed = [jax.tree.map(lambda x, i=i: x[i], stack) for i in range(5)]
    for networks in stack, listed, map(cf.files.Setup.unnamed, listed):
        rows = compare({"mine": best_ap}, num_ues=None, networks=networks).rows
        assert rows == [found.rows[0], found.rows[-1]]


def test_own_networks_of_several_sizes_get_a_row_each(found):
    one = cf.make_network(TINY, gain_db=[[-90.0, -95, -99]])
    networks = [one, *(jax.tree.map(lambda x, i=i: x[i], found.networks[0]) for i in range(4))]
    mixed = compare([best_ap], num_ues=None, networks=networks, reference=None)
    assert [(x["policy"], x["num_ues"], x["networks"]) for x in mixed.rows] == [
        ("best_ap", 1, 1),
        ("best_ap", K, 4),
    ]
    assert mixed.rows[0]["mean_uplink_se_ci"] is None
    assert "relative_uplink" not in mixed.rows[0]
    assert mixed.se(num_ues=K)["best_ap"].shape == (4, K)
    with pytest.raises(cf.InputError, match=r"num_ues must be one of \[1, 2\]"):
        mixed.se()


def test_a_policy_in_plain_numpy_works_too(found):
    def in_numpy(key, network):
        gain_db = np.asarray(network.gain_db)
        return cf.Allocation(gain_db == gain_db.max(1)[:, None], [0, 1], [100, 100], [600, 600])

    assert compare({"mine": in_numpy}).rows[0] == found.rows[0]


def test_a_changed_global_is_not_missed():
    def mine(key, network):
        return changed(uplink_mw=power_mw)(key, network)

    se = []
    for power_mw in np.full(K, 1.0), np.full(K, 100.0):  # noqa: B007
        se.append(compare([mine], reference=None).rows[0]["mean_uplink_se"])
    assert se[1] > 2 * se[0]


def test_a_sweep_compiles_nothing_anew(found):
    compiled = []

    def count(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            compiled.append(about)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        louder = dataclasses.replace(TINY, noise_dbm=-84, ap_max_mw=150, shadowing_db=5)
        rows = compare({"mine": best_ap}, louder, power=["own", "solver", "equal"]).rows
        assert compiled == []
        jax.jit(lambda: jnp.zeros(7))()
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert rows[-1]["worst_uplink_se"] < found.rows[-1]["worst_uplink_se"]


def test_a_link_without_data_has_no_nan():
    rows = compare({"mine": best_ap}, dataclasses.replace(TINY, uplink_symbols=0)).rows
    json.dumps(rows, allow_nan=False)
    assert (rows[0]["relative_uplink"], rows[1]["relative_downlink"]) == (0, 1)


def test_the_score_is_the_objectives():
    weights = np.array([1.0, 3.0])
    policies = {"mine": best_ap, "uneven": changed(uplink_mw=np.array([100.0, 1.0]))}
    found = compare(policies, objective="sum_se", weights=weights, reference="mine")
    mine, uneven = ((se @ weights).mean() for se in found.se().values())
    assert found.rows[1]["uplink_score"] == pytest.approx(uneven, rel=1e-5)
    assert found.rows[1]["relative_uplink"] == pytest.approx(uneven / mine, rel=1e-5)


def test_a_renamed_reference_is_scored_once(found):
    assert compare({"best": "all-aps"}).rows == [found.rows[-1] | {"policy": "best"}]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (changed(pilot=np.zeros(K + 1, int)), "pilot must have shape"),
        (changed(pilot=np.array([0, 10])), "pilot must hold whole numbers, from 0 to 9"),
        (changed(uplink_mw=np.array([1, 101.0])), "uplink_mw must hold .* got 101"),
        (changed(downlink_mw=np.array([1, np.nan])), "downlink_mw must hold .* got nan"),
        (changed(serves=None), "serves is None"),
        (lambda key, network: (1, 2), "expected an Allocation; got tuple"),
    ],
)
def test_a_faulty_policy_is_named(policy, cause):
    with pytest.raises(cf.InputError, match=f"the policy 'mine': {cause}"):
        compare({"mine": policy})


def test_a_faulty_policy_is_found_before_the_others_have_run():
    calls = []

    def counted(key, network):
        calls.append(np.asarray(network.gain_db))
        return best_ap(key, network)

    with pytest.raises(cf.InputError, match="the policy 'last'"):
        compare({"first": counted, "last": changed(serves=None)}, networks=40, reference=None)
    assert len(calls) == 4


def test_a_part_that_returns_nan_is_named():
    def broken(first, *_):
        return first * jnp.nan

    for part in "combiner", "path_loss":
        with pytest.raises(cf.InputError, match=f"the {part} broken returned NaN"):
            compare([best_ap], dataclasses.replace(TINY, **{part: broken}), reference=None)


@pytest.mark.parametrize(
    ("policies", "options", "cause"),
    [
        ([], {}, "policies is empty"),
        ({"x": 3}, {}, "'x' must be a name, a folder or a function"),
        ([changed(), changed()], {}, "two policies are called '<lambda>'"),
        ({"a": "dcc", "a + equal": "dcc"}, {"power": ["own", "equal"]}, "two rows"),
        (["nonsense"], {}, "neither a policy"),
        (["joint"], {"num_ues": [K, 31]}, "can serve at most 30 UEs"),
        (["dcc"], {"num_ues": None}, "give num_ues"),
        (["dcc"], {"num_ues": 2.5}, "whole number"),
        (["dcc"], {"networks": []}, "the number of networks"),
        (["dcc"], {"networks": [cf.Network(None, None, -np.ones((1, L)))]}, "leave it out"),
        (["dcc"], {"power": "most"}, "power must be"),
        (["dcc"], {"power": {"edge": "equal"}}, "'edge'"),
        (["dcc"], {"objective": "most"}, "objective must be"),
        (["dcc"], {"weights": [1]}, "weights"),
        (["dcc"], {"weights": [1, -1]}, "weights"),
        (["dcc"], {"reference": "best"}, "reference must be"),
    ],
)
def test_bad_arguments_are_refused(policies, options, cause):
    with pytest.raises(cf.InputError, match=cause):
        compare(policies, **options)


def test_intervals_follow_students_t():
    values = np.array([1.0, 2.0, 3.0])
    ours = {"uplink_score": values, "downlink_score": values}
    row = cf.Comparison.summary(ours, {"uplink_score": 0 * values, "downlink_score": 2 * values})
    assert row["uplink_score_ci"] == pytest.approx(4.3027 / 3**0.5, rel=1e-4)
    assert (row["relative_downlink"], row["relative_downlink_ci"]) == (0.5, 0)
    assert row["relative_uplink"] is None


def test_other_systems_and_layouts_are_scored_on_the_same_ues(found):
    louder = dataclasses.replace(TINY, noise_dbm=-84)
    centre = [[250.0, 250.0]]
    policies = {
        "mine": best_ap,
        "louder": cf.Scheme(best_ap, louder),
        "on a grid": dataclasses.replace(cf.cellular(TINY, L), policy=best_ap),
        "placed": dataclasses.replace(cf.cellular(TINY, L, centre), policy=best_ap),
    }
    mixed = compare(policies, keep=True)
    assert mixed.rows[0] == found.rows[0]
    alone = compare([best_ap], louder, reference=None).rows[0]
    assert mixed.rows[1]["mean_uplink_se"] == alone["mean_uplink_se"]
    assert [row["num_aps"] for row in mixed.rows] == [L, L, 1, 1, L]
    for networks, result in zip(mixed.networks[2:4], mixed.results[2:4], strict=True):
        assert_array_equal(networks.ue_xy_m, mixed.networks[0].ue_xy_m)
        assert_array_equal(networks.ap_xy_m[0], centre)
        assert_allclose(result.ap_power_mw, L * TINY.ap_max_mw, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: compare([cf.Scheme("dcc")]), "needs a label"),
        (lambda: compare({"x": cf.Scheme("dcc", cf.System(area_m=9))}), "'x': .* same area_m"),
        (lambda: compare({"x": cf.Scheme("dcc", aps=0)}), "number of APs"),
        (lambda: cf.cellular(TINY, L, sites=2), "3 antennas do not divide among 2"),
    ],
)
def test_a_bad_scheme_is_refused(call, cause):
    with pytest.raises(cf.InputError, match=cause):
        call()
