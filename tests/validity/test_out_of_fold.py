"""Out-of-fold forecasts must be no better than forecasts of new rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import quantile_ensemble as qe
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import BASE_MODELS, DECILES, fresh

pytestmark = pytest.mark.slow


def idle_categories(n_shops, rng):
    return pd.DataFrame({"shop": [f"shop {i}" for i in rng.choice(n_shops, 240)]})


def idle_categories_with_attributes(n_shops, rng):
    return shops(240, rng, n_shops)[0]


def idle_numbers(n_columns, rng):
    return rng.normal(size=(240, n_columns))


@pytest.mark.parametrize(
    ("draw", "size"),
    [
        (idle_categories, 25),
        (idle_categories, 40),
        (idle_categories_with_attributes, 40),
        (idle_numbers, 60),
    ],
)
def test_no_member_seems_to_predict_pure_noise(draw, size):
    rng = np.random.default_rng(0)
    X, y = draw(size, rng), rng.normal(size=240)
    stack = qe.StackingQuantileRegressor(
        aggregator=qe.AverageAggregator(), quantiles=DECILES, random_state=0
    ).fit(X, y)
    marginal = pinball_loss(y, np.tile(np.quantile(y, DECILES), (240, 1)), DECILES)
    ratios = {name: loss / marginal for name, loss in stack.oof_scores_.items()}
    assert min(ratios.values()) > 0.97, ratios


def shops(n_rows, rng, n_shops=60, prefix="shop", effect=0.0):
    """Other columns tell the shop too."""
    shop = rng.integers(n_shops, size=n_rows)
    X = pd.DataFrame(rng.normal(size=(n_shops, 4))[shop], columns=list("abcd"))
    y = effect * rng.normal(size=n_shops)[shop] + rng.normal(size=n_rows)
    return X.assign(shop=[f"{prefix} {i}" for i in shop]), y


def test_a_splits_features_owe_nothing_to_its_test_targets():
    X, y = shops(400, np.random.default_rng(0))
    train, tables = np.arange(300), []
    # The same values, so that the ranks of the training targets stay.
    for target in (y, np.r_[y[:300], y[:299:-1]]):
        rng = np.random.default_rng(0)
        encoder = TableEncoder(standardize=False)
        features = encoder.fit_features(read_data(X, target, None, None), rng)
        tables.append((features.whole, features.for_split(train)))
    # All the folds share a few numbers, such as how far the categories differ.
    whole, split = (
        np.abs(first - second).max(axis=0)
        for first, second in zip(*tables, strict=True)
    )
    assert split.max() < 0.15 * whole.max()


@pytest.mark.parametrize("n_shops", [20, 50])
@pytest.mark.parametrize("model", BASE_MODELS)
def test_with_groups_a_new_group_is_covered(model, n_shops):
    truth, covered = norm(scale=np.hypot(3, 1)), []
    new = shops(200, np.random.default_rng(0), 1000, "new")[0][["shop"]]
    for seed in range(1, 9):
        X, y = shops(600, np.random.default_rng(seed), n_shops, effect=3)
        fitted = fresh(model).fit(X[["shop"]], y, groups=X["shop"])
        ends = fitted.predict_interval(new, 0.8), np.quantile(y, [0.1, 0.9])
        covered.append([np.diff(truth.cdf(each)).mean() for each in ends])
    # So few shops tell their spread only roughly, even to the targets' own quantiles.
    ours, marginal = np.mean(covered, axis=0)
    assert marginal - 0.02 < ours < 0.82
