"""The aggregators alone, on stored forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import brentq, linprog
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import AGGREGATORS, DECILES, LEVELS, fresh, is_finite_and_ordered

GRANULARITIES = ["coarse", "medium", "fine"]
STORED = {"quantiles": DECILES, "n_models": 3}


def three_forecasters(n_rows=300, seed=0):
    """Noisy forecasts: one too narrow, one too wide and one too high."""
    rng = np.random.default_rng(seed)
    mean = 3 * rng.normal(size=n_rows)
    centres = mean[:, None] + 0.5 * rng.normal(size=(n_rows, 3)) + [0, 0, 1]
    forecasts = centres[..., None] + np.outer([0.4, 2, 1], norm.ppf(DECILES))
    return forecasts, mean + rng.normal(size=n_rows)


forecasts, y = three_forecasters()
X = qe.stack_forecasts(forecasts)


def test_average_and_median():
    average, median = (
        qe.AverageAggregator(**STORED).fit(X, y),
        qe.MedianAggregator(**STORED).fit(X, y),
    )
    assert_allclose(average.predict_quantiles(X), average.weights_ @ forecasts)
    assert_allclose(average.predict_quantiles(X), forecasts.mean(axis=1))
    assert_allclose(median.predict_quantiles(X), np.sort(forecasts, axis=1)[:, 1])
    assert_allclose(
        median.predict_quantiles(X), (median.predict_weights(X) * forecasts).sum(axis=1)
    )


def test_linear_pool_is_the_mixture():
    means, stds = np.array([-2, 0.5, 3]), np.array([0.5, 1, 2])
    row = qe.stack_forecasts([norm.ppf(DECILES, means[:, None], stds[:, None])])
    expected = [
        brentq(lambda v, t=t: norm.cdf(v, means, stds).mean() - t, -20, 20)
        for t in DECILES
    ]
    assert_allclose(
        qe.LinearPoolAggregator(**STORED).fit(row, [0]).predict_quantiles(row)[0],
        expected,
        atol=2e-3,
    )


@pytest.mark.parametrize("level", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("case", ["plain", "collinear", "tied", "weighted", "outlier"])
def test_qra_reaches_scikit_learns_optimum(level, case):
    points, target, weight = forecasts[:, :, 4], y, None
    if case == "collinear":
        points = np.c_[points, points[:, 0], points.sum(axis=1), np.ones(len(y))]
    elif case == "tied":
        points, target = points.round(), np.maximum(y, 0).round()
    elif case == "weighted":
        weight = np.exp(y / 2)
    elif case == "outlier":
        target = np.r_[1e4, y[1:]]
    ours = qe.QRAAggregator(quantiles=[level]).fit(points, target, weight)
    theirs = QuantileRegressor(quantile=level, alpha=0).fit(points, target, weight)
    losses = [
        pinball_loss(target, m.predict(points), [level], sample_weight=weight)
        for m in (ours, theirs)
    ]
    assert_allclose(*losses, rtol=1e-6)


def test_fqra_finds_the_number_of_factors():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(60, 2)) * [3, 1]
    points = factors @ rng.normal(size=(2, 12)) + 0.01 * rng.normal(size=(60, 12))
    target = factors.sum(axis=1) + 0.3 * rng.normal(size=60)
    assert qe.FQRAAggregator(quantiles=LEVELS, random_state=0).fit(
        points, target
    ).n_factors_ in (2, 3, 4)
    full = qe.FQRAAggregator(n_factors=3, **STORED).fit(X, y)
    assert_allclose(full.weights_, qe.QRAAggregator(**STORED).fit(X, y).weights_)


def best_convex_loss(columns, target, levels):
    """Solve for the one weight vector with the least mean pinball loss."""
    n_rows, n_models = columns.shape
    identity = sparse.eye(n_rows)
    constraints = sparse.bmat(
        [[columns, identity, -identity], [np.ones((1, n_models)), None, None]]
    )
    costs = np.r_[np.zeros(n_models), levels, 1 - levels] / n_rows
    return linprog(costs, A_eq=constraints, b_eq=np.r_[target, 1]).fun


@pytest.mark.parametrize("granularity", ["coarse", "medium"])
def test_global_weights_reach_the_linear_programs_optimum(granularity):
    if granularity == "coarse":
        best = best_convex_loss(
            forecasts.swapaxes(1, 2).reshape(-1, 3),
            y.repeat(9),
            np.tile(DECILES, len(y)),
        )
    else:
        best = np.mean(
            [
                best_convex_loss(forecasts[:, :, i], y, np.full(len(y), t))
                for i, t in enumerate(DECILES)
            ]
        )
    model = qe.GlobalAggregator(granularity=granularity, random_state=0, **STORED).fit(
        X, y
    )
    assert (
        0.999 * best
        < pinball_loss(y, model.predict_quantiles(X), DECILES)
        < 1.01 * best
    )


LEARNED = [
    *(qe.GlobalAggregator(granularity=g) for g in GRANULARITIES),
    *(qe.LocalAggregator(granularity=g) for g in GRANULARITIES),
    qe.DeepQuantileAggregator(),
    qe.DeepQuantileAggregator(head="dense"),
]


@pytest.mark.parametrize("model", LEARNED)
def test_weights_lie_on_the_simplex_and_give_the_predictions(model):
    model = fresh(
        model, max_steps=20, validation_fraction=None, random_state=0, **STORED
    ).fit(X, y)
    weights = (
        model.predict_weights(X)
        if hasattr(model, "predict_weights")
        else np.stack([model.weights_] * len(X))
    )
    formula, shape = {
        "coarse": ("ij,ijt->it", (3,)),
        "medium": ("ijt,ijt->it", (3, 9)),
        "fine": ("ijvt,ijv->it", (3, 9, 9)),
    }[model.granularity]
    assert weights.shape == (len(X), *shape)
    assert weights.min() >= 0
    assert_allclose(np.einsum(formula, weights, np.ones_like(forecasts)), 1)
    assert_allclose(
        np.sort(np.einsum(formula, weights, forecasts)),
        model.predict_quantiles(X),
        atol=1e-6,
    )


def test_pooled_weights_lie_on_the_simplex_and_give_the_predictions():
    levels = np.r_[0.001, np.arange(10, 91, 2) / 100]
    many = y[:, None, None] + forecasts[:, :, :1] / 9 + norm.ppf(levels)
    matrix = qe.stack_forecasts(many)
    model = qe.DeepQuantileAggregator(quantiles=levels, n_models=3, max_steps=20)
    weights = model.fit(matrix, y).predict_weights(matrix)
    assert weights.min() >= 0
    assert_allclose(weights.sum(axis=(1, 2)), 1)
    mixed = np.sort(np.einsum("ijvt,ijv->it", weights, many))
    assert_allclose(mixed, model.predict_quantiles(matrix), atol=1e-6)


def two_halves(seed):
    """Each forecaster is right on one half of the feature's range only."""
    rng = np.random.default_rng(seed)
    x, mean = rng.uniform(-1, 1, (1500, 1)), rng.normal(size=(1500, 1))
    truth = mean + norm.ppf(DECILES)
    error = rng.normal(scale=2, size=(1500, 1))
    both = np.stack([truth + error * (x < 0), truth + error * (x >= 0)], axis=1)
    return qe.stack_forecasts(both, x), mean[:, 0] + rng.normal(size=1500), truth


