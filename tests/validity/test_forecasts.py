"""Forecasts of simulated series, whose true future is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

import quantile_ensemble as qe
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble.forecasting._drifting_level import STEADY, fit_levels
from quantile_ensemble.forecasting._widening import Widening
from tests.helpers import DECILES

pytestmark = pytest.mark.slow

T = np.arange(330.0)
N_PAST = 300


def forecaster(y, X=T[:, None], n_past=N_PAST, quantiles=DECILES, member=None):
    return qe.StackingQuantileRegressor(
        [("member", member or qe.LassoQuantileRegressor())],
        qe.AverageAggregator(),
        time=0,
        cv=3,
        quantiles=quantiles,
        random_state=0,
    ).fit(X[:n_past], y[:n_past])


def forecast(y, **options):
    return forecaster(y, **options).predict_quantiles(T[N_PAST:, None])


def noise(seed):
    return np.random.default_rng(seed).normal(size=len(T))


@pytest.mark.parametrize(
    "truth",
    [0 * T, 0.1 * T, 63 - 0.2 * T, 0.1 * np.minimum(T, 120), 8.0 * (T > 170)],
    ids=["flat", "rise", "fall", "ended", "break"],
)
def test_a_trend_is_continued_only_while_it_lasts(truth):
    assert_allclose(forecast(truth + noise(0))[:, 4], truth[N_PAST:], atol=0.6)


@pytest.mark.parametrize(("start", "size"), [(288, 4), (297, -10)])
def test_a_break_too_recent_to_follow_is_reported(start, size):
    with pytest.warns(UserWarning, match="last values are far from its earlier level"):
        forecaster(size * (start <= T) + noise(0))


def test_a_new_level_is_not_clipped_as_outliers():
    assert_allclose(forecast(1000 * (T >= 272) + noise(0))[:, 4], 1000, rtol=0.2)


def test_a_straight_rise_from_zero_stays_straight():
    assert_allclose(forecast(2 * T)[:, 4], 2 * T[N_PAST:], atol=0.5)


def test_a_long_gap_hides_neither_the_trend_nor_a_far_time():
    X, truth = (T + 5000 * (T >= 100))[:, None], 0.2 * T
    model = forecaster(truth + noise(0), X)
    assert_allclose(model.predict(X[N_PAST:]), truth[N_PAST:], atol=1)
    with pytest.warns(qe.ShiftWarning, match="beyond the distances"):
        model.predict(X[-1:] + 300)


def test_growth_multiplies_the_median_and_the_width():
    truth = 5 * np.exp(T / 80)
    q = forecast(truth * np.exp(0.1 * noise(0))) / truth[N_PAST:, None]
    assert_allclose(q[:, 4], 1, atol=0.05)
    assert_allclose(q[:, -1] - q[:, 0], 0.256, rtol=0.3)


def test_a_random_walk_widens_and_is_covered():
    covered, growth = [], []
    for seed in range(12):
        q = forecast(y := noise(seed).cumsum())
        covered.append(qe.metrics.coverage(y[N_PAST:], q, DECILES))
        growth.append(np.ptp(q[-1]) / np.ptp(q[0]))
    assert 0.65 < np.mean(covered) < 0.92
    assert np.median(growth) > 2


def test_autocorrelated_noise_is_covered_at_its_full_size():
    q = np.array([forecast(lfilter([0.6], [1, -0.8], noise(s))) for s in range(4)])
    assert_allclose(np.ptp(q[:, -1], axis=1).mean(), 2.56, rtol=0.25)


def test_independent_noise_hardly_widens():
    assert_allclose(np.ptp(forecast(noise(0)), axis=1), 2.56, rtol=0.25)


def test_a_single_level_is_calibrated_too():
    q = forecast(0.1 * T + noise(0), quantiles=[0.9])
    assert np.mean(q[:, 0] - 0.1 * T[N_PAST:]) == pytest.approx(1.28, abs=0.45)


def test_growing_counts_keep_their_zeros_and_their_mean():
    t = np.repeat(T, 6)
    rate = 0.15 * np.exp(t / 200)
    y = np.random.default_rng(0).poisson(rate)
    model = forecaster(y, t[:, None], 6 * N_PAST, quantiles=None)
    distribution = model.predict_distribution(t[-1:, None])
    assert distribution.ppf(0.001) == distribution.ppf(0.3) == 0
    assert_allclose(distribution.mean(), rate[-1], rtol=0.3)


def test_each_series_of_an_unequal_panel_has_a_width_of_its_own_size():
    t, size = np.repeat(T[:110], 3), np.tile([1.0, 30.0, 1000.0], 110)
    walk = np.where(size == 1000, 0.02 * noise(1).cumsum()[t.astype(int)], 0)
    y, X = size * np.exp(0.1 * noise(0) + walk), np.c_[t, np.log(size)]
    # With few trees, the widest row is a matter of luck.
    trees = qe.ExtraTreesQuantileRegressor(n_estimators=100, min_samples_leaf=3)
    q = (
        forecaster(y, X, member=trees).predict_quantiles(X[N_PAST:])
        / size[N_PAST:, None]
    )
    assert_allclose(q[::3, 4], 1, atol=0.2)
    assert np.ptp(q, axis=1).max() < 0.6


def test_monthly_data_gets_its_season():
    dates = pd.date_range("2010", periods=108, freq="MS")
    truth = 0.2 * np.arange(108) + 6 * (dates.month == 12)
    X = pd.DataFrame({"date": dates})
    model = forecaster(truth + 0.3 * noise(0)[:108], X, 96)
    assert_allclose(model.predict(X[96:]), truth[96:], atol=0.6)


def test_the_stiffest_levels_are_least_squares():
    x = noise(1)[:, None]
    y = 0.05 * T + 2 * x[:, 0] + noise(0)
    fits = fit_levels(x, T, y[:, None], np.ones(len(T)))
    forecasts = fits.forecast(np.zeros((1, 1)), np.array([400.0]))[:, 0, 0]
    line = np.linalg.lstsq(np.c_[0 * T + 1, T, x], y)[0]
    assert_allclose(forecasts[STEADY], y.mean(), atol=0.2)
    assert_allclose(forecasts[2 * STEADY + 1], line @ [1, 400, 0], atol=0.02)


def test_the_widening_recovers_a_random_walk_under_noise():
    rng = np.random.default_rng(0)
    steps, errors = rng.normal(size=(2, 400, 50))
    backtests = [(np.arange(1.0, 51), each) for each in steps.cumsum(1) + 3 * errors]
    fitted = Widening.of_backtests(backtests, is_relative=False)
    assert_allclose(fitted.noise, 9, rtol=0.2)
    assert_allclose(30 * fitted.linear + 900 * fitted.square, 30, rtol=0.2)


def test_a_few_huge_rows_do_not_leave_the_others_too_narrow():
    y, width = noise(0), np.where(T % 30 == 0, 1000, 0.4)
    q = np.outer(width, norm.ppf(DECILES))
    fitted = Widening().calibrated(Forecasts(y, q, DECILES, None), 0.8)
    assert qe.metrics.coverage(y, fitted.apply(q, DECILES, 0 * T), DECILES) > 0.75
    right = Forecasts(y, np.tile(norm.ppf(DECILES), (len(T), 1)), DECILES, None)
    assert_allclose(Widening().calibrated(right, 0.8).scale, 1, atol=0.1)
