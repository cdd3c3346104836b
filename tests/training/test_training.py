import csv
import dataclasses
import shutil
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.models.config import model_folder
from cf_jax.models.store import initial_weights, propose
from cf_jax.numerics.sharding import replicated
from cf_jax.training import loop, mask_gradient, published, start, step, supervised
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.validation import Score, Validation
from tests import quick_run
from tests.support import KEY, SMALL

SETTINGS = {"num_ues": [6], "num_aps": 4, "steps": 200, "batch_size": 8, "draws": 16}
CONFIG = plan_run("cosformer", "default", SMALL, 0, **SETTINGS)
TASK = task_of(CONFIG)


def train(folder, **changes):
    return cf.train(folder, "cosformer", SMALL, **SETTINGS | changes)


def log_of(folder):
    with (folder / "log.csv").open() as file:
        return list(csv.DictReader(file))


def weights_of(folder):
    with np.load(folder / "weights.npz") as stored:
        return dict(stored)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def untrained():
    return initial_weights(CONFIG, KEY)


def test_a_short_run_improves_a_held_out_score(run, untrained):
    # Another seed gives other networks than those that chose the best weights.
    held_out = Validation(step.Run(TASK, dataclasses.replace(CONFIG, seed=77)))
    before, after = held_out(untrained), held_out(weights_of(run))
    assert after.se.prod() > 1.02 * before.se.prod()


def test_the_log_has_a_row_for_each_step(run):
    rows = log_of(run)
    assert [int(row["step"]) for row in rows] == list(range(201))
    assert sum(bool(row["uplink_se"]) for row in rows) == 11
    assert np.isfinite([float(row["loss"]) for row in rows[1:]]).all()


def test_no_gradient_passes_through_the_labels(untrained):
    network = cf.random_network(KEY, SMALL, 6, 4)

    def labels(weights):
        allocation = propose(CONFIG, weights, SMALL, network).allocation
        return sum(
            label.sum()
            for label in supervised.result_and_labels(KEY, CONFIG, network, allocation)[1]
        )

    gradient = jax.jit(jax.grad(labels))(untrained)
    chex.assert_trees_all_equal(gradient, jax.tree.map(jnp.zeros_like, untrained))


@pytest.mark.parametrize(
    ("changes", "learns"),
    [
        ({}, True),
        ({"recipe": "published"}, False),
        ({"recipe": "published", "amendments": ("mask-gradient",)}, True),
    ],
)
def test_the_published_recipe_gives_the_mask_head_no_gradient(changes, learns):
    config = dataclasses.replace(CONFIG, **changes)
    network = cf.random_network(KEY, SMALL, 6, 4)
    gradient = jax.jit(jax.grad(partial(task_of(config).loss, config)))(
        initial_weights(config, KEY), KEY, network
    )
    chex.assert_tree_all_finite(gradient)
    assert gradient["uplink/kernel"].any()
    assert bool(gradient["mask/kernel"].any()) == learns


def test_the_masks_relaxation_is_the_simulators_uplink_at_0_and_1():
    system = dataclasses.replace(SMALL, combiner="masked_mmse")
    network, pilot = cf.random_network(KEY, SMALL, 6, 4), np.arange(6) % 3
    serves, power_mw = np.asarray(network.gain_db.argsort(1).argsort(1) > 1), np.full(6, 100.0)
    chosen = cf.Allocation(serves, pilot, power_mw, power_mw)
    relaxed = jax.jit(mask_gradient.uplink_se, static_argnums=5)
    found = relaxed(KEY, system, network, chosen, np.float32(serves), 4000)
    np.testing.assert_allclose(
        found, cf.evaluate(KEY, system, network, chosen).uplink_se, rtol=0.06
    )


