"""The actual against the expected mean, against pandas and repeated draws."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline

import quantile_ensemble as qe
from quantile_ensemble.inspection import (
    ActualExpectedDisplay,
    CoverageDisplay,
    FanChartDisplay,
)

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"region": rng.choice(["north", "south", None], 600), "size": rng.normal(size=600)}
)
y = pd.Series(np.exp(X["size"] + rng.normal(size=600)))
WEIGHT = rng.integers(4, size=600)


@pytest.fixture(scope="module")
def model():
    trees = qe.LGBMQuantileRegressor(n_estimators=20, random_state=0)
    return make_pipeline(trees).fit(X, y)


def draw(*args, **options):
    return ActualExpectedDisplay.from_predictions(
        *args, ax=Figure().subplots(), **options
    )


def test_segments_have_the_weighted_means_of_the_outcomes_and_distributions(model):
    ax = Figure().subplots()
    display = ActualExpectedDisplay.from_estimator(
        model, X, y.where(WEIGHT > 0), feature="region", sample_weight=WEIGHT, ax=ax
    )
    table = X.assign(y=y, expected=model[0].predict_distribution(X).mean())
    groups = table.loc[X.index.repeat(WEIGHT)].fillna("<missing>").groupby("region")
    assert display.bins == list(groups.groups)
    assert_allclose(display.weights, groups.size())
    assert_allclose(ax.lines[0].get_ydata(), groups["y"].mean())
    lines = np.array(ax.collections[0].get_segments())
    assert_allclose(lines[:, 0, 1], groups["expected"].mean())


def test_without_a_feature_the_bins_are_deciles_of_the_expected_mean():
    display = draw(y, X["size"])
    deciles = y.groupby(pd.qcut(X["size"], 10), observed=True)
    assert_allclose(display.actual, deciles.mean())
    assert display.standard_errors is None


def test_the_band_holds_the_means_of_a_right_model_95_times_in_100():
    q = np.exp(X[["size"]].to_numpy() / 2 + [-1, 0, 1])
    truth = qe.QuantileDistribution(q, [0.1, 0.5, 0.9])
    display = draw(y, truth, feature=X["region"] == "north", sample_weight=WEIGHT)
    draws = truth.rvs(2000, random_state=0)
    for bar, weight in zip(
        display.ax_.containers[0],
        [WEIGHT * (X["region"] != "north"), WEIGHT * (X["region"] == "north")],
        strict=True,
    ):
        means = np.average(draws, axis=0, weights=weight) - bar.get_y()
        assert_allclose(
            np.mean((means > 0) & (means < bar.get_height())), 0.95, atol=0.015
        )


def test_the_lightest_categories_share_a_segment():
    display = draw(
        [1, 2, 3, 4, 8],
        [1, 1, 1, 1, 1],
        feature=list("abbcd"),
        sample_weight=[9, 1, 1, 5, 2],
        n_bins=3,
    )
    assert display.bins == ["a", "c", "2 others"]
    assert_allclose(display.actual, [1, 4, 21 / 4])


def test_bands_of_numbers_are_in_the_order_of_their_numbers():
    bands = pd.cut(values := np.array([50, -20, 7, -3, 1]), [-99, -10, 0, 5, 10, 99])
    assert_allclose(draw(values, values, feature=bands).actual, np.sort(values))


def test_a_feature_that_is_mostly_zero_has_more_than_one_segment():
    past_claims = np.r_[np.zeros(550), 1:51]
    assert draw(y, y, feature=past_claims).bins == ["0", "1\nto 50"]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_ordered_categories_keep_their_order(library):
    order = ["low", "unused", "medium", "high"]
    codes = np.arange(600) % 3
    grades = np.array(["low", "medium", "high"])[codes]
    if library == "pandas":
        table = pd.DataFrame({"grade": pd.Categorical(grades, order, ordered=True)})
    else:
        table = pl.DataFrame({"grade": pl.Series(grades, dtype=pl.Enum(order))})
    target = np.array([5, 9, 1])[codes] + X["size"].to_numpy()
    model = qe.LassoQuantileRegressor(random_state=0).fit(table, target)
    for feature in ("grade", table["grade"]):
        review, fan = (
            each.from_estimator(
                model, table, target, feature=feature, ax=Figure().subplots()
            )
            for each in (ActualExpectedDisplay, FanChartDisplay)
        )
        assert review.bins == fan.pools.labels == ["low", "medium", "high"]
        assert_allclose(review.actual, [5, 9, 1], atol=0.2)
        assert_allclose(fan.y.reshape(3, -1).mean(axis=1), review.actual)
        # The shifted grade alone is missed.
        coverage = CoverageDisplay.from_estimator(
            model,
            table,
            target + 99 * (codes == 2),
            feature=feature,
            ax=Figure().subplots(),
        )
        assert coverage.bins == review.bins
        assert list(coverage.observed > 0) == [True, True, False]


def test_bad_input(model):
    unbounded = qe.QuantileDistribution([[0, np.inf]], [0.1, 0.9])
    several = MultiOutputRegressor(qe.LassoQuantileRegressor()).fit(X, np.c_[y, y])
    with pytest.raises(TypeError, match="one target"):
        ActualExpectedDisplay.from_estimator(several, X, y)
    for call, cause in [
        (lambda: draw([1], unbounded), r"no finite mean.*clip"),
        (lambda: draw([1, 2], [1, np.nan]), "expected contains NaN"),
        (lambda: draw([1, np.nan], [1, 2]), "y contains NaN"),
        (lambda: draw([1, 2], [[1, 2], [1, 2]]), "expected should be a 1d"),
        (lambda: draw([1, 2], [1, 2], feature=[1]), "each of the 2 rows"),
        (lambda: draw([1, 2], [1, 2], n_bins=0), "n_bins"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(UserWarning, match="expected has the labels of y's"):
        draw(y, y[::-1])
