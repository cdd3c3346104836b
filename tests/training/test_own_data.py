"""Training on the user's networks, site, loss and optimiser."""

import csv
import dataclasses
import shutil
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import cf_jax as cf
from cf_jax.cli.main import main
from cf_jax.models.fit import check_fit
from cf_jax.training import loop
from cf_jax.training.data import data_from
from cf_jax.training.recipes import plan_run
from tests import quick_run
from tests.support import KEY, SMALL

# Distributed MR has a closed form, which compiles soonest.
RADIO = dataclasses.replace(SMALL, operation="distributed", combiner="mr")
APS = np.array([[0, 0], [0, 100], [100, 0], [100, 100]], np.float32)


def network_from(seed, num_ues=6):
    rng = np.random.default_rng(seed)
    ue_xy_m, gain_db = rng.uniform(0, 100, (num_ues, 2)), rng.normal(-105, 8, (num_ues, 4))
    return cf.Network(APS, np.float32(ue_xy_m), np.float32(gain_db))


NETWORKS = [network_from(seed) for seed in range(30)]
SURVEY = network_from(0, num_ues=50)


def drawn(key):
    return dataclasses.replace(NETWORKS[0], gain_db=jax.random.normal(key, (6, 4)) - 100)


def drawn_by_numpy(key):
    return network_from(np.asarray(jax.random.key_data(key)))


class Slope(nnx.Module):
    def __init__(self, slope=0.0):
        self.slope = nnx.Param(jnp.full(2, slope))

    def __call__(self, system, network):
        logs = self.slope[...][:, None] * network.gain_db.max(1)[None] / 10
        serves, pilot = jnp.ones(network.gain_db.shape, bool), jnp.arange(logs.shape[1]) % 3
        return cf.models.from_log_powers(system, serves, pilot, *logs)


def inversion(key, system, network, allocation):
    """Least at a slope of -log(10)."""
    return jnp.var(jnp.log(allocation.uplink_mw) + network.gain_db.max(1) * np.log(10) / 10)


def train(folder, slope=0.0, **changes):
    own = {"networks": NETWORKS, "loss": inversion, "optimizer": optax.sgd(0.5)}
    return cf.train(folder, Slope(slope), RADIO, **{"steps": 30, "batch_size": 4} | own | changes)


def slope_of(folder):
    return cf.models.load_module(folder, Slope()).slope[...]


def column(folder, name):
    with (folder / "log.csv").open() as file:
        return np.array([float(row[name]) for row in csv.DictReader(file) if row[name]])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def site():
    return cf.random_site(KEY, dataclasses.replace(SMALL, area_m=100), 4)


@pytest.fixture
def quick(monkeypatch):
    quick_run.install(monkeypatch.setattr)


def test_the_users_loss_is_minimised(run):
    np.testing.assert_allclose(slope_of(run), [-np.log(10), 0], atol=0.02)


def test_the_weights_kept_are_those_that_validate_best_on_the_loss(tmp_path):
    # Each update is the same, so the slope passes its best value between steps 20 and 30.
    steady = optax.stateless(lambda gradient, _: jax.tree.map(lambda x: 0 * x - 0.11, gradient))
    train(tmp_path, optimizer=steady, steps=40)
    assert column(tmp_path, "validation_loss").argmin() == 2
    np.testing.assert_allclose(slope_of(tmp_path), -2.2, rtol=1e-5)


def test_the_baseline_is_dcc_with_fractional_power_on_the_held_out_networks(run):
    config = cf.models.read_card(run)
    held_out = data_from(RADIO, NETWORKS, None).validation(config)
    policy, found = cf.load_policy("dcc", RADIO, power="fractional"), []
    for index in range(len(held_out.gain_db)):
        network = jax.tree.map(lambda leaf, index=index: leaf[index], held_out)
        result = cf.evaluate(KEY, RADIO, network, allocation := policy(KEY, network))
        loss = inversion(KEY, RADIO, network, allocation)
        found.append([result.uplink_se.min(), result.downlink_se.min(), loss])
    logged = [column(run, f"baseline_{x}")[-1] for x in ("uplink_se", "downlink_se", "loss")]
    np.testing.assert_allclose(logged, np.mean(found, 0), rtol=1e-3)


def test_the_loss_with_no_labels_raises_the_runs_objective(tmp_path, capsys):
    own = {"loss": cf.models.unsupervised_loss, "optimizer": None, "learning_rate": 0.1}
    train(tmp_path, -2.0, objective="sum_se", **own)
    se = column(tmp_path, "downlink_se")
    assert se[-1] > 1.03 * se[0]
    # Towards the strong UEs, where max-min would favour the weak.
    assert (slope_of(tmp_path) > -1.5).all()
    first, second, *_, last = capsys.readouterr().err.splitlines()
    assert "30 steps on 30 networks" in first
    assert all("; baseline " in line for line in (second, last))