@pytest.mark.parametrize("model", LEARNED)
def test_only_local_weights_find_each_forecasters_half(model):
    (train, target, _), (test, observed, truth) = two_halves(0), two_halves(1)
    model = fresh(model, quantiles=DECILES, n_models=2, random_state=0).fit(
        train, target
    )
    ratio = pinball_loss(
        observed, model.predict_quantiles(test), DECILES
    ) / pinball_loss(observed, truth, DECILES)
    assert (ratio < 1.05) == (not isinstance(model, qe.GlobalAggregator))


@pytest.mark.parametrize("head", ["separable", "dense"])
@pytest.mark.parametrize(("n_copies", "global_share"), [(4, 0), (5, 0.4)])
def test_two_of_five_copies_shrink_toward_global_weights(head, n_copies, global_share):
    train, target, _ = two_halves(0)
    model = qe.DeepQuantileAggregator(
        quantiles=DECILES, n_models=2, head=head, n_copies=n_copies, random_state=0
    ).fit(train, target)
    first = model.predict_weights(train)[:, 0, :, 4].sum(axis=1)
    # Local copies swing from one forecaster to the other, and global ones stay put.
    swing = first[train[:, -1] > 0.5].mean() - first[train[:, -1] < -0.5].mean()
    assert swing == pytest.approx(1 - global_share, abs=0.1)


