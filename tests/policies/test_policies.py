import dataclasses
import json
import shutil
import warnings
from functools import partial

import chex
import jax
import numpy as np
import pytest
from flax import nnx

import cf_jax as cf
from cf_jax.cli.padding import resized
from cf_jax.models.config import FORMAT, model_folder
from cf_jax.models.cosformer import CosFormer
from cf_jax.names import SHIPPED
from tests.support import KEY, SMALL, SYSTEM, reordered


@pytest.fixture(scope="module")
def network():
    return cf.random_network(KEY, SYSTEM, 20)


@pytest.mark.parametrize(("head", "count"), [("per-ap", 104_353), ("per-ue", 103_378)])
def test_parameter_count(head, count):
    model = nnx.eval_shape(lambda: CosFormer(16, downlink_head=head, rngs=nnx.Rngs(0)))
    assert sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model))) == count


@pytest.mark.parametrize("name", SHIPPED)
def test_reordering_reorders_the_output(name, network):
    rng, policy = np.random.default_rng(0), cf.load_policy(name, SYSTEM)
    ues, aps = rng.permutation(20), np.arange(16) if name == "cosformer" else rng.permutation(16)
    plain = policy(KEY, network)
    noise = jax.tree.map(lambda x: x[aps], plain.downlink_design_noise)
    expected = jax.tree.map(
        lambda x: x[ues], dataclasses.replace(plain, downlink_design_noise=None)
    )
    expected = dataclasses.replace(
        expected, serves=expected.serves[:, aps], downlink_design_noise=noise
    )
    chex.assert_trees_all_close(policy(KEY, reordered(network, ues, aps)), expected, rtol=2e-3)


@pytest.mark.parametrize("name", ["cosformer", "edge-positions"])
def test_position_models_read_no_gains(name, network):
    policy = cf.load_policy(name, SYSTEM)
    other = dataclasses.replace(network, gain_db=network.gain_db[::-1])
    chex.assert_trees_all_equal(policy(KEY, network), policy(jax.random.key(1), other))
    with pytest.raises(cf.InputError, match="needs AP and UE positions"):
        policy(KEY, cf.make_network(SYSTEM, gain_db=network.gain_db))


def test_absent_ues_change_no_other_ues_allocation(network):
    policy, count = cf.load_policy("edge-positions", SYSTEM), len(network.gain_db)
    fewer = resized(network, count - 3)
    padded = jax.device_put(policy.without_absent(resized(fewer, count)))
    found = resized(policy.run(KEY, None, padded)[1].allocation, count - 3)
    chex.assert_trees_all_close(found, policy(KEY, fewer), rtol=1e-3)


def test_relative_scores_at_20_ues():
    """The targets, less 0.04 for having 16 networks here and not 200."""
    floors = {"cosformer": 0.77, "edge-positions": 0.76, "edge": 1.02, "joint": 1.03}
    policies = {name: cf.load_policy(name, SYSTEM) for name in ("all-aps", *floors)}
    # So many draws repay optimised code.
    optimised = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
    policies = {x: optimised(f) if x in ("all-aps", "joint") else f for x, f in policies.items()}
    evaluate = optimised(partial(cf.evaluate, draws=300))

    def score(name, key, network):
        decide, score = jax.random.split(key)
        chosen = policies[name](decide, network)
        if chosen.design_mw is None:
            chosen = dataclasses.replace(chosen, design_mw=np.full(20, 100, np.float32))
        result = evaluate(score, SYSTEM, network, chosen)
        return np.array([np.min(result.uplink_se), np.min(result.downlink_se)])

    keys = [jax.random.split(jax.random.key(seed)) for seed in range(16)]
    usual = [(key, cf.random_network(place, SYSTEM, 20)) for place, key in keys]
    worst = {name: sum(score(name, *each) for each in usual) for name in policies}
    for name, floor in floors.items():
        assert (worst[name] / worst["all-aps"]).min() > floor, name
    # Twelve UEs at one point.
    crowds = [(key, reordered(x, np.maximum(np.arange(20), 11))) for key, x in usual[:4]]
    edge, joint = (sum(score(name, *each) for each in crowds) for name in ("edge", "joint"))
    assert (edge > 0.92 * joint).all()