def test_a_resumed_run_equals_one_left_alone_even_with_a_random_optimiser(tmp_path):
    noisy = optax.chain(optax.add_noise(0.01, 0.5, 0), optax.sgd(0.1, momentum=0.5))
    whole = train(tmp_path / "whole", optimizer=noisy)
    cut = shutil.copytree(whole, tmp_path / "cut")
    shutil.rmtree(cut / "checkpoints" / "30")
    train(cut, optimizer=noisy)
    assert (cut / "log.csv").read_text() == (whole / "log.csv").read_text()
    chex.assert_trees_all_equal(slope_of(cut), slope_of(whole))


def test_another_loss_or_optimiser_is_refused_on_resuming(run):
    def doubled(*given):
        return 2 * inversion(*given)

    with pytest.raises(cf.InputError, match="loss was inversion, now doubled"):
        train(run, loss=doubled)
    doubled.__name__ = "inversion"
    with pytest.raises(cf.InputError, match=r"as optimizer now gives other.* as loss now gives"):
        train(run, loss=doubled, optimizer=optax.sgd(0.4))


def test_other_data_is_refused_on_resuming(quick, site, tmp_path):
    def train(name, **data):
        cf.train(tmp_path / name, "cosformer", SMALL, steps=2, num_ues=[6], **data)

    def other(key):
        return drawn(jax.random.fold_in(key, 1))

    other.__name__ = "drawn"
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *NETWORKS)
    nudged = jax.tree.map(np.copy, stack)
    nudged.gain_db[17, 3, 2] += 0.01
    moved = dataclasses.replace(site, shadowing_db=site.shadowing_db + 0.01)
    cases = {
        "list": ("networks", NETWORKS, stack, nudged),
        "function": ("networks", drawn, drawn, other),
        "site": ("site", site, site, moved),
        "survey": ("networks", SURVEY, [SURVEY], network_from(1, 50)),
    }
    for name, (argument, first, same, different) in cases.items():
        train(name, **{argument: first})
        train(name, **{argument: same})
        for refused in ({argument: different}, {}):
            with pytest.raises(cf.InputError, match="other settings"):
                train(name, **refused)


def batches(data, steps, **settings):
    config = plan_run("edge", "default", SMALL, 3, data=data, batch_size=4, **settings)
    return [data.batch(config, step) for step in range(steps)], data.validation(config)


def test_an_epoch_takes_each_network_once_and_none_that_is_held_out():
    data = data_from(SMALL, [*NETWORKS, network_from(99, num_ues=5)], None)
    found, held_out = batches(data, 24)
    assert [x.gain_db.shape[1] for x in found[:4]] == [5, 6, 5, 6]
    first, second = np.concatenate([x.gain_db[:, 0, 0] for x in found[1::2]]).reshape(2, 24)
    assert sorted([*first, *held_out.gain_db[:, 0, 0]]) == sorted(x.gain_db[0, 0] for x in NETWORKS)
    assert sorted(first) == sorted(second)
    assert list(first) != list(second)


def test_networks_from_a_survey_are_its_rows_and_a_fifth_of_them_is_held_out():
    found, held_out = batches(data_from(SMALL, SURVEY, None, [5, 8]), 30, num_ues=[5, 8])
    assert [x.gain_db.shape for x in found[:2]] == [(4, 5, 4), (4, 8, 4)]

    def rows(stack):
        return {tuple(row) for row in np.dstack([stack.ue_xy_m, stack.gain_db]).reshape(-1, 6)}

    trained, validated = set().union(*map(rows, found)), rows(held_out)
    assert (len(trained), len(validated)) == (40, 10)
    assert trained | validated == set(map(tuple, np.hstack([SURVEY.ue_xy_m, SURVEY.gain_db])))
    assert all(len(set(gains)) == 8 for gains in found[1].gain_db[..., 0])
    with pytest.warns(UserWarning, match="points of a survey, give num_ues"):
        assert data_from(SMALL, SURVEY, None).sizes == ((50, 4, True),)


@pytest.mark.parametrize("function", [drawn, drawn_by_numpy, lambda _: network_from(None)])
def test_a_function_gives_new_networks_for_each_step(function):
    found, held_out = batches(data_from(SMALL, function, None), 2)
    values = np.concatenate([x.gain_db[:, 0, 0] for x in (*found, held_out)])
    assert len(set(values)) == 32


def test_networks_on_a_site_have_its_gains(site):
    (batch,), _ = batches(data_from(SMALL, None, site), 1, num_ues=[6])
    np.testing.assert_allclose(batch.gain_db, site.gain_db(batch.ue_xy_m), atol=1e-3)


def test_an_encoder_remembers_the_datas_layout_and_area():
    config = plan_run("cosformer", "default", SMALL, 0, data=data_from(SMALL, NETWORKS, None))
    network = network_from(77)
    check_fit(config, SMALL, cf.Network(APS + 900, network.ue_xy_m + 900, network.gain_db))
    with pytest.warns(cf.RangeWarning, match="another AP layout"):
        check_fit(config, SMALL, dataclasses.replace(network, ap_xy_m=APS[::-1]))
    with pytest.warns(cf.RangeWarning, match="a square of 100 m"):
        check_fit(config, SMALL, dataclasses.replace(network, ue_xy_m=network.ue_xy_m + 40))


