"""The conformal guarantees on tables: categories, duplicates, weights and groups."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_array_equal
from scipy.stats import sem
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.tree import DecisionTreeRegressor

import quantile_ensemble as qe

QUARTILES = [0.25, 0.5, 0.75]
FOREST = qe.RandomForestQuantileRegressor(n_estimators=3, min_samples_leaf=1)
# These can memorize a category from a single row.
BOOSTER = LGBMRegressor(
    n_estimators=3,
    learning_rate=1,
    num_leaves=200,
    min_child_samples=1,
    min_data_per_group=1,
    min_data_in_bin=1,
    max_cat_to_onehot=999,
    n_jobs=1,
    verbose=-1,
)
TREE = DecisionTreeRegressor()


class Lookup(RegressorMixin, BaseEstimator):
    """Predicts the mean of each code. Its setting makes it get the codes."""

    def __init__(self, categorical_features=(0,)):
        self.categorical_features = categorical_features

    def fit(self, X, y):
        self.means_ = pd.Series(y).groupby(np.asarray(X)[:, 0]).mean()
        return self

    def predict(self, X):
        return self.means_.reindex(np.asarray(X)[:, 0]).fillna(0).to_numpy()


def assert_covers(wrapper, draw, repetitions):
    """Check the 50% interval. ``draw`` gives the arguments of fit, and new rows."""
    rng, shares = np.random.default_rng(0), []
    for seed in range(repetitions):
        arguments, (X, y) = draw(rng)
        wrapper.set_params(quantiles=QUARTILES, random_state=seed).fit(*arguments)
        low, high = wrapper.predict_interval(X, 0.5).T
        shares.append(np.mean((low <= y) & (y <= high)))
    error = 3 * sem(shares)
    assert error < 0.08
    # CV+ also covers the differences between its models, which are large for a tree.
    most = 0.6 if isinstance(wrapper, qe.CQRCVPlus) else 0.52
    assert 0.5 - error < np.mean(shares) < most + error


def customers(rng, n_customers=500):
    effects, ids = rng.normal(size=n_customers), rng.integers(n_customers, size=1200)
    X = pd.DataFrame({"customer": [f"customer {i}" for i in ids]})
    y = effects[ids] + 0.05 * rng.normal(size=1200)
    return (X[:600], y[:600]), (X[600:], y[600:])


@pytest.mark.parametrize("model", [FOREST, TREE, Lookup()])
@pytest.mark.parametrize("n_customers", [60, 500])
def test_rare_and_many_categories(model, n_customers):
    wrapper = qe.SplitCQR(model, conformity="additive")
    assert_covers(wrapper, lambda rng: customers(rng, n_customers), 12)


@pytest.mark.parametrize("model", [FOREST, Lookup()])
def test_rare_categories_under_cv_plus(model):
    assert_covers(qe.CQRCVPlus(model, cv=3), customers, 6)


@pytest.mark.parametrize(
    "model",
    [
        FOREST,
        Lookup(),
        BOOSTER,
        HistGradientBoostingRegressor(max_iter=3, min_samples_leaf=1),
    ],
)
def test_a_model_is_the_same_whatever_the_held_out_rows_hold(model):
    (X, y), (new, _) = customers(np.random.default_rng(0), n_customers=400)
    cv, answers = list(KFold(2).split(X)), []
    for held_out in (X[300:], X[:300]):  # The second makes no category seen just once.
        wrapper = qe.CQRCVPlus(model, cv=cv, quantiles=QUARTILES, random_state=0)
        wrapper.fit(pd.concat([X[:300], held_out]), y)
        answers.append(wrapper.estimators_[1].predict_quantiles(new))
    assert_array_equal(*answers)


def bulk_orders(rng):
    """A few rows are noisy, and have so many copies that they are most of the table."""

    def draw(n):
        X, is_bulk = rng.normal(size=(n, 2)), rng.random(n) < 0.15
        y = X[:, 0] + rng.normal(size=n) * np.where(is_bulk, 5, 1)
        return X.repeat(1 + 7 * is_bulk, axis=0), y.repeat(1 + 7 * is_bulk)

    return draw(800), draw(800)


def no_shift(X):
    return np.ones(len(X))


@pytest.mark.parametrize(
    "wrapper",
    [
        qe.SplitCQR(FOREST, merge_duplicates=True),
        qe.SplitCQR(Ridge(), density_ratio=no_shift, merge_duplicates=True),
        qe.CQRCVPlus(TREE, cv=3, merge_duplicates=True),
    ],
)
def test_duplicate_rows(wrapper):
    assert_covers(wrapper, bulk_orders, 12)


def survey(rng):
    """The noisy region is half of the population, and a tenth of the sample."""

    def draw(share):
        is_noisy = rng.random(600) < share
        X = pd.DataFrame({"town": rng.choice(list("abcdef"), 600)})
        return X, rng.normal(size=600) * (1 + 9 * is_noisy), 1 + 8 * is_noisy

    return draw(0.1), draw(0.5)[:2]


@pytest.mark.parametrize("wrapper", [qe.SplitCQR(FOREST), qe.CQRCVPlus(Ridge(), cv=3)])
def test_weights(wrapper):
    assert_covers(wrapper, survey, 20)


def shops(rng):
    def draw(prefix):
        shop = np.arange(150).repeat(4)
        effect, size = rng.normal(size=(2, 150))[:, shop]
        X = pd.DataFrame({"shop": [f"{prefix} {i}" for i in shop], "size": size})
        return X, effect + 0.1 * rng.normal(size=600)

    X, y = draw("old")
    return (X, y, None, X["shop"]), draw("new")


@pytest.mark.parametrize("model", [FOREST, TREE])
def test_new_groups(model):
    assert_covers(qe.SplitCQR(model, conformity="additive"), shops, 20)
