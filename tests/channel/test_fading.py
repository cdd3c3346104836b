import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from benchmarks import textbook
from cf_jax.channel.fading import fading, second_moment
from cf_jax.channel.network import (
    check_network,
    only_ues,
    seen_from_positions,
    shadowed_network,
    with_position_error,
)
from tests.support import KEY, SMALL

RICIAN = dataclasses.replace(SMALL, fading="rician")
APS = np.array([[0.0, 0], [120, 30]])
UES = np.array([[30.0, 40], [90, -20], [-15, 70]])
GAIN_DB = np.array([[-90, -100], [-105, -85], [-95, -np.inf]])
GAIN = 10 ** ((GAIN_DB - SMALL.noise_dbm) / 10)
MEAN = np.tile([0.6, 0.8j], (3, 2, 1))
SINGULAR = np.tile([[0.5, 0.5j], [-0.5j, 0.5]], (3, 2, 1, 1))
PLACING = {"ap_height_m": [6, 25], "ue_height_m": [1.5, 2, 8], "ap_azimuth_deg": [30, -100]}
FULL = cf.make_network(SMALL, APS, UES, GAIN_DB, SINGULAR, MEAN, **PLACING)


def by_link(system, network):
    """The correlation and the mean, with the links first."""
    correlation, mean = jax.jit(fading)(system, network)
    correlation = np.moveaxis(correlation, (0, 1), (2, 3))
    return correlation, None if mean is None else np.moveaxis(mean, 0, 2)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-5)


def test_rician_fading_with_heights_and_azimuths_equals_numpy():
    correlation, mean = by_link(RICIAN, cf.make_network(RICIAN, APS, UES, GAIN_DB, **PLACING))
    for ue, ap in np.ndindex(3, 2):
        # The same link, as an AP that faces along x would see it.
        offset = complex(*UES[ue] - APS[ap]) * np.exp(
            -1j * np.radians(PLACING["ap_azimuth_deg"][ap])
        )
        rise_m = PLACING["ap_height_m"][ap] - PLACING["ue_height_m"][ue]
        alone = cf.Network([[0, 0]], [[offset.real, offset.imag]], [[GAIN_DB[ue, ap]]])
        system = dataclasses.replace(SMALL, height_m=abs(rise_m))
        factor, distance_m = 10 ** (1.3 - 0.003 * abs(offset)), np.hypot(abs(offset), rise_m)
        assert_close(correlation[ue, ap], textbook.correlation(system, alone)[0, 0] / (factor + 1))
        cycles = distance_m * 2e9 / 299792458 + 0.5 * np.arange(2) * offset.imag / distance_m
        size = np.sqrt(GAIN[ue, ap] * factor / (factor + 1))
        assert_close(mean[ue, ap], size * np.exp(-2j * np.pi * cycles))


def test_the_mean_points_where_scattering_with_no_spread_does():
    network = cf.make_network(RICIAN, APS, UES, GAIN_DB, **PLACING)
    narrow = dataclasses.replace(RICIAN, azimuth_spread_deg=0, elevation_spread_deg=0)
    correlation, mean = by_link(narrow, network)
    outer = mean[..., None] * mean[..., None, :].conj()
    assert_close(outer * correlation[..., :1, :1], correlation * outer[..., :1, :1])
    moment = np.moveaxis(jax.jit(second_moment)(narrow, network), (0, 1), (2, 3))
    assert_close(moment, correlation + outer)
    assert_close(moment[..., 0, 0], GAIN)


def test_tr_38901_takes_the_drawn_factor_or_else_the_mean_over_the_states():
    system = dataclasses.replace(RICIAN, path_loss="umi")
    network, factor = cf.make_network(system, APS, UES, GAIN_DB), np.array([[0, 1], [3, 0], [9, 9]])
    _, mean = by_link(system, dataclasses.replace(network, rician_factor=factor))
    assert_close(abs(mean[..., 0]) ** 2, GAIN * factor / (factor + 1))
    chance = 18 / 50 + (1 - 18 / 50) * np.exp(-50 / 36)
    _, mean = by_link(system, network)
    assert_close(abs(mean[0, 0]) ** 2, GAIN[0, 0] * chance / (1 + 10**-0.9))


def test_uncorrelated_fading_ignores_directions():
    system = dataclasses.replace(SMALL, fading="uncorrelated")
    correlation, mean = by_link(system, cf.make_network(system, APS, UES, GAIN_DB))
    assert_close(correlation, GAIN[..., None, None] * np.eye(2))
    assert mean is None


