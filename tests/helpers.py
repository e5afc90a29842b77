"""Small estimators, simple members and simulated data that the tests share."""

from typing import ClassVar

import numpy as np
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import quantile_ensemble as qe

LEVELS = [0.1, 0.5, 0.9]
DECILES = np.arange(1, 10) / 10
TINY_NET = {"max_steps": 60, "n_copies": 1, "learning_rate": 0.01, "n_bins": 1}


def small_stack(**params):
    members = [
        ("trees", qe.ExtraTreesQuantileRegressor(n_estimators=5, min_samples_leaf=2)),
        ("line", qe.QuantileAdapter(LinearRegression(), cv=2)),
    ]
    aggregator = qe.DeepQuantileAggregator(max_steps=4, n_copies=1, n_layers=1)
    defaults = {"estimators": members, "aggregator": aggregator, "cv": 2}
    return qe.StackingQuantileRegressor(**defaults | params)


def _quick(models):
    for model in models:
        model.set_params(quantiles=LEVELS)
        if "random_state" in model.get_params():
            model.set_params(random_state=0)
    return models


BASE_MODELS = _quick(
    [
        qe.ConditionalGaussianRegressor(**TINY_NET),
        qe.SimultaneousQuantileRegressor(**TINY_NET),
        qe.DeepQuantileRegressor(**TINY_NET),
        qe.RandomForestQuantileRegressor(n_estimators=10),
        qe.ExtraTreesQuantileRegressor(n_estimators=10, min_samples_leaf=1),
        qe.LGBMQuantileRegressor(n_estimators=20),
        qe.QuantileAdapter(
            HistGradientBoostingRegressor(
                "absolute_error", max_iter=10, learning_rate=0.5, min_samples_leaf=10
            ),
            cv=2,
        ),
        qe.GaussianProcessQuantileRegressor(max_steps=5),
        qe.LassoQuantileRegressor(),
    ]
)
META_MODELS = _quick(
    [
        small_stack(),
        qe.SplitCQR(
            qe.ExtraTreesQuantileRegressor(n_estimators=10, min_samples_leaf=2)
        ),
        qe.CQRCVPlus(
            qe.ExtraTreesQuantileRegressor(n_estimators=5, min_samples_leaf=2), cv=3
        ),
        qe.QuantileTracker(qe.LGBMQuantileRegressor(n_estimators=20)),
    ]
)
LEARNED_AGGREGATORS = _quick(
    [
        qe.GlobalAggregator(max_steps=10, n_copies=1),
        qe.LocalAggregator(max_steps=10, n_copies=1),
        qe.DeepQuantileAggregator(max_steps=10, n_copies=1),
    ]
)
AGGREGATORS = LEARNED_AGGREGATORS + _quick(
    [
        qe.AverageAggregator(),
        qe.MedianAggregator(),
        qe.LinearPoolAggregator(),
        qe.QRAAggregator(),
        qe.FQRAAggregator(),
        qe.OnlineAggregator(),
    ]
)
TABLE_MODELS = BASE_MODELS + META_MODELS
(COMBINER,) = _quick(
    [qe.ForecastCombiner(qe.DeepQuantileAggregator(max_steps=10, n_copies=1))]
)
ALL_MODELS = [*TABLE_MODELS, *AGGREGATORS, COMBINER]
# It fits two models each time, so it takes only the main ones of the shared tests. Nor
# is it the same in all units: it perturbs only the columns that hold fractions.
STUDENT = qe.DistilledQuantileRegressor(
    qe.ExtraTreesQuantileRegressor(n_estimators=4, min_samples_leaf=2),
    quantiles=LEVELS,
    n_perturbed=100,
    n_bins=1,
    n_layers=1,
    max_steps=40,
    learning_rate=0.04,
    random_state=0,
)


def fresh(model, **params):
    return clone(model).set_params(**params)


def briefly_trained(model):
    names = [n for n in model.get_params() if n.endswith(("max_steps", "n_estimators"))]
    return model.set_params(**dict.fromkeys(names, 3))


def linear_data(n_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    return X, 2 * X[:, 0] + 0.5 * rng.normal(size=n_rows)


def is_finite_and_ordered(q):
    return np.isfinite(q).all() and (np.diff(q) >= 0).all()


class NormalModel(RegressorMixin, BaseEstimator):
    """Least squares with normal quantiles of a fixed, usually wrong, spread."""

    def __init__(self, spread=1.0, quantiles=None):
        self.spread = spread
        self.quantiles = quantiles

    def fit(self, X, y, sample_weight=None, groups=None):
        self.quantiles_ = np.asarray(
            LEVELS if self.quantiles is None else self.quantiles
        )
        self.line_ = LinearRegression().fit(X, y, sample_weight)
        return self

    def predict_quantiles(self, X, quantiles=None):
        levels = self.quantiles_ if quantiles is None else quantiles
        return self.line_.predict(X)[:, None] + self.spread * norm.ppf(levels)

    def predict(self, X):
        return self.line_.predict(X)


class Spy(NormalModel):
    """Records the rows that it fits and predicts, by the ids in the last column."""

    fits: ClassVar = []

    def fit(self, X, y, sample_weight=None, groups=None):
        self.seen_ = set(np.asarray(X)[:, -1].astype(int))
        self.predicted_, self.weight_, self.groups_ = set(), sample_weight, groups
        Spy.fits.append(self)
        return super().fit(X, y, sample_weight)

    def predict_quantiles(self, X, quantiles=None):
        self.predicted_ |= set(np.asarray(X)[:, -1].astype(int))
        return super().predict_quantiles(X, quantiles)


class SpyAggregator(qe.AverageAggregator):
    """Keeps what it was fitted on."""

    def fit(self, X, y, sample_weight=None, groups=None):
        super().fit(X, y, sample_weight, groups)
        self.X_, self.y_, self.weight_, self.groups_ = X, y, sample_weight, groups
        return self


def data_with_ids(n_rows=60):
    X, y = linear_data(n_rows)
    return np.c_[X, np.arange(n_rows)], y