def test_a_member_that_is_far_off_is_muted_in_the_tails_too():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1500, 1))
    truth = np.tile(norm.ppf(np.arange(1, 100) / 100), (1500, 1))
    both = np.stack(
        [truth + 25 * np.maximum(x, 0), truth + rng.normal(size=x.shape)], 1
    )
    matrix = qe.stack_forecasts(both, x)
    model = qe.DeepQuantileAggregator(n_models=2, random_state=0)
    assert model.fit(matrix, rng.normal(size=1500)).predict(matrix, [0.98]).max() < 8


@pytest.mark.parametrize("model", AGGREGATORS)
def test_stored_forecasts_with_mixed_features(model):
    features = pd.DataFrame(
        {
            "sign": np.where(y > 0, "up", None),
            "day": pd.date_range("2020", periods=len(y)),
            "gap": np.where(y > 1, np.nan, 1),
        }
    )
    matrix = qe.stack_forecasts(forecasts, features)
    model = fresh(model, **STORED).fit(matrix, y)
    assert model.score(matrix, y) > 0.5
    frame = pd.DataFrame(X).add_prefix("q").join(features)
    assert_allclose(
        fresh(model).fit(frame, y).predict_quantiles(frame),
        model.predict_quantiles(matrix),
    )


@pytest.mark.parametrize("model", AGGREGATORS)
def test_point_forecasts(model):
    points = forecasts[:, :, 4]
    model = fresh(model).fit(points, y)
    assert is_finite_and_ordered(model.predict_quantiles(points))
    assert model.score(points, y) > 0.4


@pytest.mark.parametrize("model", AGGREGATORS)
def test_bad_forecasts(model):
    with pytest.raises(ValueError, match="4 models at 9 levels need 36"):
        fresh(model, quantiles=DECILES, n_models=4).fit(X, y)
    with pytest.raises(ValueError, match="no forecast at all"):
        fresh(model, **STORED).fit(np.r_[X[1:], np.nan * X[:1]], y)
    with pytest.raises(ValueError, match="position 0 has a forecast of a single level"):
        fresh(model, **STORED).fit(np.where(np.arange(27) < 8, np.nan, X), y)


@pytest.mark.parametrize("wide", [[], [(2, 2.2)]])
def test_fine_weights_of_overconfident_forecasts_cover(wide):
    rng, levels = np.random.default_rng(0), np.arange(1, 20) / 20
    mean = 3 * rng.normal(size=5000)
    y = mean + rng.normal(size=5000)
    forecasts = [
        rng.normal(mean, error)[:, None] + spread * norm.ppf(levels)
        for error, spread in [(0.3, 0.6), (0.5, 0.7), *wide]
    ]
    X = qe.stack_forecasts(np.stack(forecasts, axis=1))
    model = qe.DeepQuantileAggregator(
        quantiles=levels, n_models=len(forecasts), random_state=0
    ).fit(X[:1000], y[:1000])
    for claim in (0.5, 0.9):
        covered = qe.metrics.coverage(y[1000:], model.predict_interval(X[1000:], claim))
        assert covered == pytest.approx(claim, abs=0.045)
