"""A user's own Flax module, and the built-in models on the same terms."""

import dataclasses
import json
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from jax.interpreters.partial_eval import dce_jaxpr

import cf_jax as cf
from cf_jax.models.config import model_folder
from cf_jax.models.fit import check_system
from cf_jax.models.skeleton import weights_of
from cf_jax.models.store import initial_weights, propose, read_weights, weights_bytes
from cf_jax.numerics.sharding import replicated
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.step import Run
from cf_jax.training.validation import Validation
from tests.support import KEY, SMALL, SYSTEM

RUN = {"num_ues": [6], "num_aps": 4, "steps": 60, "batch_size": 4, "draws": 16}
RUN |= {"learning_rate": 0.03, "objective": "sum_se"}
# MR is the combiner that compiles soonest.
RADIO = dataclasses.replace(SMALL, combiner="mr")
TRACED = []


class Mine(nnx.Module):
    """Has all that a module may have beside parameters: a list, dropout and a fixed array."""

    def __init__(self, rngs):
        self.layers = nnx.List([nnx.Linear(1, 4, rngs=rngs), nnx.Linear(4, 2, rngs=rngs)])
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.scale = nnx.Variable(jax.random.uniform(rngs(), (), minval=0.5) / 10)

    def __call__(self, system, network):
        TRACED.append(network.gain_db.shape)
        best = (network.gain_db.max(1, keepdims=True) - system.noise_dbm) * self.scale[...]
        powers = self.layers[1](self.dropout(self.layers[0](best))).T
        serves, pilot = jnp.ones(network.gain_db.shape, bool), jnp.arange(len(best)) % 3
        return cf.models.from_log_powers(system, serves, pilot, *powers)


@pytest.fixture(scope="module")
def network():
    return cf.random_network(KEY, SMALL, 6, 4)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return cf.train(tmp_path_factory.mktemp("own"), Mine(nnx.Rngs(0)), RADIO, **RUN)


def load(run, system=RADIO, **changes):
    settings = {"objective": "sum_se", "model": Mine(nnx.Rngs(5))} | changes
    return cf.load_policy(run, system, **settings)


def test_a_users_module_learns_the_objective_and_keeps_its_fixed_arrays(run):
    start = Mine(nnx.Rngs(0))
    config = plan_run(start, "default", RADIO, 77, **RUN)
    trained = weights_of(cf.models.load_module(run, Mine(nnx.Rngs(5))))
    validate = Validation(Run(task_of(config), config))
    before, after = (validate(replicated(x)).se for x in (weights_of(start), trained))
    assert np.all(after > 1.05 * before)
    assert trained["scale"] == start.scale[...]


def test_the_policy_is_the_trained_module_without_dropout(run, network):
    module = cf.models.load_module(run, Mine(nnx.Rngs(5)))
    assert module.dropout.deterministic
    chex.assert_trees_all_close(load(run)(KEY, network), module(RADIO, network), rtol=1e-5)


def test_a_sweep_compiles_neither_the_policy_nor_the_step(run, network, tmp_path):
    first = load(run)(KEY, network)
    TRACED.clear()
    noisy = dataclasses.replace(RADIO, noise_dbm=-80, ap_max_mw=50, uplink_symbols=0)
    with pytest.warns(cf.RangeWarning, match="noise_dbm=-94.0, not -80.0"):
        assert load(run, noisy)(KEY, network).downlink_mw.sum() < first.downlink_mw.sum() / 3
    assert not TRACED
    backwards = Mine(nnx.Rngs(1))
    # It starts by giving the weakest UE nearly everything, which is bad for the sum.
    backwards.layers[0].kernel[...] = jnp.ones((1, 4))
    backwards.layers[1].kernel[...] = -jnp.ones((4, 2))
    cf.train(tmp_path, backwards, noisy, **RUN, seed=1)
    assert not TRACED
    log = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert (log["uplink_se"][-1], log["skipped"][-1]) == (0, 0)
    assert log["downlink_se"][-1] > 1.05 * log["downlink_se"][0]
    with np.load(tmp_path / "weights.npz") as kept:
        assert kept["layers/1/bias"].any()


