import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.sites import kriging
from cf_jax.sites.survey import below_floor, estimate_noise_floor_db
from tests.support import SMALL


@pytest.fixture(scope="module")
def fresh(truth):
    xy_m, gain_db = truth.survey(jax.random.key(2), 1000)
    return xy_m, np.asarray(gain_db)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_the_map_is_as_good_as_kriging_with_the_true_model(truth, survey, site, fresh):
    def correlation(a, b):
        return 2 ** (-np.linalg.norm(a[:, None] - b[None], axis=-1) / SMALL.shadowing_distance_m)

    def law_db(xy_m):
        return np.asarray(cf.make_network(SMALL, truth.ap_xy_m, xy_m).gain_db)

    (known_m, known_db), (xy_m, true_db) = survey, fresh
    weights = np.linalg.solve(correlation(known_m, known_m), correlation(known_m, xy_m)).T
    best_db = law_db(xy_m) + weights @ (np.asarray(known_db) - law_db(known_m))
    assert rms(best_db - true_db) < 0.65 * SMALL.shadowing_db
    assert rms(site.gain_db(xy_m) - true_db) < 1.03 * rms(best_db - true_db)
    assert site.correlation_m == pytest.approx(9 / np.log(2), rel=0.3)
    assert np.allclose(site.law.exponent, SMALL.path_loss_exponent, atol=0.5)


def test_the_uncertainty_is_the_size_of_the_error(site, survey, fresh):
    xy_m, true_db = fresh
    spread_db = np.asarray(site.uncertainty_db(xy_m))
    assert rms((site.gain_db(xy_m) - true_db) / spread_db) == pytest.approx(1, abs=0.1)
    assert np.mean(site.uncertainty_db(survey[0])) < 0.6 * spread_db.mean()
    assert np.all(site.uncertainty_db(xy_m, 3.0) > spread_db)


def test_held_out_error_is_between_a_fresh_point_s_and_the_law_s(site, fresh):
    held = site.held_out
    assert rms(site.gain_db(fresh[0]) - fresh[1]) < held.error_db < 0.85 * held.law_error_db
    assert held.law_error_db == pytest.approx(4, abs=0.4)
    assert held.within_two_sigma == pytest.approx(0.95, abs=0.03)
    assert rms(held.ap_error_db) == pytest.approx(held.error_db, rel=1e-4)


def test_repeated_points_do_not_flatter_the_held_out_error(truth, survey):
    xy_m, gain_db = (np.repeat(np.asarray(x)[:100], 10, axis=0) for x in survey)
    assert cf.fit_site(SMALL, truth.ap_xy_m, xy_m, gain_db).held_out.error_db > 3.3


def test_each_ap_uses_the_points_where_it_was_measured(truth, survey, site, fresh):
    gain_db = np.array(survey[1])
    gain_db[survey[0][:, 0] > 125, 1] = np.nan
    gain_db[:, 2] = np.nan
    with pytest.warns(cf.RangeWarning, match="never measured, such as AP 2"):
        partial = cf.fit_site(SMALL, truth.ap_xy_m, survey[0], gain_db)
    (xy_m, true_db), east = fresh, fresh[0][:, 0] > 170
    error_db = np.asarray(partial.gain_db(xy_m)) - true_db
    assert rms(error_db[:, 0]) == pytest.approx(rms(site.gain_db(xy_m)[:, 0] - true_db[:, 0]), 0.02)
    assert rms(error_db[xy_m[:, 0] < 120, 1]) < 2.6 < rms(error_db[east, 1]) < 6
    assert rms(error_db[:, 2]) < 5
    assert np.asarray(partial.uncertainty_db(xy_m))[east, 1].min() > 3.3


@pytest.mark.parametrize("given", [-105.0, "auto"])
def test_values_at_a_noise_floor_do_not_flatten_the_law(truth, survey, fresh, given):
    gain_db = np.maximum(survey[1], -105)
    naive = cf.fit_site(SMALL, truth.ap_xy_m, survey[0], gain_db)
    censored = cf.fit_site(SMALL, truth.ap_xy_m, survey[0], gain_db, noise_floor_db=given)
    (xy_m, true_db), hidden = fresh, fresh[1] < -108
    error_db = (censored.gain_db(xy_m) - true_db)[hidden]
    assert rms(error_db) < 4.5 and rms((naive.gain_db(xy_m) - true_db)[hidden]) > 8
    assert np.mean(np.abs(error_db) < 2 * censored.uncertainty_db(xy_m)[hidden]) > 0.88