def with_gains(gain_db):
    return dataclasses.replace(NETWORKS[0], gain_db=np.full((6, 4), gain_db, np.float32))


def nan_updates(gradient, _):
    return jax.tree.map(lambda x: x * np.nan, gradient)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"networks": []}, "the number of networks"),
        ({"networks": 40}, "a list of networks, a stack"),
        ({"networks": [NETWORKS[0], with_gains(np.nan)]}, "network 1 has a gain that is NaN"),
        ({"networks": [NETWORKS[0], with_gains(-np.inf)]}, "UE 0 of network 1"),
        ({"networks": lambda key: np.ones((6, 4))}, "function <lambda>: expected a network"),
        ({"networks": lambda key: with_gains(np.nan)}, "function <lambda>.* NaN"),
        ({"num_ues": [5]}, r"num_ues is \[5\], but \[6\] in 30 networks"),
        ({"networks": SURVEY, "num_ues": [26]}, "at most half of 50 points, is 26"),
        ({"networks": SURVEY, "num_ues": []}, "num_ues is empty"),
        ({"ap_xy_m": APS}, "ap_xy_m cannot be given"),
        ({"site": "site.npz"}, "not both"),
        ({"site": "site.npz", "networks": None}, "load_site; got str"),
        ({"draws": 0}, "distillation"),
        ({"loss": lambda allocation: 0.0}, r"<lambda> must be a function of \(key, system"),
        ({"loss": lambda *x: x[3].uplink_mw}, r"<lambda> must return one real.*shape \(6,\)"),
        ({"loss": lambda *x: None}, "<lambda> must return one real.*NoneType"),
        ({"loss": lambda *x: float(x[3].uplink_mw[0])}, "<lambda> is compiled"),
        ({"loss": lambda *x: jnp.log(-x[3].uplink_mw[0])}, "<lambda> returned NaN"),
        ({"loss": lambda *x: jnp.sqrt(0 * x[3].uplink_mw[0])}, "<lambda> or its gradient was NaN"),
        ({"optimizer": optax.adam}, "optimizer adam must be an optax transformation"),
        ({"optimizer": optax.stateless(nan_updates)}, "the optimizer returned NaN"),
        ({"optimizer": optax.stateless(lambda *_: 0.0)}, "the optimizer's updates must"),
    ],
)
def test_bad_input_is_named_before_a_run_begins(changes, message, tmp_path):
    with pytest.raises(cf.InputError, match=message):
        train(tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (
            "cosformer",
            {"networks": [cf.Network(None, None, NETWORKS[0].gain_db)] * 2},
            "only gains",
        ),
        ("edge-temporal", {"networks": NETWORKS}, "tracks that it draws itself"),
        ("edge", {"recipe": "any-system", "loss": inversion}, "draws its own systems"),
        ("edge-local", {"networks": NETWORKS}, "distributed"),
        (
            "cosformer",
            {"recipe": "published", "amendments": "lambda=1", "loss": inversion},
            "which the loss inversion replaces",
        ),
    ],
)
def test_a_model_refuses_what_it_cannot_learn_from(model, settings, message, tmp_path):
    with pytest.raises(cf.InputError, match=message):
        cf.train(tmp_path, model, SMALL, **settings)


def test_the_command_takes_a_site_or_the_users_networks(site, tmp_path, monkeypatch, capsys):
    runs = []
    monkeypatch.setattr(loop, "run_in", lambda folder, run, weights: runs.append(run))
    site.save(tmp_path / "site.npz")
    np.savez(tmp_path / "networks.npz", gain_db=[network.gain_db for network in NETWORKS])
    command = ["train", "--model=edge", f"--out={tmp_path / 'run'}", "--start-from=edge"]
    assert main([*command, f"--site={tmp_path / 'site.npz'}", "--num-ues=7"]) == 0
    assert main([*command, f"--network={tmp_path / 'networks.npz'}", "--loss=unsupervised"]) == 0
    assert [run.config.sizes for run in runs] == [((7, 4, True),), ((6, 4, False),)]
    assert site.digest()[:16] in runs[0].config.data
    assert runs[1].config.loss == "unsupervised_loss"

    gain_db = SURVEY.gain_db.copy()
    gain_db[0], gain_db[1, 2] = np.nan, np.nan
    tables = {"aps": ("x,y", APS), "gains": ("x,y,a,b,c,d", np.hstack([SURVEY.ue_xy_m, gain_db]))}
    for name, (header, rows) in tables.items():
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header=header, comments="")
        command.append(f"--{name}={tmp_path / name}.csv")
    assert main(command) == 2
    with warnings.catch_warnings(action="always"):
        assert main([*command, "--num-ues=5"]) == 0
    told = capsys.readouterr().err
    assert all(x in told for x in ("give --num-ues", "counts as no link", "kept 49 points"))
    wanted_db = np.nan_to_num(gain_db[1:], nan=-np.inf)
    np.testing.assert_allclose(runs[2].data.network.gain_db, wanted_db)
