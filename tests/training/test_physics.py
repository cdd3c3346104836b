"""Training and learned policies with unequal hardware, other estimators and impairments."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.models.fit import check_fit, check_system
from cf_jax.models.store import initial_weights, propose
from cf_jax.training.data import data_from
from cf_jax.training.recipes import plan_run
from tests import quick_run
from tests.support import KEY, SMALL, SYSTEM
from tests.training.test_own_data import NETWORKS, RADIO, Slope

DISTRIBUTED = {"operation": "distributed"}
UNSEEN = {
    "los_phase": {"fading": "rician", "los_phase": "random"},
    "estimator": {"estimator": "ls"},
    "transmission": DISTRIBUTED | {"transmission": "non_coherent"},
    "combiner": DISTRIBUTED | {"combiner": "team_mmse"},
    "ue_quality": {"ue_quality": 0.9},
    "ap_quality": {"ap_quality": 0.9},
    "adc_bits": {"adc_bits": 3},
    "doppler": {"doppler": 0.002},
    "fading": {"fading": lambda key, statistics: statistics.mean},
}
HARDWARE = {
    "ap_max_mw": np.float32([200, 20, 50, 400]),
    "ue_max_mw": np.float32([100, 100, 5, 20, 200, 50]),
    "ap_antennas": np.float32([2, 1, 2, 1]),
    "ue_doppler": np.float32([0, 0, 0, 0.002, 0, 0]),
}


@pytest.mark.parametrize("field", UNSEEN)
@pytest.mark.parametrize("model", ["cosformer", "edge", "edge-temporal"])
def test_a_shipped_model_warns_of_physics_that_it_never_saw(model, field):
    with pytest.warns(cf.RangeWarning, match=f"trained for a System with.* {field}="):
        check_system(cf.models.read_card(model), cf.System(**UNSEEN[field]))


def test_the_bandwidth_changes_no_decision():
    system = cf.System(bandwidth_hz=1e6)
    for model in ("cosformer", "edge"):
        check_system(cf.models.read_card(model), system)
    assert plan_run("cosformer", "default", system, 0).draws == 0


@pytest.mark.parametrize("field", HARDWARE)
def test_a_model_warns_of_unequal_hardware_unless_its_networks_had_it(field):
    network = dataclasses.replace(NETWORKS[0], **{field: HARDWARE[field]})
    plain, own = (
        plan_run("cosformer", "default", SMALL, 0, data=data_from(SMALL, [each] * 2, None))
        for each in (NETWORKS[0], network)
    )
    check_fit(own, SMALL, network)
    for config in (plain, cf.models.read_card("edge")):
        with pytest.warns(cf.RangeWarning, match=f"networks with their own {field}"):
            check_fit(config, SMALL, network)


def test_edge_knows_any_budget_that_all_aps_share():
    network = dataclasses.replace(NETWORKS[0], ap_max_mw=np.full(4, 50, np.float32))
    check_fit(cf.models.read_card("edge"), SYSTEM, network)


@pytest.mark.parametrize("model", ["cosformer", "edge-positions", Slope(-1.0)])
def test_a_model_keeps_each_ues_limit(model):
    network = dataclasses.replace(NETWORKS[0], ue_max_mw=HARDWARE["ue_max_mw"])
    config = plan_run(model, "default", SMALL, 0, [6], 4)

    @jax.jit
    def uplink_mw():
        own = {"slope": jnp.full(2, -1.0)}
        weights = own if config.family.own else initial_weights(config, KEY)
        return propose(config, weights, SMALL, network).allocation.uplink_mw

    assert (uplink_mw() / network.ue_max_mw).max() == pytest.approx(1, abs=1e-6)


def test_a_system_survives_the_folder_and_its_command(tmp_path, monkeypatch):
    quick_run.install(monkeypatch.setattr)
    fields = {name: value for each in list(UNSEEN.values())[:-1] for name, value in each.items()}
    system = cf.System(**fields, bandwidth_hz=5e6, shadowing="independent")
    for _ in range(2):
        cf.train(tmp_path, "cosformer", system, steps=2)
    config = cf.models.read_card(tmp_path)
    assert config.system == system
    assert all(f"--{name.replace('_', '-')} {x}" in config.command for name, x in fields.items())
    check_system(config, system)
    with pytest.warns(cf.RangeWarning, match="adc_bits=3, not 0"):
        check_system(config, dataclasses.replace(system, adc_bits=0))


def test_the_loss_with_no_labels_sees_impairments_and_has_their_gradient():
    system = dataclasses.replace(RADIO, antennas=1, ap_quality=0.9, doppler=0.003)
    start = Slope(-1.0)(system, NETWORKS[0])

    def allocation(step):
        factor = jnp.exp(-step * jnp.arange(6))
        return dataclasses.replace(start, uplink_mw=0.5 * start.uplink_mw * factor)

    loss = partial(cf.models.unsupervised_loss, KEY, system, NETWORKS[0], objective="sum_se")
    both = jax.jit(jax.value_and_grad(lambda step: loss(allocation(step))))
    (value, slope), (ahead, _), (behind, _) = np.array([both(x) for x in (0.0, 0.02, -0.02)])
    result = cf.evaluate(KEY, system, NETWORKS[0], allocation(0.0), 32)
    sums = (result.uplink_se + 1e-3).sum() * (result.downlink_se + 1e-3).sum()
    assert value == pytest.approx(-np.log(float(sums)), abs=1e-4)
    assert slope == pytest.approx((ahead - behind) / 0.04, rel=0.02)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("edge-temporal", {}, "would learn nothing of doppler=0.002"),
        ("edge-local", {"recipe": "any-system"}, "would learn nothing of doppler=0.002"),
        ("edge", {"recipe": "any-system"}, "draws its own systems"),
        ("cosformer", {"recipe": "published", "amendments": "mask-gradient"}, "no channel ageing"),
        ("cosformer", {"draws": 0}, "edge-positions was trained for"),
    ],
)
def test_a_task_refuses_physics_that_it_does_not_model(model, settings, message, tmp_path):
    with pytest.raises(cf.InputError, match=message):
        cf.train(tmp_path, model, cf.System(**DISTRIBUTED, doppler=0.002), **settings)
