"""What predict_total and joint draws take, keep and refuse."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import quantile_ensemble as qe
from benchmarks.totals import policies
from quantile_ensemble._totals import adding
from tests.helpers import ALL_MODELS, NormalModel, fresh, linear_data, small_stack

pytestmark = pytest.mark.usefixtures("few_draws")
GROUPS = np.arange(100).repeat(10)
X, CLAIMS = policies(GROUPS, "claims", 0.3, np.random.default_rng(0))
_, y = policies(GROUPS, "normal", 0, np.random.default_rng(0))
LEVELS = np.array([[0.1], [0.5], [0.9]])
HOLD_OUT_NOTHING = "QuantileTracker", "Online", "Average", "Median", "LinearPool"


def lasso(**params):
    return qe.LassoQuantileRegressor(random_state=0, **params)


@pytest.fixture(scope="module")
def model():
    return lasso().fit(X, y)


@pytest.fixture(scope="module")
def claims():
    return lasso().fit(X, CLAIMS, groups=GROUPS)


@pytest.mark.parametrize("estimator", ALL_MODELS)
def test_every_estimator_adds_up_or_says_why_not(estimator):
    X, y = linear_data(400)
    estimator = fresh(estimator)
    if "n_models" in estimator.get_params():
        X = 2 * X[:, :1] + [-0.64, 0, 0.64]
        estimator.set_params(n_models=1)
    estimator.fit(X, y)
    if type(estimator).__name__.startswith(HOLD_OUT_NOTHING):
        with pytest.raises(ValueError, match="held-out forecasts, and it made none"):
            estimator.predict_total(X)
        return
    rows, total = estimator.predict_distribution(X[:9]), estimator.predict_total(X[:9])
    assert_allclose(total.mean(), rows.mean().sum(), atol=0.1)
    assert 0.8 < total.std()[0] / np.linalg.norm(rows.std()) < 1.5


def test_the_total_of_one_row_is_that_row(claims):
    rows, totals = (
        claims.predict_distribution(X[:5]),
        claims.predict_total(X[:5], range(5)),
    )
    for amount in (0, 1, 3):
        assert_allclose(totals.cdf(amount), rows.cdf(amount), atol=0.012)


def test_joint_draws_keep_each_rows_distribution(claims):
    draws = claims.sample(X[:10], 4000, random_state=0, joint=True)
    rows = claims.predict_distribution(X[:10])
    assert draws.min() == 0
    for amount in (0, 1, 3):
        assert_allclose(np.mean(draws <= amount, axis=1), rows.cdf(amount), atol=0.02)
    total = claims.predict_total(X[:10])
    assert total.cdf(0) > 1.5 * rows.cdf(0).prod()
    for amount in (0, 3, 10):
        assert_allclose(total.cdf(amount), np.mean(draws.sum(0) <= amount), atol=0.025)


def test_joint_draws_of_a_continuous_row_are_uniform_in_its_levels(model):
    draws = model.sample(X[:1], 3000, random_state=0, joint=True)
    assert (
        kstest(model.predict_distribution(X[:1]).cdf(draws.T)[:, 0], "uniform")[1]
        > 0.01
    )


def test_a_total_keeps_to_the_sum_of_its_rows_bounds():
    bounded = lasso(bounds=(-1, 2)).fit(X, y.clip(-1, 2))
    totals = bounded.predict_total(0 * X[:5], [0, 0, 0, 1, 1])
    assert_array_equal(totals.ppf([[0], [1]]), [[-3, -2], [6, 4]])


def test_results_are_repeatable(claims):
    copy = pickle.loads(pickle.dumps(claims))
    first, second = (m.predict_total(X[:50], GROUPS[:50]) for m in (claims, copy))
    assert_array_equal(first.ppf(LEVELS), second.ppf(LEVELS))
    draws = [claims.sample(X[:5], 9, seed, joint=True) for seed in (0, 0, 1)]
    assert_array_equal(draws[0], draws[1])
    assert not np.array_equal(draws[0], draws[2])


def test_a_total_may_span_chunks(model, monkeypatch):
    by = np.random.default_rng(0).choice(4, 200, p=[0.01, 0.8, 0.04, 0.15])
    whole = model.predict_total(X[:200], by).ppf(LEVELS)
    monkeypatch.setattr(adding, "_CHUNK_CELLS", 2**18)
    assert_allclose(model.predict_total(X[:200], by).ppf(LEVELS), whole)


KEYS = pd.DataFrame({"n": [10, 2, 2, 10, -1, 2], "s": list("babaab")})


@pytest.mark.parametrize(
    ("by", "columns"),
    [
        ("n", "n"),
        (4, "s"),
        (["s", "n"], ["s", "n"]),
        (KEYS[["n", "s"]], ["n", "s"]),
        (KEYS["s"], "s"),
        (KEYS["n"].tolist(), "n"),
        (pl.Series(KEYS["s"].tolist()), "s"),
        (np.datetime64("2020-01-01") + KEYS["n"].to_numpy(), "n"),
    ],
)
def test_totals_come_in_the_sorted_order_of_by(by, columns):
    model = lasso().fit(
        X.join(KEYS.sample(len(X), replace=True, random_state=0, ignore_index=True)), y
    )
    rows = X[:6].join(KEYS)
    means = rows.assign(mean=model.predict_distribution(rows).mean())
    expected = means.groupby(columns)["mean"].sum()
    assert_allclose(model.predict_total(rows, by).mean(), expected, atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "shop"}, "by names the column 'shop', but X has"),
        ({"by": np.arange(3)}, "a value for each of its 4 rows; got 3"),
        ({"by": []}, "a value for each of its 4 rows; got 0"),
        ({"by": [1, 1, np.nan, 2]}, "by has missing values"),
        ({"by": ["u", None, "v", "v"]}, "by has missing values"),
        ({"by": [1, "u", 1, 2]}, "by mixes types"),
        ({"groups": [0, 0, 1, 1]}, "fitted without groups"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.predict_total(X[:4], **arguments)


def test_models_that_cannot_add_up_say_why(model):
    with pytest.raises(NotFittedError):
        lasso().predict_total(X)
    with pytest.raises(ValueError, match="two or more quantiles"):
        lasso(quantiles=[0.5]).fit(X, y).predict_total(X)
    with pytest.raises(ValueError, match="part of another model"):
        small_stack().fit(X, y).estimators_[1].sample(X, joint=True)
    with pytest.raises(TypeError, match=r"NormalModel does not know.*SplitCQR"):
        qe.predict_total(NormalModel().fit(X, y), X)
    with pytest.raises(ValueError, match="pass joint=True"):
        model.sample(X, groups=GROUPS)


def test_shifted_rows_raise_one_warning(model, monkeypatch):
    monkeypatch.setattr(adding, "_CHUNK_CELLS", 2**18)
    with pytest.warns(qe.ShiftWarning) as caught:
        model.predict_total(X[:200] + 100)
    assert len(caught) == 1


def test_totals_reach_through_wrappers(model):
    rows, drop = (
        X.assign(g=GROUPS % 3),
        FunctionTransformer(lambda X: X.drop(columns="g")),
    )
    search = GridSearchCV(make_pipeline(drop, lasso()), {}, cv=2).fit(rows, y)
    expected = model.predict_total(X[:30], GROUPS[:30]).ppf(LEVELS)
    assert_array_equal(qe.predict_total(search, rows[:30], "g").ppf(LEVELS), expected)
    both = MultiOutputRegressor(lasso()).fit(X, np.c_[CLAIMS, y])
    assert_allclose(
        qe.predict_total(both, X[:30], GROUPS[:30])[1].ppf(LEVELS), expected
    )


def test_a_transformed_target_is_added_up_in_its_own_units(model):
    logged = TransformedTargetRegressor(lasso(), func=np.log, inverse_func=np.exp)
    total = qe.predict_total(logged.fit(X, np.exp(y)), X[:10])
    sums = np.exp(model.sample(X[:10], 5000, random_state=0, joint=True)).sum(axis=0)
    assert_allclose(total.ppf(LEVELS), np.quantile(sums, LEVELS), rtol=0.05)


def test_an_index_or_an_array_of_names_names_columns(model):
    expected = model.predict_total(X[:9], ["a", "b"]).ppf(LEVELS)
    for names in (X.columns[:2], np.array(["a", "b"])):
        assert_array_equal(model.predict_total(X[:9], names).ppf(LEVELS), expected)