def test_a_folder_says_what_to_hand_back(run):
    wider = Mine(nnx.Rngs(0))
    wider.extra = nnx.Param(np.zeros(5, np.float32))
    with pytest.raises(cf.InputError, match=r"own module Mine.*model=Mine\(\.\.\.\)"):
        load(run, model=None)
    with pytest.raises(cf.InputError, match=r"extra is \(5,\), and was missing"):
        load(run, model=wider)
    with pytest.raises(cf.InputError, match="for a Mine, not a Linear"):
        load(run, model=nnx.Linear(1, 4, rngs=nnx.Rngs(0)))
    with pytest.raises(cf.InputError, match="built-in edge"):
        cf.load_policy("edge", SYSTEM, model=Mine(nnx.Rngs(0)))
    with pytest.raises(cf.InputError, match="the shape of extra was None"):
        cf.train(run, wider, RADIO, **RUN)


def test_a_folder_names_the_users_function(tmp_path):
    def my_law(distance_m):
        return -30 - 35 * jnp.log10(distance_m)

    system = dataclasses.replace(SMALL, path_loss=my_law)
    (tmp_path / "model.json").write_text(plan_run("edge", "default", system, 0, [6], 4).to_json())
    stored = json.loads((tmp_path / "model.json").read_text())
    assert stored["system"]["path_loss"] == {"function": "my_law"}
    check_system(cf.models.read_card(tmp_path), system)
    with pytest.raises(cf.InputError, match=r"System\(path_loss=my_law\)"):
        cf.load_policy(tmp_path, SMALL)


class Fixed(nnx.Module):
    def __init__(self, change):
        self.level, self.change = nnx.Param(jnp.ones(6)), change

    def __call__(self, system, network):
        level = self.level[...]
        return self.change(cf.Allocation(network.gain_db < 0, jnp.arange(6) % 3, level, level))


def changed(**fields):
    return Fixed(partial(dataclasses.replace, **fields))


class Normed(Fixed):
    def __init__(self):
        super().__init__(lambda allocation: allocation)
        self.norm = nnx.BatchNorm(4, rngs=nnx.Rngs(0))

    def __call__(self, system, network):
        self.norm(network.gain_db)
        return super().__call__(system, network)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: changed(uplink_mw=np.ones((6, 1))),
            r"Fixed must return uplink_mw of shape \(6,\)",
        ),
        (lambda: changed(serves=np.ones((6, 4))), "Fixed must return serves as bool"),
        (lambda: Fixed(lambda x: x.uplink_mw), "Fixed must return an Allocation"),
        (lambda: changed(downlink_mw=np.full(6, np.nan)), "Fixed returned NaN .* in downlink_mw"),
        (Normed, "Normed changes its norm/mean .* LayerNorm"),
        (lambda: linen.Dense(2), "Dense is a Linen module"),
        (lambda: Mine, "the class Mine"),
        (lambda: print, "a name or a flax.nnx.Module"),
    ],
)
def test_a_faulty_module_is_named_before_a_run_begins(build, message, tmp_path):
    with pytest.raises(cf.InputError, match=message):
        cf.train(tmp_path / "run", build(), RADIO, **RUN)
    assert not (tmp_path / "run").exists()


def test_a_users_law_that_returns_nan_is_named_before_a_run_begins(tmp_path):
    def far_off(distance_m):
        return jnp.where(distance_m > 150, jnp.nan, -100.0)

    with pytest.raises(cf.InputError, match="the path_loss far_off returned NaN"):
        cf.train(tmp_path / "run", changed(), dataclasses.replace(RADIO, path_loss=far_off), **RUN)
    assert not (tmp_path / "run").exists()


def stored(folder, module):
    (folder / "model.json").write_text(plan_run(module, "default", SMALL, 0, [6], 4).to_json())
    (folder / "weights.npz").write_bytes(weights_bytes(weights_of(module)))
    return cf.load_policy(folder, SMALL, model=module)


def test_a_policy_blames_its_module_and_keeps_to_the_uplink_limit(tmp_path, network):
    with pytest.raises(cf.InputError, match="Fixed returned pilot 5"):
        stored(tmp_path, changed(pilot=np.arange(6)))(KEY, network)
    loud = stored(tmp_path, changed(uplink_mw=np.array([400.0, 200, 100, 4, 4, 4])))
    np.testing.assert_allclose(loud(KEY, network).uplink_mw, [100, 50, 25, 1, 1, 1])


def test_the_borrowed_powers_have_the_gradient_of_finite_differences():
    serves, pilot, logs = np.ones((3, 2), bool), np.arange(3), np.array([0.3, -1, 0.8], np.float32)

    @jax.jit
    def total(logs):
        allocation = cf.models.from_log_powers(SMALL, serves, pilot, logs, 2 * logs)
        return allocation.uplink_mw.sum() + allocation.downlink_mw[0]

    slopes = [(total(logs + h) - total(logs - h)) / 0.02 for h in 0.01 * np.eye(3, dtype="f")]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(logs), slopes, rtol=2e-3)


