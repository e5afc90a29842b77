import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from quantile_ensemble import metrics
from quantile_ensemble.inspection import BacktestDisplay
from tests.helpers import LEVELS, NormalModel

rng = np.random.default_rng(0)
DAY = np.repeat(np.arange(16), 3)
y = rng.normal(size=48)
q = np.sort(rng.normal(size=(48, 3)))


@pytest.fixture
def axes():
    return Figure().subplots(3)


def test_scores_are_those_of_each_distance(axes):
    dates = pd.Timestamp("2024") + pd.to_timedelta(DAY, "D")
    origin, weight = dates - pd.to_timedelta(1 + DAY % 4, "D"), rng.uniform(size=48)
    display = BacktestDisplay.from_predictions(
        y, q, LEVELS, time=dates, origin=origin, sample_weight=weight, axes=axes
    )
    assert_allclose(axes[1].lines[0].get_xdata(), [1, 2, 3, 4])
    assert (len(display.fans), axes[1].get_xlabel()) == (4, "days ahead")
    for k in range(4):
        rows = np.flatnonzero(np.equal(DAY % 4, k))
        given, weights = (y[rows], q[rows], LEVELS), {"sample_weight": weight[rows]}
        assert_allclose(display.loss[k], metrics.pinball_loss(*given, **weights))
        assert_allclose(display.observed[k], metrics.coverage(*given, **weights))


def test_each_origin_is_fitted_on_its_past_alone(axes):
    order, X = rng.permutation(48), np.c_[DAY, np.arange(48) % 3]
    display = BacktestDisplay.from_estimator(
        NormalModel(), X[order], y[order], time=0, cv=2, shown=order % 3 == 1, axes=axes
    )
    assert_array_equal(display.origins, [7, 11])
    assert_allclose(display.fans[1].y, y[37::3])
    expected = NormalModel().fit(X[:36], y[:36]).predict(X[37::3])
    assert_allclose(display.fans[1].median, expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"origin": 3}, "before its origin"),
        ({"origin": pd.Timestamp("2024")}, "both be dates or both numbers"),
        ({"origin": -1, "shown": [1, 2]}, "True or False for each"),
    ],
)
def test_bad_arguments_are_refused(axes, options, cause):
    with pytest.raises(ValueError, match=cause):
        BacktestDisplay.from_predictions(y, q, LEVELS, time=DAY, axes=axes, **options)
