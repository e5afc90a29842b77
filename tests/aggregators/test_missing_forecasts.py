"""Absent forecasts, mistakes of layout, and learning as outcomes arrive."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import AGGREGATORS, DECILES, fresh

STORED = {"quantiles": DECILES, "n_models": 6}
# With no validation, the training is always kept.
UNLIKE_COPIES = {"max_steps": 30, "n_copies": 3, "validation_fraction": None}


def six_forecasters(n_rows, seed):
    rng = np.random.default_rng(seed)
    mean = 3 * rng.normal(size=n_rows)
    centres = mean[:, None] + np.linspace(0.2, 0.7, 6) * rng.normal(size=(n_rows, 6))
    forecasts = centres[..., None] + norm.ppf(DECILES)
    is_absent = rng.random((n_rows, 6, 1)) < 0.3
    is_absent[is_absent.all(axis=1)[:, 0], 0] = False
    gappy = np.where(is_absent, np.nan, forecasts)
    return (
        qe.stack_forecasts(forecasts),
        qe.stack_forecasts(gappy),
        mean + rng.normal(size=n_rows),
    )


(X, GAPPY, y), (NEW, NEW_GAPPY, truth) = (
    six_forecasters(500, 0),
    six_forecasters(500, 1),
)
BLOCKS = NEW_GAPPY.reshape(500, 6, 9)


@pytest.mark.parametrize("model", AGGREGATORS)
def test_missing_forecasts_cost_little_in_fit_and_in_prediction(model):
    whole, gappy = (fresh(model, **STORED).fit(table, y) for table in (X, GAPPY))
    best = pinball_loss(truth, whole.predict_quantiles(NEW), DECILES)
    for fitted in (whole, gappy):
        assert (
            pinball_loss(truth, fitted.predict_quantiles(NEW_GAPPY), DECILES)
            < 1.04 * best
        )


@pytest.mark.parametrize(
    "model",
    [
        qe.AverageAggregator(),
        qe.OnlineAggregator(margin=None),
        qe.GlobalAggregator(granularity="medium", **UNLIKE_COPIES),
        qe.GlobalAggregator(granularity="fine", **UNLIKE_COPIES),
    ],
)
def test_global_weights_are_renormalized(model):
    model = fresh(model, **STORED).fit(GAPPY, y)
    formula = ["j,ijt->it", "jt,ijt->it", "jvt,ijv->it"][model.weights_.ndim - 1]
    sums = [
        np.einsum(formula, model.weights_, a)
        for a in (np.nan_to_num(BLOCKS), ~np.isnan(BLOCKS))
    ]
    assert_allclose(
        model.predict_quantiles(NEW_GAPPY), np.sort(sums[0] / sums[1]), atol=1e-6
    )


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (qe.MedianAggregator(), "ijt,ijt->it"),
        (qe.LocalAggregator(granularity="coarse", max_steps=30), "ij,ijt->it"),
        (qe.DeepQuantileAggregator(max_steps=30), "ijvt,ijv->it"),
    ],
)
def test_local_weights_are_renormalized(model, formula):
    model = fresh(model, **STORED).fit(GAPPY, y)
    weights = model.predict_weights(NEW_GAPPY)
    assert not weights[np.isnan(BLOCKS[:, :, 0])].any()
    mixed = np.sort(np.einsum(formula, weights, np.nan_to_num(BLOCKS)))
    assert_allclose(model.predict_quantiles(NEW_GAPPY), mixed, atol=1e-6)


def test_baselines_need_no_target_and_equal_numpys():
    median = qe.MedianAggregator(**STORED).fit(GAPPY)
    assert_allclose(median.predict_quantiles(NEW_GAPPY), np.nanmedian(BLOCKS, axis=1))
    pool = qe.LinearPoolAggregator(bounds=(0, None), **STORED).fit(X.clip(0))
    assert pool.predict_quantiles(NEW.clip(0), [0.001, 0.1]).min() == 0
    lacking = np.where(np.isin(np.arange(54), [0, 4]), np.nan, NEW)
    assert_allclose(median.predict_quantiles(lacking), median.predict_quantiles(NEW))


@pytest.mark.parametrize("model", AGGREGATORS)
@pytest.mark.parametrize("n_models", [None, 6])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)], ids=["by_model", "by_level"])
def test_a_certain_layout_is_inferred(model, n_models, order):
    table = GAPPY.reshape(500, 6, 9).transpose(order).reshape(500, -1)
    expected = fresh(model, **STORED).fit(GAPPY, y).predict_quantiles(GAPPY)
    inferred = fresh(model, quantiles=DECILES, n_models=n_models).fit(table, y)
    assert_allclose(inferred.predict_quantiles(table), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("params", "table", "cause"),
    [
        ({}, X, "6 models at 9 increasing levels"),
        ({"quantiles": DECILES, "n_models": 4}, X, "6 models, but n_models=4"),
        (STORED, X[:, ::-1], "decreasing"),
    ],
)
def test_a_suspect_layout_is_reported(params, table, cause):
    with pytest.warns(UserWarning, match=cause):
        qe.AverageAggregator(**params).fit(table)


def test_skewed_forecasts_in_the_stated_layout_pass_in_silence():
    skewed = np.exp(2.5 * norm.ppf(np.arange(1, 100) / 100)) + y[:, None]
    model = qe.AverageAggregator(n_models=2).fit(np.c_[skewed, skewed + 2])
    assert_allclose(model.predict_quantiles(np.c_[skewed, skewed + 2]), skewed + 1)


def test_crossing_members_and_point_forecasts_pass_in_silence():
    crossing = X + 0.4 * np.random.default_rng(0).normal(size=X.shape)
    assert qe.AverageAggregator(**STORED).fit(crossing).n_models_ == 6
    assert (
        qe.AverageAggregator(quantiles=[0.1, 0.5, 0.9]).fit(X[:, 4::9]).n_models_ == 6
    )


def test_online_weights_follow_their_formula():
    model = qe.OnlineAggregator(half_life=50, power=3, **STORED).fit(X, y)
    ages, blocks = 0.5 ** (np.arange(500)[::-1] / 50), X.reshape(500, 6, 9)
    own, median = (
        np.array([pinball_loss(y, q, DECILES, sample_weight=ages) for q in each])
        for each in (blocks.swapaxes(0, 1), [np.median(blocks, axis=1)])
    )
    # Without groups a row is a period, so the prior counts as 1.5 + 20 rows.
    relative = (ages.sum() * own / median + 21.5 * 1.25) / (ages.sum() + 21.5)
    assert_allclose(model.weights_, relative**-3 / np.sum(relative**-3))


def test_a_stream_goes_on_identically_from_a_pickle_that_does_not_grow():
    periods = np.arange(500) // 7
    whole = qe.OnlineAggregator(**STORED).fit(GAPPY, y, groups=periods)
    model, sizes = qe.OnlineAggregator(**STORED), set()
    for rows in np.split(np.arange(500), 10):
        saved = pickle.dumps(
            model.partial_fit(GAPPY[rows], y[rows], groups=periods[rows])
        )
        model = pickle.loads(saved)
        sizes.add(len(saved))
    assert_array_equal(model.weights_, whole.weights_)
    assert max(sizes) - min(sizes) < 100


def test_newcomers_absence_and_pauses():
    def without(table, member):
        return np.where(np.arange(54) // 9 == member, np.nan, table)

    model = qe.OnlineAggregator(**STORED).fit(
        without(X, 0), y, groups=np.arange(500) // 50
    )
    before = model.relative_losses_
    assert before[0] == 1.25
    model.partial_fit(without(NEW, 1), truth, groups=10 + np.arange(500) // 50)
    assert model.relative_losses_[1] == before[1]
    assert model.relative_losses_[0] < 1.05
    model.partial_fit(without(NEW, 1)[:1], truth[:1], groups=[999])
    assert model.relative_losses_[1] == pytest.approx(1.25)


def test_a_skewed_model_with_only_deciles_does_not_scramble_the_average():
    levels, rng = np.arange(1, 20) / 20, np.random.default_rng(0)
    centres = rng.normal(size=(300, 1)) + 0.2 * rng.normal(size=(300, 3))
    forecasts = np.exp(centres[:, :, None] + 0.8 * norm.ppf(levels))
    expected = forecasts.mean(axis=1)[:, 1::2]
    forecasts[:, 2, ::2] = np.nan
    X = qe.stack_forecasts(forecasts)
    model = qe.AverageAggregator(quantiles=levels, n_models=3).fit(X)
    assert_allclose(model.predict_quantiles(X)[:, 1::2], expected)
