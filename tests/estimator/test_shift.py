"""Warnings for rows unlike those of training, and for a median that is none."""

import pickle
import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.base import BaseQuantileRegressor
from tests.helpers import ALL_MODELS, LEVELS, fresh, linear_data, small_stack

TREES = qe.ExtraTreesQuantileRegressor(n_estimators=5, quantiles=LEVELS, random_state=0)


@dataclass(eq=False, repr=False, kw_only=True)
class Constant(BaseQuantileRegressor):
    """The cheapest model, with any traits."""

    traits: Traits | None = None

    def _traits(self):
        return self.traits or Traits()

    def _fit(self, data, request, rng):
        pass

    def _predict_levels(self, X, levels):
        return np.tile(levels, (len(X.values), 1))


def fitted(X, groups=None, **traits):
    model = Constant(quantiles=[0.5], traits=Traits(**traits))
    return model.fit(X, np.arange(len(X)), groups=groups)


def warning_of(call, *arguments):
    """Return the text of the one ShiftWarning, which must point at this file."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments)
    assert [(w.category, w.filename) for w in caught] == [(qe.ShiftWarning, __file__)]
    return str(caught[0].message)


def table(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    days = pd.to_timedelta(rng.integers(730, size=n_rows), "D")
    return pd.DataFrame(
        {
            "size": rng.uniform(0, 10, n_rows),
            "town": rng.choice(["Ayr", "Bath", "Cork"], n_rows),
            "day": pd.Timestamp("2020-01-01") + days,
            "id": [f"customer-{seed}-{i}" for i in range(n_rows)],
        }
    )


SHIFTS = [
    ("size", np.nan, "is missing"),
    ("town", None, "is missing"),
    ("day", pd.NaT, "is missing"),
    ("town", "Derby", "new categories"),
    ("size", 13.0, "well above"),
    ("size", -3.0, "well below"),
    ("day", pd.Timestamp("2022-01-05"), "later than"),
    ("day", pd.Timestamp("2019-12-25"), "earlier than"),
]


@pytest.mark.parametrize(("column", "value", "words"), SHIFTS)
def test_a_shift_in_part_of_a_batch_is_named_and_one_such_row_is_not(
    column, value, words
):
    model, new = fitted(table(500)), table(200, seed=1)
    new.loc[:19, column] = value
    message = warning_of(model.predict, new)
    assert words in message
    assert "10% of the rows" in message
    assert [name for name in new if repr(name) in message] == [column]
    model.predict(new[19:20])
    model.predict(new[19:])


@pytest.mark.parametrize(
    ("column", "value"),
    [("size", 50.0), ("size", -999.0), ("day", pd.Timestamp("2023-01-01"))],
)
def test_one_absurd_cell_is_enough(column, value):
    model, new = fitted(table(500)), table(300, seed=1)
    new.loc[0, column] = value
    assert repr(column) in warning_of(model.predict, new[:1])
    assert "under 1%" in warning_of(model.predict, new)


def test_a_huge_call_may_hold_an_outlier_but_not_any():
    X = np.random.default_rng(0).normal(size=(100_500, 1))
    model, X[-1] = fitted(X[:500]), 100
    model.predict(X)
    X[-1] = 1e6
    assert "Column 0" in warning_of(model.predict, X)


@pytest.mark.parametrize("n_rows", [30, 1000])
def test_rows_like_those_of_training_are_met_in_silence(n_rows):
    rng, n = np.random.default_rng(0), 200_000
    is_rare, start = rng.uniform(size=n) < 0.003, np.datetime64("2020-01-01", "s")
    X = pd.DataFrame(
        {
            "normal": rng.normal(size=n),
            "lognormal": rng.lognormal(0, 2, n),
            "cauchy": rng.standard_cauchy(n),
            "counts": rng.negative_binomial(0.1, 0.2, n),
            "rare amounts": is_rare * rng.lognormal(5, 2, n),
            "rare gaps": np.where(is_rare, np.nan, 0.1),
            "words": pd.Categorical(rng.zipf(1.7, n)),
            "days": start + rng.integers(10**8, size=n),
            "birthdays": start - rng.exponential(1e8, n).astype(int),
        }
    )
    model = fitted(X[:n_rows])
    model.predict(X[n_rows:])
    model.predict(X[n_rows:5000].astype({"rare gaps": np.float32}))
    for row in {X[name].argmax() for name in X[:0].drop(columns=["words", "cauchy"])}:
        model.predict(X[row : row + 1])
    for start in range(n_rows, n_rows + 300, 10):
        model.predict(X[start : start + 10])


def test_an_outlier_in_training_hides_no_shift():
    X = np.random.default_rng(0).uniform(0, 10, (500, 1))
    X[0] = 9999
    model = fitted(X)
    model.predict(np.tile(X, (100, 1)))
    assert "well above" in warning_of(model.predict, X[1:] + 30)


def test_a_column_that_was_often_missing_may_be_missing():
    X = table(500)
    X.loc[:99, "size"] = np.nan
    assert len(fitted(X).predict(X[:330])) == 330  # 30% against 20%.


def test_groups_make_new_groups_ordinary_and_nothing_else():
    def shops(first, n_shops):
        shop = np.repeat(np.arange(first, first + n_shops), 40)
        return table(len(shop)).assign(
            shop=[f"shop {i}" for i in shop],
            till=[f"till {i}-{row % 2}" for row, i in enumerate(shop)],
            area=np.where(shop == 12, 14.0, shop % 10),
        )

    X, new = shops(0, 10), shops(10, 3)
    message = warning_of(fitted(X).predict, new)
    assert all(name in message for name in ("'shop'", "'till'", "'area'", "`groups`"))
    model = fitted(X, groups=X["shop"])
    model.predict(new)
    assert "'town'" in warning_of(model.predict, new.assign(town="Derby"))


def test_traits_exempt_columns_or_ranges():
    X = table(300)
    later = X.assign(day=X["day"] + pd.Timedelta(days=1000))
    for traits in (
        {"drifting_columns": ["day"]},
        {"drifting_columns": [2]},
        {"drifting_columns": slice(2, None)},
        {"checks_ranges": False},
    ):
        model = fitted(X, **traits)
        model.predict(later)
        assert "'size'" in warning_of(model.predict, later.assign(size=np.nan))


def test_a_message_names_five_columns_at_most():
    X = np.random.default_rng(0).normal(size=(100, 40))
    message = warning_of(fitted(X).predict, X + 100)
    assert message.count("Column") == 5
    assert "35 more" in message


def scaled(model):
    return make_pipeline(StandardScaler(), fresh(model))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda X, y: fresh(TREES),
        lambda X, y: scaled(TREES),
        lambda X, y: qe.SplitCQR(small_stack(), quantiles=LEVELS),
        lambda X, y: qe.CQRCVPlus(scaled(TREES), cv=2),
        lambda X, y: qe.SplitCQR(FrozenEstimator(fresh(TREES).fit(X - 100, y + 1))),
        lambda X, y: qe.QuantileAdapter(scaled(Ridge()), quantiles=LEVELS),
    ],
)
def test_only_the_outermost_estimator_warns_and_never_in_fit(wrap):
    X, y = linear_data(400)
    model = wrap(X, y).fit(X, y)
    model.predict(X)
    warning_of(model.predict, X + 100)
    warning_of(qe.predict_quantiles, model, X + 100)
    warning_of(qe.predict_distribution, model, X + 100)


def test_chunks_in_threads_give_one_warning():
    X, y = linear_data()
    members = [("a", TREES), ("b", TREES)]
    stack = qe.StackingQuantileRegressor(
        members, qe.AverageAggregator(), quantiles=LEVELS, cv=2, n_jobs=2
    )
    new = np.tile(X, (150, 1))
    new[9000:, 1] = np.nan
    assert "50% of the rows" in warning_of(stack.fit(X, y).predict, new)


def test_cells_that_only_a_foreign_model_can_read_are_no_error():
    X = table(300)
    line = make_pipeline(make_column_transformer(("passthrough", ["size"])), Ridge())
    model = qe.QuantileAdapter(line, quantiles=LEVELS).fit(X, X["size"])
    assert np.isfinite(model.predict(X.assign(day=1.5))).all()
    assert "'size'" in warning_of(model.predict, X.assign(size=100.0))


def test_a_sparse_table_for_a_foreign_model_stays_sparse(monkeypatch):
    X = sparse.random(100, 500, density=0.02, format="csr", random_state=0)
    monkeypatch.setattr(type(X), "toarray", lambda *_: pytest.fail("densified"))
    model = qe.QuantileAdapter(make_pipeline(Ridge()), quantiles=LEVELS)
    model.fit(X, np.arange(100.0)).predict(X)


def test_a_saved_model_warns_and_its_summary_is_small():
    X = table(5000).assign(number=np.arange(5000) + 123_456_789.0)
    model = fitted(X)
    warning_of(pickle.loads(pickle.dumps(model)).predict, X.assign(size=np.nan))
    saved = pickle.dumps(model._training_)
    assert len(saved) < 1000
    assert not any(number.tobytes() in saved for number in X["number"].to_numpy())


@pytest.mark.parametrize("model", ALL_MODELS)
def test_every_model_warns_unless_drift_is_its_purpose(model):
    X, y = linear_data()
    model = fresh(model).fit(X, y)
    if isinstance(model, Aggregator | qe.ForecastCombiner | qe.QuantileTracker):
        model.predict(X + 100)
    else:
        warning_of(model.predict, X + 100)


def test_an_aggregators_features_are_checked_and_its_wrapped_forecasts_are_not():
    X, y = linear_data(400)
    X = np.c_[y[:, None] + [-1, 0, 1], X[:, 1]]
    aggregator = qe.AverageAggregator(n_models=1, quantiles=LEVELS)
    for model in (aggregator, qe.SplitCQR(aggregator)):
        message = warning_of(model.fit(X, y).predict, X + 100)
        assert message.count("Column") == message.count("Column 3") == 1


def test_a_density_ratio_expects_new_ranges_but_no_gaps():
    X, y = linear_data(400)
    model = qe.SplitCQR(TREES, density_ratio=lambda X: np.ones(len(X))).fit(X, y)
    model.predict(X + 100)
    warning_of(model.predict, X * [1, 1, np.nan])


def test_a_frozen_model_is_silent_while_it_is_tracked():
    X, y = linear_data()
    tracker = qe.QuantileTracker(FrozenEstimator(fresh(TREES).fit(X, y))).fit(X, y)
    tracker.partial_fit(X + 100, y).predict(X + 100)


def test_folds_in_other_threads_are_silent():
    X, y = np.arange(200.0)[:, None], np.arange(200.0)
    search = GridSearchCV(TREES, {"n_estimators": [2]}, cv=2, error_score="raise")
    with joblib.parallel_config(backend="threading"):
        qe.CQRCVPlus(search, cv=KFold(2), n_jobs=2).fit(X, y)


def targets(n_rows=1000):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(n_rows, 2)), rng.normal(size=n_rows)
    return X, X[:, 0] + noise, np.exp(0.3 * X[:, 0] + noise)


def booster(quantiles):
    return qe.LGBMQuantileRegressor(
        quantiles=quantiles, n_estimators=30, random_state=0
    )


@pytest.mark.parametrize(
    ("levels", "sign", "side"),
    [([0.05, 0.95], 1, "below"), ([0.05, 0.95], -1, "above")],
)
def test_predict_says_when_it_is_no_median(levels, sign, side):
    X, _, skewed = targets()
    model = booster(levels).fit(X, sign * skewed)
    model.predict_interval(X, 0.9)
    with pytest.warns(UserWarning, match=f"{side} it.*Add 0.5") as caught:
        model.predict(X)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "is_skewed"),
    [
        (booster([0.05, 0.95]), False),
        (booster([0.05, 0.4, 0.6, 0.95]), True),
        (qe.SplitCQR(booster([0.05, 0.95])), True),
        (fresh(TREES, quantiles=[0.05, 0.95], min_samples_leaf=20), True),
    ],
)
def test_a_sound_median_is_given_in_silence(model, is_skewed):
    X, symmetric, skewed = targets(2000)
    y = skewed if is_skewed else symmetric
    median = fresh(model).fit(X[:1000], y[:1000]).predict(X[1000:])
    assert np.mean(y[1000:] < median) == pytest.approx(0.5, abs=0.07)


def test_a_shift_is_seen_from_a_high_share_too():
    rng = np.random.default_rng(0)
    X, y = linear_data(1000)
    names = [f"c{i}" if i % 2 else "north" for i in range(1000)]
    table = pd.DataFrame(
        {"a": np.where(rng.random(1000) < 0.3, np.nan, X[:, 0]), "c": names}
    )
    model = qe.LassoQuantileRegressor().fit(table, y)
    model.predict(table)
    for name, value in [("a", np.nan), ("c", "new")]:
        with pytest.warns(qe.ShiftWarning, match=f"'{name}'"):
            model.predict(table.assign(**{name: value}))


def test_the_numbers_of_new_groups_are_no_shift():
    X, y = linear_data(600)
    shops = np.arange(600) // 10
    model = qe.LassoQuantileRegressor().fit(np.c_[X, shops], y, groups=shops)
    assert np.isfinite(model.predict(np.c_[X, shops + 500])).all()
    with pytest.warns(qe.ShiftWarning, match="Column 0"):
        model.predict(np.c_[X + 50, shops + 500])
