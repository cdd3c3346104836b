"""`feedback_power`, on power control problems whose max-min solution is known."""

import dataclasses

import jax
import numpy as np
import pytest

import cf_jax as cf

SYSTEM = cf.System()
NUM_APS = 4


def at_full_power(num_ues):
    full_mw = np.full(num_ues, 100.0, np.float32)
    return cf.Allocation(np.ones((num_ues, NUM_APS), bool), np.arange(num_ues), full_mw, full_mw)


class Problem:
    """An uplink and its transpose, with gains 8 dB apart and an SINR of about `level`."""

    def __init__(self, seed, num_ues=20, level=10.0):
        self.random = random = np.random.default_rng(seed)
        gain = 0.1 * 10 ** (0.8 * random.normal(size=num_ues))
        overlap = random.exponential(1 / num_ues, (num_ues, num_ues))
        self.signal, self.coupling = level * gain, (overlap * gain, overlap * gain[:, None])
        self.loads = random.dirichlet(np.ones(NUM_APS), num_ues).T / SYSTEM.ap_max_mw

    def sinr(self, allocation):
        up_mw, down_mw = np.asarray(allocation.uplink_mw), np.asarray(allocation.downlink_mw)
        sent_mw = up_mw, down_mw / max((self.loads @ down_mw).max(), 1)
        pairs = zip(self.coupling, sent_mw, strict=True)
        return np.array([self.signal * mw / (coupling @ mw + 1) for coupling, mw in pairs])

    def worst_se(self, allocation):
        return np.log2(1 + self.sinr(allocation).min(1))

    def best(self):
        limits = np.eye(len(self.signal)) / SYSTEM.uplink_max_mw, self.loads
        up, down = (
            cf.max_min_power(self.signal, *link).power_mw
            for link in zip(self.coupling, limits, strict=True)
        )
        return dataclasses.replace(at_full_power(len(up)), uplink_mw=up, downlink_mw=down)

    def rounds(self, allocation, count, error_db, **options):
        for step in range(count):
            error = 10 ** (error_db * self.random.normal(size=(2, len(self.signal))) / 10)
            reports = self.sinr(allocation) * error
            allocation = cf.feedback_power(SYSTEM, allocation, *reports, step, **options)
        return allocation


def share_of_best(from_best, count, error_db, level=10.0, **options):
    shares = []
    for problem in (Problem(seed, level=level) for seed in range(30)):
        best = problem.best()
        new = problem.rounds(best if from_best else at_full_power(20), count, error_db, **options)
        shares.append(problem.worst_se(new) / problem.worst_se(best))
    return np.mean(shares, 0)


@pytest.mark.parametrize("level", [0.1, 10.0])
@pytest.mark.parametrize("count", [1, 4, 12])
def test_noisy_reports_do_not_spoil_the_best_powers(count, level):
    assert np.all(share_of_best(True, count, 0.5, level) > 0.98)


def test_a_stated_error_protects_against_worse_reports():
    assert np.all(share_of_best(True, 4, 2.0, report_error_db=2.0) > 0.98)
    assert np.all(share_of_best(True, 4, 2.0) < 0.9)


def test_reports_repair_full_power():
    assert np.all(share_of_best(False, 0, 0.5) < 0.5)
    assert np.all(share_of_best(False, 4, 0.5) > 0.88)
    assert np.all(share_of_best(False, 8, 0.0) > 0.92)
    assert np.all(share_of_best(False, 8, 0.0, report_error_db=0) > 0.995)


def test_one_weak_ue_among_many_is_raised():
    allocation, sinr = at_full_power(200), np.r_[0.5, np.ones(199)]
    new = cf.feedback_power(SYSTEM, allocation, sinr, sinr, 0, report_error_db=0.5)
    assert new.uplink_mw[0] > 1.6 * new.uplink_mw[1]


def test_weights_set_the_proportion_of_the_ses():
    problem, weights = Problem(0), np.linspace(1, 2, 20)
    new = problem.rounds(at_full_power(20), 20, 0.0, report_error_db=0, weights=weights)
    levels = np.log1p(problem.sinr(new)) / weights
    assert np.allclose(levels, levels[:, :1], rtol=0.02)


def test_the_tightest_limit_is_just_met():
    problem, ue_max_mw, ap_max_mw = Problem(1), np.linspace(5, 90, 20), np.array([9, 50, 70, 400])
    share = problem.loads.T * SYSTEM.ap_max_mw
    split = dataclasses.replace(at_full_power(20), downlink_share=share)
    new = problem.rounds(split, 1, 0.5, ue_max_mw=ue_max_mw, ap_max_mw=ap_max_mw)
    assert np.max(new.uplink_mw / ue_max_mw) == pytest.approx(1, abs=1e-6)
    assert np.max(np.asarray(new.downlink_mw) @ share / ap_max_mw) == pytest.approx(1, abs=1e-5)
    assert new.downlink_share is share and new.design_mw is None
    pooled = problem.rounds(at_full_power(20), 1, 0.5)
    assert pooled.uplink_mw.max() == pytest.approx(SYSTEM.uplink_max_mw)
    assert pooled.downlink_mw.sum() == pytest.approx(NUM_APS * SYSTEM.ap_max_mw)


def test_a_ue_with_no_report_keeps_its_share_also_under_jit():
    allocation = dataclasses.replace(at_full_power(5), uplink_mw=np.array([40, 40, 40, 10, 0.0]))
    sinr, silent = np.array([1, 4, np.nan, 0, 0]), np.zeros(5)
    for function in (cf.feedback_power, jax.jit(cf.feedback_power)):
        new = function(SYSTEM, allocation, sinr, silent, 0, 0.0)
        assert np.allclose(new.uplink_mw, [100, 25, 50, 12.5, 0], rtol=1e-5)
        assert np.allclose(new.downlink_mw, 160)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uplink_sinr": [3, -2]}, "linear, not in dB"),
        ({"downlink_sinr": [1, 2, 3]}, r"downlink_sinr must have shape \(2,\)"),
        ({"downlink_sinr": [1, np.inf]}, "finite"),
        ({"uplink_sinr": "high"}, "one number for each UE"),
        ({"step": -1}, "step"),
        ({"step": 0.5}, "step"),
        ({"report_error_db": -1}, "report_error_db"),
        ({"ap_max_mw": [1, 2]}, "ap_max_mw"),
        ({"allocation": None}, "Allocation"),
    ],
)
def test_bad_reports_are_refused(changes, message):
    good = {"allocation": at_full_power(2), "uplink_sinr": [1, 2], "downlink_sinr": [1, 2]}
    with pytest.raises(cf.InputError, match=message):
        cf.feedback_power(SYSTEM, **good | {"step": 0} | changes)


def test_a_loop_that_has_run_for_long_still_follows_a_change():
    new = cf.feedback_power(SYSTEM, at_full_power(2), [1, 100], [1, 100], 10_000)
    assert new.uplink_mw[1] < 0.1 * new.uplink_mw[0]
