import numpy as np
import pytest
import quantile_forest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    BayesianRidge,
    LinearRegression,
    QuantileRegressor,
    Ridge,
)
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

from quantile_ensemble import QuantileAdapter
from tests.helpers import LEVELS, linear_data

X, y = linear_data()


@pytest.mark.parametrize(
    ("model", "parameter"),
    [
        (QuantileRegressor(alpha=0.01), "quantile"),
        (HistGradientBoostingRegressor(loss="quantile", max_iter=5), "quantile"),
        (
            GradientBoostingRegressor(loss="quantile", n_estimators=5, random_state=0),
            "alpha",
        ),
        (
            LGBMRegressor(objective="quantile", n_estimators=5, verbose=-1, n_jobs=1),
            "alpha",
        ),
        (
            XGBRegressor(objective="reg:quantileerror", n_estimators=5, n_jobs=1),
            "quantile_alpha",
        ),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:X does not have valid feature names"
)  # LightGBM's own
def test_one_copy_for_each_level(model, parameter):
    copies = [
        clone(model).set_params(**{parameter: level}).fit(X, y) for level in LEVELS
    ]
    expected = np.sort(np.column_stack([copy.predict(X) for copy in copies]))
    assert_allclose(
        QuantileAdapter(model, quantiles=LEVELS).fit(X, y).predict_quantiles(X),
        expected,
    )


def test_a_stated_mode_sets_the_loss_and_auto_respects_it():
    model = HistGradientBoostingRegressor(max_iter=2)
    assert QuantileAdapter(model).fit(X, y).mode_ == "residual"
    stated = QuantileAdapter(model, mode="level", quantiles=LEVELS).fit(X, y)
    assert [(m.loss, m.quantile) for m in stated.estimators_] == [
        ("quantile", t) for t in LEVELS
    ]


def test_a_stated_level_parameter():
    model = QuantileAdapter(
        DummyRegressor(strategy="quantile"),
        level_parameter="quantile",
        quantiles=LEVELS,
    )
    assert_allclose(model.fit(X, y).predict_quantiles(X[:1])[0], np.quantile(y, LEVELS))
    with pytest.raises(ValueError, match="does not suit"):
        QuantileAdapter(Ridge(), mode="level").fit(X, y)


def test_quantiles_keyword():
    forest = quantile_forest.RandomForestQuantileRegressor(10, random_state=0)
    adapter = QuantileAdapter(forest).fit(X, y)
    assert_allclose(
        adapter.predict_quantiles(X, [0.33])[:, 0],
        forest.fit(X, y).predict(X, quantiles=0.33),
    )


def test_return_std_through_a_pipeline(routing):
    pipeline = make_pipeline(StandardScaler(), BayesianRidge()).fit(X, y)
    mean, std = pipeline[-1].predict(pipeline[0].transform(X), return_std=True)
    assert_allclose(
        QuantileAdapter(pipeline).fit(X, y).predict(X, [0.9])[:, 0],
        norm.ppf(0.9, mean, std),
    )


@pytest.mark.parametrize(
    "model", [LinearRegression(), FrozenEstimator(Ridge(50).fit(X, y))]
)
def test_cross_validated_residuals(model):
    residuals = y - cross_val_predict(model, X, y, cv=KFold(3))
    expected = clone(model).fit(X, y).predict(X)[:, None] + np.quantile(
        residuals, LEVELS, method="inverted_cdf"
    )
    assert_allclose(
        QuantileAdapter(model, cv=KFold(3)).fit(X, y).predict_quantiles(X, LEVELS),
        expected,
    )
