"""Each stage of the signal chain can be the user's, and a new variant takes one file."""

import shutil
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cf_jax as cf
from tests.phy.test_parts import ALLOCATION, DISTRIBUTED, GAIN_DB, SERVES, assert_se, true_se, unit
from tests.support import KEY, ROOT, SMALL, output_of, start

NETWORK = cf.make_network(SMALL, gain_db=GAIN_DB)
AMPLITUDE = 10 ** ((GAIN_DB + 94) / 20)[..., None]


def keyhole(key, statistics):
    """One random factor for all of a UE's APs, which ties them together."""
    gain = jnp.diagonal(statistics.covariance, 0, 2, 3).real
    scattered, common = jax.random.normal(key, (2, *gain.shape), jnp.complex64)
    return jnp.sqrt(gain) * scattered * common[:, :1, :1]


def first_antenna(statistics, pilots):
    keep = jnp.array([[[1, 0]]])
    return lambda block: block.channel * keep, statistics.covariance * (1 - keep[..., None])


def conjugate(estimate, error_covariance, serves, design_mw):
    assert (estimate.shape, serves.shape) == ((6, 1, 2), (6, 1))
    return estimate


def test_the_users_fading_estimator_and_local_combiner_equal_a_plain_monte_carlo():
    white = np.random.default_rng(0).standard_normal((2, 100000, 6, 4, 4)).view(complex) / 2**0.5
    channel = AMPLITUDE * white[0] * white[1, :, :, :1, :1]
    local, root = channel * [1, 0] * SERVES[..., None], AMPLITUDE * SERVES[..., None]
    precoders = unit(local, 3) * np.sqrt(root / root.sum(1, keepdims=True))
    own = {"fading": keyhole, "estimator": first_antenna, "combiner": conjugate}
    result = cf.evaluate(KEY, replace(DISTRIBUTED, lsfd="none", **own), NETWORK, ALLOCATION, 2**15)
    assert_se(result, true_se(channel, unit(local, (2, 3)), precoders))


def flat(key, statistics):
    return statistics.mean[..., 0]


def no_error(statistics, pilots):
    return lambda block: block.channel


def short(statistics, pilots):
    return lambda block: block.channel[1:], statistics.covariance


def in_numpy(key, statistics):
    return np.asarray(statistics.mean)


def not_a_number(key, statistics):
    return statistics.mean * jnp.nan


@pytest.mark.parametrize(
    ("field", "function", "cause"),
    [
        ("fading", flat, r"the fading flat must return .* got \(6, 4\)"),
        ("fading", in_numpy, "the fading in_numpy .* jax.numpy"),
        ("fading", not_a_number, "the fading not_a_number returned NaN"),
        ("estimator", no_error, "the estimator no_error must return a function"),
        ("estimator", short, r"the estimator short must return .* got \(5, 4, 2\)"),
    ],
)
def test_a_stage_that_cannot_work_is_named(field, function, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.draw_channels(KEY, replace(SMALL, **{field: function}), NETWORK, ALLOCATION.pilot, 2)


ADDED = {
    "phy/combiners.py": ("DISTRIBUTED = {", '"doubled": lambda *given: 2 * mr(*given),'),
    "phy/estimators.py": ("ESTIMATORS = {", '"genie": lambda *given: perfect(*given),'),
    "control/objectives.py": (
        "OBJECTIVES = {",
        '"roots": Objective("roots", lambda se, w: (w * jnp.sqrt(se + 1e-9)).sum(-1)),',
    ),
}
PROGRAM = """
import sys; sys.path.insert(0, sys.argv[1])
import jax, numpy as np, cf_jax as cf
system = cf.System(antennas=2, operation="distributed", combiner="doubled", estimator="genie")
network = cf.make_network(system, gain_db=[[-100.0], [-110.0]])
given = cf.Allocation(np.ones((2, 1), bool), np.arange(2), np.full(2, 100.0), np.full(2, 100.0))
links = cf.link_statistics(jax.random.key(0), system, network, given, 8192)
from cf_jax.control.objectives import objective_of
best = objective_of("roots").solve(links.downlink)
print("roots" in cf.names.OBJECTIVES, best.converged, links.uplink.signal[0])
"""


def test_a_combiner_an_estimator_and_an_objective_are_each_added_in_one_file(tmp_path):
    package = shutil.copytree(ROOT / "cf_jax", tmp_path / "cf_jax")
    for name, (table, entry) in ADDED.items():
        source = (package / name).read_text("utf-8")
        (package / name).write_text(source.replace(f"\n{table}", f"\n{table}{entry}"), "utf-8")
    listed, converged, signal = output_of(start("-c", PROGRAM, tmp_path)).split()
    assert (listed, converged) == ("True", "True")
    # MR with perfect CSI: N times the gain over the noise.
    np.testing.assert_allclose(float(signal), 2 * 10**-0.6, rtol=0.03)
