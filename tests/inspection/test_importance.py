import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.stats import norm
from sklearn.pipeline import make_pipeline

import quantile_ensemble as qe
from quantile_ensemble.inspection import ImportanceDisplay
from tests.helpers import LEVELS, NormalModel

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"price": rng.normal(size=2000), "kind": rng.choice(["calm", "wild"], 2000)},
    index=rng.permutation(2000),
).assign(unused=rng.normal(size=2000))
y = (
    X["price"] + np.where(X["kind"] == "wild", 1, 0.2) * rng.normal(size=2000)
).to_numpy()


def measure(model, X, y, **options):
    options = {"random_state": 0, "axes": Figure().subplots(2)} | options
    return ImportanceDisplay.from_estimator(model, X, y, **options)


@pytest.fixture(scope="module")
def model():
    return make_pipeline(qe.LassoQuantileRegressor(random_state=0)).fit(
        X[:1000], y[:1000]
    )


def test_it_tells_the_column_of_the_mean_from_that_of_the_noise(model):
    display = measure(model, X[1000:], y[1000:], max_features=2)
    assert_array_equal(display.centre > 0.02, [True, False, False])
    assert_array_equal(display.spread > 0.02, [False, True, False])
    assert display.spread[1] > 5 * display.spread_error[1] > 0
    labels = [label.get_text() for label in display.axes_[0].get_yticklabels()]
    assert labels == ["kind", "price"]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_every_frame_gives_the_same_figures(model, convert):
    expected = measure(model, X[:100], y[:100])
    display = measure(model, convert(X[:100].reset_index(drop=True)), y[:100])
    assert_allclose(
        [display.centre, display.spread], [expected.centre, expected.spread]
    )


@pytest.mark.parametrize("convert", [np.array, csr_array])
def test_the_rise_of_a_linear_model_is_that_of_the_closed_form(convert):
    x, noise = np.random.default_rng(1).normal(size=(2, 4000))
    table = convert(x[:, None])
    line = NormalModel().fit(table, x + noise)
    z, wider = norm.ppf(LEVELS), np.sqrt(3)  # The errors gain twice the variance of x.
    after = wider * norm.pdf(z / wider) + z * (norm.cdf(z / wider) - LEVELS)
    display = measure(line, table, x + noise)
    expected = after.sum() / norm.pdf(z).sum() - 1
    assert_allclose(display.centre, expected, atol=3 * display.centre_error[0])
    assert_allclose(display.spread, 0, atol=1e-12)


def test_rows_of_zero_weight_have_no_influence(model):
    weight = np.arange(200) < 100
    spoiled = X[:200].assign(price=np.where(weight, X["price"][:200], 0))
    displays = [
        measure(model, rows, y[:200], sample_weight=weight)
        for rows in (X[:200], spoiled)
    ]
    assert_allclose(displays[0].centre, displays[1].centre)


def test_a_single_level_is_refused():
    with pytest.raises(ValueError, match="single level"):
        measure(NormalModel(quantiles=[0.9]).fit(X[["price"]], y), X[["price"]], y)


def test_the_error_bar_is_the_spread_over_new_rows(monkeypatch):
    monkeypatch.setattr(ImportanceDisplay, "plot", lambda self, *a, **k: self)
    x, noise = np.random.default_rng(2).normal(size=(2, 100, 150))
    line = NormalModel().fit(x[0, :, None], 2 * x[0] + noise[0])
    displays = [
        ImportanceDisplay.from_estimator(line, a[:, None], 2 * a + b, random_state=k)
        for k, (a, b) in enumerate(zip(x, noise, strict=True))
    ]
    claimed = np.mean([each.centre_error for each in displays])
    assert_allclose(np.std([each.centre for each in displays]), claimed, rtol=0.3)


def test_one_axes_is_refused_before_any_work():
    with pytest.raises(ValueError, match="two Axes"):
        measure(None, X, y, axes=Figure().subplots())
