"""point="mean", and several targets through MultiOutputRegressor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from tests.helpers import LEVELS, linear_data

X, y = linear_data()
TARGETS = np.c_[y, np.exp(y / 4)]


def lasso(**params):
    return qe.LassoQuantileRegressor(random_state=0, **params)


@pytest.mark.parametrize(
    "model",
    [
        lasso(point="mean"),
        qe.SplitCQR(lasso(point="mean")),
        qe.CQRCVPlus(lasso(), cv=2, point="mean"),
        qe.SplitCQR(qe.SplitCQR(lasso(point="mean"))),
        qe.SplitCQR(GridSearchCV(lasso(), {"point": ["mean"]}, cv=2)),
    ],
)
def test_the_point_can_be_the_mean_of_intermittent_sales(model):
    rng = np.random.default_rng(0)
    rows, sales = rng.normal(size=(2000, 2)), rng.poisson(0.3, 2000)
    model = pickle.loads(pickle.dumps(model.fit(rows, sales)))
    assert not model.predict(rows, [0.5]).any()
    assert_allclose(model.predict(rows), model.predict_distribution(rows).mean())
    assert_allclose(model.predict(rows).mean(), 0.3, rtol=0.15)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"point": "mode"}, "'median' or 'mean'"),
        ({"point": "mean", "quantiles": [0.5]}, "single level"),
    ],
)
def test_a_bad_point_is_refused(params, cause):
    with pytest.raises(ValueError, match=cause):
        lasso(**params).fit(X, y)


def test_each_target_gets_the_forecasts_of_its_own_model():
    inner = TransformedTargetRegressor(
        lasso(quantiles=LEVELS), transformer=StandardScaler()
    )
    pipeline = make_pipeline(StandardScaler(), MultiOutputRegressor(inner))
    search = GridSearchCV(pipeline, {}, cv=2).fit(X, TARGETS)
    q, distributions = (
        qe.predict_quantiles(search, X),
        qe.predict_distribution(search, X),
    )
    assert (q.shape, len(distributions)) == ((len(X), 2, 3), 2)
    for k, target in enumerate(TARGETS.T):
        alone = make_pipeline(StandardScaler(), inner).fit(X, target)
        assert_array_equal(q[:, k], qe.predict_quantiles(alone, X))
        assert_allclose(distributions[k].ppf(0.9), q[:, k, 2])


def test_a_transformer_around_all_the_targets_is_refused():
    model = TransformedTargetRegressor(MultiOutputRegressor(lasso())).fit(X, TARGETS)
    with pytest.raises(TypeError, match="to its inside"):
        qe.predict_quantiles(model, X, LEVELS)


@pytest.mark.parametrize("metric", ["pinball_loss", "interval_score"])
def test_the_score_of_several_targets_is_the_mean_of_theirs(metric):
    scorer, weight = qe.metrics.make_quantile_scorer(metric), np.arange(len(X))
    both = make_pipeline(StandardScaler(), MultiOutputRegressor(lasso())).fit(
        X, TARGETS
    )
    alone = make_pipeline(StandardScaler(), lasso())
    scores = [scorer(alone.fit(X, each), X, each, weight) for each in TARGETS.T]
    assert_allclose(scorer(both, X, TARGETS, weight), np.mean(scores))
