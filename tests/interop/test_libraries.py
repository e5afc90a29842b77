"""The real libraries, each against its own answers. TabPFN and TabICL are stand-ins."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from ngboost import NGBRegressor
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, QuantileRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from skpro.metrics import CRPS
from skpro.model_selection import GridSearchCV as SkproSearch
from skpro.regression.residual import ResidualDouble
from xgboost import XGBRegressor

import quantile_ensemble as qe
from tests.helpers import LEVELS

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.uniform(size=(300, 2)), columns=["a", "b"])
y = (4 * X["a"] + (0.2 + 2 * X["b"]) * rng.normal(size=300)).to_numpy()
MIXED = pd.DataFrame(
    {
        "town": rng.choice(["north", "south", "east", None], 300),
        "day": pd.date_range("2024", periods=300).strftime("%d/%m/%Y"),
        "size": X["a"].map("{:.3f} kg".format),
        "gappy": X["b"].mask(X["b"] > 0.9),
    }
)


def catboost(**params):
    quiet = {"thread_count": 1, "verbose": 0, "allow_writing_files": False}
    return CatBoostRegressor(iterations=20, depth=2, random_state=0, **quiet, **params)


def lightgbm(**params):
    return LGBMRegressor(n_estimators=20, n_jobs=1, verbose=-1, **params)


def xgboost(**params):
    return XGBRegressor(n_estimators=10, max_depth=3, n_jobs=1, **params)


class LikeTabPFN(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X, *, output_type="mean", quantiles=None):
        if output_type != "quantiles":
            return 4 * X["a"]
        return [norm.ppf(level, 4 * X["a"], 0.2 + X["b"]) for level in quantiles]


class LikeTabICL(LikeTabPFN):
    def predict(self, X, output_type="mean", alphas=None):
        return np.transpose(
            super().predict(X, output_type=output_type, quantiles=alphas)
        )


def by_level(make):
    return np.column_stack([make(level).fit(X, y).predict(X) for level in LEVELS])


# Each model, and its own quantiles once it is fitted.
ANY_LEVEL = {
    "ngboost": (
        NGBRegressor(n_estimators=10, verbose=False, random_state=0),
        lambda m: np.column_stack([m.pred_dist(X).ppf(t) for t in LEVELS]),
    ),
    "skpro": (
        ResidualDouble(LinearRegression(), LinearRegression()),
        lambda m: m.predict_quantiles(X, alpha=LEVELS),
    ),
    "tabpfn": (LikeTabPFN(), lambda m: LikeTabICL().predict(X, "quantiles", LEVELS)),
    "tabicl": (LikeTabICL(), lambda m: m.predict(X, "quantiles", LEVELS)),
}
SET_LEVELS = {
    "catboost_multi": (
        catboost(loss_function="MultiQuantile:alpha=0.1,0.5,0.9"),
        lambda m: m.predict(X),
    ),
    "catboost_spread": (
        catboost(loss_function="RMSEWithUncertainty"),
        lambda m: norm.ppf(LEVELS, m.predict(X)[:, :1], m.predict(X)[:, 1:] ** 0.5),
    ),
    "xgboost": (
        xgboost(objective="reg:quantileerror", quantile_alpha=LEVELS),
        lambda m: m.predict(X),
    ),
}
WRAPPERS = {
    "bare": lambda m: m,
    "frozen": lambda m: FrozenEstimator(clone(m).fit(X, y)),
    "pipeline": lambda m: make_pipeline(FunctionTransformer(), m),
    "search": lambda m: (
        SkproSearch(m, KFold(2), {}, scoring=CRPS())
        if isinstance(m, ResidualDouble)
        else GridSearchCV(m, {}, cv=2, error_score="raise")
    ),
}


def adapted(model, table=X, **arguments):
    adapter = qe.QuantileAdapter(model, quantiles=LEVELS, cv=2, random_state=0)
    return adapter.fit(table, y, **arguments)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", ANY_LEVEL | SET_LEVELS)
def test_a_model_that_knows_quantiles_is_asked_for_them(name, wrapper):
    model, own_quantiles = (ANY_LEVEL | SET_LEVELS)[name]
    expected = np.sort(own_quantiles(clone(model).fit(X, y)))
    q = adapted(WRAPPERS[wrapper](model)).predict_quantiles(X)
    assert_allclose(q, expected, atol=1e-5)


def test_catboost_gets_a_loss_for_each_level():
    expected = by_level(lambda level: catboost(loss_function=f"Quantile:alpha={level}"))
    q = adapted(catboost(loss_function="Quantile")).predict_quantiles(X)
    assert_allclose(q, np.sort(expected))


@pytest.mark.parametrize("name", ANY_LEVEL)
def test_stacks_and_wrappers_adapt_by_themselves(name):
    model, own_quantiles = ANY_LEVEL[name]
    stack = qe.StackingQuantileRegressor(
        [(name, model)], qe.AverageAggregator(), quantiles=LEVELS, cv=2
    )
    expected = own_quantiles(clone(model).fit(X, y))
    assert_allclose(stack.fit(X, y).predict_quantiles(X), expected, atol=1e-5)
    assert (
        qe.SplitCQR(model, quantiles=LEVELS).fit(X, y).estimator_.mode_ == "quantiles"
    )


def test_levels_follow_a_decreasing_transformer():
    line = QuantileRegressor(alpha=0)
    negated = TransformedTargetRegressor(
        line, func=np.negative, inverse_func=np.negative
    )
    q = qe.QuantileAdapter(negated, quantiles=[0.2, 0.9]).fit(X, y).predict(X, [0.8])
    assert_allclose(
        q[:, 0], line.set_params(quantile=0.8).fit(X, y).predict(X), atol=0.05
    )


def test_a_search_tunes_each_level_by_its_pinball_loss(routing):
    search = GridSearchCV(QuantileRegressor(), {"alpha": [0, 1]}, cv=3)
    for level, own in zip(LEVELS, adapted(search).estimators_, strict=True):
        line = QuantileRegressor(quantile=level, alpha=0).fit(X[100:], y[100:])
        loss = qe.metrics.pinball_loss(y[:100], line.predict(X[:100]), [level])
        assert own.cv_results_["split0_test_score"][0] == pytest.approx(-loss)
    with pytest.warns(UserWarning, match="scoring='r2'"):
        adapted(clone(search).set_params(scoring="r2"))
    with pytest.raises(ValueError, match="out of its grid"):
        adapted(GridSearchCV(lightgbm(objective="quantile"), {"alpha": [0.1, 0.2]}))


@pytest.mark.parametrize(
    "model",
    [
        xgboost(monotone_constraints=(0, 0, -1, 0), enable_categorical=True),
        xgboost(monotone_constraints={"size": -1}),
        lightgbm(monotone_constraints=[0, 0, -1, 0]),
        catboost(monotone_constraints={"size": -1}, cat_features=["town"]),
        HistGradientBoostingRegressor(max_iter=9, monotonic_cst={"size": -1}),
        RandomForestRegressor(9, monotonic_cst=[0, 0, -1, 0]),
    ],
)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_constraint_stays_on_its_column(model, library):
    """The constraint goes against the data, so it cannot hold by luck."""
    line = MIXED.iloc[[0] * 50].assign(size=np.linspace(0, 1, 50))
    rises = np.diff(adapted(model, library(MIXED)).predict(library(line)))
    assert rises.max() < 1e-6


def test_names_and_order_reach_the_model_and_the_rest_follows():
    names = list(adapted(Ridge(), MIXED).estimators_[0].feature_names_in_)
    assert names[:4] == list(MIXED)
    assert {"day_weekday", "town_south", "missingindicator_gappy"} <= set(names[4:])
    awkward = X.set_axis(['a [m], "net"', "a _m__ _net_"], axis=1)
    assert adapted(lightgbm(), awkward).score(awkward, y) > 0.2


@pytest.mark.parametrize(
    "model",
    [
        VotingRegressor([("a", Ridge()), ("b", LinearRegression())]),
        StackingRegressor([("a", Ridge())]),
        NGBRegressor(n_estimators=30, learning_rate=0.2, verbose=False),
        catboost(learning_rate=0.5, loss_function="MultiQuantile:alpha=0.1,0.9"),
    ],
)
def test_weights_reach_the_model(model):
    is_heavy = np.arange(300) % 2 == 0
    adapter = qe.QuantileAdapter(model, quantiles=LEVELS, random_state=0)
    adapter.fit(X, np.where(is_heavy, y, -y), np.where(is_heavy, 1, 0.001))
    assert adapter.predict(X[X["a"] > 0.8]).mean() > 2.5


def test_weights_are_refused_by_a_model_that_would_lose_them():
    with pytest.raises(ValueError, match="sample_weight"):
        adapted(VotingRegressor([("a", KNeighborsRegressor())]), sample_weight=X["a"])
    with config_context(enable_metadata_routing=True):
        declining = Ridge().set_fit_request(sample_weight=False)
        with pytest.raises(ValueError, match="sample_weight"):
            adapted(declining, sample_weight=X["a"])
