import io
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import quantile_ensemble as qe
from quantile_ensemble import metrics
from quantile_ensemble.inspection import (
    CalibrationDisplay,
    CoverageDisplay,
    FanChartDisplay,
    WeightsDisplay,
    leaderboard,
)
from tests.helpers import LEVELS, linear_data, small_stack

values, y = linear_data()
X = pd.DataFrame(
    {
        "a": values[:, 0],
        "gaps": np.where(values[:, 1] > 1, np.nan, values[:, 1]),
        "kind": np.where(values[:, 2] > 0, "up", "down"),
        "day": pd.date_range("2024", periods=len(y))[::-1],
    }
)


@pytest.fixture(scope="module")
def stack():
    return small_stack(quantiles=LEVELS, random_state=0).fit(X, y)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("feature", [None, "a", "day"])
def test_fan_chart_draws_the_rows_in_order(stack, ax, feature):
    display = FanChartDisplay.from_estimator(
        make_pipeline(stack), X, y, feature=feature, n_bins=None, ax=ax
    )
    order = np.argsort(stack.predict(X) if feature is None else X[feature].to_numpy())
    assert_allclose(ax.lines[0].get_ydata(), stack.predict(X)[order])
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], y[order])
    assert_allclose(display.intervals[0.95], stack.predict_interval(X, 0.95)[order])


@pytest.mark.parametrize(
    ("feature", "cause"), [("gaps", "missing"), ("kind", "numbers"), ("z", "one of")]
)
def test_fan_chart_drops_no_row_quietly(stack, ax, feature, cause):
    with pytest.raises(ValueError, match=cause):
        FanChartDisplay.from_estimator(stack, X, feature=feature, n_bins=None, ax=ax)


def test_calibration_curves_share_one_band(stack, ax):
    for name in ("first", "second"):
        CalibrationDisplay.from_estimator(stack, X, y, name=name, ax=ax)
    assert_allclose(
        ax.lines[-1].get_ydata(),
        (y[:, None] <= stack.predict_quantiles(X)).mean(axis=0),
    )
    assert ax.get_legend_handles_labels()[1] == ["95% sampling band", "first", "second"]


@pytest.mark.parametrize(
    ("feature", "n_bins"), [("a", 5), ("gaps", 6), ("kind", 2), ("day", 5)]
)
def test_coverage_bins_hold_every_row(stack, ax, feature, n_bins):
    display = CoverageDisplay.from_estimator(stack, X, y, feature=feature, ax=ax)
    covered = pd.Series(y).between(*stack.predict_interval(X).T)
    assert (len(display.bins), display.counts.sum()) == (n_bins, len(y))
    assert_allclose(
        np.average(display.observed, weights=display.counts), covered.mean()
    )
    if feature == "kind":
        assert_allclose(display.observed, covered.groupby(X["kind"]).mean())


def test_weights_at_a_row(stack, ax):
    weights = stack.aggregator_.predict_weights(stack.transform(X[:1]))[0]
    assert_allclose(
        WeightsDisplay.from_estimator(stack, X[:1], ax=ax).matrix, weights.sum(axis=1)
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["trees", "line"]
    assert_allclose(
        WeightsDisplay.from_estimator(stack, X[:1], kind="levels", ax=ax).matrix,
        weights.mean(axis=0),
    )
    with pytest.raises(ValueError, match="pass X"):
        WeightsDisplay.from_estimator(stack, ax=ax)


def test_global_weights_inside_wrappers(ax):
    model = make_pipeline(
        FunctionTransformer(),
        qe.SplitCQR(small_stack(aggregator=qe.AverageAggregator(), quantiles=LEVELS)),
    )
    assert_array_equal(
        WeightsDisplay.from_estimator(model.fit(X, y), ax=ax).matrix,
        np.full((2, 3), 0.5),
    )


def coverage_with_ties(y, q, levels):
    low, high = (
        np.clip(levels[i], np.mean(y < q[:, i]), np.mean(y <= q[:, i])) for i in (0, -1)
    )
    return high - low


def test_leaderboard(stack):
    table = leaderboard(stack, X, y)
    assert table["pinball"].is_monotonic_increasing
    for name, model in {"stack": stack, **stack.named_estimators_}.items():
        q = model.predict_quantiles(X)
        scores = [
            metrics.pinball_loss,
            metrics.weighted_interval_score,
            coverage_with_ties,
            metrics.interval_length,
        ]
        assert_allclose(table.loc[name], [score(y, q, LEVELS) for score in scores])


def test_leaderboard_is_in_the_targets_units(stack):
    model = qe.CQRCVPlus(stack, cv=3)
    wrapped = TransformedTargetRegressor(model, transformer=StandardScaler()).fit(
        X, 1000 * y
    )
    table, expected = (
        leaderboard(wrapped, X, 1000 * y),
        leaderboard(model.fit(X, y), X, y),
    )
    assert set(table.index) == {"conformal", "stack", "trees", "line"}
    assert_allclose(table["length"] / 1000, expected["length"][table.index], rtol=0.05)


def test_without_matplotlib(stack, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        FanChartDisplay.from_estimator(stack, X)


def test_labels_are_drawn_as_they_are_written(stack, ax):
    name = "$a_b_c$"
    bands = np.where(y > 0, "$5_to_$10", "_low")
    CoverageDisplay.from_predictions(
        y, stack.predict_interval(X), feature=bands, feature_name=name, name=name, ax=ax
    )
    CalibrationDisplay.from_estimator(stack, X, y, name=name, ax=ax.twinx())
    WeightsDisplay.from_predictions([1], LEVELS, names=[name], ax=ax.twiny())
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert ">$5_to_$10<" in picture.getvalue()
    assert picture.getvalue().count(f">{name}<") >= 3