def test_built_in_models_are_modules_of_the_same_kind(network):
    edge = cf.models.load_module("edge")
    assert isinstance(edge, cf.models.PricedEdge)
    assert cf.models.count_parameters(edge) == cf.models.count_parameters("edge")
    assert cf.models.count_parameters("cosformer") == 104_353
    allocation = jax.eval_shape(partial(edge, SMALL), network)
    borrowed = jax.eval_shape(partial(cf.models.clusters_and_pilots, SMALL), network)
    assert borrowed == (allocation.serves, allocation.pilot)


@pytest.mark.parametrize("model", ["cosformer", "edge-positions"])
def test_a_position_only_model_reads_nothing_else(model):
    system = dataclasses.replace(SMALL, path_loss="umi", fading="rician")
    shapes = [(4, 2), (6, 2), (6, 4), (6, 4, 2, 2), (6, 4, 2), (4,), (6,), (4,), (6, 4)]
    network = cf.Network(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes))
    config = plan_run(model, "default", system, 0, [6], 4)
    weights = jax.eval_shape(partial(initial_weights, config), KEY)
    program = jax.make_jaxpr(lambda n, w: propose(config, w, system, n))(network, weights).jaxpr
    used = dce_jaxpr(program, [True] * len(program.outvars))[1]
    given = [name for name, value in vars(network).items() if value is not None]
    read = {name for name, is_used in zip(given, used, strict=False) if is_used}
    assert read == {"ap_xy_m", "ue_xy_m", "ap_height_m", "ue_height_m", "ap_azimuth_deg"}


@pytest.mark.parametrize(
    "changes",
    [
        {"operation": "distributed", "path_loss": "three_slope", "downlink_symbols": 0},
        {"path_loss": "inh", "fading": "rician", "area_m": 50},
    ],
)
def test_the_loss_is_defined_for_other_physics(changes):
    config = plan_run("edge", "default", cf.System(antennas=2, **changes), 0, draws=8)
    task = task_of(config)
    weights = jax.eval_shape(partial(initial_weights, config), KEY)

    def loss(config, weights):
        return task.loss(config, weights, KEY, task.sample(KEY, config, config.sizes[-1]))

    assert jax.eval_shape(loss, config, weights) == jax.ShapeDtypeStruct((), np.float32)


OTHER = {
    "operation": {"operation": "distributed"},
    "lsfd": {"operation": "distributed", "lsfd": "none"},
    "path_loss": {"path_loss": lambda distance_m: -distance_m},
    "carrier_ghz": {"fading": "rician", "carrier_ghz": 5},
    "link_state": {"path_loss": "umi", "link_state": "blocked"},
    "fading": {"fading": "uncorrelated"},
    "ue_height_m": {"ue_height_m": 2},
}


@pytest.mark.parametrize("field", OTHER)
def test_a_model_warns_of_other_physics(field):
    with pytest.warns(cf.RangeWarning, match=f"trained for a System with.* {field}="):
        check_system(cf.models.read_card("edge-positions"), cf.System(**OTHER[field]))


def test_a_model_warns_of_an_objective_or_a_direction_that_it_did_not_learn():
    config = cf.models.read_card("edge-positions")
    check_system(config, cf.System(uplink_bound="instantaneous", coherence_symbols=500))
    check_system(config, cf.System(uplink_symbols=0, downlink_symbols=190))
    with pytest.warns(cf.RangeWarning, match="objective max_min, not sum_se"):
        check_system(config, SYSTEM, "sum_se")
    with pytest.warns(cf.RangeWarning, match="uplink_symbols=0, not 90"):
        check_system(dataclasses.replace(config, system=cf.System(uplink_symbols=0)), SYSTEM)


def test_the_stored_command_keeps_the_objective_and_a_path_loss_models_numbers():
    system = cf.System(path_loss="three_slope", height_m=10)
    command = plan_run("edge", "default", system, 0, objective="sum_se").command
    assert command.endswith("--objective sum_se --height-m 10.0 --path-loss three_slope")


def test_oversized_weights_are_refused_unread(tmp_path):
    np.savez_compressed(tmp_path / "weights.npz", bomb=np.zeros(2**24, np.uint8))
    with pytest.raises(cf.InputError, match="past the limit"):
        read_weights(tmp_path, cf.models.read_card(model_folder("edge")))
