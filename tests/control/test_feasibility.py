"""Every UE gets an AP and no AP more than tau_p UEs, whenever the links allow it."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse

import cf_jax as cf
from cf_jax.control.clusters import limit_load
from cf_jax.models.store import initial_weights, propose
from cf_jax.training.recipes import plan_run
from tests.support import KEY, SMALL, SYSTEM, assert_feasible


def most_that_can_be_served(linked, cap):
    places = scipy.sparse.csr_array(np.repeat(linked, cap, axis=1))
    return (scipy.sparse.csgraph.maximum_bipartite_matching(places) >= 0).sum()


@pytest.mark.parametrize(
    ("num_ues", "num_aps", "cap"), [(1, 1, 1), (7, 7, 1), (12, 4, 3), (30, 9, 4)]
)
def test_clusters_serve_as_many_ues_as_any_could(num_ues, num_aps, cap):
    rng = np.random.default_rng(0)
    shape = (300, num_ues, num_aps)
    # Rounded scores give ties, and a popular AP makes UEs compete.
    score = (rng.standard_normal(shape) + 3 * rng.random((300, 1, num_aps))).round()
    linked = rng.random(shape) < rng.uniform(0.1, 1, (300, 1, 1))
    serves = np.asarray(jax.jit(jax.vmap(partial(limit_load, cap=cap)))(score, linked))
    assert not (serves & ~linked).any()
    np.testing.assert_array_equal(serves.sum(1), np.minimum(linked.sum(1), cap))
    expected = [most_that_can_be_served(one, cap) for one in linked]
    np.testing.assert_array_equal(serves.any(2).sum(1), expected)


def layouts(system, num_ues, num_aps):
    drawn = cf.random_network(KEY, system, num_ues, num_aps)
    yield drawn
    yield cf.make_network(system, drawn.ap_xy_m, np.full((num_ues, 2), 40.0))
    yield cf.make_network(system, drawn.ap_xy_m, np.tile(drawn.ap_xy_m[0], (num_ues, 1)))


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
@pytest.mark.parametrize(
    ("name", "num_ues"),
    [("cosformer", 1), ("cosformer", 11), ("cosformer", 160), ("edge", 1), ("edge-positions", 160)],
)
def test_shipped_models_from_one_ue_to_a_full_network(name, num_ues):
    policy = cf.load_policy(name, SYSTEM)
    for network in layouts(SYSTEM, num_ues, 16):
        assert_feasible(SYSTEM, policy(KEY, network))


def test_cosformer_is_feasible_whatever_its_weights():
    card = plan_run("cosformer", "default", SMALL, 0, [12], 4)
    rng = np.random.default_rng(0)
    decide = jax.jit(lambda weights, network: propose(card, weights, SMALL, network).allocation)
    shapes = jax.eval_shape(partial(initial_weights, card), KEY)
    for network in layouts(SMALL, 12, 4):
        weights = jax.tree.map(lambda x: rng.standard_normal(x.shape, np.float32), shapes)
        assert_feasible(SMALL, decide(weights, network))


@pytest.mark.filterwarnings("ignore::cf_jax.RangeWarning")
@pytest.mark.parametrize("name", ["edge", "joint"])
def test_missing_links(name):
    policy = cf.load_policy(name, SMALL, draws=16)
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(25):
        linked = (rng.random((11, 4)) < 0.1) | np.eye(4, dtype=bool)[rng.integers(4, size=11)]
        gain_db = np.where(linked, rng.uniform(-130, -50, (11, 4)), -np.inf)
        network = cf.make_network(SMALL, gain_db=gain_db)
        possible = most_that_can_be_served(linked, 3) == 11
        outcomes.add(bool(possible))
        if possible:
            allocation = policy(KEY, network)
            assert_feasible(SMALL, allocation)
            assert not (allocation.serves & ~linked).any()
        else:
            with pytest.raises(cf.InputError, match="no feasible allocation: too few APs hear"):
                policy(KEY, network)
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["cosformer", "edge", "joint"])
def test_too_many_ues_are_refused_even_under_jit(name):
    network = cf.make_network(SYSTEM, np.zeros((16, 2)), np.zeros((161, 2)))
    with pytest.raises(cf.InputError, match="at most 160 UEs"):
        jax.jit(cf.load_policy(name, SYSTEM))(KEY, network)


def test_joint_judges_only_the_link_that_has_data():
    rng, differ = np.random.default_rng(0), []
    # Noise limits this downlink and interference the uplink, so they want different choices.
    faint = dataclasses.replace(SMALL, ap_max_mw=0.1)
    blocks = [dataclasses.replace(faint, **{x: 0}) for x in ("downlink_symbols", "uplink_symbols")]
    for _ in range(12):
        network = cf.make_network(SMALL, gain_db=rng.uniform(-120, -80, (11, 4)))
        chosen = [cf.load_policy("joint", system, draws=16)(KEY, network) for system in blocks]
        for allocation in chosen:
            assert_feasible(SMALL, allocation)
        differ.append(not np.array_equal(*(np.c_[x.serves, x.pilot] for x in chosen)))
    # With one key, the two searches part ways only if they judge differently.
    assert any(differ)
