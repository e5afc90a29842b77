"""The spread of totals, against closed forms and simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

import quantile_ensemble as qe
from benchmarks.totals import policies
from tests.combining.tables import KEYS, normal
from tests.helpers import DECILES, NormalModel

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("few_draws")]
OLD, NEW = np.arange(400).repeat(10), np.arange(300).repeat(25)


def line():
    return qe.QuantileAdapter(LinearRegression(), random_state=0)


def lasso():
    return qe.LassoQuantileRegressor(random_state=0)


def spread(totals):
    """The standard deviation of a normal distribution with the mean 80% width."""
    return np.mean(np.diff(totals.interval(0.8), axis=0)) / (2 * norm.ppf(0.9))


def coverage(totals, codes, y):
    truth, (low, high) = np.bincount(codes, y), totals.interval(0.8)
    return np.mean((low <= truth) & (truth <= high))


def grouped(ids, shared, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=len(ids))})
    effects, own = rng.normal(size=ids.max() + 1)[ids], rng.normal(size=len(ids))
    return X, X["x"] + np.sqrt(shared) * effects + np.sqrt(1 - shared) * own


def stack(**params):
    members = [("a", lasso()), ("b", line())]
    return qe.StackingQuantileRegressor(
        members, qe.AverageAggregator(), cv=3, random_state=0, **params
    )


@pytest.mark.parametrize("shared", [0, 0.3])
@pytest.mark.parametrize(
    "model",
    [
        line(),
        lasso(),
        stack(),
        stack(self_check=True, max_oof_rows=3000, quantiles=DECILES),
        qe.SplitCQR(NormalModel(spread=3), calibration_size=0.7, random_state=0),
        qe.CQRCVPlus(NormalModel(spread=3), cv=2, random_state=0),
    ],
)
def test_a_groups_total_has_the_variance_of_equal_correlations(model, shared):
    model.fit(*grouped(OLD, shared, 0), groups=OLD)
    totals = model.predict_total(grouped(NEW, shared, 1)[0][:250], NEW[:250])
    assert spread(totals) == pytest.approx(np.sqrt(25 + 25 * 24 * shared), rel=0.12)


@pytest.mark.parametrize("label", [lambda i: i, lambda i: [f"g{each}" for each in i]])
def test_groups_that_are_a_column_are_told_apart_within_a_total(label):
    X, y = grouped(OLD, 0.3, 0)
    model = lasso().fit(X.assign(g=label(OLD)), y, groups=np.array(label(OLD)))
    later = X[:250].assign(g=label(NEW[:250] + 400))
    truth = np.sqrt(10 * (25 + 25 * 24 * 0.3))
    assert spread(model.predict_total(later)) == pytest.approx(truth, rel=0.12)


def test_groups_that_are_no_column_are_asked_for():
    X, y = grouped(OLD, 0.3, 0)
    model, truth = line().fit(X, y, groups=OLD), np.sqrt(10 * (25 + 25 * 24 * 0.3))
    total = model.predict_total(X[:250], groups=NEW[:250])
    assert spread(total) == pytest.approx(truth, rel=0.12)
    sums = model.sample(X[:250], 1000, 0, joint=True, groups=NEW[:250]).sum(axis=0)
    assert sums.std() == pytest.approx(truth, rel=0.12)
    with pytest.warns(UserWarning, match="250 rows were taken for one group"):
        assert spread(model.predict_total(X[:250])) > 2 * truth


def test_rows_of_little_weight_teach_little():
    (X, y), (_, alone) = grouped(OLD, 0.6, 0), grouped(OLD, 0, 0)
    is_light = OLD < 200
    model = line().fit(X, np.where(is_light, alone, y), 1 - 0.99 * is_light, OLD)
    truth = np.sqrt(20 + 20 * 19 * 0.6)  # Equal weights would give 0.74 of that.
    assert spread(model.predict_total(X[:20])) == pytest.approx(truth, rel=0.1)


def test_all_rows_share_the_error_of_the_mean():
    model = line().fit(*grouped(np.arange(300), 0, 0))
    total = model.predict_total(grouped(np.arange(3000), 0, 1)[0])
    assert spread(total) == pytest.approx(np.sqrt(3000 + 3000**2 / 300), rel=0.15)


def test_a_segments_rows_share_the_error_of_its_level():
    """It is that of a mean of its rows, and averages out in a total of all segments."""
    old, new = (
        np.arange(4).repeat([50, 50, 500, 500]),
        np.arange(4).repeat([200, 200, 2000, 2000]),
    )
    (X, y), (later, _) = grouped(old, 0, 0), grouped(new, 0, 1)
    model = line().fit(X.assign(shop=pd.Categorical(old)), y + 2 * old)
    later["shop"] = pd.Categorical(new)
    found = model.predict_total(later, "shop").std()
    assert_allclose(found, np.sqrt(5 * np.bincount(new)), rtol=0.12)
    assert_allclose(model.predict_total(later).std(), np.sqrt(5 * len(new)), rtol=0.12)


@pytest.mark.parametrize("size_effect", [0, 3])
def test_the_rows_of_a_new_category_share_the_level_that_was_not_learned(size_effect):
    ids = np.arange(100).repeat(40)
    X, y = grouped(ids, 0.3, 0)
    X["size"] = np.random.default_rng(1).normal(size=100)[ids]
    model = line().fit(X.assign(g=pd.Categorical(ids)), y + size_effect * X["size"])
    later = X[:200].assign(g=pd.Categorical(ids[:200] + 100))
    with warnings.catch_warnings(action="ignore", category=qe.ShiftWarning):
        unit = spread(model.predict_distribution(later))
        each, whole = model.predict_total(later, "g"), model.predict_total(later)
    truth = np.sqrt(40 + 40 * 39 * 0.3)  # Independent rows would give 0.28 of that.
    assert spread(each) / unit == pytest.approx(truth, rel=0.15)
    assert spread(whole) / unit == pytest.approx(5**0.5 * truth, rel=0.15)


def test_a_misfit_of_a_few_segments_is_no_doubt_about_the_mean():
    kind = np.arange(3000) % 3
    X, y = grouped(np.arange(3000), 0, 0)
    # A line misses the middle segment, by a ninth of the errors' variance.
    model = line().fit(X.assign(kind=kind), y + kind + 0.75 * (kind == 1))
    rows = X[:900].assign(kind=kind[:900])
    found = spread(model.predict_total(rows)) / spread(model.predict_distribution(rows))
    # Three levels around their own mean show two thirds of their variance. To count
    # that in the mean as well would give 1.4 times this.
    assert found == pytest.approx(np.sqrt(900 + 3 * 300**2 / 6), rel=0.12)


@pytest.mark.parametrize("shared", [0, 0.2])
@pytest.mark.parametrize("target", ["skewed", "claims"])
def test_portfolios_are_covered(target, shared):
    rng, new = np.random.default_rng(0), np.arange(600).repeat(25)
    model = lasso().fit(*policies(OLD, target, shared, rng), groups=OLD)
    X, y = policies(new, target, shared, rng)
    assert 0.75 <= coverage(model.predict_total(X, new), new, y) <= 0.85


def backtests(errors):
    """True forecasts of errors that have the shape (series, windows, steps)."""
    series, window, step = np.indices(errors.shape).reshape(3, -1)
    cutoff, sd = window * errors.shape[2], errors.std(axis=(0, 1))[step]
    X = pd.DataFrame({"unique_id": series, "cutoff": cutoff, "ds": cutoff + step + 1})
    X[["m-lo-80", "m", "m-hi-80"]] = normal(np.zeros(len(X)), sd)
    return X, errors.ravel()


@pytest.mark.parametrize("memory", [0, 0.7, 1])
def test_an_autoregression_is_added_up_over_any_steps(memory):
    noise = np.random.default_rng(0).normal(size=(200, 3, 24))
    X, y = backtests(lfilter([1], [1, -memory], noise))
    model = qe.ForecastCombiner(qe.AverageAggregator(), **KEYS).fit(X, y)
    responses = lfilter([1], [1, -memory], np.eye(24))
    for steps in (np.r_[:4], np.r_[:24], np.r_[12:18], np.r_[0:24:6]):
        rows = X[(X["cutoff"] == 0) & X["ds"].isin(steps + 1) & (X["unique_id"] < 10)]
        truth = np.linalg.norm(responses[:, steps].sum(axis=1))
        found = spread(model.predict_total(rows, "unique_id"))
        assert found == pytest.approx(truth, rel=0.1)


def shops(n_weeks=160):
    """20 stores of 4 brands. A store's week shares a third of the variance, and all
    the rows of a week a sixth."""
    rng = np.random.default_rng(0)
    week, store, brand = np.indices((n_weeks, 20, 4)).reshape(3, -1)
    y = rng.normal(0, 3**0.5, len(week)) + rng.normal(size=n_weeks)[week]
    y += rng.normal(0, 2**0.5, (n_weeks, 20))[week, store]
    return pd.DataFrame({"week": week, "store": store, "brand": brand}), y


@pytest.mark.parametrize(
    "model",
    [
        qe.StackingQuantileRegressor(
            [("lasso", lasso())],
            qe.AverageAggregator(),
            time="week",
            horizon=4,
            cv=2,
            quantiles=DECILES,
            random_state=0,
        ),
        qe.SplitCQR(line(), time="week", calibration_size=0.5, random_state=0),
    ],
)
def test_series_err_together_at_one_time(model):
    X, y = shops()
    is_past = X["week"] < 156
    model, later = model.fit(X[is_past], y[is_past]), X[~is_past]
    unit = spread(model.predict_distribution(later)) / np.sqrt(6)
    variances = {
        ("store", "week"): 4 * 3 + 4**2 * 3,
        ("week",): 80 * 3 + 20 * 4**2 * 2 + 80**2,
        ("store", "brand"): 4 * 6,
    }
    for by, variance in variances.items():
        found = spread(model.predict_total(later, list(by))) / unit
        assert found == pytest.approx(np.sqrt(variance), rel=0.15)


def test_a_stack_adds_up_random_walks_from_its_latest_origin():
    step, shop = np.indices((48, 100)).reshape(2, -1)
    X = pd.DataFrame({"step": step, "shop": [f"s{i}" for i in shop]})
    y = np.random.default_rng(0).normal(size=(48, 100)).cumsum(axis=0).ravel()
    model = stack(time="step", horizon=4, quantiles=DECILES)
    model.fit(X[step < 32], y[step < 32])
    for origin in (32, 36):
        rows = (origin <= step) & (step < origin + 4)
        found = spread(model.predict_total(X[rows], "shop"))
        each = 4 * spread(model.predict_distribution(X[rows]))
        # Independent steps would give 0.51.
        assert found / each == pytest.approx(
            30**0.5 / np.sqrt([1, 2, 3, 4]).sum(), 0.05
        )
        model.update(X[rows], y[rows])
    with pytest.warns(UserWarning, match="up to 8 steps ahead.*only up to 4"):
        model.predict_total(X[step >= 40], "shop")