def test_the_users_own_parts_win_over_the_system():
    def found(**parts):
        return by_link(RICIAN, cf.make_network(RICIAN, APS, UES, GAIN_DB, **parts))

    gain, junk = GAIN[..., None, None], np.where(GAIN == 0, np.nan, 1)[..., None]
    correlation, mean = found(correlation=SINGULAR * junk[..., None], line_of_sight=MEAN * junk)
    assert_close(correlation, gain * SINGULAR)
    assert_close(mean, np.sqrt(gain[..., 0]) * MEAN)
    assert not found(correlation=0 * SINGULAR, line_of_sight=2**0.5 * MEAN)[0][:2].any()
    correlation, mean = found(correlation=2 * SINGULAR)
    assert_close(correlation, 2 * gain * SINGULAR)
    assert mean is None
    rayleigh = textbook.correlation(SMALL, cf.Network(APS, UES, GAIN_DB))
    assert_close(found(line_of_sight=MEAN)[0], rayleigh / 2)


def test_rounding_leaves_no_negative_eigenvalue():
    rounded = np.array([[[[1, 1.0002], [1.0002, 1]]]])
    network = cf.make_network(SMALL, gain_db=[[-40]], correlation=rounded)
    assert np.linalg.eigvalsh(np.asarray(network.correlation, complex)).min() > -2e-7


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"correlation": np.eye(2)}, r"correlation must be .* \(3, 2, 2, 2\); got shape \(2, 2\)"),
        ({"correlation": SINGULAR * np.nan}, r"correlation\[0, 0, 0, 0\] is NaN"),
        ({"correlation": 2 * np.triu(SINGULAR)}, r"correlation\[0, 0\] must be Hermitian"),
        ({"correlation": 4 * SINGULAR - np.eye(2)}, "semi-definite; it has the eigenvalue -1"),
        ({"correlation": SINGULAR}, r"trace of correlation\[0, 0\] must be 2.* got 1"),
        ({"correlation": 2 * SINGULAR, "line_of_sight": MEAN}, "plus the squared norm .* got 3"),
        ({"line_of_sight": 2 * MEAN}, "must be at most 2.* got 4"),
        ({"line_of_sight": MEAN[..., :1]}, r"line_of_sight must be \[UEs, APs, antennas\]"),
        ({"line_of_sight": "none"}, "line_of_sight must be a table of numbers"),
        ({"ap_height_m": [5, 5, 5]}, "one for each of the 2 APs"),
        ({"ue_height_m": [1, -1, 1]}, r"ue_height_m\[1\] is -1"),
        ({"ap_azimuth_deg": np.nan}, "ap_azimuth_deg is NaN"),
        ({"ap_xy_m": None, "ue_xy_m": None, "ap_height_m": 5}, "only with positions"),
        ({"ap_xy_m": None, "ue_xy_m": None}, "rician fading needs .* only gains"),
    ],
)
def test_a_bad_part_names_its_cause(arguments, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.make_network(RICIAN, **{"ap_xy_m": APS, "ue_xy_m": UES, "gain_db": GAIN_DB} | arguments)


def test_a_network_made_for_other_antennas_is_refused():
    with pytest.raises(cf.InputError, match=r"antennas\], here \(3, 2, 4, 4\)"):
        check_network(cf.System(), FULL)


def test_make_network_under_jit_and_vmap_equals_plain_calls():
    def make(height_m, correlation):
        return cf.make_network(SMALL, APS, UES, None, correlation, MEAN, height_m, None, height_m)

    stack = jax.jit(jax.vmap(make))(np.array([5.0, 20]), np.stack([SINGULAR, SINGULAR.conj()]))
    last = jax.tree.map(lambda array: np.asarray(array)[1], stack)
    chex.assert_trees_all_close(last, make(20, SINGULAR.conj()), rtol=1e-5)
    assert cf.without_ues(stack, [0]).correlation.shape == (2, 2, 2, 2, 2)


def test_views_of_a_network_keep_what_they_should():
    full = dataclasses.replace(FULL, rician_factor=GAIN)
    expected = cf.make_network(SMALL, APS, UES, **PLACING)
    chex.assert_trees_all_close(seen_from_positions(SMALL, full, "test"), expected, rtol=1e-6)
    chex.assert_trees_all_equal(with_position_error(KEY, full, 0), full)
    placing = PLACING | {"ue_height_m": [1.5, 8]}
    rest = cf.make_network(SMALL, APS, UES[::2], GAIN_DB[::2], SINGULAR[::2], MEAN[::2], **placing)
    rest = dataclasses.replace(rest, rician_factor=GAIN[::2])
    for ues in (1, [1], [-2, 1], {1}, np.array([False, True, False])):
        chex.assert_trees_all_equal(cf.without_ues(full, ues), rest)
    chex.assert_trees_all_equal(cf.without_ues(full, []), full)
    chex.assert_trees_all_close(jax.jit(only_ues)(full, np.array([0, 2])), rest)


@pytest.mark.parametrize(
    ("ues", "cause"),
    [
        ([3], "0 to 2"),
        ([True], "a mask of UEs"),
        ([0.5], "indices or a mask"),
        ([0, 1, 2], "all 3"),
    ],
)
def test_a_bad_choice_of_ues_is_refused(ues, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.without_ues(FULL, ues)


@pytest.mark.filterwarnings("ignore:path_loss three_slope is stated for carrier_ghz")
@pytest.mark.parametrize("law", ["three_slope", "umi"])
def test_gradients_equal_finite_differences_and_stay_finite(law):
    # A long wave, so that a finite step can follow the phase.
    system = dataclasses.replace(RICIAN, path_loss=law, carrier_ghz=0.5)
    weights = np.random.default_rng(0).standard_normal((2, 2, 3, 2)).astype(np.float32)

    def value(x):
        placed = cf.make_network(system, x["ap"], x["ue"], **{name: x[name] for name in PLACING})
        drawn = shadowed_network(KEY, system, x["ap"], x["ue"])
        network = dataclasses.replace(placed, gain_db=x["gain"])
        correlation, mean = fading(system, network)
        return jnp.stack(
            [
                (weights[0, 0] * placed.gain_db).sum(),
                (weights[0, 0] * drawn.gain_db).sum(),
                (weights * (correlation.real + correlation.imag)).sum(),
                (weights[0] * mean.imag).sum(),
            ]
        )

    both = jax.jit(lambda x: (value(x), jax.jacrev(value)(x)))
    start = {"ap": APS, "ue": UES + 3, "gain": GAIN_DB} | PLACING
    start = {name: np.asarray(array, np.float32) for name, array in start.items()}
    start["ue"][2] = start["ue"][0] + 6
    _, slopes = both(start)
    for name, array in start.items():
        direction = np.cos(np.arange(array.size, dtype=np.float32)).reshape(array.shape)
        found = np.asarray(slopes[name]).reshape(4, -1) @ direction.ravel()
        for step, parts in ((0.03, slice(3)), (0.01, slice(3, 4))):
            up, down = (both(start | {name: array + h * direction})[0] for h in (step, -step))
            expected = (np.asarray(up) - np.asarray(down)) / (2 * step)
            np.testing.assert_allclose(found[parts], expected[parts], rtol=0.03, atol=1e-3)
    # Two UEs at one spot, right under an AP, and a third level with its AP.
    awkward = {"ue": start["ap"][[0, 0, 1]], "ue_height_m": np.float32([1.5, 1.5, 25])}
    chex.assert_tree_all_finite(both(start | awkward))


@pytest.mark.parametrize("offset_m", [(9e4, 0), (5e5, 5.4e6)])
def test_map_coordinates_give_the_channels_of_local_ones(offset_m):
    system = cf.System(antennas=2, fading="rician", carrier_ghz=28)
    aps, ues = np.split(np.random.default_rng(0).uniform(0, 200, (10, 2)), [4])
    near, far = (
        cf.channel_statistics(system, cf.make_network(system, aps + shift, ues + shift))
        for shift in (0, np.array(offset_m))
    )
    np.testing.assert_allclose(far.covariance, near.covariance, rtol=1e-3)
    # Float32 holds 200 m to a thousandth of this wavelength.
    np.testing.assert_allclose(far.mean, near.mean, rtol=0.03)


@pytest.mark.parametrize("antennas", [100, 400])
def test_a_long_arrays_correlation_is_the_integral_and_can_be_factored(antennas):
    system = cf.System(antennas=antennas, azimuth_spread_deg=2, elevation_spread_deg=0)
    network = cf.make_network(system, [[0.0, 0]], [[80.0, 60]], [[system.noise_dbm]])
    found = np.asarray(jax.jit(cf.channel_statistics)(system, network).covariance[0, 0])
    x = np.linspace(-6, 6, 4001)
    sine = np.sin(np.arctan2(60, 80) + np.radians(2) * x) * np.cos(np.arctan(0.1))
    row = np.average(
        np.exp(1j * np.pi * np.outer(np.arange(antennas), sine)), 1, np.exp(-(x**2) / 2)
    )
    np.testing.assert_allclose(found[0], row, atol=2e-4)
    assert np.linalg.eigvalsh(found.astype(complex))[0] > 0
