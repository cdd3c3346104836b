"""The plain signal chain: against outside values, and the fast kernels against it."""

import dataclasses
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from tests.phy.test_parts import ALLOCATION, DISTRIBUTED, GAIN_DB, SERVES, rician
from tests.support import KEY, REFERENCE, SMALL

EFFECTS = {
    "local_mmse": {},
    "team_mmse": {"combiner": "team_mmse"},
    "random_phase": {"los_phase": "random"},
    "random_phase_lmmse": {"los_phase": "random", "estimator": "lmmse"},
    "random_phase_ls_mr": {"los_phase": "random", "estimator": "ls", "combiner": "mr"},
    "perfect": {"estimator": "perfect"},
    "non_coherent": {"transmission": "non_coherent"},
    "hardware_mr": {"ue_quality": 0.95, "ap_quality": 0.8825, "combiner": "mr"},
    "ageing": {"doppler": 0.001},
    "pilot_power": {},
}


def both(result, kind="se"):
    return np.array([getattr(result, f"{link}_{kind}") for link in ("uplink", "downlink")])


@pytest.mark.parametrize("case", EFFECTS)
def test_each_effect_matches_an_outside_simulation(case):
    stored = json.loads((REFERENCE / "network_20x16.json").read_text())
    with np.load(REFERENCE / "effects_20x16.npz") as file:
        expected, link_mw = file[case], file["link_mw"]
        own = {name: file[name] for name in ("correlation", "line_of_sight")}
    system = cf.System(operation="distributed", **EFFECTS[case])
    own = own if list(EFFECTS).index(case) < 5 else {}
    network = cf.make_network(
        system, stored["ap_xy_m"], stored["ue_xy_m"], stored["gain_db"], **own
    )
    allocation = cf.Allocation(
        np.array(stored["serves"], bool),
        np.array(stored["pilot"]),
        np.full(20, 100.0),
        link_mw.sum(1),
        downlink_share=link_mw / link_mw.sum(1, keepdims=True),
        pilot_mw=np.linspace(5, 100, 20) if case == "pilot_power" else None,
    )
    ours = both(cf.evaluate(KEY, system, network, allocation, 2048, "direct"))
    assert (abs(ours / expected - 1).mean(1) < 0.02).all()
    assert (abs((ours / expected - 1).mean(1)) < 0.01).all()


OWN_DESIGN = {"downlink_design_mw": np.arange(1.0, 7), "downlink_design_noise": np.arange(1.0, 5)}
UNEQUAL = {
    "ap_antennas": [1, 2, 2, 1],
    "ap_max_mw": [5, 200, 20, 90],
    "ue_max_mw": 100 + GAIN_DB[:, 0] ** 2,
}


@pytest.mark.parametrize(
    ("changes", "design", "hardware"),
    [
        ({}, OWN_DESIGN, UNEQUAL),
        ({"combiner": "masked_mmse", "pilots": "ideal", "precoder": "per_draw"}, {}, {}),
        ({"combiner": "partial_mmse", "uplink_bound": "instantaneous"}, {}, {}),
        ({"operation": "distributed", "precoder": "per_draw"}, OWN_DESIGN, UNEQUAL),
        ({"operation": "distributed", "combiner": "local_partial_mmse", "lsfd": "none"}, {}, {}),
        ({"operation": "distributed", "combiner": "mr", "lsfd": "near_optimal"}, {}, {}),
    ],
)
def test_the_kernels_agree_with_the_chain_within_their_error_bars(changes, design, hardware):
    system, allocation = (
        dataclasses.replace(SMALL, **changes),
        dataclasses.replace(ALLOCATION, **design),
    )
    network = dataclasses.replace(rician(1), **{k: np.float32(v) for k, v in hardware.items()})
    fast, plain = (
        cf.evaluate(KEY, system, network, allocation, 16384, x) for x in ("auto", "direct")
    )
    error = np.hypot(both(fast, "se_error"), both(plain, "se_error"))
    assert (error < 0.015 * both(plain)).all()
    assert (abs(both(fast) - both(plain)) < 4 * error).all()
    np.testing.assert_allclose(fast.ap_power_mw, plain.ap_power_mw, rtol=0.03)
    assert (plain.ap_power_mw <= 1.0001 * np.array(hardware.get("ap_max_mw", 200))).all()


def test_the_chain_runs_under_vmap_and_grad():
    gain_db = np.where(SERVES | (GAIN_DB > -108), GAIN_DB, -np.inf)

    def total(x):
        result = cf.evaluate(
            KEY, SMALL, cf.Network(None, None, gain_db + x), ALLOCATION, 32, "direct"
        )
        return result.uplink_se.sum() + result.downlink_se.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.array([-0.05, 0, 0.05]))
    chex.assert_tree_all_finite(slopes)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.1, rtol=0.02)


def test_impairments_have_a_gradient():
    gain_db = np.where(SERVES | (GAIN_DB > -108), GAIN_DB, -np.inf)

    def total(x):
        system = dataclasses.replace(
            DISTRIBUTED, doppler=1e-3 * (1 + x / 4), ap_quality=0.9 - x / 50
        )
        links = cf.link_statistics(KEY, system, cf.Network(None, None, gain_db + x), ALLOCATION, 16)
        return sum(cf.sinr(link, ALLOCATION.uplink_mw).sum() for link in links)

    found = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(found(0.0)[1], (found(0.05)[0] - found(-0.05)[0]) / 0.1, rtol=0.02)


def test_memory_does_not_grow_with_the_draws():
    def planned(draws):
        system = dataclasses.replace(SMALL, combiner="mr")
        score = jax.jit(
            lambda key: cf.evaluate(key, system, rician(1), ALLOCATION, draws, "direct")
        )
        return score.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert planned(2**20) < 1.1 * planned(2**11)


def test_an_unknown_method_is_refused():
    with pytest.raises(cf.InputError, match="method must be one of auto, direct; got 'fast'"):
        cf.evaluate(KEY, SMALL, rician(1), ALLOCATION, method="fast")


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_pilots_that_no_ue_sends_take_no_memory(method):
    def planned(pilot_symbols):
        system = dataclasses.replace(
            DISTRIBUTED, pilot_symbols=pilot_symbols, coherence_symbols=2000
        )
        links = jax.jit(lambda x: cf.link_statistics(KEY, system, rician(1), x, 16, method))
        return links.lower(ALLOCATION).compile().memory_analysis().temp_size_in_bytes

    assert planned(1000) < 1.1 * planned(10)