@pytest.mark.parametrize(
    ("model", "source"), [("edge", "edge-positions"), ("edge-positions", "edge"), ("edge", "edge")]
)
def test_edge_models_can_start_from_each_other(model, source, tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(loop, "run_in", lambda *given: started.append(given[-1]))
    cf.train(tmp_path, model, SMALL, start_from=source)
    shipped = model_folder("edge" if model == source else "edge-positions")
    chex.assert_trees_all_equal(started[0], weights_of(shipped))


def test_the_min_max_head_ignores_the_scale_of_downlink_powers():
    labels = np.zeros(3), np.array([1.0, 2.0, 5.0])
    allocation = cf.Allocation(None, None, labels[0], 200 + 100 * labels[1])
    losses = [
        published.label_error(config, cf.Network(None, None, np.zeros((3, 4))), allocation, labels)
        for config in (CONFIG, dataclasses.replace(CONFIG, downlink_head="per-ap-min-max"))
    ]
    assert losses == pytest.approx([(299**2 + 398**2 + 695**2) / 200**2, 0], abs=1e-5)
    with pytest.raises(cf.InputError, match="for the published recipe"):
        plan_run("cosformer", "default", SMALL, 0, downlink_head="per-ap-min-max")


def test_a_step_is_traced_once_for_each_shape(tmp_path, monkeypatch):
    traced = []

    def counting(config, weights, key, network):
        traced.append(len(network.gain_db))
        return sum((leaf**2).sum() for leaf in weights.values())

    monkeypatch.setattr(start, "task_of", lambda config: dataclasses.replace(TASK, loss=counting))
    monkeypatch.setattr(loop, "Validation", quick_run.Validation)
    train(tmp_path, num_ues=[2, 3, 2], steps=25)
    assert traced == [2, 3]


def test_non_finite_steps_are_skipped_counted_and_reported(tmp_path, monkeypatch):
    def sometimes_nan(config, weights, key, network):
        # A finite loss whose gradient is not.
        return jnp.sqrt(weights["mask/bias"][0] ** 2 + jax.random.bernoulli(key, 0.9))

    task = dataclasses.replace(published.TASK, loss=sometimes_nan)
    monkeypatch.setattr(start, "task_of", lambda config: task)
    monkeypatch.setattr(loop, "Validation", quick_run.Validation)
    with pytest.warns(RuntimeWarning, match=r"\d+ of 21 steps had a non-finite"):
        train(tmp_path, steps=21, recipe="published")
    assert 0 < int(log_of(tmp_path)[-1]["skipped"]) < 21
    chex.assert_tree_all_finite(weights_of(tmp_path))


@pytest.mark.parametrize(("model", "kept"), [("cosformer", 1), ("edge", 2)])
def test_only_an_edge_models_later_weights_win_a_near_tie(model, kept):
    now, config = (
        loop._Progress(None, None, np.float32(-1)),
        dataclasses.replace(CONFIG, model=model),
    )
    for weights, score in enumerate([1, 2, 1.99, 1.975, np.nan]):
        now = now._replace(state=step.State(weights, None, 0, 0))
        now = loop._keep_best(step.Run(task_of(config), config), now, Score(np.full(2, score)))
    assert (now.best, now.best_score) == (kept, 2)


def test_a_nan_loss_leaves_the_state_alone(run, untrained):
    broken = untrained | {"uplink/bias": jnp.full(1, jnp.nan)}
    state = replicated(step.initial_state(step.Run(TASK, CONFIG), broken))
    after, value = step.train_step(step.Run(TASK, CONFIG), state)
    assert np.isnan(value)
    assert (after.step, after.skipped) == (1, 1)
    chex.assert_trees_all_equal(after[:2], state[:2])


def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, tmp_path):
    def damage(checkpoint):
        for path in checkpoint.rglob("*"):
            if path.is_file():
                path.write_bytes(b"damaged")

    folder = shutil.copytree(run, tmp_path / "run")
    damage(folder / "checkpoints" / "200")
    with pytest.warns(UserWarning, match="damaged; resuming from the one before"):
        train(folder)
    chex.assert_trees_all_equal(weights_of(folder), weights_of(run))
    assert log_of(folder) == log_of(run)
    for checkpoint in (folder / "checkpoints").iterdir():
        damage(checkpoint)
    with pytest.raises(cf.InputError, match="damaged, and no earlier one"):
        train(folder)


def test_resuming_with_other_settings_names_the_difference(run):
    with pytest.raises(cf.InputError, match="steps was 200, now 300"):
        train(run, steps=300)
    with pytest.raises(cf.InputError, match=r"height_m was 10\.0, now 5\.0"):
        cf.train(run, "cosformer", dataclasses.replace(SMALL, height_m=5), **SETTINGS)


def test_a_new_run_starts_from_old_weights(run, tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(loop, "run_in", lambda *given: started.append(given[-1]))
    train(tmp_path, start_from=run)
    chex.assert_trees_all_equal(started[0], weights_of(run))


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "log.csv").write_text("mine")
    with pytest.raises(cf.InputError, match="not an empty folder"):
        train(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_published_epoch_is_one_pass_over_fixed_networks():
    config = plan_run("cosformer", "published", cf.System.paper(), 0)
    steps, index = np.divmod(np.arange(2 * published.NETWORKS), config.batch_size)
    keys = jax.jit(jax.vmap(partial(published.TASK.sample_key, config, config.sizes[0], 0)))(
        2 * steps, index
    )
    first, second = (list(map(tuple, x)) for x in np.split(np.array(jax.random.key_data(keys)), 2))
    assert len(set(first)) == published.NETWORKS
    assert set(first) == set(second)
    assert first != second
    assert config.steps * config.batch_size == 20 * 16000