def test_power_rules_keep_clusters_and_meet_the_tightest_limit():
    network = cf.random_network(KEY, SMALL, 6, 4)
    solver, equal, fractional = allocations = [
        cf.load_policy("textbook-dcc", SMALL, power, draws=64)(KEY, network)
        for power in ("solver", "equal", "fractional")
    ]
    # The same key and draws, so that the statistics are the policy's own.
    results = [cf.evaluate(KEY, SMALL, network, one, 64) for one in allocations]
    for allocation, result in zip(allocations, results, strict=True):
        np.testing.assert_array_equal(allocation.serves, solver.serves)
        np.testing.assert_allclose(result.downlink_mw, allocation.downlink_mw, rtol=1e-5)
        np.testing.assert_allclose(result.ap_power_mw.max(), 200, rtol=1e-5)
        np.testing.assert_allclose(allocation.uplink_mw.max(), 100, rtol=1e-5)
    np.testing.assert_allclose(results[0].uplink_se, results[0].uplink_se[0], rtol=1e-4)
    np.testing.assert_allclose(results[0].downlink_se, results[0].downlink_se[0], rtol=1e-4)
    assert np.ptp(equal.uplink_mw) == np.ptp(equal.downlink_mw) == 0
    weight = (10 ** (network.gain_db / 10) * solver.serves).sum(1) ** -0.5
    np.testing.assert_allclose(fractional.uplink_mw, 100 * weight / weight.max(), rtol=1e-4)


def test_only_the_solver_keeps_a_models_receivers(network):
    for power, designed in ("solver", True), ("equal", False):
        shapes = jax.eval_shape(cf.load_policy("edge", SYSTEM, power), KEY, network)
        assert (shapes.design_mw is not None) == designed


def test_warnings_outside_the_training_range(network):
    with pytest.warns(cf.RangeWarning, match="noise_dbm=-94.0, not -90.0"):
        cf.load_policy("cosformer", cf.System(noise_dbm=-90))
    with pytest.warns(cf.RangeWarning, match="another AP layout"):
        cf.load_policy("cosformer", SYSTEM)(
            KEY, reordered(network, slice(None), np.arange(16)[::-1])
        )
    crowded = cf.make_network(SYSTEM, network.ap_xy_m / 20, network.ue_xy_m / 20)
    with pytest.warns(cf.RangeWarning, match="median best gain"):
        cf.check_policy("edge-positions", SYSTEM, crowded)


@pytest.mark.parametrize("raised_db", [0, 25])
@pytest.mark.parametrize(
    ("changes", "gain_db", "num_ues", "cause"),
    [
        ({"antennas": 1, "pilot_symbols": 4, "path_loss": "uma"}, -60, 8, None),
        ({"operation": "distributed", "combiner": "mr"}, -110, 20, None),
        ({"fading": "rician"}, -90, 20, None),
        ({"fading": "rician"}, -60, 20, "a line of sight at a median SNR of 54 dB"),
        ({"combiner": "mr"}, -90, 20, "the centralised combiner mr"),
        ({}, -90, 40, "40 UEs for 40 served-UE slots"),
    ],
)
def test_edge_warns_only_where_it_is_weak(changes, gain_db, num_ues, cause, raised_db):
    system = cf.System(noise_dbm=raised_db - 94, **changes)
    gains_db = np.full((num_ues, 4), gain_db + raised_db, np.float32)
    network = cf.Network(np.zeros((4, 2), "f"), np.ones((num_ues, 2), "f"), gains_db)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cf.check_policy("edge", system, network)
    assert [cause in str(each.message) for each in caught] == [True] * (cause is not None)


def test_edge_reads_only_ratios(network):
    louder = dataclasses.replace(network, gain_db=network.gain_db + 30)
    found = cf.load_policy("edge", cf.System(noise_dbm=-64))(KEY, louder)
    chex.assert_trees_all_close(found, cf.load_policy("edge", SYSTEM)(KEY, network), rtol=1e-2)


def test_a_checkpoint_for_another_l_is_refused():
    network = cf.make_network(SYSTEM, np.zeros((9, 2)), np.zeros((5, 2)))
    with pytest.raises(cf.InputError, match="made for L=16 APs and the network has 9"):
        cf.load_policy("cosformer", SYSTEM)(KEY, network)


def _with_nan(path):
    with np.load(path) as stored:
        arrays = {name: stored[name] * np.nan for name in stored.files}
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("weights.npz", lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        ("weights.npz", lambda path: path.write_bytes(b""), "damaged"),
        ("weights.npz", lambda path: path.unlink(), "has no weights.npz"),
        ("weights.npz", lambda path: np.savez(path, other=[1.0]), "does not fit"),
        ("weights.npz", _with_nan, "holds NaN"),
        ("model.json", lambda path: path.write_text("{"), "damaged"),
        ("model.json", lambda path: path.write_text("[]"), "damaged"),
        ("model.json", lambda path: path.write_text(json.dumps({"format": FORMAT + 1})), "upgrade"),
        ("model.json", lambda path: path.unlink(), "model.json is missing"),
    ],
)
def test_a_damaged_checkpoint_is_named(tmp_path, file, damage, cause):
    folder = shutil.copytree(model_folder("cosformer"), tmp_path / "model")
    damage(folder / file)
    with pytest.raises(cf.InputError, match=cause):
        cf.load_policy(folder, SYSTEM)


@pytest.mark.parametrize("name", [*SHIPPED, "edge-local", "edge-temporal"])
def test_shipped_weights_are_small(name):
    assert 0 < sum(path.stat().st_size for path in model_folder(name).iterdir()) < 2e6
