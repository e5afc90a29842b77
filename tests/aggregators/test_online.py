"""OnlineAggregator's safety, and its sample weights."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import quantile_ensemble as qe

LEVELS = [0.1, 0.5, 0.9]


def simulate(errors, n_rows=200, seed=0):
    rng = np.random.default_rng(seed)
    y = 200 + 30 * rng.normal(size=n_rows)
    centres = y[:, None] + np.array(errors) * rng.normal(size=(n_rows, len(errors)))
    return centres[:, :, None] + 10 * norm.ppf(LEVELS), y


def fitted(q, y, **arguments):
    model = qe.OnlineAggregator(quantiles=LEVELS, n_models=q.shape[1])
    return model.fit(qe.stack_forecasts(q), y, **arguments)


@pytest.mark.parametrize("n_models", [2, 3, 8])
@pytest.mark.parametrize("factor", [1e3, -1e88, 1e305])
def test_the_best_model_turns_absurd(n_models, factor):
    q, y = simulate([2] + [15] * (n_models - 1))
    model = fitted(q, y)
    assert model.weights_[0] > 0.9
    q[:, 0] *= factor
    with pytest.warns(UserWarning, match=r"positions \[0\] made 200 .* clipped"):
        result = model.predict_quantiles(qe.stack_forecasts(q))
    assert (result >= q[:, 1:].min(axis=1) - 1e-9).all()
    assert (result <= q[:, 1:].max(axis=1) + 1e-9).all()
    assert model.partial_fit(qe.stack_forecasts(q), y).weights_[0] < 0.01


def test_a_lone_absurd_model_gives_way_to_the_range_of_the_outcomes():
    q, y = simulate([2, 15])
    model = fitted(q, y)
    with pytest.warns(UserWarning, match=r"positions \[0\]"):
        result = model.predict_quantiles([[1e88] * 3 + [np.nan] * 3])
    assert_allclose(result[0], y.min() + np.ptp(y) * np.array(LEVELS))


def test_of_two_models_the_one_near_the_largest_outcome_does_not_win():
    q, y = simulate([2, 15])
    y[0] = 20_000
    result = fitted(q, y).predict_quantiles([[190, 200, 210, 19_990, 20_000, 20_010]])
    assert_allclose(result[0, 1], 10_100, atol=10)


def test_a_smaller_error_moves_the_result_by_the_margin_at_most():
    q, y = simulate([2, 15, 15, 15])
    model = fitted(q, y)
    q[:, 0] += 150
    excess = model.predict_quantiles(qe.stack_forecasts(q)) - q[:, 1:].max(axis=1)
    assert 9 < excess.max() <= 10


def test_two_absurd_point_forecasts():
    q, y = simulate([5] * 7)
    points = q[:, :, 1]
    model = qe.OnlineAggregator(quantiles=[0.5]).fit(points, y)
    with pytest.warns(UserWarning, match=r"positions \[0, 1\]"):
        result = model.predict(points * [1e6, 1e7, 1, 1, 1, 1, 1])
    assert np.abs(result - y).max() < 20


def test_one_absurd_row_is_forgiven():
    q, y = simulate([2, 15, 15, 15])
    q[100, 0] = 1e88
    assert fitted(q, y).weights_.argmax() == 0


@pytest.mark.parametrize("n_rows", [1, 200])
def test_one_period_leaves_the_weights_nearly_equal(n_rows):
    q, y = simulate([1] + [15] * 7, n_rows)
    assert fitted(q, y, groups=np.zeros(n_rows)).weights_.max() < 2 / 8


def test_a_short_memory_still_learns():
    q, y = simulate([1] + [15] * 7)
    model = qe.OnlineAggregator(quantiles=LEVELS, n_models=8, half_life=5)
    assert model.fit(qe.stack_forecasts(q), y).weights_[0] > 0.5


@pytest.mark.parametrize("zeros", [0, np.zeros(200)])
def test_a_batch_of_no_weight_changes_nothing(zeros):
    q, y = simulate([2, 15, 15])
    for model in (fitted(q, y), qe.OnlineAggregator()):
        before = pickle.dumps(model)
        model.partial_fit(qe.stack_forecasts(q), y, sample_weight=zeros)
        assert pickle.dumps(model) == before


@pytest.mark.parametrize("groups", [None, np.arange(200) // 5])
@pytest.mark.parametrize("light", [slice(0, 50), slice(52, 133), slice(120, 200)])
def test_a_negligible_weight_is_like_none(groups, light):
    q, y = simulate([8, 10, 12, 14])
    results = []
    for scale, small in [(1, 0), (1, 1e-12), (1e6, 1e-12)]:
        weight = np.ones(200)
        weight[light] = small
        model = fitted(q, y, sample_weight=scale * weight, groups=groups)
        results.append(model.weights_)
    assert_allclose(results[1:], [results[0]] * 2, rtol=1e-6)


def test_weighted_batches_add_up_to_one_fit():
    q, y = simulate([8, 10, 12, 14])
    weight, groups = np.random.default_rng(0).lognormal(size=200), np.arange(200) // 7
    model = qe.OnlineAggregator(quantiles=LEVELS, n_models=4)
    for rows in np.split(np.arange(200), 10):
        model.partial_fit(
            qe.stack_forecasts(q[rows]), y[rows], weight[rows], groups[rows]
        )
    whole = fitted(q, y, sample_weight=weight, groups=groups)
    assert_array_equal(model.weights_, whole.weights_)
