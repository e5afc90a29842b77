"""The methods that all the estimators share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest, norm
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.multioutput import MultiOutputRegressor

import quantile_ensemble as qe
from quantile_ensemble._estimator import rows
from tests.helpers import (
    ALL_MODELS,
    DECILES,
    LEVELS,
    fresh,
    is_finite_and_ordered,
    linear_data,
)

X, y = linear_data()


@pytest.fixture(scope="module", params=ALL_MODELS)
def fitted(request):
    return fresh(request.param).fit(X, y)


def test_columns_come_in_the_order_asked(fitted):
    q = fitted.predict_quantiles(X)
    assert q.shape == (len(X), 3)
    assert q.dtype == np.float64
    assert is_finite_and_ordered(q)
    assert_allclose(fitted.predict_quantiles(X, [0.9, 0.1, 0.9]), q[:, [2, 0, 2]])
    assert_allclose(fitted.predict(X, quantiles=[0.9]), q[:, [2]])
    assert_allclose(fitted.predict(X), q[:, 1])
    assert_allclose(fitted.predict_interval(X), q[:, [0, 2]])


def test_new_levels_do_not_cross(fitted):
    assert is_finite_and_ordered(
        fitted.predict_quantiles(X, np.linspace(0.04, 0.96, 47))
    )


def test_score_is_d2_over_all_levels(fitted):
    def loss(q):
        return sum(mean_pinball_loss(y, q[:, i], alpha=t) for i, t in enumerate(LEVELS))

    constant = np.tile(np.quantile(y, LEVELS, method="inverted_cdf"), (len(y), 1))
    assert_allclose(
        fitted.score(X, y), 1 - loss(fitted.predict_quantiles(X)) / loss(constant)
    )


def test_chunks_change_nothing(fitted, monkeypatch):
    whole = fitted.predict_quantiles(X)
    monkeypatch.setattr(rows, "_CHUNK_CELLS", 32 * 50)
    assert_allclose(fitted.predict_quantiles(X), whole, atol=1e-12)


@pytest.mark.parametrize("model", ALL_MODELS)
def test_single_level(model):
    model = fresh(model, quantiles=[0.8]).fit(X, y)
    assert np.isfinite(model.predict(X)).all()
    assert_array_equal(model.predict(X), model.predict_quantiles(X)[:, 0])
    with pytest.raises(ValueError, match="single level"):
        model.sample(X)


@pytest.fixture
def normal():
    """A model whose one row is N(3, 2²), known at the deciles."""
    row = norm.ppf(DECILES, 3, 2)[None]
    return qe.AverageAggregator(quantiles=DECILES, n_models=1).fit(row, [0]), row


def test_interpolation_and_tails_are_exact_for_a_normal(normal):
    model, row = normal
    levels = [0.001, 0.137, 0.9999]
    assert_allclose(model.predict_quantiles(row, levels)[0], norm.ppf(levels, 3, 2))


def test_cdf_and_samples_are_exact_for_a_normal(normal):
    model, row = normal
    points = np.linspace(-6, 12, 31)
    assert_allclose(
        model.predict_cdf(row.repeat(31, 0), points), norm.cdf(points, 3, 2)
    )
    draws = model.sample(row, 5000, random_state=0)
    assert kstest(draws[0], norm(3, 2).cdf).pvalue > 0.01
    assert_array_equal(draws, model.sample(row, 5000, random_state=0))


def test_cdf_of_a_point_mass_is_a_step():
    rows = np.ones((3, 1))
    model = qe.AverageAggregator().fit(rows, [1, 1, 1])
    assert_array_equal(model.predict_cdf(rows, [0.5, 1, 1.5]), [0, 1, 1])


@pytest.mark.parametrize("model", ALL_MODELS)
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_bounds_come_last(model):
    limits, levels = (y.min(), y.max()), LEVELS
    free = fresh(model).fit(X, y).predict_quantiles(9 * X, levels)
    bounded = fresh(model, bounds=limits).fit(X, y)
    assert_allclose(bounded.predict_quantiles(9 * X, levels), free.clip(*limits))
    draws = bounded.sample(9 * X, 200, random_state=0)
    assert y.min() <= draws.min() < draws.max() <= y.max()
    assert_array_equal(bounded.predict_cdf(X, y.min() - 1e-9), 0)
    assert_array_equal(bounded.predict_cdf(X, y.max()), 1)
    with pytest.raises(ValueError, match="outside the bounds"):
        bounded.fit(X, 2 * y)


@pytest.mark.parametrize("model", ALL_MODELS)
def test_a_failed_fit_leaves_no_model(model):
    model = fresh(model).fit(X, y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X, y * np.nan)
    with pytest.raises(NotFittedError):
        model.predict(X)


class Shallow(qe.ExtraTreesQuantileRegressor):
    def __init__(self):
        super().__init__(max_depth=2, n_estimators=3)


class Lean(qe.GlobalAggregator):
    def __init__(self):
        super().__init__(granularity="coarse", max_steps=2)


def test_subclasses_keep_their_settings_and_take_a_stacks():
    first, second = (
        qe.StackingQuantileRegressor(
            [("a", Shallow()), ("b", Shallow())],
            Lean(),
            quantiles=LEVELS,
            random_state=0,
        ).fit(X, y)
        for _ in range(2)
    )
    forest = first.estimators_[0].forest_
    assert [tree.get_depth() for tree in forest.estimators_] == [2, 2, 2]
    assert first.aggregator_.weights_.shape == (2,)
    assert_array_equal(first.predict_quantiles(X), second.predict_quantiles(X))


def test_the_advice_for_several_targets_works():
    model, targets = qe.QuantileAdapter(Ridge()), np.c_[y, -y]
    with pytest.raises(ValueError, match=r"MultiOutputRegressor.*estimators_"):
        model.fit(X, targets)
    each = MultiOutputRegressor(model).fit(X, targets).estimators_
    assert all(m.score(X, own) > 0.7 for m, own in zip(each, targets.T, strict=True))