def test_gains_without_a_noise_floor_get_none(fresh):
    assert np.all(estimate_noise_floor_db(fresh[1]) == -np.inf)


def test_the_moments_under_a_floor_are_scipy_s():
    from scipy.stats import truncnorm

    expected = truncnorm.stats(-np.inf, np.array([-1.25, 0.5]), -100, 4)
    assert np.allclose(below_floor(-100.0, 4.0, np.array([-105.0, -98])), expected)


def test_a_tracer_s_map_is_given_back_and_no_path_is_a_faint_gain(truth):
    xy_m = np.stack(np.meshgrid(*[np.arange(25) * 10.0 + 3] * 2), -1).reshape(-1, 2)
    gain_db = np.array(truth.gain_db(xy_m))
    walled = xy_m[:, 1] > 150
    gain_db[walled, 0] = gain_db[:, 3] = -np.inf
    site = cf.fit_site(SMALL, truth.ap_xy_m, xy_m, gain_db)
    assert np.allclose(site.gain_db(xy_m), np.maximum(gain_db, -135), atol=0.6)
    at_wall, behind = np.asarray(site.uncertainty_db([[58, 148], [58, 218]]))[:, 0]
    assert at_wall > 1.3 * behind


def test_utm_coordinates_lose_nothing(truth, survey, site, fresh):
    shift_m = np.array([691_000.25, 5_334_000.5])
    far = cf.fit_site(SMALL, truth.ap_xy_m + shift_m, survey[0] + shift_m, survey[1])
    assert np.allclose(far.gain_db(fresh[0] + shift_m), site.gain_db(fresh[0]), atol=2e-3)
    assert np.allclose(far.ap_xy_m, truth.ap_xy_m + shift_m, rtol=0, atol=1e-4)
    network = truth.network(fresh[0][:6])
    assert np.allclose(far.predict(network).gain_db, site.predict(network).gain_db, atol=2e-3)


@pytest.mark.parametrize("xy_m", [[[5, 5]], [[5, 5]] * 3, [[x, 5] for x in range(0, 200, 20)]])
def test_a_tiny_survey_gives_about_the_law(truth, xy_m):
    gain_db = cf.make_network(SMALL, truth.ap_xy_m, xy_m).gain_db
    site = cf.fit_site(SMALL, truth.ap_xy_m, xy_m, gain_db)
    with pytest.warns(cf.RangeWarning, match="far outside"):
        found_db, spread_db = site.gain_db([[90, 200]]), site.uncertainty_db([[90, 200]])
    expected_db = cf.make_network(SMALL, truth.ap_xy_m, [[90, 200]]).gain_db
    assert np.allclose(found_db, expected_db, atol=0.1) and np.all(spread_db > 0)


def test_kriging_in_chunks_changes_nothing(monkeypatch, survey):
    samples = kriging.Samples(survey[0], np.asarray(survey[1]) + 100, np.full(4, 16.0))
    arguments = samples, kriging.Covariance(13, 0.1), survey[0][:50] + 1
    whole = kriging.krige(*arguments)
    monkeypatch.setattr(kriging, "_CHUNK_ENTRIES", 1000)
    assert np.allclose(kriging.krige(*arguments), whole, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain_db": np.full((3, 2), 90.0)}, "not a loss"),
        ({"gain_db": np.full((3, 2), np.nan)}, "holds no gain"),
        ({"gain_db": np.full((2, 3), -90.0)}, r"\[points, APs\], here \(3, 2\)"),
        ({"xy_m": [[0, 0], [1, np.nan], [2, 2]]}, "finite"),
        ({"xy_m": [[0, 0], [5e5, 5e6], [2, 2]]}, "point 1 .* km from the APs"),
        ({"noise_floor_db": [-90, -90, -90]}, "noise_floor_db must be"),
        ({"noise_floor_db": "low"}, "noise_floor_db must be"),
        ({"noise_floor_db": -50}, "above noise_floor_db"),
        ({"block_m": 0}, "block_m"),
        ({"ap_names": ["a"]}, "1 names for 2 APs"),
    ],
)
def test_bad_surveys_are_refused(changes, message):
    good = {"ap_xy_m": [[0, 0], [50, 0]], "xy_m": np.eye(3, 2), "gain_db": np.full((3, 2), -90.0)}
    with pytest.raises(cf.InputError, match=message):
        cf.fit_site(SMALL, **good | changes)
