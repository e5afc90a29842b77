"""Monotone constraints hold for any weights, so these nets are hardly trained."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from tests.helpers import NormalModel, fresh, linear_data

pytestmark = pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")

STUDENT = qe.DistilledQuantileRegressor(
    qe.ExtraTreesQuantileRegressor(n_estimators=5),
    {"up": 1, "down": -1},
    quantiles=[1e-5, 0.1, 0.5, 0.9],
    n_perturbed=400,
    max_steps=5,
    width=8,
    random_state=0,
)
LEVELS = np.r_[1e-9, 1e-6, 1e-5, np.linspace(0.0005, 0.9995, 41), 1 - 1e-6]
HUGE = np.array([10, 1e3, 1e9, 1e300])
SWEEP = np.r_[-HUGE[::-1], np.linspace(-3, 3, 30), HUGE]

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(300, 3)), columns=["up", "down", "free"])
# The data break both constraints, and the spread falls as "up" rises.
signal = np.sin(2 * X["up"]) + X["down"] * X["free"]
noisy = (signal + np.exp(-X["up"]) * rng.normal(size=300)).to_numpy()
X = X.mask(rng.random(X.shape) < 0.05).assign(kind=rng.choice(["a", "b"], 300))
CASES = {
    "skewed": (np.sinh(noisy.clip(-3, 9)), None),
    "counts": (rng.poisson(np.exp(signal.clip(-2, 1))), None),
    "mostly zero": (np.maximum(noisy - 2, 0), None),
    "capped": (noisy.clip(-1, 1), (-1.5, 1)),
}


def along(model, column):
    """Return some rows with a column swept the way in which the target must rise."""
    sweep = model.monotonic_cst[column] * SWEEP
    rows = X[:6].assign(free=np.r_[-1e9, 1e9, np.nan, X["free"][:3]])
    return rows.loc[rows.index.repeat(len(sweep))].assign(**{column: np.tile(sweep, 6)})


def never_falls(values):
    lines = values.reshape(6, len(SWEEP), -1)
    return (np.diff(lines, axis=1) >= -1e-9 * (1 + np.abs(lines[:, 1:]))).all()


def scramble(model):
    generator = torch.Generator().manual_seed(0)
    for weights in model.module_.parameters():
        weights += 0.2 * torch.randn(weights.shape, generator=generator)
    return model


@pytest.mark.parametrize("case", CASES)
def test_every_answer_is_monotone_for_any_weights_and_rows(case):
    y, bounds = CASES[case]
    model = scramble(fresh(STUDENT, bounds=bounds).fit(X, y))
    for column in model.monotonic_cst:
        rows = along(model, column)
        q = model.predict_quantiles(rows, LEVELS)
        assert np.isfinite(q).all()
        assert (np.diff(q) >= 0).all()
        assert never_falls(q)
        assert not never_falls(-q)
        assert never_falls(model.predict_quantiles(rows))
        distribution = model.predict_distribution(rows)
        assert never_falls(distribution.mean())
        assert never_falls(distribution.expected_shortfall(0.99))
        assert never_falls(distribution.ppf(LEVELS[:, None]).T)
        thresholds = np.r_[-50, np.quantile(y, [0, 0.1, 0.5, 0.9, 1]), 0.5, 50]
        assert never_falls(-distribution.cdf(thresholds[:, None]).T)


def test_the_check_fails_without_the_constraint():
    free = scramble(fresh(STUDENT, monotonic_cst=None).fit(X, noisy))
    assert not never_falls(free.predict_quantiles(along(STUDENT, "up")))


@pytest.mark.parametrize(
    ("conformity", "holds"), [("auto", True), ("additive", True), ("scaled", False)]
)
def test_only_additive_calibration_keeps_the_constraint(conformity, holds):
    student = FrozenEstimator(scramble(fresh(STUDENT, quantiles=None).fit(X, noisy)))
    model = qe.SplitCQR(student, conformity=conformity).fit(X, 5 * noisy)
    q = model.predict_quantiles(along(STUDENT, "up"), [0.01, 0.025, 0.5, 0.9])
    assert never_falls(q) == holds


def test_a_constraint_costs_little_if_it_is_true_and_warns_if_it_is_false():
    X, y = linear_data()
    model = fresh(
        STUDENT, estimator=NormalModel(0.5), quantiles=None, max_steps=150, width=16
    )
    assert fresh(model, monotonic_cst=[1, 0, 0]).fit(X, y).excess_loss_ < 0.05
    with pytest.warns(UserWarning, match="falls short.*monotonic_cst"):
        wrong = fresh(model, monotonic_cst=[-1, 0, 0]).fit(X, y)
    # What it cannot explain makes its intervals wide, and not wrong.
    new, truth = linear_data(1000, seed=1)
    # Its 120 rows tell a coverage to within 0.04.
    assert 0.68 < qe.metrics.coverage(truth, wrong.predict_interval(new)) < 0.92


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"age": 1}, "names 'age', but the columns"),
        ({"kind": 1}, "'kind' is read as 'label'"),
        ({"day": -1}, "'day' is read as 'date'"),
        ({"blank": 1}, "'blank' is read as 'empty'"),
        ([1, 0], "has 2 values, but X has 6"),
        ({"up": 2}, "must give 1"),
        (["up"], "must give 1"),
        ("up", "must give 1"),
        ([[1, 0]], "must give 1"),
    ],
)
def test_a_bad_constraint_is_refused_before_the_teacher_is_fitted(
    constraints, message, monkeypatch
):
    monkeypatch.setattr(qe.ExtraTreesQuantileRegressor, "_fit", None)
    table = X.assign(day=pd.date_range("2024", periods=len(X)), blank=np.nan)
    with pytest.raises(ValueError, match=message):
        fresh(STUDENT, monotonic_cst=constraints).fit(table, noisy)


def test_a_series_of_constraints_is_read_by_name():
    constraints = pd.Series({"down": -1, "up": 1})
    model = scramble(fresh(STUDENT, monotonic_cst=constraints).fit(X, noisy))
    assert never_falls(model.predict_quantiles(along(STUDENT, "up")))


def test_calibrating_on_a_frozen_teachers_own_rows_is_warned_of():
    X, y = linear_data(240)
    teacher = FrozenEstimator(qe.LassoQuantileRegressor().fit(X[:120], y[:120]))
    model = qe.SplitCQR(
        fresh(STUDENT, estimator=teacher, monotonic_cst=None, quantiles=[0.1, 0.9])
    )
    model.fit(X[120:], y[120:])
    with pytest.warns(UserWarning, match="frozen .* fitted on these very rows"):
        model.fit(X[:120], y[:120])
